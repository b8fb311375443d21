"""The porous medium's conductivity and storativity."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._mesh.domain import Domain
from .._mesh.layout import find, unknown
from .._support.parallel import anywhere
from .data import QUADRATURE_DEGREE, Clock, as_expression, depends_on_time, is_zero


def porous_property(name: str, datum: Any, domain: Domain, *shapes: tuple[int, ...]) -> Any:
    """A property of the porous medium, which may be given region by region."""
    mesh, clock = domain.porous_mesh, Clock(0.0)
    if not isinstance(datum, Mapping):
        expression = as_expression(name, datum, mesh, clock, *shapes)
        if depends_on_time(expression):
            raise ValueError(f"{name} cannot depend on time")
        return expression

    regions, values = domain._regions("porous"), {}
    for key, value in datum.items():
        if (region := find(key, regions)) is None:
            raise unknown(f"porous region in {name}:", key, regions)
        values[region.number] = porous_property(f"{name}[{key!r}]", value, domain, *shapes)
    if missing := [region.key for region in regions if region.number not in values]:
        raise ValueError(f"{name} needs a value for every porous region: add {missing}")
    tensors = any(value.ufl_shape for value in values.values())
    total = ufl.zero(shapes[-1] if tensors else ())
    for number, value in values.items():
        inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        inside.interpolate(fd.Constant(1), subset=mesh.cell_subset(number))
        value = value * ufl.Identity(domain.dim) if tensors and not value.ufl_shape else value
        total = ufl.conditional(inside > 0.5, value, total)
    return total


def check_medium(K: Any, S0: Any, domain: Domain) -> bool:
    """Refuse a K or S₀ that is not physical, and say whether S₀ is anywhere positive."""
    mesh, comm = domain.porous_mesh, domain.comm
    conductivity, storativity = _samples(K, mesh), _samples(S0, mesh)
    if anywhere(comm, ~np.isfinite(conductivity)):
        raise ValueError("conductivity must be finite everywhere")
    if K.ufl_shape:
        skew = np.abs(conductivity - conductivity.transpose(0, 2, 1)).max(axis=(1, 2))
        if anywhere(comm, skew > 1e-12 * np.abs(conductivity).max(axis=(1, 2))):
            raise ValueError("conductivity must be a symmetric tensor")
        conductivity = np.linalg.eigvalsh(conductivity)
    if anywhere(comm, conductivity <= 0):
        raise ValueError("conductivity must be positive everywhere (positive definite if a tensor)")
    if anywhere(comm, ~np.isfinite(storativity) | (storativity < 0)):
        raise ValueError("storativity must be finite, and zero or positive, everywhere")
    return anywhere(comm, storativity > 0)


def _samples(expression: Any, mesh: Any) -> np.ndarray:
    """The values that assembly will see on this rank, one per row."""
    if is_zero(expression):
        return np.zeros((1, *expression.ufl_shape))
    if isinstance(expression, fd.Constant):
        return expression.values().reshape(1, *expression.ufl_shape)
    element = fd.FiniteElement(
        "Quadrature", mesh.ufl_cell(), QUADRATURE_DEGREE, quad_scheme="default"
    )
    if expression.ufl_shape:
        element = fd.TensorElement(element, shape=expression.ufl_shape)
    return fd.Function(fd.FunctionSpace(mesh, element)).interpolate(expression).dat.data_ro
