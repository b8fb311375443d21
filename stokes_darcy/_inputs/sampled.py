"""Inputs that a mesh has sampled, and what a finer rule sees of them."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature, ufc_simplex

_MOST_POINTS = 500_000  # of a fine rule over a mesh: a few hundredths of a second for a formula


class Sampled(fd.Function):
    """The values that a mesh has kept of a `Grid`, or of a Function from another mesh."""

    original: Callable[[int], np.ndarray]
    """Its true values at the points of the rule of a degree, with NaN where it has none."""


def rule_space(mesh: Any, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Make the space of values at the quadrature points for polynomials of this degree."""
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
    return fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape) if shape else element)


def at_rule(expression: Any, mesh: Any, degree: int) -> Any:
    return fd.Function(rule_space(mesh, degree, expression.ufl_shape)).interpolate(expression)


def rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule's points in the reference cell, and its weights, which add up to one."""
    found = create_quadrature(ufc_simplex(dim), degree)
    return found.get_points(), found.get_weights() / found.get_weights().sum()


def fine_degree(usual: int, dim: int, cells: int) -> int:
    """Choose the degree of the finest quadrature rule that a mesh of so many cells can afford."""
    affordable = (
        d for d in (usual + 15, usual + 8) if cells * len(rule(dim, d)[1]) <= _MOST_POINTS
    )
    return next(affordable, usual + 2)


def unsampled(expression: Any, degree: int) -> Any:
    """Replace all that is `Sampled` in `expression` by its true values at the points of a rule."""
    finer = {}
    for term in ufl.algorithms.extract_coefficients(expression):
        if isinstance(term, Sampled):
            finer[term] = at_rule(term, term.function_space().mesh(), degree)
            values, true = finer[term].dat.data, term.original(degree)
            np.copyto(
                values, true.reshape(values.shape), where=~np.isnan(true.reshape(values.shape))
            )
    return ufl.replace(expression, finer)
