"""A PETSc solver that is kept across steps, and set up again only when that pays."""

import math
import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from firedrake import PETSc
from petsctools import OptionsManager
from scipy.sparse import csr_array, eye_array

from .._support.errors import SolveError
from .._support.internals import solver_hooks
from ..timestepping.datatypes import Array
from .convection import Convection
from .matrices import DIFFERENT, SUBSET, Matrices, Operator, diagonal_matrix, local_matrix
from .multigrid import CoarseSpaces, equip
from .nodes import owned_nodes
from .presets import SolverOptions
from .recycling import RecycledSpace
from .reuse import SAME_STEP, Reuse

# The predictor's residual is of the size of the step's error. Staying far below it keeps
# the solver's error out of the error estimate, however small the step.
_BELOW_PREDICTOR = 1e-5
_OF_VELOCITY, _DEEPEST = 30, 1e-12
_ROUNDING = 1e-16
# A true residual above both of these is an error, whatever PETSc says.
_WORST_REDUCTION, _WORST_SHARE = 1e-3, 1e-9  # of the predictor's, and of the right-hand side
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class LinearSolver:
    """Solves (M / step + A + C + N) w = b, with C only if `coupled`, and N only with `convection`.

    The entries `fixed` keep the guess's values, and the directions `held` stay at zero.

    PETSc sees the system for a correction to the guess. It is made symmetric by negating the
    pressure's and the head's rows, and scaled to a unit diagonal, so that no tolerance depends
    on the units.
    """

    def __init__(
        self,
        matrices: Matrices,
        fixed: Any,
        held: csr_array | None,
        convection: Convection | None,
        coupled: bool,
        options: SolverOptions,
    ) -> None:
        self.matrices, self.fixed, self.coupled = matrices, fixed, coupled
        self.free = np.ones(matrices.size)
        self.free[fixed] = 0
        # The bed's friction and resistance would make the nodes on Γ outweigh all the others.
        model, inside = matrices.model, np.ones(matrices.fields[0].stop, dtype=bool)
        inside.reshape(-1, model.domain.dim)[owned_nodes(model.space[0], model.interface_tags)] = 0
        self._off_the_bed = np.flatnonzero(inside)
        self._coarse = CoarseSpaces(matrices, self.free)
        self._recycled = RecycledSpace(matrices.size, matrices.comm)

        # One pattern for every step, so that a factorisation's ordering is found only once.
        self._terms = [matrices.stiffness, *([matrices.coupling] if coupled else [])]
        self._mass, self._held, self._convection = matrices.mass, held, convection
        if held is not None:
            free = csr_array(eye_array(matrices.size) - held)
            self._projection, self._holding = (local_matrix(m, matrices.comm) for m in (free, held))
            self._mass, *self._terms = (
                Operator(self._projected(term.mat)) for term in (self._mass, *self._terms)
            )
        self._matrix = diagonal_matrix(self.free, matrices.comm)
        for term in (self._mass, *self._terms):
            self._matrix.axpy(1, term.mat, structure=DIFFERENT)
        if held is not None:
            self._matrix.axpy(1, self._holding, structure=DIFFERENT)
        if convection:
            self._matrix.axpy(1, self._projected(convection.assembled()), structure=DIFFERENT)
        self._rhs, self._solution = self._matrix.createVecs()
        self._given, flat = options, options.flat(coupled, matrices.is_symmetric)
        self._options = OptionsManager(flat, options.prefix, default_prefix="stokes_darcy")
        self._is_equipped = False
        with self._petsc():
            self.ksp = self._new_ksp()
        self._rtol, self._atol = self.ksp.getTolerances()[:2]
        iterates = self.ksp.getType() != "preonly"
        self.reuse = Reuse(iterates, matrix_moves=convection is not None)

    def nearest_step(self, step: float) -> float:
        """`step`, or the one set up for if they differ by rounding alone."""
        kept = self.reuse.step
        return kept if math.isclose(step, kept, rel_tol=SAME_STEP) else step

    def solve(self, step: float, rhs: Array, guess: Array, hold: bool) -> tuple[Array, int]:
        """The solution, which keeps the guess's prescribed values, and the iterations taken.

        `hold` says that this step is likely to come again.
        """
        rhs, guess = self._allowed(rhs), self._allowed(guess)
        reuse, convection = self.reuse, self._convection
        with self._petsc():
            if reuse.is_due(step, hold):
                self._set_up(step)
            reuse.last_step = step
            try:
                values, iterations = self._solve(step, rhs, guess)
            except SolveError:
                if not (convection and reuse.is_stale):
                    raise
                self._set_up(step)  # the flow has left the one that was set up for
                values, iterations = self._solve(step, rhs, guess)
        reuse.note_solve(iterations)
        return values, iterations

    def residual(self, step: float, rhs: Array, values: Array) -> Array:
        return self.free * (self._allowed(rhs) - self._apply(step, values))

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """For PETSc: the scaled matrix of the current step, which may not be the one set up."""
        reuse = self.reuse
        values = self.scale * self.free * x.array_r if reuse.is_stale else None
        if values is None:
            self._matrix.mult(x, y)
        elif self._convection:
            product = self._weights * self._apply(reuse.last_step, values)
            y.array_w[:] = product + x.array_r - self._allowed(self.free * x.array_r)
        else:
            self._matrix.mult(x, y)
            shift = 1 / reuse.last_step - 1 / reuse.step
            y.array[:] += shift * self._weights * (self._mass @ values)

    def destroy(self) -> None:
        self.ksp.destroy()
        self._matrix.destroy()

    def _new_ksp(self) -> Any:
        comm = self.matrices.comm
        ksp = PETSc.KSP().create(comm)
        shell = PETSc.Mat().createPython(self._matrix.sizes, _Shell(self), comm=comm)
        ksp.setOperators(shell, self._matrix)
        ksp.setDM(self.matrices.model.space.dm)  # tells fieldsplit where the fields are
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        ksp.setOptionsPrefix(self._options.options_prefix)
        ksp.setFromOptions()
        return ksp

    @PETSc.Log.EventDecorator("StokesDarcySetUp")
    def _set_up(self, step: float) -> None:
        matrices, matrix = self.matrices, self._matrix
        self.reuse.note_set_up(step)
        diagonal = matrices.diagonal(step)
        if self._held is not None:  # the scaling must not turn the held directions
            vectors = diagonal[matrices.fields[0]].reshape(-1, dim := matrices.model.domain.dim)
            nodes = np.unique(self._held.indices // dim)
            vectors[nodes] = vectors[nodes].mean(axis=1, keepdims=True)
        self.scale = diagonal**-0.5
        self._weights = self.scale * self.free * matrices.signs
        self._recycled.reweigh(self._weights)

        matrix.zeroEntries()
        for term in self._terms:
            matrix.axpy(1, term.mat, structure=SUBSET)
        matrix.axpy(1 / step, self._mass.mat, structure=SUBSET)
        if self._convection:
            matrix.axpy(1, self._projected(self._convection.assembled()), structure=SUBSET)
        vector = matrices.mass.vector
        matrix.diagonalScale(vector(self._weights), vector(self.scale * self.free))
        matrix.setDiagonal(vector(matrices.signs * (1 - self.free)), addv=True)
        if self._held is not None:
            matrix.axpy(1, self._holding, structure=SUBSET)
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
        if speed := norm(scaled_guess[self._off_the_bed]):
            wanted = min(wanted, max(_OF_VELOCITY * self._rtol * speed, _DEEPEST * size))
        if self._convection:  # an old factorisation gains only a digit or two an iteration
            wanted = max(wanted, _BELOW_PREDICTOR * size)
        acceptable = max(_WORST_REDUCTION * size, _WORST_SHARE * whole, 1e3 * rounding)
        tolerance = max(wanted, rounding, min(self._atol, acceptable / 2))

        recycling = (self.reuse.is_stale or not self.reuse.is_exact) and not self._convection
        if recycling:
            guess = guess + self._recycled.best(residual, step)
            residual = weights * (rhs - self._apply(step, guess))
            size = norm(residual)
        if size <= tolerance:
            return guess, 0

        self._rhs.array_w[:] = residual
        self.ksp.setTolerances(rtol=0.0, atol=tolerance)
        self.ksp.solve(self._rhs, self._solution)
        iterations, reason = self.ksp.getIterationNumber(), self.ksp.getConvergedReason()
        if reason < 0:
            raise self._failure(f"failed with {_REASONS[reason]} after {iterations} iterations")
        self.mult(None, self._solution, self._rhs)
        if not (left := norm(residual - self._rhs.array_r)) <= acceptable:
            share = left / max(size, whole)
            raise self._failure(
                f"returned a solution whose true residual is {share:.1e} of the data"
            )
        correction = self._allowed(self.scale * self.free * self._solution.array_r)
        if recycling:
            self._recycled.add(correction, self._mass @ correction, self._static(correction), size)
        return guess + correction, iterations

    def _failure(self, what: str) -> SolveError:
        self._note_used_options()
        if self.ksp.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return self._out_of_memory()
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

    def _out_of_memory(self) -> SolveError:
        other = 'solver_parameters="fieldsplit", ' * (self._given.preset != "fieldsplit")
        return SolveError(
            f"the memory ran out while solving for {self._matrix.size[0]:,} unknowns. Use {other}a "
            "coarser mesh, or a machine with more memory"
        )

    def _note_used_options(self) -> None:
        database, prefix = PETSc.Options(), self._options.options_prefix
        self._given.unused -= {key for key in self._given.unused if database.used(prefix + key)}

    def _static(self, values: Array) -> Array:
        return reduce(np.add, (term @ values for term in self._terms))

    def _apply(self, step: float, values: Array) -> Array:
        product = (self._mass @ values) / step + self._static(values)
        if self._convection:
            product += self._allowed(self._convection @ self._allowed(values))
        return product

    def _allowed(self, values: Array) -> Array:
        return values if self._held is None else values - self._held @ values

    def _projected(self, matrix: Any) -> Any:
        return matrix if self._held is None else matrix.ptap(self._projection)

    @contextmanager
    def _petsc(self) -> Iterator[None]:
        dm = self.matrices.model.space.dm
        try:
            with self._options.inserted_options(), solver_hooks(dm):
                yield
                self._note_used_options()
        except MemoryError as error:
            raise self._out_of_memory() from error
        except PETSc.Error as error:
            # MUMPS has its own codes for it, and Python's error comes back through a callback.
            lacking = re.search(r"out of memory|INFOG\(1\)=-(5|7|13)\b", str(error), re.IGNORECASE)
            if lacking or isinstance(error.__cause__, MemoryError):
                raise self._out_of_memory() from error
            cause = str(error).splitlines()[-1]
            raise SolveError(f"PETSc failed ({cause}). Check solver_parameters") from error


class _Shell:
    """The context of PETSc's matrix. It must not keep the solver, and its factorisation, alive."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = weakref.proxy(solver)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._solver.mult(matrix, x, y)
