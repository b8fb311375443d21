"""A problem's loads and boundary values as numbers, at any time, from kernels compiled once."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake.assemble import get_assembler
from pyop2 import op2

from .._model import forms
from .._model.conditions import Head, Velocity
from .._model.data import depends_on_time, is_zero, kept_interpolation
from .._model.problem import Problem
from .._support.parallel import anywhere
from ..timestepping.paper import Array


class NotFinite(ValueError):
    """A datum that is not finite at some time."""


def owned_nodes(space: Any, tags: list[int]) -> Any:
    """This rank's nodes on the given patches."""
    # One at a time: given several tags, Firedrake 2026.10 finds no nodes on a rank that lacks one.
    nodes = np.unique(np.concatenate([space.boundary_nodes(tag) for tag in tags]))
    return nodes[nodes < space.dof_dset.size]


class Forcing:
    """Evaluates each datum on its own: to name one that fails, and to keep one that is steady."""

    def __init__(self, problem: Problem, fields: list[slice]) -> None:
        self.problem, self._fields = problem, fields
        self.loads = forms.loads(problem)
        self._loads = [self._checked(t.name, t.datum, _assembler(t.form)) for t in self.loads]

        by_value: dict[int, list[Any]] = {}
        for boundary in problem._boundaries:
            if boundary.kind in (Velocity, Head):
                by_value.setdefault(id(boundary.value), []).append(boundary)
        self._values = [self._prescribed(boundaries) for boundaries in by_value.values()]
        self.fixed = np.unique(
            np.concatenate([np.empty(0, int), *(rows for rows, _ in self._values)])
        )
        """The prescribed entries of a state."""
        self._places = [np.searchsorted(self.fixed, rows) for rows, _ in self._values]

    def __call__(self, time: float) -> tuple[list[Array], Array]:
        """The vector of each of `loads`, and the values at `fixed`."""
        self.problem._clock.assign(time)
        values = np.empty(len(self.fixed))
        for places, (_, evaluate) in zip(self._places, self._values, strict=True):
            values[places] = evaluate()
        return [assemble() for assemble in self._loads], values

    def _prescribed(self, boundaries: list[Any]) -> tuple[Any, Callable[[], Array]]:
        _, name, kind, value = boundaries[0]
        field = 0 if kind is Velocity else 2
        space = self.problem.space[field].collapse()
        nodes = owned_nodes(space, [boundary.patch.tag for boundary in boundaries])
        components = np.arange(space.block_size)
        rows = self._fields[field].start + (space.block_size * nodes[:, None] + components).ravel()
        if is_zero(value):
            return rows, partial(np.zeros, len(rows))

        near = np.isin(space.cell_node_map().values_with_halo, nodes).any(axis=1)
        cells = op2.Subset(space.mesh().cell_set, np.flatnonzero(near))
        run = kept_interpolation(value, space, subset=cells)
        return rows, self._checked(name, value, lambda: run().dat.data_ro[nodes].ravel())

    def _checked(self, name: str, datum: Any, evaluate: Callable[[], Array]) -> Callable[[], Array]:
        comm, clock = self.problem.domain.comm, self.problem._clock

        def checked() -> Array:
            values = evaluate()
            if anywhere(comm, ~np.isfinite(values)):
                raise NotFinite(f"{name} is not finite at t = {clock.values()[0]:.9g}")
            return values

        return checked if depends_on_time(datum) else cache(checked)


def _assembler(form: Any) -> Callable[[], Array]:
    assembler = get_assembler(form)
    vector = assembler.allocate()
    return lambda: assembler.assemble(tensor=vector).dat.data_ro.ravel()
