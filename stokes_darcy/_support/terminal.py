"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool | None, total: float | None, **options: Any) -> Any:
    """Make a bar that appears once a run proves long.

    By default, it does so only in a terminal or a notebook.
    """
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    shown = (sys.stderr.isatty() or in_notebook) if wanted is None else wanted
    return tqdm(total=total, disable=not shown, delay=0 if wanted else 3, leave=False, **options)
