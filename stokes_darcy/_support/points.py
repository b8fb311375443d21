"""Finding points in a mesh that belongs to the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd


@contextmanager
def mesh_tolerance(mesh: Any, tolerance: float) -> Iterator[None]:
    """Find points in `mesh` to `tolerance`, a fraction of a cell, within this context."""
    usual, mesh.tolerance = mesh.tolerance, tolerance
    try:
        yield
    finally:
        mesh.tolerance = usual


def point_cloud(mesh: Any, points: Any, tolerance: float) -> Any:
    """Make a `VertexOnlyMesh` of the `points` that lie in `mesh`, and leave `mesh` as it was."""
    with mesh_tolerance(mesh, tolerance):
        return fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore")
