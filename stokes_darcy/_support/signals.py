"""Ctrl-C and SIGTERM, held back until a run can stop without loss."""

import signal
import threading
from typing import Any

from mpi4py import MPI


class HeldSignals:
    """A context in which a first signal is only noted. A second Ctrl-C raises at once.

    It takes over whatever handlers it finds, unless they ignore the signal, and puts them back.
    It may be entered again from within.
    """

    def __init__(self) -> None:
        self.noted, self._depth = 0, 0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        self._depth += 1
        if self._depth == 1 and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._note:  # or the user has set another since
                    signal.signal(number, handler)
            self._handlers = {}
            if number := self.noted:  # too late for the run to act on, but not to be lost
                self.noted = 0
                signal.raise_signal(number)

    def anywhere(self, comm: Any) -> int:
        """The signal that any rank has received, or 0."""
        return int(comm.allreduce(self.noted, op=MPI.MAX))

    def answered(self, number: int) -> None:
        """Forget the signal, and call the handler that the user had set for it."""
        self.noted, handler = 0, self._handlers.get(number)
        if callable(handler) and handler is not signal.default_int_handler:
            handler(number, None)

    def _note(self, number: int, _: Any) -> None:
        if self.noted == number == signal.SIGINT:
            self.noted = 0
            raise KeyboardInterrupt
        self.noted = int(number)
