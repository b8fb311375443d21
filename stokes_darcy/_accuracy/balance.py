"""What the water of one state must add up to: in each cell, and on each facet of a boundary."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from .._inputs.reader import is_zero, value_now
from .._inputs.variables import Snapshot
from .._physics import forms, wells
from .._physics.flow import FlowSystem
from .._system.operators import selection, solve_with_mass
from ..core.datatypes import Array, just_before

_NUDGE = 1e-6  # of the time, for a derivative of the data: it keeps ten of a double's digits


class Balance:
    """The water balance of the state `values` at `time`, under the user's `variables`.

    Attributes
    ----------
    fields
        By name, as Functions that are measured from the datum.
    """

    def __init__(self, system: FlowSystem, values: Array, time: float, variables: Snapshot) -> None:
        self.system, self.model, self.values = system, system.model, values
        # A state at a jump is the one before it.
        self._time = just_before(time) if time > 0 and not system.is_steady else time
        self._variables = variables

    @cached_property
    def fields(self) -> dict[str, Any]:
        parts = self.system.fields.items()
        return {name: self._function(name, self.values[part]) for name, part in parts}

    def _function(self, name: str, values: Array) -> Any:
        return self.system.equations.field(name).function(values)

    def set_time(self) -> None:
        """Set the inputs, which other results share, to this state's time and variables."""
        self.system.set_time(self._time, self._variables)

    @cached_property
    def rates(self) -> list[float]:
        """Those of the wells."""
        self.set_time()
        return [value_now(well.rate) for well in self.model.wells]

    @cached_property
    def interface_flux(self) -> Any:
        return self.system.exchange.function(self.values[self.system.fields["velocity"]])

    @cached_property
    def darcy_velocity(self) -> Any:
        model = self.model
        space = fd.VectorFunctionSpace(model.domain.porous_mesh, "DG", model.degree - 1)
        self.set_time()
        velocity = fd.Function(space, name="darcy_velocity")
        return velocity.interpolate(model.darcy_velocity(self.fields["head"]) + model.underflow)

    def outflows(self, side: str) -> list[tuple[Any, Any]]:
        """List each boundary of a side whose outward flux is known by facet, with that flux."""
        datum = fd.Constant(self.system.datum)
        own = (boundary for boundary in self.model.boundaries if boundary.side == side)
        pairs = ((b, b.outflow(self.model, self.fields, datum)) for b in own)
        return [
            (boundary, expand_derivatives(flux)) for boundary, flux in pairs if flux is not None
        ]

    def stored_by(self, boundary: Any) -> Any:
        """Return the rate at which a boundary takes water into its own storage, per area."""
        storage = boundary.storage(self.model)
        if is_zero(storage) or self.system.is_steady or not self.system.materials.stores_water:
            return ufl.zero()
        rate = self._function("head", self.head_rate)
        self.set_time()
        return storage * rate

    @cached_property
    def released(self) -> Any:
        """s - S₀ φₜ, projected on each cell's polynomials of the pressure's degree."""
        model, mesh = self.model, self.model.domain.porous_mesh
        space = fd.FunctionSpace(mesh, "DG", model.degree - 1, variant="integral")
        released, test, gain = fd.Function(space), fd.TestFunction(space), model.source
        if self.system.materials.stores_water and not self.system.is_steady:
            gain = gain - model.storativity * self._function("head", self.head_rate)
        if not is_zero(expand_derivatives(gain)):
            self.set_time()
            loads = fd.assemble(gain * test * model.core.measures()[1]).dat.data_ro
            mass = fd.assemble(forms.plain_mass(space), diagonal=True)  # the basis is orthogonal
            released.dat.data_wo[:] = loads / mass.dat.data_ro
        return released

    @cached_property
    def added(self) -> dict[str, Any]:
        """By side, the water that wells and the user's terms add to each cell, per volume."""
        model, domain = self.model, self.model.domain
        fluid, porous = (
            fd.FunctionSpace(m, "DG", 0) for m in (domain.fluid_mesh, domain.porous_mesh)
        )
        added = {"fluid": fd.Function(fluid), "porous": fd.Function(porous)}
        if not model.wells and model.terms is None:
            return added
        self.set_time()
        added["porous"].dat.data[:] += wells.rates_by_cell(model, porous)
        if model.terms is not None:
            state = fd.Function(model.space)
            for (name, field), part in zip(self.fields.items(), state.subfunctions, strict=True):
                part.dat.data_wo[:] = field.dat.data_ro + self.system.offsets[name]
            cells = fd.VectorFunctionSpace(domain.fluid_mesh, "DG", 0) * fluid * porous
            test, trial = model.terms.arguments()
            taken = fd.assemble(
                ufl.replace(model.terms, {trial: state, test: fd.TestFunction(cells)})
            )
            _, of_fluid, of_porous = (part.dat.data_ro for part in taken.subfunctions)
            added["fluid"].dat.data[:] -= of_fluid
            added["porous"].dat.data[:] -= of_porous / float(model.gravity)
        for function in added.values():
            function.dat.data[:] /= forms.cell_sizes(function.function_space())
        return added

    def prescribed(self, name: str) -> Any:
        """Return a field with its prescribed values alone.

        They are the data's, with no error in time.
        """
        system, function = self.system, fd.Function(self.model.spaces[name])
        values = np.zeros(system.matrices.size)
        values[system.fixed] = self._data[system.boundary]
        function.dat.data_wo.flat = values[system.fields[name]]
        self.set_time()
        return function

    @cached_property
    def _data(self) -> Array:
        return self.system.data_under(self._variables, self._time)

    @cached_property
    def head_rate(self) -> Array:
        """From the head's equation, and where the head is prescribed, from its data."""
        system, matrices, time = self.system, self.system.matrices, self._time
        head, state = system.fields["head"], self.values[system.unknowns]
        data, rate = self._data, np.zeros(matrices.size)
        if time and not system.has_steady_data:
            earlier = system.data_under(self._variables, (1 - _NUDGE) * time)
            rate[system.fixed] = (data - earlier)[system.boundary] / (_NUDGE * time)
        applied = matrices.stiffness @ state + matrices.coupling @ state + matrices.mass @ rate
        stores = head.start + np.flatnonzero(matrices.mass_diagonal[head] > 0)
        free = np.setdiff1d(stores, system.fixed)
        mass = matrices.mass.mat.ptap(selection(free, matrices.mass.mat.createVecLeft()))
        rate[free] = solve_with_mass(mass, (data[system.unknowns] - applied)[free])
        return rate[head]
