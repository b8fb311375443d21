"""A PETSc solver that is kept across steps, and set up again only when that pays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from firedrake import PETSc
from petsctools import OptionsManager

from .._support.errors import SolveError
from .._support.internals import solver_hooks
from ..timestepping.records import Array
from .matrices import DIFFERENT, SUBSET, Matrices, diagonal_matrix
from .multigrid import CoarseSpaces, equip
from .presets import SolverOptions
from .recycling import RecycledSpace

_SAME_STEP = 1e-9  # relative; the rounding error in a difference of times
_STALE_RATIO = 2.0  # how far the step may move from the one that was factorised
# The predictor's residual is of the size of the step's error. Staying far below it keeps
# the solver's error out of the error estimate, however small the step.
_BELOW_PREDICTOR = 1e-5
_OF_VELOCITY, _DEEPEST = 100, 1e-10
_ROUNDING = 1e-16
# A true residual above both of these is an error, whatever PETSc says.
_WORST_REDUCTION, _WORST_SHARE = 1e-3, 1e-9  # of the predictor's, and of the right-hand side
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class LinearSolver:
    """Solves (M / step + A + C) w = b, with C only if `coupled`.

    PETSc sees the system for a correction to the guess. It is made symmetric by negating the
    pressure's and the head's rows, and scaled to a unit diagonal, so that no tolerance depends
    on the units.
    """

    def __init__(
        self,
        matrices: Matrices,
        fixed: Any,
        coupled: bool,
        options: SolverOptions,
    ) -> None:
        self.matrices, self.fixed, self.coupled = matrices, fixed, coupled
        self.free = np.ones(matrices.size)
        self.free[fixed] = 0
        self.step = self.last_step = math.nan  # the one set up for, and the one last solved for
        self._is_inexact = False  # whether the preconditioner has shown that it is no factorisation
        self._coarse = CoarseSpaces(matrices, self.free)
        self._recycled = RecycledSpace(matrices.size, matrices.comm)

        # One pattern for every step, so that a factorisation's ordering is found only once.
        self._terms = [matrices.stiffness, *([matrices.coupling] if coupled else [])]
        self._matrix = diagonal_matrix(self.free, matrices.comm)
        for term in (matrices.mass, *self._terms):
            self._matrix.axpy(1, term.mat, structure=DIFFERENT)
        self._rhs, self._solution = self._matrix.createVecs()
        self._shifted = _Shifted(self._matrix, matrices)
        self._given, flat = options, options.flat(coupled, matrices.is_symmetric)
        self._options = OptionsManager(flat, options.prefix, default_prefix="stokes_darcy")
        self._is_equipped = False
        with self._petsc():
            self.ksp = self._new_ksp()
        self._rtol, self._atol = self.ksp.getTolerances()[:2]
        self._iterates = self.ksp.getType() != "preonly"

    def nearest_step(self, step: float) -> float:
        """`step`, or the one set up for if they differ by rounding alone."""
        return self.step if math.isclose(step, self.step, rel_tol=_SAME_STEP) else step

    def solve(self, step: float, rhs: Array, guess: Array, hold: bool) -> tuple[Array, int]:
        """The solution, which keeps the guess's prescribed values, and the iterations taken.

        `hold` says that this step is likely to come again.
        """
        with self._petsc():
            if step != self.step and not self._may_reuse(step, hold):
                self._set_up(step)
            self.last_step = step
            return self._solve(step, rhs, guess)

    def destroy(self) -> None:
        self.ksp.destroy()
        self._matrix.destroy()

    def _new_ksp(self) -> Any:
        comm = self.matrices.comm
        ksp = PETSc.KSP().create(comm)
        shell = PETSc.Mat().createPython(self._matrix.sizes, self._shifted, comm=comm)
        ksp.setOperators(shell, self._matrix)
        ksp.setDM(self.matrices.model.space.dm)  # tells fieldsplit where the fields are
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        ksp.setOptionsPrefix(self._options.options_prefix)
        ksp.setFromOptions()
        return ksp

    def _may_reuse(self, step: float, hold: bool) -> bool:
        repeated = math.isclose(step, self.last_step, rel_tol=_SAME_STEP)
        near = self.step / _STALE_RATIO <= step <= self.step * _STALE_RATIO
        return self._iterates and near and not (hold or repeated)

    @PETSc.Log.EventDecorator("StokesDarcySetUp")
    def _set_up(self, step: float) -> None:
        matrices, matrix = self.matrices, self._matrix
        self.step = step
        self.scale = matrices.diagonal(step) ** -0.5
        self._weights = self.scale * self.free * matrices.signs
        self._recycled.reweigh(self._weights)
        self._shifted.rescale(self._weights, self.scale * self.free)

        matrix.zeroEntries()
        for term in self._terms:
            matrix.axpy(1, term.mat, structure=SUBSET)
        matrix.axpy(1 / step, matrices.mass.mat, structure=SUBSET)
        vector = matrices.mass.vector
        matrix.diagonalScale(vector(self._weights), vector(self.scale * self.free))
        matrix.setDiagonal(vector(matrices.signs * (1 - self.free)), addv=True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, matrices.is_symmetric)
        if self._is_equipped:  # multigrid cannot take new coarse spaces
            self.ksp.destroy()
            self.ksp = self._new_ksp()
        self.ksp.setUp()
        self._is_equipped = equip(self.ksp.getPC(), self._coarse, self.scale, step)

    @PETSc.Log.EventDecorator("StokesDarcySolve")
    def _solve(self, step: float, rhs: Array, guess: Array) -> tuple[Array, int]:
        norm, weights = self.matrices.norm, self._weights
        residual = weights * (rhs - self._apply(step, guess))
        size = norm(residual)
        if not math.isfinite(size):
            raise SolveError(
                "the solution is not finite. Check the size of the data near this time"
            )
        scaled_guess = guess / self.scale
        whole, rounding = norm(weights * rhs), _ROUNDING * norm(scaled_guess)
        wanted = min(self._rtol * max(size, whole), _BELOW_PREDICTOR * size)
        # In water the velocity is a tiny part of the scaled state, and needs digits of its own.
        if speed := norm(scaled_guess[self.matrices.fields[0]]):
            wanted = min(wanted, max(_OF_VELOCITY * self._rtol * speed, _DEEPEST * size))
        acceptable = max(_WORST_REDUCTION * size, _WORST_SHARE * whole, 1e3 * rounding)
        tolerance = max(wanted, rounding, min(self._atol, acceptable / 2))

        recycling = step != self.step or self._is_inexact
        if recycling:
            guess = guess + self._recycled.best(residual, step)
            residual = weights * (rhs - self._apply(step, guess))
            size = norm(residual)
        if size <= tolerance:
            return guess, 0

        self._shifted.shift = 1 / step - 1 / self.step
        self._rhs.array_w[:] = residual
        self.ksp.setTolerances(rtol=0.0, atol=tolerance)
        self.ksp.solve(self._rhs, self._solution)
        iterations, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        if reason < 0:
            raise self._failure(f"failed with {_REASONS[reason]} after {iterations} iterations")
        self._shifted.mult(None, self._solution, self._rhs)
        if not (left := norm(residual - self._rhs.array_r)) <= acceptable:
            share = left / max(size, whole)
            raise self._failure(
                f"returned a solution whose true residual is {share:.1e} of the data"
            )
        self._is_inexact |= step == self.step and iterations > 3
        correction = self.scale * self.free * self._solution.array_r
        if recycling:
            self._recycled.add(
                correction, self.matrices.mass @ correction, self._static(correction), size
            )
        return guess + correction, iterations

    def _failure(self, what: str) -> SolveError:
        self._note_used_options()
        remedy = 'Try solver_parameters="direct", or raise ksp_max_it; "ksp_monitor" shows more'
        factorises = self.ksp.getPC().getType() in ("lu", "cholesky")
        if factorises or self._given.preset == "direct":
            remedy = (
                "The system is probably singular, or nearly so: look for a part of the mesh with "
                "no open boundary, an outlet one facet wide, or cells whose nodes all lie on walls"
            )
            if self._given.preset is None:
                remedy += '. If not, the factorisation needs "pc_factor_mat_solver_type": "mumps"'
        notes = filter(None, [f"the linear solver {what}", self._given.unused_note(), remedy])
        return SolveError(". ".join(notes))

    def _note_used_options(self) -> None:
        database, prefix = PETSc.Options(), self._options.options_prefix
        self._given.unused -= {key for key in self._given.unused if database.used(prefix + key)}

    def _static(self, values: Array) -> Array:
        return reduce(np.add, (term @ values for term in self._terms))

    def _apply(self, step: float, values: Array) -> Array:
        return (self.matrices.mass @ values) / step + self._static(values)

    @contextmanager
    def _petsc(self) -> Iterator[None]:
        dm = self.matrices.model.space.dm
        try:
            with self._options.inserted_options(), solver_hooks(dm):
                yield
                self._note_used_options()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1]
            raise SolveError(f"PETSc failed ({cause}). Check solver_parameters") from error


class _Shifted:
    """The scaled matrix of the current step, as the one set up plus a multiple of M."""

    def __init__(self, matrix: Any, matrices: Matrices) -> None:
        self.matrix, self.mass, self.shift = matrix, matrices.mass, 0.0

    def rescale(self, rows: Array, columns: Array) -> None:
        self.rows, self.columns = rows, columns

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.matrix.mult(x, y)
        if self.shift:
            y.array[:] += self.shift * self.rows * (self.mass @ (self.columns * x.array_r))
