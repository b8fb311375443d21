"""What the forms depend on: the time, and the user's Constants and Functions.

The user may assign those at any time, so the forms contain copies. A run reads the originals
between its steps, and a result keeps the values that it was computed with.
"""

from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np

from .sampled import Sampled
from .series import Clock, Reading
from .transfer import transfer

Snapshot = tuple[np.ndarray, ...]


@dataclass
class _Variable:
    source: Any
    stand_in: Any
    load: Callable[[np.ndarray], Any]
    latest: np.ndarray
    loaded: np.ndarray | None = None
    names: set[str] = field(default_factory=set)


class Variables:
    def __init__(self, comm: Any) -> None:
        self._comm, self.clock = comm, Clock(0.0)
        self.readings: list[tuple[str, Reading]] = []
        """Each use of a Series, with the name of its input."""
        self.timed: list[Any] = []
        """The inputs that depend on time."""
        self._variables: dict[tuple[int, int, int | None], _Variable] = {}

    def own(self, name: str, source: Any, mesh: Any, region: int | None = None) -> Any:
        """Return the copy of `source` for the input `name`, on `mesh` or one `region` of it."""
        key = id(source), id(mesh), region
        if key not in self._variables:
            values = _values(source).copy()
            stand_in, load = _stand_in(name, source, mesh, region)
            load(values)
            self._variables[key] = _Variable(source, stand_in, load, values, values)
        self._variables[key].names.add(name)
        return self._variables[key].stand_in

    def read(self) -> Snapshot:
        """Return the values that the user's objects have now.

        Those that are unchanged are not copied.
        """
        variables = self._variables.values()
        same = [np.array_equal(_values(i.source), i.latest, equal_nan=True) for i in variables]
        for one, unchanged in zip(
            variables, np.all(self._comm.allgather(same), axis=0), strict=True
        ):
            if not unchanged:
                one.latest = _values(one.source).copy()
        return tuple(one.latest for one in variables)

    def set(self, time: float, snapshot: Snapshot) -> None:
        """Give the forms this time and these values."""
        self.clock.assign(time)
        for _, reading in self.readings:
            reading.move_to(time)
        for one, values in zip(self._variables.values(), snapshot, strict=True):
            if one.loaded is not values:
                one.load(values)
                one.loaded = values

    def changed(self, old: Snapshot, new: Snapshot) -> Set[str]:
        """Return the names of the inputs that differ."""
        pairs = zip(self._variables.values(), old, new, strict=True)
        return {name for one, was, now in pairs if was is not now for name in one.names}


def _values(source: Any) -> np.ndarray:
    return np.asarray(source.dat.data_ro)


def _stand_in(name: str, source: Any, mesh: Any, region: int | None) -> tuple[Any, Any]:
    if isinstance(source, fd.Constant) or source.ufl_element().family() == "Real":
        constant = fd.Constant(np.zeros(source.ufl_shape))
        return constant, lambda values: constant.assign(values.reshape(source.ufl_shape))
    space = source.function_space()
    if len(space) > 1:
        raise ValueError(
            f"{name} contains a Function of a mixed space: use one of its subfunctions"
        )
    copy = (Sampled if isinstance(source, Sampled) else fd.Function)(space.collapse())
    if isinstance(source, Sampled):
        copy.original = source.original

    def load(values: np.ndarray) -> None:
        copy.dat.data_wo[...] = values

    if space.mesh().unique() is mesh:
        return copy, load
    moved, move = transfer(name, copy, mesh, region)

    def load_and_move(values: np.ndarray) -> None:
        load(values)
        move()

    return moved, load_and_move
