"""The weak form of the paper's section 2, term by term. n points out of the fluid."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form, conditional, div, dot, grad, inner, max_value, sqrt, tr

from .conditions import OPEN, Discharge, Flux, Leakage
from .data import is_zero
from .model import Boundary, Model


class Load(NamedTuple):
    """One term of the right-hand side."""

    name: str
    field: int
    datum: Any
    form: Form
    patch: int | None = None


def _measures(model: Model) -> tuple[Any, Any, Any]:
    domain, degree = model.domain, model.quadrature_degree
    return (
        fd.dx(domain.fluid_mesh),
        fd.dx(domain.porous_mesh, degree=degree),
        domain.interface(degree=degree),
    )


def mass(model: Model) -> Form:
    """(u, v) + g (S₀ φ, ψ)"""
    (u, _, phi), (v, _, psi) = fd.TrialFunctions(model.space), fd.TestFunctions(model.space)
    fluid, porous, _ = _measures(model)
    return inner(u, v) * fluid + model.gravity * model.storativity * phi * psi * porous


def slip_coefficient(model: Model) -> Any:
    """β = α √(ν g d / trace K), with the local K"""
    K = model.conductivity
    mean_conductivity = tr(K) / model.domain.dim if K.ufl_shape else K
    return model.alpha * sqrt(model.viscosity * model.gravity / mean_conductivity)


def stiffness(model: Model) -> Form:
    """(σ(u), ∇v) + (β u_τ, v_τ)_Γ - (p, ∇·v) + (∇·u, q) + g (K ∇φ, ∇ψ)

    Thin layers add g (c u·n, v·n)_Γ and g (C φ, ψ)_∂.
    """
    (u, p, phi), (v, q, psi) = fd.TrialFunctions(model.space), fd.TestFunctions(model.space)
    fluid, porous, interface = _measures(model)
    n = fd.FacetNormal(model.domain.fluid_mesh)
    resistances = model.gravity * model.bed_resistance * dot(u, n) * dot(v, n) * interface
    for boundary in model.boundaries_of(Leakage):
        leaking = model.ds(boundary, model.quadrature_degree)
        resistances += model.gravity * boundary.conductance * phi * psi * leaking
    return resistances + (
        (inner(model.viscous_stress(u), grad(v)) - p * div(v) + div(u) * q) * fluid
        + slip_coefficient(model) * (dot(u, v) - dot(u, n) * dot(v, n)) * interface
        - model.gravity * dot(model.darcy_velocity(phi), grad(psi)) * porous
    )


def coupling(model: Model) -> Form:
    """g (φ, v·n)_Γ - g (u·n, ψ)_Γ: the balance of normal stress, and of mass"""
    (u, _, phi), (v, _, psi) = fd.TrialFunctions(model.space), fd.TestFunctions(model.space)
    n = fd.FacetNormal(model.domain.fluid_mesh)
    return model.gravity * (phi * dot(v, n) - dot(u, n) * psi) * _measures(model)[2]


def darcy_flux(model: Model, cells: Any) -> Form:
    """g (c (u·n + K∇φ·n), v·n - K∇ψ·n)_Γ, beside the porous `cells`: zero for the true flow.

    It ties u·n to Darcy's law where the balance of mass does not, after Barbosa and Hughes. The
    resistance c is half of the largest that the trace inequality of Warburton and Hesthaven allows,
    so the term takes at most half of Darcy's dissipation in a cell.
    """
    (u, _, phi), (v, _, psi) = fd.TrialFunctions(model.space), fd.TestFunctions(model.space)
    n, mesh, dim = (
        fd.FacetNormal(model.domain.fluid_mesh),
        model.domain.porous_mesh,
        model.domain.dim,
    )
    degree = model.space[2].ufl_element().embedded_superdegree
    height = fd.Function(cells.function_space()).interpolate(fd.CellVolume(mesh))
    sizes = fd.assemble(
        fd.TestFunction(cells.function_space()) * fd.ds(model.interface_tags, domain=mesh)
    )
    height.dat.data[:] *= cells.dat.data_ro / np.maximum(sizes.dat.data_ro, 1e-300)
    resistance = height / (2 * degree * (degree + dim - 1) / dim * dot(n, model.conductivity * n))
    ours, theirs = dot(u - model.darcy_velocity(phi), n), dot(v + model.darcy_velocity(psi), n)
    return model.gravity * resistance * ours * theirs * _measures(model)[2]


def convection(model: Model, a: Any, u: Any, v: Any, allowed: Any) -> Form:
    """(a·∇u, v) + (∇·a u, v) / 2, and a drag on what enters through the open boundaries.

    The second term is zero for a true flow, and keeps the first from making energy. The drag
    spares a normal inflow up to the speed that is `allowed` there. With None there is no drag.
    """
    mesh, degree = model.domain.fluid_mesh, 3 * model.degree - 1
    form = dot(grad(u) * a + div(a) * u / 2, v) * fd.dx(mesh, degree=degree)
    n = fd.FacetNormal(mesh)
    for boundary in [] if allowed is None else model.boundaries_of(*OPEN):
        inflow, across = max_value(-dot(a, n), 0), dot(u, n) * dot(v, n)
        drag = inflow / 2 * (dot(u, v) - across) + max_value(inflow - allowed, 0) * across
        form += drag * model.ds(boundary, degree)
    return form


def above(value: Any, level: Any) -> Any:
    """`value` less `level`, and zero where they differ by rounding alone."""
    return conditional(abs(value - level) < 1e-15 * abs(level), 0, value - level)


def loads(model: Model, datum: Any) -> list[Load]:
    """(f, v) + g (s, ψ) + (traction, v)_∂ - g (flux, ψ)_∂, with heads measured from `datum`"""
    domain, g, degree = model.domain, model.gravity, model.quadrature_degree
    v, _, psi = (fd.TestFunction(space.collapse()) for space in model.space)
    force, source, n = model.force, model.source, fd.FacetNormal(domain.fluid_mesh)
    terms = [
        Load("force", 0, force, dot(force, v) * fd.dx(domain.fluid_mesh, degree=degree)),
        Load("source", 2, source, g * source * psi * fd.dx(domain.porous_mesh, degree=degree)),
    ]
    for boundary in model.boundaries_of(*OPEN):
        traction, pressure = boundary.value, boundary.pressure
        if float(datum) or not is_zero(pressure):
            traction = traction - above(pressure, g * datum) * n
        terms.append(
            Load(boundary.name, 0, traction, dot(traction, v) * model.ds(boundary, degree))
        )
    for boundary in model.boundaries_of(Flux, Leakage, Discharge, side="porous"):
        flux = _given_flux(model, boundary, datum)
        for tag in boundary.tags:
            form = -g * flux * psi * fd.ds(tag, domain=domain.porous_mesh, degree=degree)
            terms.append(Load(boundary.name, 2, flux, form, tag))
    return [term for term in terms if not is_zero(term.datum)]


def _given_flux(model: Model, boundary: Boundary, datum: Any) -> Any:
    """The part of the Darcy flux out through `boundary` that does not depend on the head."""
    if boundary.kind is Leakage:
        return -boundary.conductance * above(boundary.value, datum)
    if boundary.kind is Discharge:
        n = fd.FacetNormal(model.domain.porous_mesh)
        across = dot(n, model.conductivity * n)
        total = fd.assemble(across * model.ds(boundary, model.quadrature_degree))
        return boundary.value * across / fd.Constant(total)
    return boundary.value


def leakage(model: Model, boundary: Boundary, tag: int) -> Form:
    """(C, ψ) over one patch of a Leakage"""
    psi, mesh = fd.TestFunction(model.space[2].collapse()), model.domain.porous_mesh
    return boundary.conductance * psi * fd.ds(tag, domain=mesh, degree=model.quadrature_degree)


def outflow(model: Model, tags: tuple[int, ...]) -> Form:
    """(v·n, 1) over patches of the fluid's boundary"""
    mesh = model.domain.fluid_mesh
    v = fd.TestFunction(model.space[0].collapse())
    return dot(v, fd.FacetNormal(mesh)) * fd.ds(tags, domain=mesh)


def plain_mass(space: Any) -> Form:
    """(u, v) on one field's space"""
    return inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(space.mesh())
