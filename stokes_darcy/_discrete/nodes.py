"""Data at the nodes of a space."""

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._model import forms
from .._model.data import holds
from .._model.model import Model
from .._support.internals import kept_interpolation
from ..timestepping.datatypes import Array


def owned_nodes(space: Any, tags: Iterable[int]) -> Any:
    """This rank's nodes on the given patches."""
    # One at a time: given several tags, Firedrake 2026.10 finds no nodes on a rank that lacks one.
    nodes = np.unique(np.concatenate([np.empty(0, int), *map(space.boundary_nodes, tags)]))
    return nodes[nodes < space.dof_dset.size]


def nodes_of(model: Model, field: int, *kinds: Any) -> Any:
    """This rank's nodes of the velocity (0) or the head (2), on boundaries of these kinds."""
    boundaries = model.boundaries_of(*kinds, side="porous" if field else "fluid")
    return owned_nodes(model.space[field], [tag for b in boundaries for tag in b.tags])


def outflow_weights(model: Model, tags: tuple[int, ...]) -> Array:
    """Their product with a velocity is the flow out of the fluid through these patches."""
    return np.asarray(fd.assemble(forms.outflow(model, tags)).dat.data_ro.ravel())


def nodal_values(expression: Any, space: Any, nodes: Any = None) -> Callable[[], Array]:
    """A call that gives `expression` at `nodes`, or at all of this rank's.

    Where it jumps from cell to cell, a node gets the mean, whatever the order of the cells.
    """
    cells, chosen = None, slice(None) if nodes is None else nodes
    if nodes is not None:
        marks = fd.Function(space)
        marks.dat.data[nodes] = 1  # through a Function, so that the halo is marked too
        near = marks.dat.data_ro_with_halos[space.cell_node_map().values_with_halo]
        cells = np.flatnonzero(near.any(axis=tuple(range(1, near.ndim))))
    may_jump = holds(expression, (ufl.Coefficient, ufl.classes.CellDiameter))
    run = kept_interpolation(expression, space, cells, add=may_jump)
    sharing: Any = 1.0
    if may_jump:
        ones = fd.Constant(np.ones(expression.ufl_shape))
        sharing = kept_interpolation(ones, space, cells, add=True)().dat.data_ro[chosen]
    return lambda: (run().dat.data_ro[chosen] / sharing).ravel()


def with_nodal_normals(expression: Any, space: Any, tags: tuple[int, ...]) -> Any:
    """`expression`, with the facets' normal replaced by its mean at each node of the patches."""
    mesh = space.mesh().unique()
    n = fd.FacetNormal(mesh)
    if not holds(expression, ufl.FacetNormal):
        return expression
    vectors = fd.VectorFunctionSpace(mesh, "CG", space.ufl_element().embedded_subdegree)
    u, v = fd.TrialFunction(vectors), fd.TestFunction(vectors)
    # Weighted by the square of each node's function, since its own integral may be zero.
    form = sum(u[i] * v[i] * n[i] for i in range(len(n))) * fd.ds(tags, domain=mesh)
    sums, normal = fd.assemble(form, diagonal=True).dat.data_ro, fd.Function(vectors)
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    normal.dat.data_wo[:] = sums / np.where(lengths > 0, lengths, 1)
    return ufl.replace(expression, {n: normal})
