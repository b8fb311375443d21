"""Where a well puts its water."""

import firedrake as fd
import numpy as np
from ufl import tr

from .._model.model import Model
from .._model.wells import Screen
from ..timestepping.datatypes import Array

_POINTS_IN_A_CELL, _FEWEST_POINTS, _MOST_POINTS = 16, 400, 20_000


def shares(model: Model, well: Screen) -> Array:
    """The share of the well's rate that goes to each of this rank's nodes of the head."""
    layout, points = model.layout, well.ends
    if len(points) == 2:
        cells = np.linalg.norm(points[1] - points[0]) / layout.thinnest
        count = int(np.clip(_POINTS_IN_A_CELL * cells, _FEWEST_POINTS, _MOST_POINTS))
        points = points[0] + (np.arange(count)[:, None] + 0.5) / count * (points[1] - points[0])
    cloud = fd.VertexOnlyMesh(
        model.domain.porous_mesh,
        points,
        missing_points_behaviour="ignore",
        tolerance=layout.point_tolerance,
    )
    space, K = fd.FunctionSpace(cloud, "DG", 0), model.conductivity
    conductivity = fd.Function(space).interpolate(tr(K) if K.ufl_shape else K).dat.data_ro
    found, total = model.domain.comm.allreduce(np.array([len(conductivity), conductivity.sum()]))
    if found < len(points):
        raise ValueError(
            f"wells[{well.name!r}] at {well.ends.squeeze().tolist()} is "
            f"{'partly ' * bool(found)}outside the porous medium. The mesh spans {layout.bounds}"
        )
    weights = fd.Cofunction(space.dual())
    weights.dat.data_wo[:] = conductivity / total
    test = fd.TestFunction(model.space[2].collapse())
    return np.array(fd.assemble(fd.interpolate(test, weights)).dat.data_ro)
