"""Refining cells by halving their edges, after Plaza and Carey (2000).

Each simplex is cut at its marked edges, longest first, so neighbours cut their common facet alike.
PETSc's version of this does not see that the edges on two periodic faces are the same.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from .periodic import twins
from .tagged import Indices, TaggedMesh, facets_of

_KEY = 2**31  # an edge is known by its lower vertex times this, plus the higher


def bisected(mesh: TaggedMesh, counts: Indices, periodic: str | None) -> TaggedMesh:
    """Halve each cell in size as often as `counts` says, and others as a conforming mesh needs."""
    while counts.max() > 0:
        cut = _Cut(mesh, counts > 0, periodic)
        (cells, parents), groups = cut(mesh.cells), (mesh.regions, mesh.boundaries)
        regions, boundaries = ([replace(g, members=cut(g.members)[0]) for g in gs] for gs in groups)
        mesh, counts = TaggedMesh(cut.vertices, cells, regions, boundaries), counts[parents] - 1
    return mesh


class _Cut:
    """The edges to cut: those of the `chosen` cells, and the longest of any simplex with one."""

    def __init__(self, mesh: TaggedMesh, chosen: Any, periodic: str | None) -> None:
        vertices, cells = mesh.vertices, mesh.cells
        edges = np.unique(_edges(cells))
        ends = np.column_stack(np.divmod(edges, _KEY))
        joined = _edges(twins(vertices, cells, periodic)[ends]).ravel()
        _, first, same = np.unique(joined, return_index=True, return_inverse=True)
        lengths = np.linalg.norm(np.diff(vertices[ends[first]], axis=1)[:, 0], axis=1)
        # Rounded, so that equal edges keep their order in map coordinates too.
        ranks = np.argsort(np.argsort(np.round(np.log(lengths), 5), kind="stable"))[same]

        shapes = [cells, *([facets_of(cells).reshape(-1, 3)] if cells.shape[1] == 4 else [])]
        owned = [ranks[np.searchsorted(edges, _edges(simplices))] for simplices in shapes]
        is_marked, count = np.zeros(len(first), dtype=bool), 0
        is_marked[owned[0][chosen]] = True
        while count < (count := int(is_marked.sum())):
            for own in owned:
                is_marked[own[is_marked[own].any(axis=1)].max(axis=1)] = True
        halved = is_marked[ranks]
        self._edges, self._ranks, self._first = edges[halved], ranks[halved], len(vertices)
        self.vertices = np.vstack([vertices, vertices[ends[halved]].mean(axis=1)])

    def __call__(self, simplices: Indices) -> tuple[Indices, Indices]:
        """Return the pieces of `simplices`, and the number of each one's parent."""
        pairs = np.array(list(combinations(range(simplices.shape[1]), 2)))
        parents, done = np.arange(len(simplices)), []
        while len(simplices):
            edges = _edges(simplices)
            found = np.searchsorted(self._edges, edges).clip(max=len(self._edges) - 1)
            ranks = np.where(self._edges[found] == edges, self._ranks[found], -1)
            middles, is_cut = self._first + found, ranks.max(axis=1) >= 0
            done.append((simplices[~is_cut], parents[~is_cut]))
            if simplices.shape[1] == self.vertices.shape[1] + 1 == 3:
                # In the plane, a triangle that is cut thrice makes four of its own shape.
                thrice = ranks.min(axis=1) >= 0
                nodes = np.hstack([simplices, middles])[thrice]
                pieces = nodes[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]]
                done.append((pieces.reshape(-1, 3), parents[thrice].repeat(4)))
                is_cut &= ~thrice
            longest, rows = ranks[is_cut].argmax(axis=1), np.arange(is_cut.sum())
            halves = np.array([simplices[is_cut]] * 2)
            for half, end in zip(halves, pairs[longest].T, strict=True):
                half[rows, end] = middles[is_cut][rows, longest]
            simplices, parents = np.concatenate(halves), np.tile(parents[is_cut], 2)
        pieces, numbers = map(np.concatenate, zip(*done, strict=True))
        return pieces, numbers


def _edges(simplices: Indices) -> Indices:
    pairs = np.sort(simplices[:, list(combinations(range(simplices.shape[1]), 2))], axis=2)
    return pairs[..., 0].astype(np.int64) * _KEY + pairs[..., 1]
