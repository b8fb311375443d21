"""What every multistep scheme needs: a way to start, and an estimate of its local error."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .datatypes import Array, Level, Trial, just_after, just_before


def interpolate(levels: Sequence[Level], time: float) -> Array:
    """Evaluate the polynomial through `levels` at `time`."""
    return blend(value_weights([level.time for level in levels], time), levels)


def value_weights(times: Sequence[float], time: float) -> Array:
    """Evaluate the Lagrange basis polynomials of the nodes `times` at `time`."""
    own = np.eye(len(times), dtype=bool)
    gaps = np.subtract.outer(times, times) + own
    return np.where(own, 1, (time - np.array(times)) / gaps).prod(axis=1)


def blend(weights: Array, levels: Sequence[Level]) -> Array:
    """Sum `levels` with `weights` that add up to one, so that a constant stays exact."""
    last = levels[-1].values
    total = last.copy()
    for weight, level in zip(weights[:-1], levels[:-1], strict=True):
        total += weight * (level.values - last)
    return total


def local_error(levels: Sequence[Level], order: int) -> Array:
    """Estimate the local error of the newest level from the last `order` + 2 levels.

    The estimate is that of the backward differentiation formula of the same order. For order 2
    it is the paper's χδ, where δ is the third divided difference. The paper prints a product in
    the denominator of χ. We use the sum of DeCaria, Guzel, Layton and Li, whom it cites, because
    only a sum gives the estimate the units of the solution.
    """
    *past, new = levels[-order - 2 :]
    inverse_gaps = 1 / (new.time - np.array([level.time for level in past]))
    return inverse_gaps[0] / inverse_gaps.sum() * (new.values - interpolate(past, new.time))


def level_of(system: Any, time: float, values: Array, data: Array | None = None) -> Level:
    """Make a level from which any scheme can continue."""
    data = system.data(just_before(time)) if data is None else data
    return Level(time, values, 2, data, values[system.pressure], time)


def tr_bdf2(system: Any, start: Level, time: float, parts: int) -> Trial:
    """Advance one level to `time` in `parts` steps of TR-BDF2, which is second order and L-stable.

    `start` enters only through M y, and is not among the levels returned. So it need not be
    divergence-free or meet the boundary values.
    """
    gamma = 2 - math.sqrt(2)  # with this fraction, both stages solve with the same matrix
    length = (time - start.time) / parts
    step = gamma * length / 2
    values, data = start.values, system.data(just_after(start.time, length))
    levels, stages = [], []
    for begin, end in pairwise(np.linspace(start.time, time, parts + 1).tolist()):
        mean_data = (data + system.data(begin + gamma * length)) / 2
        middle = system.solve(values, step, mean_data, values)
        data = system.data(just_before(end))
        base = values + 2 / (gamma * (2 - gamma)) * (middle.values - values)
        final = system.solve(base, step, data, middle.values)
        values = final.values
        stages += [middle, final]
        levels.append(level_of(system, end, values, data))
    return Trial(levels, stages, {2: local_error(levels, 2)} if parts >= 4 else {})
