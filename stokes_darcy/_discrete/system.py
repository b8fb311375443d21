"""A problem made discrete in space: the `System` that the stepper advances."""

import math
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from .._model import forms
from .._model.conditions import Head
from .._model.data import is_zero
from .._model.problem import FIELDS, Problem
from .._support.errors import SolveError
from .._support.parallel import anywhere
from ..timestepping.paper import Array
from ..timestepping.start import Stage
from . import presets
from .forcing import Forcing, NotFinite
from .matrices import Matrices, Operator
from .solver import LinearSolver
from .water import Accounts

_ROUNDING = 1e-13


class FlowSystem:
    """M y' + (A + C) y = loads, with prescribed boundary values.

    A state is this rank's part of the velocity, the pressure and the head, then the water
    accounts' volumes and rates. The volumes obey V' = rate and are advanced by the same scheme
    as the flow, which is what closes the budget.

    Data are the load vector, the boundary values and the prescribed rates.
    """

    def __init__(
        self,
        problem: Problem,
        solver_parameters: Any,
        extra: Mapping[str, Any] | None,
        options_prefix: str | None,
        holds_steps: bool = True,
    ) -> None:
        self.problem, self._prefix, self._holds_steps = problem, options_prefix, holds_steps
        self._options = {c: presets.options(solver_parameters, extra, c) for c in (True, False)}
        self._solver: LinearSolver | None = None
        self.matrices = Matrices(problem)
        self.fields = self.matrices.fields
        self.pressure = self.fields[1]
        self.forcing = Forcing(problem, self.fields)
        self.accounts = Accounts(self.matrices, self.forcing)

        size, accounts = self.matrices.size, self.accounts.size
        self.flow = slice(size)
        self.volumes, self.rates = slice(size, size + accounts), slice(size + accounts, None)
        self._boundary = slice(size, size + len(self.forcing.fixed))
        self._head_mass = Operator(forms.plain_mass(problem.space[2].collapse()))
        self.unit_norms = self.norms(np.ones(size)) / np.sqrt([problem.domain.dim, 1])

    def state(self, expressions: tuple[Any, ...], time: float, prefix: str) -> Array:
        """The state that interpolates a velocity, a pressure and a head."""
        self.problem._clock.assign(time)
        parts = []
        for name, space, expression in zip(FIELDS, self.problem.space, expressions, strict=True):
            function = fd.Function(space.collapse())
            if not is_zero(expression):
                function.interpolate(expression)
            parts.append(function.dat.data_ro.ravel())
            if anywhere(self.matrices.comm, ~np.isfinite(parts[-1])):
                raise ValueError(f"{prefix}{name} is not finite at t = {time:.9g}")
        return np.concatenate([*parts, np.zeros(2 * self.accounts.size)])

    @PETSc.Log.EventDecorator("StokesDarcyData")
    def data(self, time: float) -> Array:
        try:
            loads, boundary_values = self.forcing(time)
        except NotFinite as error:
            if self._solver is None:
                raise ValueError(str(error)) from None
            raise SolveError(f"{error}. Correct that datum") from None
        data = np.concatenate(
            [np.zeros(self.matrices.size), boundary_values, self.accounts.given(loads)]
        )
        for term, vector in zip(self.forcing.loads, loads, strict=True):
            data[self.fields[term.field]] += vector
        return data

    def data_norms(self, data: Array) -> Array:
        velocity, _, head = self.fields
        in_fluid = self.forcing.fixed < velocity.stop
        boundary = data[self._boundary]
        parts = data[velocity], data[head], boundary[in_fluid], boundary[~in_fluid]
        return np.array([self.matrices.norm(part) for part in parts])

    def with_boundary_values(self, data: Array, values: Array) -> Array:
        data = data.copy()
        data[self._boundary] = values[self.forcing.fixed]
        return data

    def solve(
        self, base: Array, step: float, data: Array, guess: Array, lagged: Array | None = None
    ) -> Stage:
        matrices, flow = self.matrices, self.flow
        solver = self._solver_for(coupled=lagged is None)
        step = solver.nearest_step(step)
        inertia = (matrices.mass @ base[flow]) / step
        explicit = 0 if lagged is None else matrices.coupling @ lagged[flow]
        guess = guess[flow].copy()
        guess[self.forcing.fixed] = data[self._boundary]
        w, iterations = solver.solve(
            step, data[flow] + inertia - explicit, guess, self._holds_steps
        )

        friction = matrices.stiffness @ w
        exchange = matrices.coupling @ w if lagged is None else explicit
        applied = (matrices.mass @ w) / step - inertia + friction + exchange  # loads and reactions
        rates = self.accounts.computed(w, applied - data[flow]) + data[self._boundary.stop :]
        volumes = base[self.volumes] + (step * rates if step < math.inf else 0)
        noise = _ROUNDING * matrices.dot(matrices.stiffness_diagonal, w * w)
        return Stage(
            np.concatenate([w, volumes, rates]),
            iterations,
            power=matrices.dot(w, applied),
            dissipation=matrices.dot(w, friction) - noise,
        )

    def norms(self, values: Array) -> Array:
        """L² norms of the velocity and the head."""
        velocity, _, head = self.fields
        products = (
            (self.matrices.mass @ values[self.flow])[velocity],
            self._head_mass @ values[head],
        )
        squares = [
            self.matrices.dot(values[f], p) for f, p in zip((velocity, head), products, strict=True)
        ]
        return np.sqrt(np.abs(squares))

    def rounding(self, values: Array) -> Array:
        # In the solver's scaling all unknowns are alike, and share their rounding error.
        if self._solver is None:
            return np.zeros(2)
        weights, norm = 1 / self._solver.scale, self.matrices.norm
        sizes = [norm(weights[field]) for field in self.fields[::2]]
        return _ROUNDING * norm(weights * values[self.flow]) / np.array(sizes) * self.unit_norms

    def energy(self, values: Array) -> float:
        return self.matrices.dot(values[self.flow], self.matrices.mass @ values[self.flow]) / 2

    def check_partitioned(self) -> None:
        """Refuse a problem whose porous side cannot be solved on its own."""
        problem = self.problem
        if not problem._stores_water and not any(b.kind is Head for b in problem._boundaries):
            raise ValueError(
                'coupling="partitioned" needs storativity or a Head to fix the level of the head: '
                'use coupling="coupled"'
            )

    def release(self) -> None:
        """Free the factorisation, which a result does not need."""
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None

    def _solver_for(self, coupled: bool) -> LinearSolver:
        if self._solver is None or self._solver.coupled != coupled:
            self.release()
            self._solver = LinearSolver(
                self.matrices, self.forcing.fixed, coupled, self._options[coupled], self._prefix
            )
        return self._solver
