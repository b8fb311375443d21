"""The water that goes in and out at a kink of Γ, on scales below a cell's.

A shear τ over a kink of angle α makes the head jump by about ατ/g. That moves Kατ/g at each scale,
down to the one at which the bed lets the water slip. That has too little energy for a residual.
"""

from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot, ln, sqrt

from .._physics.model import Model
from .._support.parallel import anywhere
from ..core.datatypes import Array

_STRAIGHT = 1e-4  # radians: above the rounding of map coordinates
_WEIGHT = 1.5  # on the ridges of tests/drawn_meshes.py, this gives five sixths of the error


def missed_at_crests(model: Model, velocity: Any, conductivity: Any, cells: Any) -> Array:
    """Estimate the gross exchange that is missed at crests, in each of the porous `cells`."""
    if not anywhere(model.domain.comm, kinks := _kinks(cells, model.interface_tags)):
        return kinks
    n, g = fd.FacetNormal(model.domain.fluid_mesh), model.gravity
    viscosity, length = model.viscosity + model.eddy_viscosity, fd.CellDiameter(cells.mesh())
    stress, K = viscosity * model.core.strain(velocity) * n, dot(n, conductivity * n)
    shear, least = stress - dot(stress, n) * n, sqrt(K * viscosity / g) + K * model.bed_resistance
    moved = K * sqrt(dot(shear, shear)) / g * ln(1 + length / (2 * least)) / length
    form = moved * fd.TestFunction(cells) * model.domain.interface(degree=model.quadrature_degree)
    return np.asarray(_WEIGHT * kinks * fd.assemble(form).dat.data_ro)


def _kinks(cells: Any, tags: tuple[int, ...]) -> Array:
    """Measure by cell how far its facet's normal is from the mean of those at its vertices.

    That is a quarter of the angle of a kink beside it, and next to nothing on a smooth curve.
    """
    mesh = cells.mesh()
    n, ds, each = fd.FacetNormal(mesh), fd.ds(tags, domain=mesh), fd.TestFunction(cells)
    nodal = fd.Function(vertices := fd.VectorFunctionSpace(mesh, "CG", 1))
    sums = fd.assemble(dot(n, fd.TestFunction(vertices)) / fd.FacetArea(mesh) * ds).dat.data_ro
    nodal.dat.data_wo[:] = sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)
    aside = nodal - dot(nodal, n) * n
    at_centres = sqrt(dot(aside, aside)) / fd.FacetArea(mesh) * each * ds(degree=1)
    angles = fd.assemble(at_centres).dat.data_ro
    return np.where(angles > _STRAIGHT, angles, 0)
