"""Cutting a tagged mesh into a fluid side and a porous side, and refusing one that cannot be."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._support.errors import warn
from .._support.nearest import search_tree
from .._support.text import plain
from .periodic import axes_of, twins
from .tagged import TAGS, Group, Indices, Key, TaggedMesh, facets_of, number_simplices, sizes_of

SIDES = ("fluid", "porous")
BOTH = "fluid or porous"  # in place of a side, for the whole mesh
_FRAGMENT = "Join them before meshing, with BooleanFragments or Coherence in Gmsh"
_SAVE_ALL = (
    "No cell has a physical group. Gmsh drops the groups of a file in format 2 that is saved with "
    "Mesh.SaveAll: switch that off, or use format 4.1"
)


@dataclass(frozen=True)
class Part:
    """A region or a named boundary."""

    number: int
    name: str | None

    @property
    def key(self) -> Key:
        return self.name or self.number


@dataclass(frozen=True)
class Region(Part):
    side: str
    cells: int
    size: float


@dataclass(frozen=True)
class Patch:
    """A boundary segment: facets that are alike in every way that a condition can tell apart."""

    tag: int
    side: str  # or "interface", or "interior"
    region: int  # for the interface, the porous region
    boundaries: tuple[int, ...]
    piece: int  # which connected piece of the mesh
    facets: int
    size: float


@dataclass(frozen=True)
class Layout:
    dim: int
    bounds: list[list[float]]
    regions: list[Region]
    boundaries: list[Part]
    patches: list[Patch]
    thinnest: float  # the least height of a cell
    elongation: float  # the length over the height that a tenth of the cells exceed
    periodic: str | None  # the axes along which opposite faces are joined

    @property
    def periods(self) -> np.ndarray:
        """Along each axis, or 0 where there is none."""
        is_joined = np.isin(range(self.dim), axes_of(self.periodic, self.dim))
        return np.asarray(np.ptp(self.bounds, axis=1) * is_joined)

    @property
    def rounding(self) -> float:
        """The rounding error of a coordinate."""
        return float(np.spacing(np.abs(self.bounds).max()))

    @property
    def point_tolerance(self) -> float:
        """In map coordinates, a point on a facet is off it by this share of a cell."""
        return max(1e-8, 16 * self.rounding / self.thinnest)

    def regions_on(self, side: str) -> list[Region]:
        return [region for region in self.regions if side in (region.side, BOTH)]

    def patches_on(self, *sides: str) -> list[Patch]:
        return [patch for patch in self.patches if patch.side in sides]

    def patches_of(self, boundary: int) -> list[Patch]:
        return [patch for patch in self.patches if boundary in patch.boundaries]

    def tag_like(self, coarser: "Layout", tag: int) -> int:
        """Return this mesh's tag for a patch of a `coarser` mesh, which may number it otherwise."""

        def alike(layout: Layout) -> list[int]:
            traits = attrgetter("side", "region", "boundaries")
            return [p.tag for p in layout.patches if traits(p) == traits(coarser.patches[tag - 1])]

        return alike(self)[alike(coarser).index(tag)]

    def select(self, key: Key) -> tuple[int, list[Patch]]:
        """Return a key's rank (0 for a boundary, 1 for a region, 2 for a side) and its patches."""
        if (boundary := find(key, self.boundaries)) is not None:
            return 0, self.patches_of(boundary.number)
        if (region := find(key, self.regions)) is not None:
            return 1, [p for p in self.patches_on(region.side) if p.region == region.number]
        if key in SIDES:
            return 2, self.patches_on(str(key))
        raise unknown("boundary", key, [*self.boundaries, *self.regions])


Named = TypeVar("Named", Group, Part, Region)


def find(key: Any, parts: Sequence[Named]) -> Named | None:
    """Find the part with this name or number. An accent matches however it is encoded."""
    if isinstance(key, Integral) and int(key) not in TAGS:
        key = str(key)
    for part in parts:
        if isinstance(key, Integral) and not isinstance(key, bool) and key == part.number:
            return part
        if isinstance(key, str) and part.name and plain(key) == plain(part.name):
            return part
    return None


def unknown(what: str, key: Any, parts: Iterable[Group | Part]) -> ValueError:
    listed = list(parts)
    known = ", ".join(f"{p.name!r} ({p.number})" if p.name else str(p.number) for p in listed)
    close = difflib.get_close_matches(str(key), [p.name for p in listed if p.name], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if [part.number for part in listed] == [0]:
        hint = f" {_SAVE_ALL}."
    return ValueError(
        f"unknown {what} {key!r}.{hint} Known: {known or 'none; add physical groups'}"
    )


def lay_out(
    source: TaggedMesh, fluid: Any, porous: Any, periodic: str | None = None
) -> tuple[Layout, TaggedMesh]:
    """Return the layout, and the mesh with one boundary group for each of the layout's patches."""
    sides = _sides_of_regions(source.regions, fluid, porous)
    vertices, cells, cell_region = source.vertices, *_cells_by_region(source, sides)
    volumes = sizes_of(vertices[cells])
    if not (volumes > 0).all():
        raise ValueError(f"{(volumes <= 0).sum()} cells have no volume. Mesh the model again")
    is_porous = np.isin(cell_region, [n for n, side in sides.items() if side == "porous"])

    all_facets = facets_of(cells).reshape(-1, vertices.shape[1])
    same = twins(vertices, cells, periodic)
    count, (numbers, *tagged) = number_simplices(
        same[all_facets], *(same[g.members] for g in source.boundaries)
    )
    owner = np.repeat(np.arange(len(cells)), cells.shape[1])
    neighbours = np.bincount(numbers, minlength=count)
    porous_neighbours = np.bincount(numbers, is_porous[owner], minlength=count)
    outer, interface = neighbours == 1, (neighbours == 2) & (porous_neighbours == 1)

    # Each facet is seen from one cell: on the interface, the porous one.
    seen_from = np.zeros(count, dtype=int)
    seen_from[numbers] = np.arange(len(numbers))
    seen_from[numbers[is_porous[owner]]] = np.flatnonzero(is_porous[owner])
    if (neighbours > 2).any():
        raise ValueError(f"the regions overlap: a facet has more than two cells. {_FRAGMENT}")
    is_seam = np.zeros(count, dtype=bool)
    own = np.sort(all_facets, axis=1)
    is_seam[numbers[(own != own[seen_from[numbers]]).any(axis=1)]] = True
    if (is_seam & interface).any():
        raise ValueError(
            "the periodic faces do not match: where one has fluid, the other has the porous "
            "medium. Give the bed the same height at both"
        )
    links = (np.ones(len(numbers)), (owner, owner[seen_from[numbers]]))
    _, piece = connected_components(coo_array(links, shape=(len(cells),) * 2), directed=False)

    regions, region_groups = [], []
    for group in source.regions:
        if (inside := cell_region == group.number).any():
            size = float(volumes[inside].sum())
            regions.append(
                Region(group.number, group.name, sides[group.number], int(inside.sum()), size)
            )
            region_groups.append(Group(group.number, group.name, cells[inside]))
    bodies = np.column_stack([cell_region, piece])
    _check_conforming(vertices, cells, seen_from[outer], bodies, regions)
    if not interface.any():
        raise ValueError(f"the fluid and porous regions do not touch. {_FRAGMENT}")
    for group, members in zip(source.boundaries, tagged, strict=True):
        if stray := int((neighbours[members] == 0).sum()):
            warn(
                f"{stray} of the {len(members)} facets of boundary {group.key!r} match no cell, "
                "and are ignored. Build the boundary from the same curves or surfaces as the cells"
            )

    may_be_named = (neighbours > 0) & ~is_seam
    in_group = [np.isin(np.arange(count), members) & may_be_named for members in tagged]
    marked = np.flatnonzero(np.any([outer, interface, *in_group], axis=0))
    cell = owner[seen_from[marked]]
    kind = np.select([outer[marked], interface[marked]], [is_porous[cell], 2], 3)
    traits = np.column_stack([kind, cell_region[cell], piece[cell], *(g[marked] for g in in_group)])
    kinds, patch_of = np.unique(traits, axis=0, return_inverse=True)

    patches, patch_groups = [], []
    for index, (side, region, part, *flags) in enumerate(kinds.tolist()):
        members = all_facets[seen_from[marked[patch_of.ravel() == index]]]
        names = tuple(g.number for g, flag in zip(source.boundaries, flags, strict=True) if flag)
        size = float(sizes_of(vertices[members]).sum())
        side_name = (*SIDES, "interface", "interior")[side]
        patches.append(Patch(index + 1, side_name, region, names, part, len(members), size))
        patch_groups.append(Group(index + 1, None, members))

    present = {number for patch in patches for number in patch.boundaries}
    boundaries = [Part(g.number, g.name) for g in source.boundaries if g.number in present]

    mesh = _without_unused_vertices(TaggedMesh(vertices, cells, region_groups, patch_groups))
    bounds = np.column_stack([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)]).tolist()
    dim, corners = vertices.shape[1], vertices[cells]
    widths = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    heights = volumes * math.factorial(dim) / widths ** (dim - 1)
    largest_facets = sizes_of(vertices[all_facets]).reshape(len(cells), -1).max(axis=1)
    elongation = float(np.quantile(widths * largest_facets / (dim * volumes), 0.9))
    thinnest = float(heights.min())
    return Layout(dim, bounds, regions, boundaries, patches, thinnest, elongation, periodic), mesh


def _sides_of_regions(regions: list[Group], fluid: Any, porous: Any) -> dict[int, str]:
    sides: dict[int, str] = {}
    for side, given in zip(SIDES, (fluid, porous), strict=True):
        keys = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if not keys:
            raise ValueError(f"{side} must name at least one region")
        for key in keys:
            region = find(key, regions)
            if region is None:
                raise unknown(f"{side} region", key, regions)
            if sides.setdefault(region.number, side) != side:
                raise ValueError(f"the regions overlap: {key!r} is given as fluid and as porous")
    return sides


def _cells_by_region(source: TaggedMesh, sides: dict[int, str]) -> tuple[Indices, Indices]:
    """Return the distinct cells (format 2.2 repeats one for each group), and each one's region."""
    count, (numbers, *members) = number_simplices(
        source.cells, *(g.members for g in source.regions)
    )
    groups = list(zip(source.regions, members, strict=True))
    region = np.full(count, -1)
    for group, inside in groups:
        if group.number in sides:
            taken = region[inside].max(initial=-1)
            if other := next((g for g in source.regions if g.number == taken), None):
                raise ValueError(
                    f"the regions {other.key!r} and {group.key!r} overlap: put each cell in one"
                )
            region[inside] = group.number
    if (left_out := region < 0).any():
        unused = ", ".join(repr(group.key) for group, inside in groups if left_out[inside].any())
        remedy = "Put them in a physical group, or switch off Mesh.SaveAll, which saves them"
        remedy = f"Add {unused} to one of them" if unused not in ("", "0") else remedy
        raise ValueError(f"{left_out.sum()} cells are in neither region, fluid or porous. {remedy}")
    first = np.sort(np.unique(numbers, return_index=True)[1])
    return source.cells[first], region[numbers[first]]


def _check_conforming(
    vertices: np.ndarray, cells: Indices, outer: Indices, bodies: Indices, regions: list[Region]
) -> None:
    """Look behind each facet that seems to be outer boundary, for a cell of another body.

    `bodies` has each cell's region and connected piece. A slit within one body is a thin wall,
    and is taken as meant.
    """
    cell, opposite = np.divmod(outer, cells.shape[1])
    corners = vertices[cells[cell]]
    apex = corners[np.arange(len(cell)), opposite]
    middle = (corners.sum(axis=1) - apex) / vertices.shape[1]
    behind = middle + 1e-3 * (middle - apex)
    by_number, walls = {region.number: region for region in regions}, {}
    for body in np.unique(bodies @ [len(cells), 1]):
        members = bodies @ [len(cells), 1] == body
        theirs, other = vertices[cells[members]], by_number[body // len(cells)]
        near = (behind >= theirs.min(axis=(0, 1))) & (behind <= theirs.max(axis=(0, 1)))
        facets = np.flatnonzero(near.all(axis=1) & ~members[cell])
        facets = facets[_inside(behind[facets], theirs)]
        for number in np.unique(bodies[cell[facets], 0]):
            ours, found = by_number[number], facets[bodies[cell[facets], 0] == number]
            where = ", ".join(f"{value:.9g}" for value in middle[found[0]])
            overlap = _inside(corners[found].mean(axis=1), theirs).any()
            if ours.side != other.side:
                fault = "overlap" if overlap else "do not share their nodes on the interface"
                raise ValueError(
                    f"the fluid and porous regions {fault}, near ({where}). {_FRAGMENT}"
                )
            pair = " and ".join(sorted({repr(ours.key), repr(other.key)}))
            walls[pair] = (
                f"cells of {pair} {'overlap' if overlap else 'touch'} near ({where}) without "
                f"sharing nodes, so a wall lies between them. If that is not meant: {_FRAGMENT}"
            )
    for message in walls.values():
        warn(message)


def _inside(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Tell which points lie in one of the cells nearest to them."""
    found = np.zeros(len(points), dtype=bool)
    if not len(points):
        return found
    ranks = range(1, min(16, len(corners)) + 1)
    for near in search_tree(corners.mean(axis=1)).query(points, k=list(ranks))[1].T:
        edges = (corners[near, 1:] - corners[near, :1]).transpose(0, 2, 1)
        weights = np.linalg.solve(edges, (points - corners[near, 0])[..., None])[..., 0]
        found |= (weights.min(axis=1) > -1e-9) & (weights.sum(axis=1) < 1 + 1e-9)
    return found


def _without_unused_vertices(mesh: TaggedMesh) -> TaggedMesh:
    used = np.unique(mesh.cells)

    def renumbered(groups: list[Group]) -> list[Group]:
        return [Group(g.number, g.name, np.searchsorted(used, g.members)) for g in groups]

    cells = np.searchsorted(used, mesh.cells)
    return TaggedMesh(
        mesh.vertices[used], cells, renumbered(mesh.regions), renumbered(mesh.boundaries)
    )
