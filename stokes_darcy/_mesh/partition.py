"""Sharing the cells out so that every rank has its part of both sides.

A graph partitioner likes to cut along Γ. That leaves the fluid, and most of the work, to a few.
"""

import numpy as np
from numpy.typing import NDArray

_FEWEST_CELLS_PER_RANK = 10  # with fewer, a halo is larger than its share


def balanced(
    centres: NDArray[np.float64], in_fluid: NDArray[np.bool_], ranks: int
) -> list[NDArray[np.integer]] | None:
    """Return the cells of each rank, or None if a side is too small to be worth dividing."""
    sides = np.flatnonzero(in_fluid), np.flatnonzero(~in_fluid)
    if min(map(len, sides)) < _FEWEST_CELLS_PER_RANK * ranks:
        return None
    fluid, porous = (_bisect(centres, cells, ranks) for cells in sides)
    return [np.sort(np.concatenate(pair)) for pair in zip(fluid, porous, strict=True)]


def _bisect(
    centres: NDArray[np.float64], cells: NDArray[np.integer], parts: int
) -> list[NDArray[np.integer]]:
    if parts == 1:
        return [cells]
    # Rounded, so that two cubes are cut along the same axis.
    extents = np.ptp(centres[cells], axis=0)
    longest = np.argmax(np.round(extents / extents.max(), 1))
    cells = cells[np.argsort(centres[cells, longest], kind="stable")]
    first = parts // 2
    cut = len(cells) * first // parts
    return _bisect(centres, cells[:cut], first) + _bisect(centres, cells[cut:], parts - first)
