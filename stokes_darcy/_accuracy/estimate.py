"""The error in space of a state's fluxes, from the residuals of its equations.

A flux that a difference of heads drives is off by about the energy of the error over the energy
of the flow. Each residual is weighted by the resistance of its cell, so that their sum stands for
the former.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import JacobianInverse, avg, div, dot, grad, inner, inv, jump

from .._inputs.reader import is_zero
from .._mesh.domain import mesh_of
from .._mesh.layout import SIDES
from .._physics import forms, wells
from .._support.parallel import total
from ..core.datatypes import Array
from .balance import Balance
from .barriers import Conductivity
from .crests import missed_at_crests
from .unseen import Share, unseen_inputs

_NOISE = 1e-7  # of the heads: ten times the tolerance of the iterative solver


class Estimate:
    """The residual estimate of one state.

    `shares` are the parts of its relative error, by cause.
    """

    def __init__(self, balance: Balance) -> None:
        self._balance, self._model = balance, (model := balance.model)
        self._comm, self._fields = model.domain.comm, balance.fields
        self._cells = {
            side: fd.FunctionSpace(mesh_of(model.domain, side), "DG", 0) for side in SIDES
        }
        # In one dimension, the error's energy is h / (2k + 1) times the square of the flux's miss
        # at an end, and h² / (2k (k + 1) (2k + 1)) times that of the residual. The first is halved.
        k = model.spaces["head"].ufl_element().embedded_superdegree
        self._of_facet = fd.Constant(1 / (2 * (2 * k + 1)))
        self._of_cell = fd.Constant(1 / (2 * k * (k + 1) * (2 * k + 1)))
        balance.set_time()
        self.shares = [*self._of_bed(), self._of_fluid(), *self._overruled(), *unseen_inputs(model)]

    @property
    def noise_flow(self) -> float:
        """The flow that the solver's error in the head could drive across Γ."""
        self._balance.set_time()
        model = self._model
        ds = fd.ds(
            model.interface_tags, domain=model.domain.porous_mesh, degree=model.quadrature_degree
        )
        return float(self._noise * fd.assemble(forms.bed_conductance(model) * ds))

    def _of_bed(self) -> list[Share]:
        balance, model, cells = self._balance, self._model, self._cells["porous"]
        if "conductivity" not in model.kept:
            model.kept["conductivity"] = Conductivity(model)
        conductivity, mesh, each = model.kept["conductivity"], cells.mesh(), fd.TestFunction(cells)
        K, q, released = conductivity.mean, balance.darcy_velocity, balance.released
        n, dx, gradients = fd.FacetNormal(mesh), fd.dx(mesh), JacobianInverse(mesh)
        conductance = dot(n, K * n) / _height(mesh)
        rows = [gradients[i, :] for i in range(model.domain.dim)]
        stiffness = sum(dot(row, K * row) for row in [*rows, sum(rows[1:], rows[0])])

        gain = released + balance.added["porous"] - div(q)
        inside = self._of_cell * gain**2 / stiffness * each * dx
        inside += self._of_facet * jump(q, n) ** 2 / avg(conductance) * avg(each) / 2 * fd.dS(mesh)
        errors = _by_cell(inside) * self._away_from_wells
        flows = _by_cell(dot(q, inv(K) * q if K.ufl_shape else q / K) * each * dx)

        balance.set_time()
        flux = balance.interface_flux
        interface = model.domain.interface(degree=model.quadrature_degree)
        misses = [(flux + dot(q, n), fd.ds(model.interface_tags, domain=mesh))]
        for b, given in balance.outflows("porous"):
            misses.append((given + balance.stored_by(b) - dot(q, n), model.ds(b)))
        for miss, ds in misses:
            errors += _by_cell(self._of_facet * miss**2 / conductance * each * ds)
        errors += _by_cell(self._stress_on_interface(K) * each * interface)
        missed = conductivity.missed_energy(q, flows)

        noise = self._noise**2 * _by_cell(stiffness * each * dx).sum()
        whole = total(self._comm, flows.sum() + errors.sum() + noise) + 1e-300
        if not is_zero(model.bed_resistance):
            whole += fd.assemble(model.bed_resistance * flux**2 * interface)
        # The truth lies between the two means, so half counts. A flux is off by missed / left.
        left = whole - (lost := total(self._comm, missed.sum()))
        capped = missed / max(2 * left, lost, 1e-300)
        return [
            Share("the flow in the bed", "porous", errors / whole),
            Share("how the conductivity varies", "porous", capped),
            self._of_crests(K),
        ]

    def _of_crests(self, K: Any) -> Share:
        system = self._balance.system
        missed = missed_at_crests(self._model, self._fields["velocity"], K, self._cells["porous"])
        flux = system.exchange.flux(self._balance.values[system.fields["velocity"]])
        whole = system.exchange.gross(flux[None]).max() + total(self._comm, missed.sum())
        return Share("the flow at a crest of the bed", "porous", missed / (whole + 1e-300))

    def _stress_on_interface(self, K: Any) -> Any:
        """Return the bed's energy in the flux that an imbalance of normal stress would drive."""
        model, (u, p, phi) = self._model, self._fields.values()
        n, g, c = fd.FacetNormal(model.domain.fluid_mesh), model.gravity, model.bed_resistance
        viscosity = model.viscosity + model.eddy_viscosity
        length = fd.CellDiameter(model.domain.porous_mesh)
        miss = (p - viscosity * dot(n, model.core.strain(u) * n)) / g - phi - c * dot(u, n)
        # A wave of length π h meets the resistance 2 ν (2 / h) / g in the fluid.
        of_bed, of_fluid = c + length / dot(n, K * n), 4 * viscosity / (g * length)
        return of_bed * (miss / (of_bed + of_fluid)) ** 2

    def _of_fluid(self) -> Share:
        model, cells, u = self._model, self._cells["fluid"], self._fields["velocity"]
        mesh, each, system = cells.mesh(), fd.TestFunction(cells), self._balance.system
        viscosity, n = model.viscosity + model.eddy_viscosity, fd.FacetNormal(mesh)
        shear, dx = jump(viscosity * model.core.strain(u), n), forms.eddy_measure(model)
        form = self._of_facet * dot(shear, shear) / avg(viscosity / _height(mesh)) * avg(each) / 2
        errors = _by_cell(
            form * fd.dS(mesh, degree=model.quadrature_degree)
            + viscosity * (div(u) - self._balance.added["fluid"]) ** 2 * each * dx
        )
        friction = _by_cell(viscosity * inner(model.core.strain(u), grad(u)) * each * dx)

        # Where inertia or a pressure does more work than friction, friction matters that much less.
        rates, g = np.abs(self._balance.values[system.rates]), float(model.gravity)
        through, crossing = (
            sum(rates[patch.tag] for patch in model.layout.patches_on(side))
            for side in ("fluid", "interface")
        )
        pressures, heads = self._spread("pressure"), self._spread("head")
        work = max(total(self._comm, friction.sum() + errors.sum()), pressures * through / 2)
        # A lake that only passes on the bed's water has no say in how much that is.
        driving = pressures / (pressures + g * (heads + self._noise) + 1e-300)
        passing = 1 - 2 * crossing / through if pressures > g * self._noise and through else 0.0
        weight = max(min(2 * driving, 1), passing)
        return Share("the flow in the fluid", "fluid", weight * errors / (work + 1e-300))

    def _overruled(self) -> list[Share]:
        """Estimate what a wall has taken of a prescribed velocity, at the nodes that they share."""
        model, shares = self._model, []
        mesh = model.domain.fluid_mesh
        pair = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
        for given in self._balance.system.equations.added.values:
            if given.zero_wins and not is_zero(given.value):
                lost = dot(
                    given.value - self._balance.prescribed(given.field), fd.FacetNormal(mesh)
                )
                both = fd.as_vector([lost, sum(map(abs, given.value))])
                ds = fd.ds(given.tags, domain=mesh, degree=model.quadrature_degree)
                misses, sizes = _by_cell(dot(both, pair) * ds).T
                shares.append(Share.of_total(self._comm, given.name, "fluid", misses, sizes))
        return shares

    @cached_property
    def _away_from_wells(self) -> Any:
        """The error at a well never falls, but it changes the well's own head and no flux."""
        model, cells = self._model, self._cells["porous"]
        if not model.wells:
            return 1.0
        marks, vertices = fd.Function(cells), fd.FunctionSpace(cells.mesh(), "CG", 1)
        marks.dat.data_wo[:] = sum(wells.shares_by_cell(model, w, cells) for w in model.wells) > 0
        touched = fd.assemble(marks * fd.TestFunction(vertices) * fd.dx).riesz_representation("l2")
        return _by_cell(touched * fd.TestFunction(cells) * fd.dx) == 0

    @cached_property
    def _noise(self) -> float:
        """The differences of the head that are no more than the solver's error."""
        system = self._balance.system
        speed, pressure, head = (
            max(self._comm.allgather(np.abs(field.dat.data_ro).max(initial=0.0)))
            for field in self._fields.values()
        )
        largest = (pressure + system.stress_of(speed, head)) / float(self._model.gravity)
        return float(_NOISE * largest + 64 * np.spacing(abs(system.datum)))

    def _spread(self, name: str) -> float:
        """Return the range of a linear field with the same standard deviation."""
        field = self._fields[name]
        dx = fd.dx(field.function_space().mesh())
        size = fd.assemble(fd.Constant(1) * dx)
        mean = fd.Constant(fd.assemble(field * dx) / size)
        return float(np.sqrt(12 * fd.assemble((field - mean) ** 2 * dx) / size))


def _height(mesh: Any) -> Any:
    """Return the height of a cell over the facet from which it is seen."""
    return mesh.topological_dimension * fd.CellVolume(mesh) / fd.FacetArea(mesh)


def _by_cell(form: Any) -> Array:
    return np.array(fd.assemble(form).dat.data_ro)
