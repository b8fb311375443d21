"""Joining opposite faces of a mesh, so that it is one period of an endless one."""

from typing import Any

import firedrake as fd
import numpy as np

from .._support import checks
from .._support.nearest import search_tree
from .tagged import Group, Indices, TaggedMesh, number_simplices, outer_facets

# Of the period: how far a vertex may be off its face, and off its twin, as in single precision.
_FLAT, _ALIKE = 1e-9, 1e-6
_REMEDY = "Mesh one face as a copy of the other, with Periodic Curve or Periodic Surface in Gmsh"


def axes_of(periodic: str | None, dim: int) -> list[int]:
    checks.choice("periodic", periodic, [None, "x", "y", *(["z", "xy", "xz", "yz"] * (dim == 3))])
    return ["xyz".index(name) for name in periodic or ""]


def twins(vertices: Any, cells: Indices, periodic: str | None) -> Indices:
    """Find the vertex that stands for each: its twin on a high face, and otherwise itself."""
    same = np.arange(len(vertices))
    for axis in axes_of(periodic, vertices.shape[1]):
        name, along, outer = "xyz"[axis], vertices[:, axis], outer_facets(cells)
        ends = along[cells].min(), along[cells].max()
        period, rounding = ends[1] - ends[0], 8 * np.spacing(np.abs(vertices[cells]).max())
        if np.ptp(along[cells], axis=1).max() >= 0.499 * period:
            raise ValueError(
                f"a cell spans half of the period along {name}: use 3 cells or more along it"
            )
        faces = [
            outer[(np.abs(along[outer] - end) <= _FLAT * period + rounding).all(axis=1)]
            for end in ends
        ]
        mismatch = f"the faces {name} = {ends[0]:.9g} and {name} = {ends[1]:.9g} do not match"
        if not len(faces[0]) == len(faces[1]) > 0:
            counts = f"they have {len(faces[0])} and {len(faces[1])} facets"
            raise ValueError(f"{mismatch}: {counts}, and both must be flat. {_REMEDY}")
        (low, high), across = map(np.unique, faces), np.delete(vertices, axis, axis=1)
        gaps, nearest = search_tree(across[low]).query(across[high])
        if gaps.max() > _ALIKE * period + rounding:
            where = ", ".join(f"{value:.9g}" for value in vertices[high[gaps.argmax()]])
            raise ValueError(f"{mismatch}: the vertex at ({where}) has no twin. {_REMEDY}")
        step = np.arange(len(vertices))
        step[high] = low[nearest]
        if number_simplices(faces[0], step[faces[1]])[0] != len(faces[0]):
            raise ValueError(f"{mismatch}: their vertices do, but not their facets. {_REMEDY}")
        same = step[same]
    return same


def joined(mesh: TaggedMesh, periodic: str | None) -> TaggedMesh:
    """Merge each vertex into its periodic twin. The last cells then reach back across the mesh."""
    kept, new = np.unique(twins(mesh.vertices, mesh.cells, periodic), return_inverse=True)
    regions, boundaries = (
        [Group(group.number, group.name, new[group.members]) for group in groups]
        for groups in (mesh.regions, mesh.boundaries)
    )
    return TaggedMesh(mesh.vertices[kept], new[mesh.cells], regions, boundaries)


def unwrapped(mesh: Any, periods: Any) -> Any:
    """Give a `joined` mesh discontinuous coordinates, which put its last cells in their places."""
    space = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    coordinates = fd.Function(space, name=f"{mesh.name}_coordinates")
    coordinates.interpolate(fd.SpatialCoordinate(mesh))
    nodes, values = space.cell_node_map().values_with_halo, coordinates.dat.data_with_halos
    corners = values[nodes]
    values[nodes] = beside(corners, corners.max(axis=1, keepdims=True), periods)
    return fd.Mesh(coordinates, name=mesh.name)


def beside(points: Any, others: Any, periods: Any) -> Any:
    """Move `points` by whole periods to be nearest to `others`. An axis without a period has 0."""
    return points - periods * np.round((points - others) / np.where(periods, periods, np.inf))
