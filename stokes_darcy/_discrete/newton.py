"""The steady flow with inertia: PETSc's Newton method, with inertia turned up in stages."""

import math
from typing import Any

import numpy as np
from firedrake import PETSc

from .._support.errors import SolveError
from ..timestepping.datatypes import Array
from .convection import Convection
from .solver import LinearSolver

_MOST_ITERATIONS, _MOST_STAGES = 15, 40
_LEAST_GAIN = 0.02  # of the inertia reached so far
_ON_THE_WAY, _AT_THE_END = 1e-4, 1e-9  # the velocity's last change, relative
_REASON = PETSc.SNES.ConvergedReason


def continue_from_stokes(
    solver: LinearSolver, convection: Convection, load: Array, state: Array
) -> tuple[Array, int, int]:
    """From the Stokes flow `state`: the steady flow, the solves, and their iterations."""
    newton, reached, gain = _Newton(solver, convection, load), 0.0, 1.0
    for _ in range(_MOST_STAGES):
        convection.strength.assign(strength := min(1.0, reached + gain))
        found = newton.solve(state, _AT_THE_END if strength == 1 else _ON_THE_WAY)
        if found is None:
            gain = (strength - reached) / 3
        else:
            state, reached, gain = found, strength, 2 * gain
        if reached == 1:
            return state, newton.solves, newton.iterations
        if gain < _LEAST_GAIN * reached:
            break
    raise SolveError(
        f"no steady flow was found: Newton's method converges only up to {reached:.2%} of the "
        "inertia. There may be none at this Reynolds number, or the mesh may be too coarse for it. "
        "Refine the mesh, or follow the unsteady flow with `solve`"
    )


class _Newton:
    """PETSc sees the scaled residual. Its preconditioner is our solve with the Jacobian."""

    def __init__(self, solver: LinearSolver, convection: Convection, load: Array) -> None:
        self._solver, self._convection, self._load = solver, convection, load
        self._scale, self.solves, self.iterations = solver.scale, 0, 0
        self._matrices, self._failed = solver.matrices, False

    def solve(self, state: Array, tolerance: float) -> Array | None:
        matrices = self._matrices
        self._tolerance, self._failed = tolerance, False
        self._changes: list[float] = []
        solution = matrices.mass.vector(state)
        snes = PETSc.SNES().create(matrices.comm)
        snes.setFunction(self._residual, solution.duplicate())
        snes.setJacobian(self._linearise, matrices.mass.mat)  # which only gives it the sizes
        snes.getLineSearch().setType("none")
        snes.setConvergenceTest(self._has_converged)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self)
        snes.solve(None, solution)
        converged = snes.getConvergedReason() > 0
        snes.destroy()
        self._convection.newton = False
        return np.array(solution.array_r) if converged else None

    def apply(self, pc: Any, residual: Any, correction: Any) -> None:
        rest = np.zeros(self._matrices.size)
        try:
            values, iterations = self._solver.solve(
                math.inf, residual.array_r / self._scale, rest, hold=True
            )
        except SolveError:
            values, iterations, self._failed = rest, 0, True
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations
        self._changes.append(self._matrices.norm(values[self._matrices.fields[0]]))
        correction.array_w[:] = values

    def _residual(self, _: Any, state: Any, residual: Any) -> None:
        self._convection.newton = False
        self._convection.advect_by(state.array_r)
        residual.array_w[:] = -self._scale * self._solver.residual(
            math.inf, self._load, state.array_r
        )

    def _linearise(self, _: Any, state: Any, *matrices: Any) -> None:
        self._solver.reuse.expire()
        self._convection.newton = True
        self._convection.advect_by(state.array_r)

    def _has_converged(self, snes: Any, iteration: int, norms: Any) -> int:
        if not iteration:
            return int(_REASON.ITERATING)
        state, matrices, changes = snes.getSolution().array_r, self._matrices, self._changes
        velocity = matrices.fields[0]
        # In still water, the velocity is the rounding error of the pressure.
        rounding = (
            1e-13 * matrices.norm(state / self._scale) / matrices.norm(1 / self._scale[velocity])
        )
        rounding *= math.sqrt(matrices.comm.allreduce(velocity.stop))
        if (
            not self._failed
            and changes[-1] <= self._tolerance * matrices.norm(state[velocity]) + rounding
        ):
            return int(_REASON.CONVERGED_SNORM_RELATIVE)
        diverges = iteration > 2 and not changes[-1] < max(changes[-3:-1])
        if self._failed or diverges or iteration == _MOST_ITERATIONS:
            return int(_REASON.DIVERGED_MAX_IT)
        return int(_REASON.ITERATING)
