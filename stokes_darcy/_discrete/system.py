"""A problem made discrete in space: the `System` that time stepping advances."""

import math
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from .._model.conditions import LEVELS
from .._model.data import compiling, is_zero
from .._model.datum import find_datum, rounding_drives_flow
from .._model.inputs import Snapshot
from .._model.model import FIELDS, MATERIALS, Model
from .._support.parallel import anywhere, total
from ..timestepping.datatypes import Array, Stage
from ..timestepping.protocols import System
from . import singular
from .convection import Convection
from .directions import held_directions
from .forcing import Forcing
from .matrices import matrices_of
from .nodes import nodal_values, owned_nodes
from .presets import SolverOptions
from .solver import LinearSolver
from .still import StillWater
from .water import Accounts

_ROUNDING = 1e-13


class FlowSystem(System):
    """M y' + (A + C + N) y = loads, with prescribed boundary values. N is the convection, if any.

    A state is this rank's part of the velocity, the pressure and the head, then the water
    accounts' volumes and rates. The volumes obey V' = rate and are advanced by the same scheme
    as the flow, which is what closes the budget. Heads are measured from `datum`, and pressures
    from g times it; by default it is found from the data at `time`.

    Data are the load vector, the boundary values and the prescribed rates.
    """

    def __init__(
        self,
        model: Model,
        options: SolverOptions,
        time: float = 0.0,
        *,
        datum: float | None = None,
        steady: bool = False,
        partitioned: bool = False,
        holds_steps: bool = True,
    ) -> None:
        self.model, self._options, self._holds_steps = model, options, holds_steps
        self._partitioned = partitioned
        self._solver: LinearSolver | None = None
        self.inputs = model.inputs.read()
        """The values of the user's Constants and Functions that are in force."""
        self.set_time(time)
        self._gravity = float(model.gravity)
        self.matrices = matrices = matrices_of(model, self.inputs)
        storage = matrices.stores_water and not steady
        self.fields, self.pressure = matrices.fields, matrices.fields[1]
        self.only_rings, self.is_linear = model.terms is None, not model.inertia
        self.is_floating = singular.is_floating(matrices, storage, steady)
        singular.check_outlets(model, storage)
        if partitioned and not storage and not model.boundaries_of(*LEVELS):
            raise ValueError(
                'coupling="partitioned" needs storativity or a Head to fix the level of the head: '
                'use coupling="coupled"'
            )

        self.datum = find_datum(model, steady) if datum is None else datum
        self.offsets = [0.0, self._gravity * self.datum, self.datum]
        """What to add to each field of a state, to have it as the user measures it."""
        self.forcing = Forcing(model, self.fields, fd.Constant(self.datum), self._pinned())
        singular.check_pressure_modes(matrices, self.forcing.fixed)
        self._held = held_directions(model, self.forcing.fixed, matrices.size)
        self.still = StillWater(matrices, self.forcing.fixed)
        self.convection = Convection(matrices) if model.inertia else None
        self.accounts = Accounts(matrices, self.forcing, self.datum)

        size, accounts = matrices.size, self.accounts.size
        self.flow = slice(size)
        self.volumes, self.rates = slice(size, size + accounts), slice(size + accounts, None)
        self.boundary = slice(size, size + len(self.forcing.fixed))
        self._terms_at_datum = self.datum * matrices.terms_at_unit_level
        self._unit_norms = self.norms(np.ones(size)) / np.sqrt([model.domain.dim, 1])
        interface = model.layout.patches_on("interface")
        self._on_interface = owned_nodes(model.space[2], [patch.tag for patch in interface])
        self._interface_size = sum(patch.size for patch in interface)
        self._depth = sum(r.size for r in model.layout.regions_on("fluid")) / self._interface_size
        stored = total(
            matrices.comm, matrices.mass_diagonal[self.fields[2]][self._on_interface].sum()
        )
        self._storage_on_interface = stored / (self._gravity * self._interface_size)
        self._rounding_drives_flow = rounding_drives_flow(model)

    def set_time(self, time: float, inputs: Snapshot | None = None) -> None:
        """Ready the model's forms, which other runs and results share, to be evaluated."""
        self.model.inputs.load(self.inputs if inputs is None else inputs)
        self.model.clock.assign(time)
        for _, reading in self.model.readings:
            reading.move_to(time)

    def peaks(self, begin: float, end: float) -> list[tuple[float, float]]:
        found = (reading.peak(begin, end) for _, reading in self.model.readings)
        return sorted({peak for peak in found if peak})

    def follow_inputs(self) -> set[str]:
        """Take up what the user has assigned since the last call, and name the data it changes."""
        inputs = self.model.inputs.read()
        changed = self.model.inputs.changed(self.inputs, inputs)
        if materials := sorted(name for name in changed if name.startswith(MATERIALS)):
            raise ValueError(
                f"a Constant or Function in {materials[0]} was assigned during a run, but a "
                "material cannot change. Begin a new run from here, with start=result"
            )
        if changed:
            self.inputs = inputs
            self.forcing.refresh()
        return changed

    def state(self, expressions: tuple[Any, ...], time: float, prefix: str) -> Array:
        """The state that interpolates a velocity, a pressure and a head."""
        self.set_time(time)
        state = np.zeros(self.matrices.size + 2 * self.accounts.size)
        for index, (name, expression) in enumerate(zip(FIELDS, expressions, strict=True)):
            values, offset = state[self.fields[index]], self.offsets[index]
            if not is_zero(expression):
                with compiling(prefix + name):
                    values[:] = nodal_values(expression, self.model.space[index].collapse())()
            if anywhere(self.matrices.comm, ~np.isfinite(values)):
                raise ValueError(f"{prefix}{name} is not finite at t = {time:.9g}")
            # No initial pressure is needed, but that of an exact solution may really be zero.
            if index != 1 or not is_zero(expression) or self.model.exact:
                values -= offset
                values[np.abs(values) < 2e-15 * abs(offset)] = 0
        return state

    @PETSc.Log.EventDecorator("StokesDarcyData")
    def data(self, time: float) -> Array:
        self.set_time(time)
        (loads, boundary_values), injections = self.forcing(), self.forcing.injections()
        rates = self.accounts.given(loads, injections)
        data = np.concatenate([-self._terms_at_datum, boundary_values, rates])
        for injection in injections:
            data[self.fields[2]] += self._gravity * injection
        for term, vector in zip(self.forcing.loads, loads, strict=True):
            data[self.fields[term.field]] += vector
        return data

    def data_norms(self, data: Array) -> Array:
        velocity, _, head = self.fields
        in_fluid = self.forcing.fixed < velocity.stop
        boundary = data[self.boundary]
        parts = data[velocity], data[head], boundary[in_fluid], boundary[~in_fluid]
        return np.sqrt(total(self.matrices.comm, np.array([part @ part for part in parts])))

    def data_weights(self, by_part: Array) -> Array:
        """For each entry of the data, the weight of its part in `data_norms`, or zero."""
        weights = np.zeros(self.boundary.stop + self.accounts.size)
        weights[self.fields[0]], weights[self.fields[2]] = by_part[:2]
        weights[self.boundary] = np.where(self.forcing.fixed < self.fields[0].stop, *by_part[2:])
        return weights

    def with_boundary_values(self, data: Array, values: Array) -> Array:
        data = data.copy()
        data[self.boundary] = values[self.forcing.fixed]
        return data

    def solve(
        self, base: Array, step: float, data: Array, guess: Array, lagged: Array | None = None
    ) -> Stage:
        matrices, flow = self.matrices, self.flow
        solver = self.solver_for(coupled=lagged is None)
        step = solver.nearest_step(step)
        level, loads = self.still.split(data[flow])
        still = level * self.still.state if level else 0.0
        rhs = loads + (matrices.mass @ (base[flow] - still)) / step
        if lagged is not None:
            rhs -= matrices.coupling @ (lagged[flow] - still)
        guess = guess[flow].copy()
        guess[self.forcing.fixed] = data[self.boundary]
        guess -= still
        solve = partial(solver.solve, step, hold=self._holds_steps)
        w, iterations = (
            self.convection.solve(solve, rhs, guess) if self.convection else solve(rhs, guess)
        )
        w = w + still
        if self._partitioned != solver.coupled and iterations:
            self._options.name_unused()

        friction = matrices.stiffness @ w
        exchange = matrices.coupling @ (w if lagged is None else lagged[flow])
        inertia = (matrices.mass @ (w - base[flow])) / step
        applied = inertia + friction + exchange  # loads and reactions
        rates = self.accounts.computed(w, applied - data[flow]) + data[self.boundary.stop :]
        volumes = base[self.volumes] + (step * rates if step < math.inf else 0)
        noise = _ROUNDING * matrices.dot(matrices.stiffness_diagonal, w * w)
        # Only the user's terms give the coupling any power.
        lost = friction if matrices.terms is None or lagged is not None else friction + exchange
        return Stage(
            np.concatenate([w, volumes, rates]),
            iterations,
            power=matrices.dot(w, applied),
            dissipation=matrices.dot(w, lost) - noise,
        )

    def norms(self, values: Array) -> Array:
        """L² norms of the velocity and the head."""
        velocity, _, head = self.fields
        squares = [
            values[velocity] @ (self.matrices.mass @ values[self.flow])[velocity],
            values[head] @ (self.matrices.head_mass @ values[head]),
        ]
        return np.sqrt(np.abs(total(self.matrices.comm, np.array(squares))))

    def unit_norms(self, values: Array) -> Array:
        return self._unit_norms

    def rounding(self, values: Array) -> Array:
        if self._solver is None:
            return np.zeros(2)
        # In the solver's scaling all unknowns are alike, and share their rounding error.
        weights, norm, head = 1 / self._solver.scale, self.matrices.norm, self.fields[2]
        sizes = np.array([norm(weights[field]) for field in self.fields[::2]])
        noise = _ROUNDING * norm(weights * values[self.flow]) / sizes
        if self.datum and not self.forcing.is_steady:
            # The user's heads are rounded too, and the bed answers each last digit with a flow.
            digit, g = 2 * math.ulp(self.datum), self._gravity
            conductance = norm(weights[head][self._on_interface]) ** 2 / (g * self._interface_size)
            noise += digit * np.array([4 * conductance, 4])
            if self._rounding_drives_flow:
                noise[0] += 4 * digit * g * norm(weights[self.pressure]) / sizes[0]
        return noise * self._unit_norms

    def induced(self) -> Array:
        """Over steps longer than the period of ringing, the flow is the rate of storage on Γ."""
        if self._solver is None:
            return np.zeros((2, 2))
        step, storage = self._solver.reuse.last_step, self._storage_on_interface
        turn_squared = self._gravity * step**2 / max(self._depth * storage, 1e-200)
        velocity, head = self._unit_norms
        return np.array([[0, storage / step / (1 + 1 / turn_squared) * velocity / head], [0, 0]])

    def energy(self, values: Array) -> float:
        return self.matrices.dot(values[self.flow], self.matrices.mass @ values[self.flow]) / 2

    def ringing(self, first: Array, second: Array) -> float:
        """The exchange across Γ, by which a column of water swings on the storage of its bed."""
        return self.matrices.dot(first[self.flow], self.matrices.crossing @ second[self.flow])

    def fastest_motion(self, values: Array) -> float:
        """With inertia, the rate at which the water passes from node to node."""
        if self.is_linear or not self.only_rings:
            return super().fastest_motion(values)
        spacings = self.matrices.mass_diagonal[self.fields[0]] ** (1 / self.model.domain.dim)
        rate = (np.abs(values[self.fields[0]]) / spacings).max(initial=0.0)
        return float(max(self.matrices.comm.allgather(rate)))

    def release(self) -> None:
        """Free the factorisation, which a result does not need."""
        if self._solver is not None:
            self._solver.destroy()
            self._solver = None

    def _pinned(self) -> list[int]:
        """In a closed cavity, one pressure is held, by the first rank that has any."""
        has_any, comm = self.pressure.stop > self.pressure.start, self.matrices.comm
        is_first = self.is_floating and comm.allgather(has_any).index(True) == comm.rank
        return [self.pressure.start] if is_first else []

    def solver_for(self, coupled: bool) -> LinearSolver:
        if self._solver is None or self._solver.coupled != coupled:
            self.release()
            self._solver = LinearSolver(
                self.matrices,
                self.forcing.fixed,
                self._held,
                self.convection,
                coupled,
                self._options,
            )
        return self._solver
