"""Bringing a Function from another mesh."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from .._support.errors import warn
from .._support.parallel import anywhere
from .._support.points import mesh_tolerance
from .bernstein import to_bernstein
from .sampled import Sampled, at_rule

_NEARLY_INSIDE = 0.5  # of a cell: two meshes of one curved region differ by less
_MOST_OUTSIDE = 0.01  # of the region: more than two meshes of one curved boundary differ by


def transfer(name: str, source: Any, mesh: Any, region: int | None) -> tuple[Any, Callable]:
    """Return a Function on `mesh`, and a call that fills it, or its `region`, from `source`.

    It is discontinuous, with its nodes inside the cells, so that jumps stay sharp.
    """
    theirs, comm = source.function_space().mesh().unique(), mesh.comm
    if theirs.geometric_dimension != mesh.geometric_dimension:
        raise ValueError(f"{name} contains a Function on a mesh of another dimension")
    degree, shape = source.ufl_element().embedded_superdegree, source.ufl_shape
    moved = Sampled(_space(mesh, degree, shape))
    cell_nodes = moved.function_space().cell_node_map().values
    if region is not None:
        cells = mesh.cell_subset(region).indices
        cell_nodes = cell_nodes[cells[cells < len(cell_nodes)]]
    places = fd.Function(_space(mesh, degree, (mesh.geometric_dimension,)))
    points = places.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro[cell_nodes.ravel()]

    ones = fd.Function(_space(theirs, 0, ())).assign(1)
    sample = _sampler(theirs, points, _NEARLY_INSIDE)
    if anywhere(comm, np.isnan(sample(ones))):
        raise ValueError(
            f"{name} contains a Function whose mesh does not cover the region. Extend that mesh, "
            "or give the input by region, in a dictionary"
        )
    outside = np.isnan(_sampler(theirs, points, 1e-4)(ones))
    if (share := comm.allreduce(outside.sum()) / comm.allreduce(len(points))) > _MOST_OUTSIDE:
        warn(
            f"{name} contains a Function whose mesh does not cover {share:.0%} of the region, "
            "where it is extrapolated. Extend that mesh"
        )
    matrix = to_bernstein(moved.function_space())

    def move() -> None:
        values = sample(source).reshape(*cell_nodes.shape, *shape)
        if not anywhere(comm, _is_negative(source.dat.data_ro, shape)):
            # A polynomial through positive values may dip below zero. It cannot if its Bernstein
            # coefficients are positive. Elsewhere, the cell takes its mean.
            dips = _is_negative(np.einsum("ij,cj...->ci...", matrix, values), shape)
            values[dips.any(axis=1)] = values[dips.any(axis=1)].mean(axis=1, keepdims=True)
        moved.dat.data[cell_nodes] = values

    def original(degree: int) -> np.ndarray:
        points = at_rule(fd.SpatialCoordinate(mesh), mesh, degree).dat.data_ro
        return _sampler(theirs, points, 1e-4)(source)

    moved.original = original
    return moved, move


def _space(mesh: Any, degree: int, shape: tuple[int, ...]) -> Any:
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return fd.FunctionSpace(mesh, "DG", degree)


def _sampler(mesh: Any, points: np.ndarray, tolerance: float) -> Callable[[Any], np.ndarray]:
    """Return a call that evaluates a Function at this rank's `points`, with NaN off the mesh."""
    evaluator = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore", redundant=False)

    def sample(function: Any) -> np.ndarray:
        with mesh_tolerance(mesh, tolerance):
            return np.asarray(evaluator.evaluate(function))

    return sample


def _is_negative(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Tell where scalars or square tensors are negative. Anything else has no sign to keep."""
    if not shape:
        return values < 0
    if len(shape) == 2 and shape[0] == shape[1] and values.shape[-2:] == shape:
        return np.linalg.eigvalsh(np.nan_to_num(values))[..., 0] < 0
    return np.ones(1, dtype=bool)
