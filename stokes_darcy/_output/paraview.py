"""ParaView output, written as the run goes."""

import itertools
import math
import re
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd

from .._mesh.layout import SIDES
from .._support.errors import writing
from .._support.parallel import on_all, on_root
from .result import Result, conservative_by_side

_FRAME = re.compile(rb'<DataSet timestep="([^"]+)" file="[^"]+" ?/>\n')
_BEGIN, _END = b"<Collection>\n", b"</Collection>\n</VTKFile>\n"
Contents = Mapping[str, Callable[[Any], list[Any]]]


def flow_contents(conservative: bool) -> Contents:
    def functions(side: str, result: Result) -> list[Any]:
        names = ("velocity", "pressure") if side == "fluid" else ("head", "darcy_velocity")
        added = [conservative_by_side(result)[side]] if conservative else []
        return [*(getattr(result, name) for name in names), *added]

    return {side: partial(functions, side) for side in SIDES}


class ParaviewWriter:
    """A writer of .pvd files. Each entry of `contents` gives one file's Functions of a result.

    A resumed run continues them from `resumed_at`. Any other run first moves them aside.
    """

    def __init__(
        self, folder: Path, comm: Any, resumed_at: float | None, contents: Contents
    ) -> None:
        self._comm = comm
        self._indexes = {folder / f"{name}.pvd": functions for name, functions in contents.items()}
        self._files: dict[Path, Any] = {}
        with writing(f"the ParaView files in {folder}"):
            on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
            if resumed_at is None:
                on_root(comm, self._move_aside)
            self._latest = {
                index: on_root(comm, partial(_rewind, index, resumed_at or 0.0))
                for index in self._indexes
            }

    def write(self, result: Any) -> None:
        """Add the frame of `result` to each file that lacks it."""
        for index, functions_of in self._indexes.items():
            if self._latest[index] < result.time:
                functions = functions_of(result)
                with writing(f"the frame at t = {result.time:.9g} of {index}"):
                    self._add(index, functions, result.time)

    def _add(self, index: Path, functions: list[Any], time: float) -> None:
        try:
            if index not in self._files:
                on_root(self._comm, partial(_create, index))
                self._files[index] = fd.VTKFile(index, comm=self._comm, mode="a")
            on_all(self._comm, lambda: self._files[index].write(*functions, time=time))
        except OSError:
            self._files.pop(index, None)  # it has counted the frame
            on_root(self._comm, partial(_rewind, index, self._latest[index]))
            raise
        self._latest[index] = time

    def _move_aside(self) -> None:
        old = [path for i in self._indexes for path in (i, i.with_suffix("")) if path.exists()]
        if old:
            places = (old[0].with_name(f"previous-{number}") for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            place.mkdir()
            for path in old:
                shutil.move(path, place)


def _create(index: Path) -> None:
    """Create a .pvd file on rank 0 alone.

    An error inside Firedrake would leave other ranks waiting.
    """
    index.with_suffix("").mkdir(exist_ok=True)
    if not index.exists():
        fd.VTKFile(index, comm=fd.COMM_SELF)


def _rewind(index: Path, time: float) -> float:
    """Keep the whole entries up to `time`, and return the last one's. It needs no free space."""
    text = index.read_bytes() if index.exists() else b""
    if _BEGIN not in text:
        index.unlink(missing_ok=True)
        return -math.inf
    kept = [frame for frame in _FRAME.finditer(text) if float(frame[1]) <= time]
    with index.open("r+b") as file:
        file.seek(kept[-1].end() if kept else text.index(_BEGIN) + len(_BEGIN))
        file.write(_END)
        file.truncate()
    return float(kept[-1][1]) if kept else -math.inf
