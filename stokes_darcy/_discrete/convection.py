"""The term u·∇u, made linear about a known velocity."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .._mesh.domain import width_of
from .._model import forms
from .._model.conditions import OPEN
from .._support.errors import SolveError
from .._support.internals import kept_assembly
from ..timestepping.datatypes import Array
from .matrices import Matrices, selection
from .openings import Openings

# Just above a developed profile's: 1.5, and 2.1 in a square duct.
_PEAK_OVER_MEAN = {2: 1.6, 3: 2.3}

_NEAR, _WITHIN_REACH = 0.05, 0.5  # how far a solve may move the velocity from its guess, relative
_MOST_SOLVES = 8

Solve = Callable[[Array, Array], tuple[Array, int]]


class Convection:
    """N(a) u, for the advecting velocity a. With `newton`, the derivative of N(a) a instead."""

    def __init__(self, matrices: Matrices) -> None:
        model = self._model = matrices.model
        self._matrices, self._velocity = matrices, matrices.fields[0]
        self._space = space = model.space[0].collapse()
        self._a, self._u, self._v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        self.strength, self.newton = fd.Constant(1.0), False
        # An exact solution's traction already holds all that acts on its boundary.
        has_drag = model.boundaries_of(*OPEN) and model.exact is None
        self._openings = Openings(model) if has_drag else None
        self._weights = np.sqrt(matrices.mass_diagonal[self._velocity])
        self._actions: dict[bool, Any] = {}
        self.has_settled = True
        """Whether it has in every solve so far."""

    def solve(self, solve: Solve, rhs: Array, guess: Array) -> tuple[Array, int]:
        """One `solve`, with u·∇u linear about `guess` in both its factors; more if that is far off.

        With the advecting velocity alone taken from the past, steps that are long beside the flow's
        own times go unstable. That form makes no energy, though, so it serves while far off.
        """
        total, newton, bounded = 0, True, None
        for _ in range(_MOST_SOLVES):
            self.advect_by(guess)
            self.newton, shift = False, 0 * rhs
            if newton:
                shift -= self @ guess
                self.newton = True
                shift += self @ guess
            try:
                values, iterations = solve(rhs + shift, guess)
            except SolveError:
                if not newton:
                    raise
                newton = False
                continue
            total, moved = total + iterations, self._distance(values, guess)
            if moved <= _NEAR or not float(self.strength):
                return values, total
            if not newton:
                bounded = values
            if not newton or moved <= _WITHIN_REACH:
                guess = values
            newton = moved <= _WITHIN_REACH
        self.has_settled = False
        return guess if bounded is None else bounded, total

    def _distance(self, values: Array, guess: Array) -> float:
        """Relative to `guess`, or to the speed at which inertia begins to matter."""
        norm, velocity = self._matrices.norm, self._velocity
        size = max(norm(self._weights * guess[velocity]), self._creeping)
        return norm(self._weights * (values - guess)[velocity]) / size

    @cached_property
    def _creeping(self) -> float:
        speed = float(self._model.viscosity) / width_of(self._model.domain)
        return speed * self._matrices.norm(self._weights)

    def advect_by(self, state: Array) -> None:
        self._a.dat.data_wo.flat = velocity = state[self._velocity]
        if self._openings:
            self._openings.measure(velocity)

    def __matmul__(self, state: Array) -> Array:
        if self.newton not in self._actions:
            self._actions[self.newton] = kept_assembly(self._form(self._u))
        self._u.dat.data_wo.flat = state[self._velocity]
        product = np.zeros(self._matrices.size)
        product[self._velocity] = self._actions[self.newton]().dat.data_ro.ravel()
        return product

    def assembled(self) -> Any:
        """As a PETSc matrix that acts on a whole state. Its pattern is always the same."""
        block = fd.assemble(self._form(fd.TrialFunction(self._space)), mat_type="aij").petscmat
        return block.ptap(self._restriction)

    @cached_property
    def _restriction(self) -> Any:
        return selection(
            np.arange(self._velocity.stop), self._matrices.mass.mat.createVecLeft()
        ).transpose()

    def _form(self, u: Any) -> Any:
        peak = _PEAK_OVER_MEAN[self._model.domain.dim]
        a, terms = self._a, (self._v, self._openings and peak * self._openings.inflow)
        if self.newton:
            return self.strength * fd.derivative(forms.convection(self._model, a, a, *terms), a, u)
        return self.strength * forms.convection(self._model, a, u, *terms)
