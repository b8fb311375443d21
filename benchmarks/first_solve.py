"""The README's examples in a new process: with no kernels, after the set-up, and run again."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .speed import timed

ROOT = Path(__file__).resolve().parents[1]


def first_solve(quick):
    """Time whole processes. Each example gets a cache of its own where it starts cold."""
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    named = list(zip(("core", "toolkit"), examples, strict=True))[: 1 if quick else None]
    with tempfile.TemporaryDirectory() as folder:

        def seconds(cache, *arguments):
            own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
            variables = own | {"FIREDRAKE_CACHE_DIR": f"{folder}/{cache}"}
            options = dict(env=variables, cwd=folder, check=True, capture_output=True)
            return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]

        set_up, rows = seconds("set-up", str(ROOT / "install/warm_up.py")), []
        for name, code in named:
            cold, first, again = (seconds(c, "-c", code) for c in (name, "set-up", "set-up"))
            row = dict(example=name, cold_seconds=cold, first_seconds=first, again_seconds=again)
            rows.append(row | dict(ratio=first / again, set_up_seconds=set_up))
    return rows
