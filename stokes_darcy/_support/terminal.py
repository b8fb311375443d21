"""The person at the keyboard: a progress bar, and Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool | None, total: float, **options: Any) -> Any:
    """A bar that appears once a run proves long. By default, only in a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    shown = (sys.stderr.isatty() or in_notebook) if wanted is None else wanted
    return tqdm(total=total, disable=not shown, delay=0 if wanted else 3, leave=False, **options)


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Note a first Ctrl-C, for the caller to act on where it is safe. A second one raises."""
    pressed: list[bool] = []

    def note(*_: Any) -> None:
        if pressed:
            raise KeyboardInterrupt
        pressed.append(True)

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(pressed)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
