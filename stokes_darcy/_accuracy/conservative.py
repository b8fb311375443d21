"""The velocity in H(div) that is nearest to the computed one, and conserves water in each cell."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import div, dot, grad, inv

from .._inputs.reader import depends_on_time, is_zero
from .._mesh.domain import mesh_of
from .._mesh.layout import SIDES
from .._physics import forms, wells
from .._physics.flow import FlowSystem
from .._support.internals import kept_assembly, owned_count
from .._system.nodes import owned_nodes
from .._system.operators import SaddleInverse, matrix_of
from ..core.datatypes import Array
from ..core.matrices import Operator
from .balance import Balance

NAME = "conservative_velocity"


class Reconstruction:
    """The reconstruction of a conservative velocity w, by a mixed problem on each side.

    That problem is (R w, v) - (λ, ∇·v) = (R u, v) and (∇·w, μ) = (what is added, μ).

    w is of Brezzi, Douglas and Marini's element of the velocity's degree. u is the computed
    velocity. R is 1 in the fluid, and 1/K in the bed, so that a correction goes where water would.
    The normal flux is given on Γ, and on each boundary but one with a prescribed head.

    All is linear, so the mean of a state over some time gives the mean of w.
    """

    def __init__(self, system: FlowSystem) -> None:
        self._system = system

    def __call__(self, balance: Balance) -> dict[str, Any]:
        """Return the conservative velocity of each side, on that side's own mesh."""
        system = self._system
        stores = system.materials.stores_water and not system.is_steady
        by_side = self.mean([balance], balance.head_rate if stores else 0.0)[0]
        pairs = zip(self._sides.items(), by_side, strict=True)
        return {name: _function(side.space, values) for (name, side), values in pairs}

    def joined(self, by_side: dict[str, Any]) -> Any:
        values = self.whole([function.dat.data_ro for function in by_side.values()])
        return _function(self._joining[0], values)

    def whole(self, by_side: list[Array]) -> Array:
        """Join the sides. The bed wins on Γ, where the fluid's rounding may exceed the flux."""
        _, of_fluid, of_bed, in_bed = self._joining
        return np.where(in_bed, of_bed @ by_side[1], of_fluid @ by_side[0])

    def mean(self, balances: Sequence[Balance], head_rate: Any) -> tuple[list[Array], Array]:
        """Return w on each side and what is supplied, for one state under the data of some times.

        That is the water of the source and the user's terms by cell, and then each well's rate.
        """
        system, own, sides = self._system, self._state, self._sides.values()
        values = balances[0].values
        for name, function in own.fields.items():
            function.dat.data_wo.flat = values[system.fields[name]]
        self._rate.dat.data_wo[:] = head_rate
        system.exchange.function(values[system.fields["velocity"]], own.interface_flux)
        rates = np.mean([balance.rates for balance in balances], axis=0)
        found = [side.solve(balances, rates) for side in sides]
        supplied = sum(side.lifted(part) for side, (_, part) in zip(sides, found, strict=True))
        return [velocity for velocity, _ in found], np.append(supplied, rates)

    @cached_property
    def _state(self) -> Balance:
        """Its Functions are those that the forms read."""
        return Balance(self._system, np.zeros(self._system.size), 0.0, self._system.variables)

    @cached_property
    def _rate(self) -> Any:
        return fd.Function(self._system.model.spaces["head"])

    @cached_property
    def _sides(self) -> dict[str, "_Side"]:
        return {side: _Side(side, self._state, self._rate) for side in SIDES}

    @cached_property
    def _joining(self) -> tuple[Any, Operator, Operator, Any]:
        model = self._system.model
        whole = fd.FunctionSpace(model.domain.mesh, "BDM", model.degree)
        of_fluid, of_bed = (_lifting(side.space, whole) for side in self._sides.values())
        return whole, of_fluid, of_bed, np.diff(of_bed.mat.getValuesCSR()[0]) > 0


class _Side:
    """The factorisation and the forms of one side, which read the Functions of `state`."""

    def __init__(self, side: str, state: Balance, head_rate: Any) -> None:
        model = self._model = state.model
        mesh, self._side = mesh_of(model.domain, side), side
        space = self.space = fd.FunctionSpace(mesh, "BDM", model.degree)
        mixed = space * fd.FunctionSpace(mesh, "DG", model.degree - 1)
        (w, multiplier), (v, mu) = fd.TrialFunctions(mixed), fd.TestFunctions(mixed)
        dx, cells = fd.dx(mesh, degree=model.quadrature_degree), fd.FunctionSpace(mesh, "DG", 0)
        self._added, self._sizes, self._source = fd.Function(cells), forms.cell_sizes(cells), None
        if side == "fluid":
            resisted, target, added = w, state.fields["velocity"], self._added
        else:
            K = model.conductivity
            resisted = inv(K) * w if K.ufl_shape else w / K
            target = model.fall - grad(state.fields["head"])
            added = self._added + model.source - model.storativity * head_rate
            if not is_zero(model.source):
                self._source = kept_assembly(model.source * fd.TestFunction(cells) * dx)
        loads = (dot(target, v) - added * mu) * dx
        # A water table's storage counts as that of the cells below it, so it keeps their tracer.
        for table, storage in model.storing if side == "porous" else []:
            loads += storage * head_rate * mu * model.ds(table)
        self._loads = kept_assembly(loads)

        n, outflows = fd.FacetNormal(mesh), state.outflows(side)
        across, test = dot(fd.TrialFunction(space), n), dot(fd.TestFunction(space), n)
        on_interface = model.domain.interface(degree=model.quadrature_degree)
        given = [(1 if side == "fluid" else -1) * state.interface_flux * test * on_interface]
        given += [flux * test * model.ds(b) for b, flux in outflows if not is_zero(flux)]
        self._moments = [kept_assembly(form) for form in given]
        inputs = [added, *(flux for _, flux in outflows)]
        self._changes = side == "porous" and any(map(depends_on_time, inputs))
        tags = [*model.interface_tags, *(tag for boundary, _ in outflows for tag in boundary.tags)]
        self._nodes = owned_nodes(space, tags)
        # A facet's basis functions are orthogonal on it.
        mass = fd.assemble(across * test * fd.ds(domain=mesh), diagonal=True).dat.data_ro
        self._mass = mass[self._nodes]
        form = (dot(resisted, v) - multiplier * div(v) - div(w) * mu) * dx
        self._inverse = SaddleInverse(matrix_of(form), owned_count(space), self._nodes)

    def solve(self, balances: Sequence[Balance], rates: Array) -> tuple[Array, Array]:
        """Return w, and the water that is supplied to each cell."""
        model, added, supplied = self._model, self._added.dat, 0 * self._sizes
        if model.terms is not None:
            supplied = balances[0].added[self._side].dat.data_ro - self._pumped(balances[0].rates)
        added.data_wo[:] = supplied + self._pumped(rates)
        parts = zip(*map(self._data, balances if self._changes else balances[:1]), strict=True)
        loads, values, source = (np.mean(part, axis=0) for part in parts)
        passes = 3 if len(balances) == 1 else 1  # a mean has the error of the flow's steps anyway
        velocity = self._inverse.solve(loads, values, passes)[: owned_count(self.space)]
        return velocity, supplied + source

    def _pumped(self, rates: Any) -> Any:
        model, cells = self._model, self._added.function_space()
        pairs = zip(rates, model.wells if self._side == "porous" else [], strict=False)
        pumped = sum(rate * wells.shares_by_cell(model, well, cells) for rate, well in pairs)
        return pumped / self._sizes

    def lifted(self, by_cell: Array) -> Array:
        return self._cells @ by_cell

    @cached_property
    def _cells(self) -> Operator:
        whole = fd.FunctionSpace(self._model.domain.mesh, "DG", 0)
        return _lifting(self._added.function_space(), whole)

    def _data(self, balance: Balance) -> tuple[Array, Array, Any]:
        balance.set_time()
        source = self._source().dat.data_ro / self._sizes if self._source else 0.0
        loads = np.concatenate(self._loads().dat.data_ro)
        moments = np.sum([assemble().dat.data_ro[self._nodes] for assemble in self._moments], 0)
        return loads, moments / self._mass, source


def _lifting(space: Any, whole: Any) -> Operator:
    """Return the matrix that takes a Function from one side's mesh to the whole."""
    form = fd.interpolate(fd.TrialFunction(space), whole, allow_missing_dofs=True)
    return Operator(fd.assemble(form).petscmat)


def _function(space: Any, values: Array) -> Any:
    function = fd.Function(space, name=NAME)
    function.dat.data_wo[:] = values
    return function
