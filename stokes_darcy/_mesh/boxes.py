"""A structured mesh of two boxes that share all or part of a face."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._support import checks
from .._support.errors import warn
from .tagged import Group, Indices, TaggedMesh, facets_of

MAX_CELLS = 50_000_000  # beyond what a workstation solves, so `n` was likely misread
_FACES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


def mesh_boxes(fluid: Any, porous: Any, n: Any, grading: float) -> TaggedMesh:
    boxes = {"fluid": _box("fluid", fluid), "porous": _box("porous", porous)}
    normal = _normal_axis(*boxes.values())
    dim = len(boxes["fluid"])
    axes = _grid_lines(np.hstack(list(boxes.values())), normal, n, grading)
    shape = [len(axis) for axis in axes]
    vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dim)
    grid = np.arange(len(vertices)).reshape(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(dim)]
    # One simplex for each path along edges from a block's lowest corner to its highest.
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])

    regions: list[Group] = []
    boundaries: list[Group] = []
    for side, box in boxes.items():
        ends = [
            [int(np.abs(axis - end).argmin()) for end in pair]
            for axis, pair in zip(axes, box, strict=True)
        ]
        if (across := min(high - low for low, high in ends)) <= 2 and isinstance(n, Real):
            enough = 8 / np.ptp(box, axis=1).min()
            warn(
                f"the {side} box is only {across} cell{'s' * (across > 1)} across, too few for an "
                f"accurate flow. n counts cells per unit length: n = {enough:.3g} would give 8"
            )
        lowest = grid[tuple(slice(*pair) for pair in ends)].ravel()
        cells = (lowest[:, None, None] + paths).reshape(-1, dim + 1)
        regions.append(Group(len(regions) + 1, side, cells))
        facets = facets_of(cells).reshape(-1, dim)
        for axis, pair in enumerate(ends):
            line = facets // strides[axis] % shape[axis]
            for face, end in zip(_FACES[dim][axis], pair, strict=True):
                on_face: Indices = facets[(line == end).all(axis=1)]
                boundaries.append(Group(len(boundaries) + 1, f"{side}_{face}", on_face))
    return TaggedMesh(vertices, np.concatenate([r.members for r in regions]), regions, boundaries)


def _box(name: str, value: Any) -> np.ndarray:
    try:
        box = np.array(value, dtype=float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape not in [(2, 2), (3, 2)] or not np.isfinite(box).all():
        raise ValueError(f"{name} must be 2 or 3 finite (low, high) pairs, not {value!r}")
    if (box[:, 0] >= box[:, 1]).any():
        raise ValueError(f"{name} must have low < high on every axis, not {value!r}")
    return box


def _normal_axis(fluid: np.ndarray, porous: np.ndarray) -> int:
    if fluid.shape != porous.shape:
        raise ValueError("the fluid and porous boxes must have the same number of axes")
    common = np.minimum(fluid[:, 1], porous[:, 1]) - np.maximum(fluid[:, 0], porous[:, 0])
    rounding = np.array([_rounding(row) for row in np.hstack([fluid, porous])])
    if (common > rounding).all():
        raise ValueError("the fluid and porous boxes overlap: let one end where the other begins")
    if (common < -rounding).any() or (common <= rounding).sum() > 1:
        raise ValueError("the fluid and porous boxes do not touch: they must share part of a face")
    return int(np.argmax(common <= rounding))


def _rounding(ends: np.ndarray) -> float:
    """Return the distance below which two ends are one.

    In map coordinates, the offset decides it.
    """
    return float(1e-12 * np.ptp(ends) + 4 * np.spacing(np.abs(ends).max()))


def _grid_lines(ends: np.ndarray, normal: int, n: Any, grading: float) -> list[np.ndarray]:
    """Place grid lines through every box end.

    Each row of `ends` has the fluid's pair, then the porous one.
    """
    if checks.number("grading", grading) < 1:
        raise ValueError(
            f"grading is the thickest cell over the one at Γ: at least 1, not {grading}"
        )
    breaks = [row[np.append(True, np.diff(row) > _rounding(row))] for row in np.sort(ends)]
    if isinstance(n, Sequence | np.ndarray) and not isinstance(n, str):
        counts = _given_counts(breaks, normal, n, fluid_first=ends[normal, 0] < ends[normal, 2])
    else:
        counts = [np.maximum(1, np.round(np.diff(row) * checks.positive("n", n))) for row in breaks]
    cells = math.factorial(len(ends)) * math.prod(float(count.sum()) for count in counts)
    if cells > MAX_CELLS:
        raise ValueError(
            f"n = {n} would make {cells:.3g} cells, and the limit is {MAX_CELLS:,}. "
            "A single n counts cells per unit length, and may be below 1"
        )
    lines = [
        np.interp(np.arange(count.sum() + 1), np.append(0, np.cumsum(count)), row)
        for row, count in zip(breaks, counts, strict=True)
    ]
    if grading > 1:
        low, bed, high = breaks[normal]
        below, above = (np.geomspace(1, grading, int(count)).cumsum() for count in counts[normal])
        shares = np.concatenate([-below[::-1] / below[-1], [0], above / above[-1]])
        lines[normal] = np.interp(shares, [-1, 0, 1], [low, bed, high])
    return lines


def _given_counts(breaks: list[np.ndarray], normal: int, n: Any, fluid_first: bool) -> list[Any]:
    if len(n) != len(breaks):
        raise ValueError(
            f"n must be a number, or a count for each of {len(breaks)} axes, not {n!r}"
        )
    counts = []
    for axis, (row, given) in enumerate(zip(breaks, n, strict=True)):
        if axis == normal:
            pair = given if np.shape(given) == (2,) else (given, given)
            each = np.array([checks.count(f"n[{axis}]", count) for count in pair])
            counts.append(each if fluid_first else each[::-1])
        else:
            lines = checks.count(f"n[{axis}]", given) * (row - row[0]) / (row[-1] - row[0])
            counts.append(np.maximum(1, np.diff(lines.round())))
    return counts
