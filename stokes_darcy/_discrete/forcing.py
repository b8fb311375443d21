"""A problem's loads and boundary values as numbers, at any time, from kernels compiled once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model import forms
from .._model.conditions import Discharge, Head, Slip, Velocity
from .._model.data import compiling, depends_on_time, is_zero, value_now
from .._model.model import Boundary, Model
from .._support.errors import SolveError, warn
from .._support.internals import kept_assembly
from .._support.parallel import anywhere
from ..timestepping.datatypes import Array
from . import wells
from .directions import Normals
from .discharge import Profile
from .nodes import nodal_values, owned_nodes, with_nodal_normals

_MOST_OVERRULED = 0.55  # of a Velocity's values, by the walls beside it


class NotFinite(SolveError, ValueError):
    """A datum that is not finite at some time."""


class _Datum:
    """One datum's numbers: named if they are not finite, and kept if they are steady."""

    def __init__(self, model: Model, name: str, datum: Any, make: Callable[[], Any]) -> None:
        self.model, self.name, self.is_steady = model, name, not depends_on_time(datum)
        self.kept: Array | None = None
        with compiling(name):
            self._evaluate = make()

    def __call__(self) -> Array:
        if self.kept is not None:
            return self.kept
        with compiling(self.name):
            values: Array = self._evaluate()
        if anywhere(self.model.domain.comm, ~np.isfinite(values)):
            time = self.model.clock.values()[0]
            raise NotFinite(f"{self.name} is not finite at t = {time:.9g}. Correct that datum")
        self.kept = values if self.is_steady else None
        return values


class _Prescribed(NamedTuple):
    boundary: Boundary
    rows: Any
    patches: Any  # how many of the boundary's patches hold each row
    values: _Datum


class Forcing:
    """The data, with heads measured from `datum`. The entries `pinned` are held at zero.

    A node that boundaries share goes to the one that prescribes most: a wall, then a Velocity or a
    Head, then a Discharge. Equals give it the mean of their values, which for Discharges is zero.
    No node moves across a Slip.
    """

    def __init__(self, model: Model, fields: list[slice], datum: Any, pinned: list[int]) -> None:
        self.model, self._fields, self._datum = model, fields, datum
        self.loads = forms.loads(model, datum)
        self._loads = [
            _Datum(model, term.name, term.datum, partial(_assembly, term.form))
            for term in self.loads
        ]
        self._values = [self._prescribed(b) for b in model.boundaries_of(Velocity, Head)]
        self._discharges = [
            (Profile(model, b), _scalar(model, b.name, b.value))
            for b in model.boundaries_of(Discharge, side="fluid")
        ]
        self._wells = [
            (wells.shares(model, w), _scalar(model, f"the rate of wells[{w.name!r}]", w.rate))
            for w in model.wells
        ]
        rows = [np.array(pinned, dtype=int), *(part.rows for part in self._values)]
        rows += [part for p, _ in self._discharges for part in (p.rows, p.shared_rows)]
        self.fixed = np.unique(np.concatenate(rows))
        """The prescribed entries of a state."""
        self._places = [np.searchsorted(self.fixed, part.rows) for part in self._values]
        self._shares: list[Array] = []
        slip = [tag for boundary in model.boundaries_of(Slip) for tag in boundary.tags]
        self._slip = Normals(model, slip) if slip and model.boundaries_of(Velocity) else None
        self._unchecked = [
            i for i, part in enumerate(self._values) if part.boundary.kind is Velocity
        ]
        self._data = [*self._loads, *(part.values for part in self._values)]
        self._data += [total for _, total in (*self._discharges, *self._wells)]
        self.is_steady = all(datum.is_steady for datum in self._data)

    def __call__(self) -> tuple[list[Array], Array]:
        """The vector of each of `loads`, and the values at `fixed`, at the model's clock."""
        parts = [part.values() for part in self._values]
        self._shares = self._shares or self._share_nodes(parts)
        values = np.zeros(len(self.fixed))
        for places, share, part in zip(self._places, self._shares, parts, strict=True):
            values[places] += share * part
        self._unchecked = [i for i in self._unchecked if not self._check_inflow(i, parts[i])]
        in_fluid = self.fixed < self._fields[0].stop
        if self._slip:
            dim = self.model.domain.dim
            nodes, vectors = self.fixed[in_fluid][::dim] // dim, values[in_fluid].reshape(-1, dim)
            values[in_fluid] = self._slip.along(nodes, vectors).ravel()
        for profile, total in self._discharges:
            # A Velocity beside it may carry some water through its last facets.
            carried = profile.outflow[self.fixed[in_fluid]] @ values[in_fluid]
            rest = total()[0] - self.model.domain.comm.allreduce(carried)
            values[np.searchsorted(self.fixed, profile.rows)] = rest * profile.shape
        return [load() for load in self._loads], values

    def injections(self) -> list[Array]:
        """The water that each well adds at each node of the head, at the model's clock."""
        return [shares * rate() for shares, rate in self._wells]

    def refresh(self) -> None:
        """Forget what was kept, since the user has assigned an input."""
        self._shares = []
        for datum in self._data:
            datum.kept = None

    def _share_nodes(self, parts: list[Array]) -> list[Array]:
        on_wall, count = np.zeros((2, len(self.fixed)))
        for part, places, values in zip(self._values, self._places, parts, strict=True):
            count[places] += part.patches
            if part.boundary.kind is Velocity and part.values.is_steady:
                on_wall[places] += not anywhere(self.model.domain.comm, values != 0)
        return [
            np.where(on_wall[places], 0, part.patches / count[places])
            for part, places in zip(self._values, self._places, strict=True)
        ]

    def _check_inflow(self, index: int, values: Array) -> bool:
        """Warn if walls overrule most of a Velocity. Returns whether there is no more to learn."""
        part, sizes = self._values[index], np.abs(values)
        sums = np.array([sizes.sum(), sizes[self._shares[index] == 0].sum()])
        whole, overruled = self.model.domain.comm.allreduce(sums)
        if overruled > _MOST_OVERRULED * whole:
            warn(
                f"the mesh is too coarse to see {part.boundary.name}: most of its nodes are shared "
                "with a wall, which wins, so much of that flow is lost. Refine the mesh there"
            )
        return bool(whole) or part.values.is_steady

    def _prescribed(self, boundary: Boundary) -> _Prescribed:
        field, value = 0 if boundary.kind is Velocity else 2, boundary.value
        space = self.model.space[field].collapse()
        by_patch = [owned_nodes(space, [tag]) for tag in boundary.tags]
        nodes, patches = np.unique(np.concatenate(by_patch), return_counts=True)
        size = space.block_size
        rows = self._fields[field].start + (size * nodes[:, None] + np.arange(size)).ravel()
        if boundary.kind is Head and (float(self._datum) or not is_zero(value)):
            value = forms.above(value, self._datum)

        def make() -> Callable[[], Array]:
            if is_zero(value):
                return partial(np.zeros, len(rows))
            return nodal_values(with_nodal_normals(value, space, boundary.tags), space, nodes)

        values = _Datum(self.model, boundary.name, value, make)
        return _Prescribed(boundary, rows, patches.repeat(size), values)


def _scalar(model: Model, name: str, datum: Any) -> _Datum:
    return _Datum(model, name, datum, lambda: lambda: np.array([value_now(datum)]))


def _assembly(form: Any) -> Callable[[], Array]:
    assemble = kept_assembly(form)
    return lambda: assemble().dat.data_ro.ravel()
