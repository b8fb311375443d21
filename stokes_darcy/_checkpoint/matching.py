"""Matching the nodes of a saved space to ours, however the two are numbered and distributed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import PETSc

from .._mesh.domain import corners_of
from .._mesh.layout import Layout
from .._mesh.periodic import beside
from .._support.internals import global_numbers, owned_count
from .._support.nearest import search_tree
from .._support.parallel import anywhere
from .._system.nodes import node_positions
from ..core.datatypes import Array


def matching(saved: Any, space: Any, layout: Layout) -> Callable[[Any], Array] | None:
    """Return a call that copies a Function from `saved` to `space`, or None if they do not match.

    A node is known by a cell that it belongs to, since a slit has two nodes at one place. Each rank
    is sent only the saved nodes within the bounds of its own.
    """
    comm, tolerance = space.comm, 1e-6 * layout.thinnest + 16 * layout.rounding
    nodes, places = _nodes_in_cells(space, layout)
    ours = places[np.unique(nodes, return_index=True)[1][: owned_count(space)]]
    bounds = ours.min(axis=0, initial=np.inf), ours.max(axis=0, initial=-np.inf)
    nodes, places = _nodes_in_cells(saved, layout)
    numbers, parts = global_numbers(saved)[nodes], []
    for low, high in comm.allgather(bounds):
        inside = ((places >= low - tolerance) & (places <= high + tolerance)).all(axis=1)
        parts.append((numbers[inside], places[inside]))
    numbers, places = map(np.concatenate, zip(*comm.alltoall(parts), strict=True))
    distances, nearest = search_tree(places).query(ours)
    if anywhere(comm, distances > tolerance):
        return None
    wanted = PETSc.IS().createBlock(space.block_size, numbers[nearest], comm=PETSc.COMM_SELF)

    def values_of(function: Any) -> Array:
        values = PETSc.Vec().createSeq(wanted.size, comm=PETSc.COMM_SELF)
        with function.dat.vec_ro as vector:
            PETSc.Scatter().create(vector, wanted, values, None).scatter(vector, values)
        return np.array(values.array_r)

    return values_of


def _nodes_in_cells(space: Any, layout: Layout) -> tuple[Any, Array]:
    """Return each cell's nodes, and for each the point half way from it to that cell's centre."""
    nodes = space.cell_node_map().values_with_halo
    centres = corners_of(space.mesh()).mean(axis=1, keepdims=True)
    positions = beside(node_positions(space, with_halos=True)[nodes], centres, layout.periods)
    halfway = (positions + centres) / 2
    return nodes.ravel(), halfway.reshape(-1, positions.shape[-1])
