"""Several species as one `System`, whose solve couples them by their reactions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy.linalg import block_diag

from .._support.errors import NotConverged, SolveError
from .._support.parallel import total
from .._system.newton import Newton
from .._system.options import SolverOptions
from .._system.solver import TunedSolver
from ..core.datatypes import Array, Stage
from ..core.matrices import Matrices, Operator, diagonal_matrix
from ..timestepping.assembled import ROUNDING
from ..timestepping.protocols import System
from ._reactions import Reactions
from ._system import TracerSystem

# In a solve. A front of exhaustion may advance by only a cell with each, so where no controller can
# shorten the step, there is room for it to cross a mesh.
_JACOBIANS = {True: 12, False: 200}
_LOOSEST = 1e-8  # a stiff rate gives the predictor a huge residual, which is then no measure
_RESIZE = 100  # the factor by which a species may outgrow its scale, which costs two digits


class Mixture(System):
    """The `species`, which are carried by one flow and share their variables.

    A state has the values of each species, then the budget of each, and then on a changing flow
    the water that has passed. The data are the time, samples of any rates that depend on it, and
    the data of each species.
    """

    is_linear = False

    def __init__(
        self,
        species: Sequence[TracerSystem],
        symbols: list[Any],
        options: SolverOptions,
        is_judged: bool,
    ) -> None:
        self.species, first, count = species, species[0], len(species)
        self.model, self.flow, self.price, self._options = (
            first.model,
            first.flow,
            first.price,
            options,
        )
        self._nodes, offsets = first.matrices.size, [one.forms.offset for one in species]
        self.size = sum(one.size for one in species)
        self.unknowns, self.volumes = (
            slice(count * self._nodes),
            slice(count * self._nodes, self.size),
        )
        self.fields = {
            f"value_{i}": slice(i * self._nodes, (i + 1) * self._nodes) for i in range(count)
        }
        fields = [first.equations.fields[0]._replace(name=name) for name in self.fields]
        space = fd.MixedFunctionSpace([self.model.space] * count)
        saved: Any = dict(space=space, fields=fields, offset=offsets)
        self.equations = replace(first.equations, **saved)
        """What a checkpoint needs to know of the fields."""

        ones = np.ones(self.unknowns.stop)
        terms = (
            self._joined("mass"),
            self._joined("stiffness"),
            Operator(diagonal_matrix(0 * ones, space.comm)),
        )
        self.matrices = Matrices(space, *terms, multipliers=slice(0), signs=ones)
        self.reactions = Reactions([one.model for one in species], symbols, np.array(offsets))
        self.newton = Newton(self.reactions, self.matrices, _JACOBIANS[is_judged], _LOOSEST)
        self._solver: TunedSolver | None = None
        self.culprit: Any = None
        """The words for the species that was farthest from converging in the last failed solve."""

    def split(self, values: Array) -> list[Array]:
        """Return the state of each species."""
        parts = (
            values[part].reshape(len(self.species), -1) for part in (self.unknowns, self.volumes)
        )
        return [np.concatenate([*own, values[self.size :]]) for own in zip(*parts, strict=True)]

    def join(self, states: Sequence[Array]) -> Array:
        """Return the state that has these states of the species."""
        size = self.species[0].size
        parts = [
            state[part]
            for part in (slice(self._nodes), slice(self._nodes, size))
            for state in states
        ]
        return np.concatenate([*parts, states[0][size:]])

    def data(self, time: float) -> Array:
        parts = [one.data(time) for one in self.species]
        rates = self.reactions.samples() if self.reactions.is_timed else np.empty((0, 0))
        self._ends = np.cumsum([1, *map(len, [*rates, *parts])])
        return np.concatenate([[time], *rates, *parts])

    def solve(
        self, base: Array, step: float, data: Array, guess: Array, lagged: Array | None = None
    ) -> Stage:
        reactions, bases = self.reactions, self.split(base)
        parts = np.split(data, self._ends)[-1 - len(bases) : -1]
        given = list(zip(self.species, bases, parts, strict=True))
        loads = [one.loads_of_solve(own, step, part) for one, own, part in given]
        self.species[0].set_time(data[0])
        solver = self._ready_solver()
        step = solver.nearest_step(step)
        loaded = np.array([load[: self._nodes] for load in loads])
        loaded += (self.matrices.mass @ base[self.unknowns]).reshape(loaded.shape) / step
        guessed = guess[self.unknowns].reshape(loaded.shape)
        self._resize(solver, step, loaded, guessed)
        rhs, values = (np.ravel(rows / reactions.sizes) for rows in (loaded, guessed))
        failure = None
        try:
            values, iterations = solver.solve(step, rhs, values)
        except SolveError as error:
            failure = error
        reactions.move_to(values)
        if failure or not self.newton.has_converged:
            left = solver.residual(step, rhs - reactions.vector(), values)
            raise self._not_converged(left**2 / self.matrices.diagonal(step)) from failure
        if step == math.inf and (is_negative := reactions.is_on_a_negative_branch()).any():
            raise self._not_converged(is_negative)
        self._options.name_unused()
        found = zip(
            given,
            values.reshape(len(bases), -1) * reactions.sizes,
            reactions.gains(),
            loads,
            strict=True,
        )
        stages = [
            one.stage_of(w, gains, own, step, part, load)
            for (one, own, part), w, gains, load in found
        ]
        power, lost = np.sum([stage[2:] for stage in stages], axis=0)
        return Stage(self.join([stage.values for stage in stages]), iterations, power, lost)

    def norms(self, values: Array) -> Array:
        return np.concatenate(self._of_each("norms", values))

    def unit_norms(self, values: Array) -> Array:
        return np.concatenate(self._of_each("unit_norms", values))

    def rounding(self, values: Array) -> Array:
        of_solve = [ROUNDING * norms.max() for norms in self._of_each("norms", values)]
        return np.ravel(np.array(self._of_each("rounding", values)) + np.c_[of_solve])

    def energy(self, values: Array) -> float:
        return float(sum(self._of_each("energy", values)))

    def induced(self) -> Any:
        return block_diag(*(one.induced() for one in self.species))

    def data_norms(self, data: Array) -> Array:
        parts, count = np.split(data, self._ends)[1:-1], len(self.species)
        own = [one.data_norms(part) for one, part in zip(self.species, parts[-count:], strict=True)]
        return np.concatenate([[self.matrices.norm(part) for part in parts[:-count]], *own])

    def peaks(self, begin: float, end: float) -> list[tuple[float, float]]:
        return self.species[0].peaks(begin, end)

    def horizon(self, time: float) -> float:
        return self.species[0].horizon(time)

    def fastest_motion(self, values: Array) -> float:
        return 0.0

    def stored(self, values: Array) -> Any:
        """Return the amount of each species."""
        return [one.stored(own) for one, own in zip(self.species, self.split(values), strict=True)]

    def follow_variables(self) -> set[str]:
        """Take up what the user has assigned since the last call, and name the inputs it is in."""
        return set().union(*(one.follow_variables() for one in self.species))

    def release(self) -> None:
        """Free the solver's factorisation."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _of_each(self, method: str, values: Array) -> list[Any]:
        pairs = zip(self.species, self.split(values), strict=True)
        return [getattr(one, method)(own) for one, own in pairs]

    def _joined(self, name: str) -> Operator:
        """Join one matrix of each species into a block-diagonal one."""
        blocks = [getattr(one.matrices, name).mat for one in self.species]
        rows = [[block if other is block else None for other in blocks] for block in blocks]
        return Operator(PETSc.Mat().createNest(rows, comm=blocks[0].comm).convert("aij"))

    def _ready_solver(self) -> TunedSolver:
        if not self.flow.is_steady:
            self.matrices.stiffness = self._joined("stiffness")
            self.matrices.stiffness_diagonal = np.abs(self.matrices.stiffness.diagonal)
        if self._solver is None:
            none: Any = np.empty(0, dtype=int)
            options: Any = dict(
                partitioned=False, repeats=True, ordering={}, small=none, equip=None
            )
            self._solver = TunedSolver(
                self.matrices, none, self._options, newton=self.newton, **options
            )
        if not self.flow.is_steady:
            self._solver.note_new_matrix()
        return self._solver

    def _resize(self, solver: TunedSolver, step: float, rhs: Array, guess: Array) -> None:
        """Scale each species to about one, so that Newton's method converges in each alike."""
        reactions, diagonal = self.reactions, self.matrices.diagonal(step).reshape(rhs.shape)
        reactions.move_to(guess / reactions.sizes)
        made = np.nan_to_num(np.maximum(reactions.gains(), 0), posinf=0)
        sizes = np.maximum(np.abs(guess), (np.abs(rhs) + made) / diagonal).max(axis=1, initial=0)
        sizes = np.max(self.matrices.comm.allgather(sizes), axis=0)[:, None]
        reactions.is_sized |= sizes[:, 0] > 1e-60
        sizes = np.where((sizes > 1e-60) & (sizes < math.inf), sizes, reactions.sizes)
        if np.abs(np.log(sizes / reactions.sizes)).max() > math.log(_RESIZE):
            reactions.sizes = sizes
            solver.note_new_matrix()

    def _not_converged(self, faults: Array) -> SolveError:
        """Return the error that names the species whose entries of `faults` add up to most."""
        sums = faults.reshape(len(self.species), -1).sum(axis=1)
        worst = self.species[int(np.argmax(total(self.matrices.comm, sums)))].model.name
        self.culprit = "the tracer" if worst is None else f"the species {worst!r}"
        self.release()  # whose Jacobian is that of a useless iterate
        return NotConverged(
            f"Newton's method does not converge for the reactions of {self.culprit}. Check that "
            "its rate is finite, and does not make it grow without bound. Write a switch smoothly, "
            "as c / (K + c). If you have given the steps, use shorter ones or Adaptive"
        )
