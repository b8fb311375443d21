"""Independent runs: done here one by one, or on all cores with each result saved."""

import gc
import hashlib
import json
import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from firedrake import PETSc
from tqdm import tqdm

Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """A call that returns JSON-like data. `cost` only orders the runs, longest first."""

    function: Callable[..., Record]
    settings: dict[str, Any]
    cost: float = 0.0

    def __call__(self) -> Record:
        began = time.perf_counter()
        with warnings.catch_warnings():
            # These runs study the error in time on a fixed mesh, or have an exact solution.
            warnings.filterwarnings("ignore", "the mesh is too coarse to see")
            record = self.function(**self.settings)
        seconds = time.perf_counter() - began
        gc.collect()  # meshes are held in cycles
        return {**self.settings, **record, "seconds": seconds}

    def key(self) -> str:
        """Return a key that changes with the settings, the package's code and the libraries."""
        identity = [self.function.__module__, self.function.__name__, self.settings, code_digest()]
        text = json.dumps([identity, versions()], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


Compute = Callable[[Sequence[Run]], list[Record]]


def in_turn(runs: Sequence[Run]) -> list[Record]:
    """Do the runs in this process, saving nothing."""
    # None leaves it to tqdm, which shows a bar in a terminal only.
    quiet = False if type(sys.stderr).__module__.startswith("ipykernel") else None
    return [run() for run in tqdm(runs, unit="run", delay=3, leave=False, disable=quiet)]


class SavedRuns:
    """A pool of worker processes for runs, which never repeats one whose result is in `folder`."""

    def __init__(self, folder: Path, processes: int | None = None) -> None:
        self.folder, self.reused = folder, 0
        self.processes = processes or usable_cores()
        self._futures: dict[Path, Future | None] = {}
        folder.mkdir(parents=True, exist_ok=True)
        self._pool = ProcessPoolExecutor(
            self.processes,
            multiprocessing.get_context("spawn"),
            initializer=_start_worker,
        )

    def begin(self, runs: Sequence[Run]) -> list[Path]:
        """Queue those that are not saved or queued yet, and return where all will be."""
        paths = [self.folder / f"{run.key()}.json" for run in runs]
        for path, run in sorted(zip(paths, runs, strict=True), key=lambda pair: -pair[1].cost):
            if path not in self._futures:
                self.reused += (saved := _is_whole(path))
                self._futures[path] = None if saved else self._pool.submit(_run_and_save, run, path)
        return paths

    def __call__(self, runs: Sequence[Run]) -> list[Record]:
        paths = self.begin(runs)
        futures = {future for path in paths if (future := self._futures[path])}
        for future in tqdm(
            as_completed(futures), total=len(futures), unit="run", disable=None, leave=False
        ):
            future.result()
        return [json.loads(path.read_text()) for path in paths]

    def close(self) -> None:
        """Stop at once: a run under way is not waited for."""
        if not all(future.done() for future in self._futures.values() if future):
            for worker in multiprocessing.active_children():
                worker.kill()
        self._pool.shutdown(cancel_futures=True)


def write_whole(path: Path, write: Callable[[Path], Any]) -> None:
    """Write beside `path`, then move: an interruption leaves the old file as it was."""
    draft = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        write(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def usable_cores() -> int:
    """Count the cores that this process may use, but at most one for each 3 GB of memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(cores or 1, int(memory / 3e9)))


@cache
def code_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


@cache
def versions() -> dict[str, str]:
    packages = ["firedrake", "fenics-ufl", "petsc4py", "numpy", "scipy"]
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def machine() -> dict[str, Any]:
    processor, details = platform.machine(), Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    try:
        system = platform.freedesktop_os_release()["PRETTY_NAME"]
    except OSError:
        system = platform.system()
    return {"processor": processor, "cores": os.cpu_count(), "system": system}


def forget_command_line() -> None:
    """Hide the command line from PETSc, which would warn at exit that it had no use for it."""
    PETSc.Options()["options_left"] = False


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends the workers
    # Its own lock is a semaphore, which an ended worker would leak.
    tqdm.set_lock(threading.RLock())
    forget_command_line()


def _is_whole(path: Path) -> bool:
    try:
        json.loads(path.read_text())
    except (OSError, ValueError):
        return False
    return True


def _run_and_save(run: Run, path: Path) -> None:
    import resource

    record = run() | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    write_whole(path, lambda draft: draft.write_text(json.dumps(record)))
