"""Boundaries that come from no file: named by position, or put together again from patches."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .layout import find
from .tagged import Group, Indices, TaggedMesh, facets_of, number_simplices, outer_facets

Where = Callable[[Any], Any]
SMOOTH_ANGLE = np.radians(32)  # beyond it, two facets make a corner; a dodecagon has none


def with_boundaries(mesh: TaggedMesh, named: Mapping[str, Where] | None) -> TaggedMesh:
    """Add, for each name, the outer facets at whose corners and centre its function is true."""
    if not named:
        return mesh
    outer, groups = outer_facets(mesh.cells), list(mesh.boundaries)
    corners = np.unique(outer)
    for name, where in named.items():
        if not (isinstance(name, str) and callable(where)):
            raise TypeError(
                'boundaries must give a name to a function of x, as in {"inlet": lambda x: x[0] < '
                f"1e-6}}, not {name!r} to {where!r}"
            )
        if find(name, [*groups, *mesh.regions]) is not None:
            raise ValueError(f"boundaries[{name!r}] has a name that the mesh uses: choose another")
        inside = corners[_is_true(name, where, mesh.vertices[corners])]
        facets = outer[np.isin(outer, inside).all(axis=1)]
        facets = facets[_is_true(name, where, mesh.vertices[facets].mean(axis=1))]
        if not len(facets):
            span = np.column_stack([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)]).tolist()
            raise ValueError(
                f"boundaries[{name!r}] is true on no whole facet of the outer boundary. The mesh "
                f"spans {span}. Allow for rounding, as in abs(x[0] - 10) < 1e-6"
            )
        number = max([0, *(group.number for group in (*groups, *mesh.regions))]) + 1
        groups.append(Group(number, name, facets))
    return replace(mesh, boundaries=groups)


def _is_true(name: str, where: Where, points: Any) -> Any:
    try:
        answers = [where(point) for point in points]
    except (IndexError, TypeError) as error:
        raise type(error)(
            f"boundaries[{name!r}] failed on a point x of {points.shape[1]} numbers: {error}"
        ) from error
    if wrong := [answer for answer in answers if not isinstance(answer, bool | np.bool_)]:
        raise TypeError(f"boundaries[{name!r}] must return True or False, not {wrong[0]!r}")
    return np.array(answers, dtype=bool)


def as_arrays(mesh: TaggedMesh) -> dict[str, Any]:
    """Convert a mesh to arrays.

    It must have been laid out, so that its boundaries are its patches.
    """
    arrays = {"vertices": mesh.vertices, "cells": mesh.cells}
    arrays |= {f"region_{group.number}": group.members for group in mesh.regions}
    return arrays | {f"patch_{group.number}": group.members for group in mesh.boundaries}


def from_arrays(layout: Mapping[str, Any], arrays: Mapping[str, Any]) -> TaggedMesh:
    """Rebuild the mesh with the user's boundaries. `layout` is its `Layout` as a dictionary."""
    regions = [
        Group(r["number"], r["name"], arrays[f"region_{r['number']}"]) for r in layout["regions"]
    ]
    boundaries = []
    for part in layout["boundaries"]:
        tags = [p["tag"] for p in layout["patches"] if part["number"] in p["boundaries"]]
        facets = np.concatenate([arrays[f"patch_{tag}"] for tag in tags])
        boundaries.append(Group(part["number"], part["name"], facets))
    return TaggedMesh(arrays["vertices"], arrays["cells"], regions, boundaries)


def smooth_pieces(places: Any, facets: Indices, kinds: Any) -> Indices:
    """Number the smooth pieces of one kind among `facets`, whose vertices are at `places`."""
    if not len(facets):
        return np.empty(0, dtype=int)
    dim, edges = facets.shape[1], places[:, 1:] - places[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if dim == 2 else np.cross(*edges.swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    ridges = number_simplices(facets_of(facets).reshape(-1, dim - 1))[1][0]
    order = np.argsort(ridges, kind="stable")
    first, second = (side[np.diff(ridges[order]) == 0] // dim for side in (order[:-1], order[1:]))
    smooth = np.abs((normals[first] * normals[second]).sum(axis=1)) > np.cos(SMOOTH_ANGLE)
    smooth &= kinds[first] == kinds[second]
    links = coo_array((np.ones(smooth.sum()), (first[smooth], second[smooth])), (len(facets),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])
