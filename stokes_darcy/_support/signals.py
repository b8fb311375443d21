"""Ctrl-C and SIGTERM, deferred until a run can stop without loss."""

import signal
import threading
from typing import Any

from mpi4py import MPI


class _DeferredSignals:
    """A context in which a first signal is only noted. A second Ctrl-C raises at once.

    The first run to enter takes over the handlers that it finds, unless they ignore the signal.
    The last to leave puts them back. Only the main thread receives signals.
    """

    def __init__(self) -> None:
        self._noted, self._depth = 0, 0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> None:
        if not _is_main_thread():
            return
        self._depth += 1
        if self._depth == 1:
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)

    def __exit__(self, *_: Any) -> None:
        if not _is_main_thread():
            return
        self._depth -= 1
        if self._depth == 0:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._note:  # or the user has set another since
                    signal.signal(number, handler)
            self._handlers = {}
            if number := self._noted:  # too late for a run to act on, but not to be lost
                self._noted = 0
                signal.raise_signal(number)

    def anywhere(self, comm: Any) -> int:
        """Return the signal that any rank has received, or 0."""
        noted = self._noted if _is_main_thread() else 0
        return noted if comm.size == 1 else int(comm.allreduce(noted, op=MPI.MAX))

    def answered(self, number: int) -> None:
        """Forget the signal, and call the handler that the user had set for it."""
        self._noted, handler = 0, self._handlers.get(number)
        if callable(handler) and handler is not signal.default_int_handler:
            handler(number, None)

    def _note(self, number: int, _: Any) -> None:
        if self._noted == number == signal.SIGINT:
            self._noted = 0
            raise KeyboardInterrupt
        self._noted = int(number)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


deferred_signals = _DeferredSignals()
"""One for the process, since its handlers are."""
