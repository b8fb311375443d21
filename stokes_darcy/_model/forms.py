"""The weak form of the paper's section 2, term by term. n points out of the fluid."""

from typing import Any, NamedTuple

import firedrake as fd
from ufl import Form, div, dot, grad, inner, sqrt, tr

from .conditions import Flux, Traction
from .data import QUADRATURE_DEGREE, is_zero
from .problem import Problem


class Load(NamedTuple):
    """One term of the right-hand side."""

    name: str
    field: int
    datum: Any
    form: Form
    patch: int | None = None


def _measures(problem: Problem) -> tuple[Any, Any, Any]:
    domain, degree = problem.domain, QUADRATURE_DEGREE
    return (
        fd.dx(domain.fluid_mesh),
        fd.dx(domain.porous_mesh, degree=degree),
        domain.interface(degree=degree),
    )


def mass(problem: Problem) -> Form:
    """(u, v) + g (S₀ φ, ψ)"""
    (u, _, phi), (v, _, psi) = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
    fluid, porous, _ = _measures(problem)
    return inner(u, v) * fluid + problem._gravity * problem._storativity * phi * psi * porous


def slip_coefficient(problem: Problem) -> Any:
    """β = α √(ν g d / trace K), with the local K"""
    K = problem._conductivity
    mean_conductivity = tr(K) / problem.domain.dim if K.ufl_shape else K
    return problem._alpha * sqrt(problem._viscosity * problem._gravity / mean_conductivity)


def stiffness(problem: Problem) -> Form:
    """(σ(u), ∇v) + (β u_τ, v_τ)_Γ - (p, ∇·v) + (∇·u, q) + g (K ∇φ, ∇ψ)"""
    (u, p, phi), (v, q, psi) = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
    fluid, porous, interface = _measures(problem)
    n = fd.FacetNormal(problem.domain.fluid_mesh)
    return (
        (inner(problem._viscous_stress(u), grad(v)) - p * div(v) + div(u) * q) * fluid
        + slip_coefficient(problem) * (dot(u, v) - dot(u, n) * dot(v, n)) * interface
        - problem._gravity * dot(problem._darcy_velocity(phi), grad(psi)) * porous
    )


def coupling(problem: Problem) -> Form:
    """g (φ, v·n)_Γ - g (u·n, ψ)_Γ: the balance of normal stress, and of mass"""
    (u, _, phi), (v, _, psi) = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
    n = fd.FacetNormal(problem.domain.fluid_mesh)
    return problem._gravity * (phi * dot(v, n) - dot(u, n) * psi) * _measures(problem)[2]


def loads(problem: Problem) -> list[Load]:
    """(f, v) + g (s, ψ) + (traction, v)_∂ - g (flux, ψ)_∂, without the terms that are zero"""
    domain, g, degree = problem.domain, problem._gravity, QUADRATURE_DEGREE
    v, _, psi = (fd.TestFunction(space.collapse()) for space in problem.space)
    force, source = problem._force, problem._source
    terms = [
        Load("force", 0, force, dot(force, v) * fd.dx(domain.fluid_mesh, degree=degree)),
        Load("source", 2, source, g * source * psi * fd.dx(domain.porous_mesh, degree=degree)),
    ]
    for patch, name, kind, value in problem._boundaries:
        ds = fd.ds(patch.tag, domain=domain._mesh(patch.side), degree=degree)
        if kind is Traction:
            terms.append(Load(name, 0, value, dot(value, v) * ds, patch.tag))
        elif kind is Flux:
            terms.append(Load(name, 2, value, -g * value * psi * ds, patch.tag))
    return [term for term in terms if not is_zero(term.datum)]


def outflow(problem: Problem, tags: tuple[int, ...]) -> Form:
    """(v·n, 1) over patches of the fluid's boundary"""
    mesh = problem.domain.fluid_mesh
    v = fd.TestFunction(problem.space[0].collapse())
    return dot(v, fd.FacetNormal(mesh)) * fd.ds(tags, domain=mesh)


def plain_mass(space: Any) -> Form:
    """(u, v) on one field's space"""
    return inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(space.mesh())
