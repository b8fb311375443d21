"""Conditions that hold the velocity in some directions only: `Slip` and `Pressure`."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy.sparse import bsr_array, csr_array

from .._mesh.regrouping import SMOOTH_ANGLE
from .._model.conditions import Pressure, Slip
from .._model.model import Model
from ..timestepping.datatypes import Array
from .nodes import owned_nodes

_CORNER = np.tan(SMOOTH_ANGLE / 2) ** 2


class Normals:
    """The normals of some patches, at this rank's `nodes` on them.

    A node's `mean` is that of its facets, weighted by its basis function. So a velocity that is
    tangential to it at every node carries no water through the patches, however they bend.
    `spanned` projects on all the normals at a node, of which a corner has several.
    """

    def __init__(self, model: Model, tags: list[int]) -> None:
        space, mesh = model.space[0].collapse(), model.domain.fluid_mesh
        self.nodes, dim = owned_nodes(space, tags), model.domain.dim
        u, v, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
        ds, axis = fd.ds(tuple(tags), domain=mesh), fd.Constant(np.zeros(dim))

        def at_nodes(form: Any, **options: Any) -> Array:
            return np.array(fd.assemble(form, **options).dat.data_ro[self.nodes])

        # Each facet counts alike here, so that a corner shows on a graded mesh too.
        row = sum(u[i] * v[i] * n[i] for i in range(dim)) * fd.dot(axis, n) / fd.FacetArea(mesh)
        spread = np.empty((len(self.nodes), dim, dim))
        for index, unit in enumerate(np.eye(dim)):
            axis.assign(unit)
            spread[:, index] = at_nodes(row * ds, diagonal=True)
        sizes, directions = np.linalg.eigh(spread)

        weighted = at_nodes(fd.dot(v, n) * ds)
        areas = at_nodes(fd.dot(u, v) * ds, diagonal=True)[:, :1]
        # The function of a quadratic element's vertex has no integral over a triangle.
        has_mean = np.linalg.norm(weighted, axis=1, keepdims=True) > 1e-6 * areas
        outward = at_nodes(sum(u[i] * v[i] * n[i] for i in range(dim)) * ds, diagonal=True)
        main = directions[:, :, -1]
        main = main * np.where(np.einsum("ni,ni->n", main, outward) < 0, -1, 1)[:, None]
        mean = np.where(has_mean, weighted, main)
        mean *= np.where(np.einsum("ni,ni->n", mean, main) < -1e-9 * areas[:, 0], -1, 1)[:, None]
        self.mean: Array = mean / np.linalg.norm(mean, axis=1, keepdims=True)

        across = _outer(self.mean)
        along = np.eye(dim) - across
        others, directions = np.linalg.eigh(along @ spread @ along)
        directions = directions * (others > _CORNER * sizes[:, -1:])[:, None, :]
        self.spanned: Array = across + directions @ directions.transpose(0, 2, 1)

    def along(self, nodes: Any, vectors: Array) -> Array:
        """The `vectors` at `nodes`, without their parts across the patches."""
        _, ours, theirs = np.intersect1d(self.nodes, nodes, return_indices=True)
        vectors = vectors.copy()
        vectors[theirs] -= np.einsum("nij,nj->ni", self.spanned[ours], vectors[theirs])
        return vectors


def held_directions(model: Model, fixed: Any, size: int) -> csr_array | None:
    """The projection of this rank's part of a state on the directions that are held at zero."""
    slip, pressure = (
        [tag for boundary in model.boundaries_of(kind) for tag in boundary.tags]
        for kind in (Slip, Pressure)
    )
    if not (slip or pressure):
        return None
    dim, count = model.domain.dim, model.space[0].dof_dset.size
    held, identity = np.zeros((count, dim, dim)), np.eye(dim)
    if slip:
        walls = Normals(model, slip)
        held[walls.nodes] = walls.spanned
    if pressure:
        # Only the normal is free. Beside a Slip it turns to follow that wall; at a corner, none is.
        outlets = Normals(model, pressure)
        free = np.einsum("nij,nj->ni", identity - held[outlets.nodes], outlets.mean)
        lengths = np.linalg.norm(free, axis=1, keepdims=True)
        is_smooth = np.einsum("nii->n", outlets.spanned)[:, None] < 1.5
        free = np.where(is_smooth & (lengths > 0.5), free / np.maximum(lengths, 0.5), 0)
        held[outlets.nodes] = identity - _outer(free)
    held[fixed[fixed < count * dim] // dim] = 0
    held[np.abs(held) < 1e-14] = 0
    nodes = np.arange(count + 1)
    matrix = csr_array(bsr_array((held, nodes[:-1], nodes), shape=(count * dim,) * 2))
    matrix.eliminate_zeros()
    matrix.resize((size, size))
    return matrix


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
