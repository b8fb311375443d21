"""The openings of the fluid: each connected piece of an open boundary that has no corner."""

from functools import partial

import firedrake as fd
import numpy as np

from .._mesh.domain import arrays_of
from .._mesh.regrouping import smooth_pieces
from .._model.conditions import OPEN
from .._model.model import Model
from .._support.nearest import search_tree
from .._support.parallel import on_root, total
from ..timestepping.datatypes import Array
from .matrices import Operator


class Openings:
    """`inflow` is a Function on the fluid's facets: the mean speed in through their opening."""

    def __init__(self, model: Model) -> None:
        mesh, self._comm = model.domain.fluid_mesh, model.domain.comm
        facets, boundaries = fd.FunctionSpace(mesh, "HDiv Trace", 0), model.boundaries_of(*OPEN)
        self.inflow, test = fd.Function(facets), fd.TestFunction(facets)
        ds = fd.ds(tuple(tag for boundary in boundaries for tag in boundary.tags), domain=mesh)
        u = fd.TrialFunction(model.space[0].collapse())
        self._outflows = Operator.of(fd.dot(u, fd.FacetNormal(mesh)) * test * ds)

        sizes, *moments = (
            fd.assemble(value * test * ds).dat.data_ro for value in (1, *fd.SpatialCoordinate(mesh))
        )
        self._open = np.flatnonzero(sizes > 0)
        ours = np.transpose(moments)[self._open] / sizes[self._open, None]
        centres, numbers, self._count = [], [], 0
        for boundary in boundaries:
            found = partial(smooth_pieces, model.layout, arrays_of(model.domain), boundary.tags)
            places, pieces = on_root(self._comm, found)
            centres.append(places)
            numbers.append(self._count + pieces)
            self._count += int(pieces.max()) + 1
        self._numbers = np.concatenate(numbers)[search_tree(np.vstack(centres)).query(ours)[1]]
        self._sizes = np.maximum(self._totals(sizes), 1e-300)

    def measure(self, velocity: Array) -> None:
        speeds = np.maximum(-self._totals(self._outflows @ velocity), 0) / self._sizes
        self.inflow.dat.data[self._open] = speeds[self._numbers]

    def _totals(self, by_facet: Array) -> Array:
        return total(self._comm, np.bincount(self._numbers, by_facet[self._open], self._count))
