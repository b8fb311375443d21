"""The width of the fluid, which is the length in its Reynolds number."""

import firedrake as fd
import numpy as np

from .._support.nearest import search_tree
from .._system.nodes import node_positions, owned_nodes
from .model import Model

_ROUGH = 0.05  # the error of a first search, which leaves few candidates for the exact one


def fluid_width(model: Model) -> float:
    """Return twice the greatest distance from the fluid's boundary, at vertices and mid-edges."""
    if "width" not in model.kept:
        space, comm = fd.FunctionSpace(model.domain.fluid_mesh, "CG", 2), model.domain.comm
        tags = [patch.tag for patch in model.layout.patches_on("fluid", "interface")]
        points = node_positions(space)
        boundary = points[owned_nodes(space, tags)]
        for error in (_ROUGH, 0.0):
            distances = np.full(len(points), np.inf)
            for rank in range(comm.size):  # one rank's part of the boundary at a time
                if len(part := comm.bcast(boundary, root=rank)) and len(points):
                    distances = np.minimum(distances, search_tree(part).query(points, eps=error)[0])
            greatest = max(comm.allgather(distances.max(initial=0.0)))
            points = points[distances >= greatest / (1 + _ROUGH)]
        model.kept["width"] = 2 * greatest
    return float(model.kept["width"])
