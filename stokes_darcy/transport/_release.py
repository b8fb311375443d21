"""Where particles start: on Γ or a boundary, at a well, or at given points."""

from typing import Any

import numpy as np
from scipy.stats import qmc

from .._mesh.layout import find
from .._mesh.periodic import beside
from .._mesh.tagged import Key
from .._support.nearest import search_tree
from ..core.datatypes import Array
from ._bed import Bed

_CANDIDATES = 20  # places on a boundary for each particle, from which the particles' are chosen
_PLASTIC = 1.324717957244746  # whose multiples spread most evenly in two dimensions
_NEAREST = 12  # cells that are tried first for a point, before all are


def released(bed: Bed, start: Any, count: int) -> tuple[Any, Array]:
    """Return the cell and the barycentric coordinates at which each particle starts."""
    layout = bed.model.layout
    if start is None:
        return _on_patches(bed, bed.model.interface_tags, "Γ", count)
    if not isinstance(start, Key):
        return _at_points(bed, start)
    if start in bed.wells:
        return _at_well(bed, start, count)
    if not (find(start, [*layout.boundaries, *layout.regions]) or start in ("fluid", "porous")):
        known = [*bed.wells, *(part.key for part in layout.boundaries)]
        raise ValueError(f"start is {start!r}, but the wells and the boundaries are {known}")
    tags = [patch.tag for patch in layout.select(start)[1] if patch.side in ("porous", "interface")]
    if not tags:
        raise ValueError(f"start is {start!r}, which is not on the bed. Particles move only there")
    return _on_patches(bed, tags, repr(start), count)


def _on_patches(bed: Bed, tags: Any, where: str, count: int) -> tuple[Any, Array]:
    """Return the cells and the barycentric coordinates that divide an inflow equally."""
    cells, facets = bed.facets_on(tags)
    each, corners = -(-_CANDIDATES * count // len(cells)), bed.corners.shape[1]
    across = (np.arange(each) + 0.5) / each
    if corners == 3:
        lattice = np.array([1 - across, across])
    else:
        root, along = np.sqrt(across), (0.5 + np.arange(each) / _PLASTIC) % 1
        lattice = np.array([1 - root, root * (1 - along), root * along])
    places = np.zeros((corners, len(cells), each))
    for row, (cell, facet) in enumerate(zip(cells, facets, strict=True)):
        order = np.lexsort(bed.corners[cell].T[::-1])  # so that the cells' numbers do not matter
        places[order[order != facet], row] = lattice
    inflow = np.array(
        [
            bed.inflow(*pair, places[:, row])
            for row, pair in enumerate(zip(cells, facets, strict=True))
        ]
    )
    sums = np.cumsum(np.maximum(inflow, 0))
    # The solver's error goes in and out again. What stays in the bed has passed its tightest layer.
    is_net = inflow.sum() > max(sums[-1] / 2, bed.least_net_flow * each)
    if not (is_net or sums[-1] > bed.least_flow * each):
        way = "enters" if bed.sign > 0 else "leaves"
        raise ValueError(
            f"no water {way} the bed through {where} in this flow, so no particle does. Give "
            "another start, or track in the other direction with `backward`"
        )
    chosen = np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])
    return cells[chosen // each], places.reshape(corners, -1)[:, chosen]


def _at_well(bed: Bed, name: Any, count: int) -> tuple[Any, Array]:
    """Spread particles through the well's cells, where the conservative velocity has its water."""
    if not len(cells := np.flatnonzero(bed.wells[name] > 0)):
        verb = "inject" if bed.sign > 0 else "pump"
        remedy = "Track from a pumping well with backward=True, and from an injecting one without"
        raise ValueError(f"the well {name!r} does not {verb} in this flow. {remedy}")
    cells = cells[bed.order_of(bed.corners[cells].mean(axis=1))]
    sums = np.cumsum(bed.wells[name][cells])
    cells = cells[np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])]
    # The gaps between sorted uniform numbers are uniform in a simplex.
    even = qmc.Halton(bed.corners.shape[2], scramble=False).fast_forward(1).random(count)
    gaps = np.diff(np.sort(even), axis=1, prepend=0, append=1)
    order = np.lexsort(np.moveaxis(bed.corners[cells], 2, 0)[::-1])
    return cells, np.take_along_axis(gaps, np.argsort(order), axis=1).T


def _at_points(bed: Bed, given: Any) -> tuple[Any, Array]:
    """Find the cell that holds each point, or refuse a point outside the bed."""
    layout, corners = bed.model.layout, bed.corners
    try:
        points = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[1:] != (layout.dim,) or not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"start must be the name of a well or a boundary, or points of {layout.dim} finite "
            f"coordinates, not {given!r:.80}"
        )
    inverse, centres = np.linalg.inv(corners[:, 1:] - corners[:, :1]), corners.mean(axis=1)

    def best_of(cells: Any, at: Array) -> tuple[Any, Array]:
        """Choose from each row of `cells` the one in which its point lies deepest."""
        offsets = beside(at[:, None], centres[cells], layout.periods) - corners[cells, 0]
        along = np.einsum("nkd,nkde->nke", offsets, inverse[cells])
        places = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
        best = np.arange(len(at)), places.min(axis=2).argmax(axis=1)
        return cells[best], places[best]

    ranks = list(range(1, min(_NEAREST, len(corners)) + 1))
    cells, places = best_of(search_tree(centres).query(points, ranks)[1], points)
    for row in np.flatnonzero(places.min(axis=1) < 0):  # on long cells, the nearest may not hold it
        cells[[row]], places[[row]] = best_of(np.arange(len(corners))[None], points[[row]])
        if places[row].min() < -2 * layout.point_tolerance:
            spans = np.column_stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]).tolist()
            raise ValueError(
                f"start[{row}] = {points[row].tolist()} is outside the porous medium, which spans "
                f"{spans}. Particles move only there"
            )
    places = np.maximum(places, 0)
    return cells, (places / places.sum(axis=1, keepdims=True)).T
