"""ParaView output, written as the run goes."""

import itertools
import shutil
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import firedrake as fd

from .._mesh.layout import SIDES
from .._support.parallel import on_root
from .result import Result


class ParaviewWriter:
    """Writes fluid.pvd and porous.pvd in `folder`.

    A resumed run continues them from `resumed_at`. Any other run first moves them aside.
    """

    def __init__(self, folder: Path, comm: Any, resumed_at: float | None) -> None:
        self._indexes = [folder / f"{side}.pvd" for side in SIDES]
        on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
        on_root(comm, self._move_aside if resumed_at is None else lambda: self._rewind(resumed_at))
        self._fluid, self._porous = (fd.VTKFile(i, comm=comm, mode="a") for i in self._indexes)

    def write(self, result: Result) -> None:
        self._fluid.write(result.velocity, result.pressure, time=result.time)
        self._porous.write(result.head, result.darcy_velocity, time=result.time)

    def _move_aside(self) -> None:
        old = [path for i in self._indexes for path in (i, i.with_suffix("")) if path.exists()]
        if old:
            places = (old[0].with_name(f"previous-{number}") for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            place.mkdir()
            for path in old:
                shutil.move(path, place)

    def _rewind(self, time: float) -> None:
        """Forget what was written after the checkpoint, since it is about to be written again."""
        for index in filter(Path.exists, self._indexes):
            lines = index.read_text().splitlines(keepends=True)
            draft = index.with_suffix(".partial")
            draft.write_text("".join(line for line in lines if not _is_after(line, time)))
            draft.replace(index)


def _is_after(line: str, time: float) -> bool:
    return "<DataSet" in line and float(ElementTree.fromstring(line).attrib["timestep"]) > time
