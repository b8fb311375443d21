"""Checking the user's own terms of the weak form."""

from numbers import Real
from typing import Any

import firedrake as fd
import ufl

from .._inputs.reader import Reader, compiling
from .._mesh.domain import PatchTag, layout_of
from .._mesh.layout import SIDES
from .._support.internals import split_form

_MEASURES = "Use the measures domain.dx(name), domain.ds(name) and domain.interface"


def read_terms(terms: Any, space: Any, reader: Reader) -> Any:
    """Return the bilinear form that `terms` returns, or None."""
    if terms is None:
        return None
    if not callable(terms) or isinstance(terms, ufl.Form):
        raise TypeError("terms must be a function (trial, test) that returns a UFL form")
    try:
        form = terms(fd.TrialFunctions(space), fd.TestFunctions(space))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"terms failed on trial = (u, p, φ) and test = (v, q, ψ): {error}. {_MEASURES}"
        ) from error
    if (isinstance(form, Real) and form == 0) or (isinstance(form, ufl.Form) and form.empty()):
        return None
    if not isinstance(form, ufl.Form):
        raise TypeError(f"terms must return a UFL form, not a {type(form).__name__}. {_MEASURES}")
    with compiling("terms"):
        return ufl.Form([_checked(_on_our_mesh(i, reader), reader) for i in form.integrals()])


def _on_our_mesh(integral: Any, reader: Reader) -> Any:
    """Return the same integral, if it was written with a measure of a coarser domain."""
    if (mesh := integral.ufl_domain()) not in reader.meshes:
        return integral
    if isinstance(tag := integral.subdomain_id(), PatchTag):
        theirs = next(d for d in reader.coarser if mesh in (d.fluid_mesh, d.porous_mesh))
        tag = PatchTag(reader.layout.tag_like(layout_of(theirs), tag))
    others = {
        reader.meshes[m]: kind for m, kind in integral.extra_domain_integral_type_map().items()
    }
    return integral.reconstruct(
        domain=reader.meshes[mesh], subdomain_id=tag, extra_domain_integral_type_map=others
    )


def _checked(integral: Any, reader: Reader) -> Any:
    domain, tag = reader.domain, integral.subdomain_id()
    sides = dict(zip((domain.fluid_mesh, domain.porous_mesh), SIDES, strict=True))
    if (mesh := integral.ufl_domain()) not in sides:
        raise ValueError(f"terms integrates over a mesh that is not one side's. {_MEASURES}")
    if integral.integral_type() == "cell":
        known = tag in [region.number for region in reader.layout.regions_on(sides[mesh])]
    else:
        known = isinstance(tag, PatchTag)
    if not known and tag != "everywhere":
        raise ValueError(
            f"terms integrates over the tag {tag}, but the {sides[mesh]} side's own mesh numbers "
            f"its tags in another way. {_MEASURES}"
        )

    meshes = [mesh, *integral.extra_domain_integral_type_map()]
    integrand = reader.owned("terms", integral.integrand(), *meshes)
    arguments = ufl.algorithms.extract_arguments(integrand)
    try:
        ufl.algorithms.check_arities.check_integrand_arity(
            ufl.algorithms.expand_derivatives(integrand), arguments
        )
    except ufl.algorithms.check_arities.ArityMismatch:
        arguments = []
    if len(arguments) != 2:
        raise ValueError(
            "terms must be bilinear: each term has one factor of trial and one of test. "
            "Give a load as a force, a source, a Traction or a Flux"
        )
    integral = integral.reconstruct(integrand=integrand)
    for _, block in split_form(ufl.Form([integral])):
        used = block.arguments() if isinstance(block, ufl.Form) else ()
        if any(argument.function_space().mesh().unique() not in meshes for argument in used):
            raise ValueError(
                f"terms integrates over the {sides[mesh]} side a field that lives on the other. "
                "For a term with fields of both sides, use the measure domain.interface"
            )
    return integral
