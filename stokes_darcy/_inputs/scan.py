"""Finding times at which to sample a formula of t, so that no pulse falls between two of them.

No fixed set of times can do that, so the formula is taken apart. A function such as sin, a power
or a comparison can turn or jump only where its argument turns, or passes one of a few known values.
We work from the innermost function outwards, and add those times for each.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..core.datatypes import Array
from .formulas import evaluate
from .reader import depends_on_time
from .series import Reading

COMPARISON = c.LT | c.LE | c.GT | c.GE
MOST_TIMES = 5_000_000  # about 100,000 periods of a sine; each array of them takes 40 MB
_LARGEST_CHANGE = (
    1 / 8
)  # of a function's range, between two times: about 25 times for a sine's period
_GOLDEN = (3 - 5**0.5) / 2  # where the golden-section search divides an interval


class Unresolved(ValueError):
    """A formula changes so often that the times which show it all cannot be listed."""


def scan(functions: Iterable[Any], times: Array, most: int = MOST_TIMES) -> Array:
    """Return the sorted `times`, with as many between them as the `functions` of t need.

    Each nonlinear function within them is then monotonic from one time to the next. Raise
    `Unresolved` if that takes over `most` further times.
    """
    most += len(times)
    for node in nonlinear_nodes(functions):
        for argument in _arguments(node):
            values = partial(evaluate, argument)
            times = np.union1d(times, _samples(argument, times[0], times[-1]))
            times = np.union1d(times, _extrema(values, times))
            is_periodic = isinstance(node, c.Sin | c.Cos | c.Tan)
            times = np.union1d(times, _crossings(values, times, is_periodic, most))
        if not isinstance(node, COMPARISON):
            times = _refined(partial(evaluate, node), times, most)
    return times


def nonlinear_nodes(functions: Iterable[Any]) -> list[Any]:
    """List the nonlinear functions and the comparisons of time in `functions`, innermost first."""
    nodes = (node for function in functions for node in unique_post_traversal(function))
    return [node for node in dict.fromkeys(nodes) if _arguments(node)]


def changes(holds: Callable[[Array], Any], left: Array, right: Array) -> tuple[Array, Array]:
    """Narrow each interval, in which `holds` changes, to two neighbouring numbers by bisection."""
    at_left = holds(left)
    for _ in range(64 * bool(len(left))):
        middle = (left + right) / 2
        if ((middle == left) | (middle == right)).all():
            break
        same = holds(middle) == at_left
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return left, right


def _arguments(node: Any) -> list[Any]:
    """List the functions of time at whose zeros and extrema `node` may turn, jump or peak."""
    operands = node.ufl_operands
    if isinstance(node, COMPARISON | c.MinValue | c.MaxValue):
        operands = [operands[0] - operands[1]]
    elif isinstance(node, c.Division):
        operands = operands[1:]
    elif not isinstance(node, c.MathFunction | c.Abs | c.Power | c.Atan2):
        return []
    return [operand for operand in operands if depends_on_time(operand)]


def _samples(function: Any, begin: float, end: float) -> Array:
    """Return the sample times of the records in `function`, and the time just before each jump."""
    found = [np.empty(0)]
    for node in unique_post_traversal(function):
        if isinstance(node, Reading):
            found.append(node.times[slice(*np.searchsorted(node.times, [begin, end], "right"))])
            if node.series.kind == "previous":
                found.append(np.nextafter(found[-1], begin))
    return np.concatenate(found)


@np.errstate(all="ignore")
def _extrema(values: Callable[[Array], Array], times: Array) -> Array:
    """Find each maximum and minimum that the `values` at `times` enclose, by golden sections."""
    # One just inside each end, so that an extremum in the first or the last interval is enclosed.
    times = np.union1d(times, times[[0, -1]] + 1e-4 * (times[[1, -2]] - times[[0, -1]]))
    found = values(times)
    # Times that the rounding of the values cannot tell apart count as one.
    rounding = 64 * np.spacing(np.fmax(np.abs(found[1:]), np.abs(found[:-1])))
    moves = np.flatnonzero(np.abs(rises := np.diff(found)) > rounding)
    turns = np.flatnonzero(np.diff(np.sign(rises[moves])))
    before, after, sign = moves[turns], moves[turns + 1], np.sign(rises[moves[turns]])
    left, best, right, height = times[before], times[after], times[after + 1], sign * found[after]
    for _ in range(48 * bool(len(best))):  # to 1e-10 of the interval, where the top is flat
        far = np.where(right - best > best - left, right, left)
        trial = best + _GOLDEN * (far - best)
        is_better = (new := sign * values(trial)) > height
        best, worse = np.where(is_better, trial, best), np.where(is_better, best, trial)
        left, right = np.where(worse < best, worse, left), np.where(worse > best, worse, right)
        height = np.where(is_better, new, height)
    return best


@np.errstate(all="ignore")
def _crossings(values: Callable[[Array], Array], times: Array, periodic: bool, most: int) -> Array:
    """Find both sides of each zero of `values`, or if `periodic`, of each multiple of π/2."""
    found = values(times)
    bands = np.floor(found / (np.pi / 2)) if periodic else np.where(found >= 0, 0.0, -1.0)
    counts = np.where(np.isfinite(np.diff(found)), np.abs(np.diff(bands)), 0)
    _check_count(len(times) + 2 * counts.sum(), most)
    rows = np.arange(len(counts)).repeat(counts.astype(int))
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    levels = (np.minimum(bands[rows], bands[rows + 1]) + 1 + within) * np.pi / 2
    return np.concatenate(changes(lambda at: values(at) >= levels, times[rows], times[rows + 1]))


@np.errstate(all="ignore")
def _refined(values: Callable[[Array], Array], times: Array, most: int) -> Array:
    """Halve each interval over which the `values` change by much of their range, but for jumps."""
    found = values(times)
    known = found[np.isfinite(found)]
    if not len(known):
        return times
    largest = max(_LARGEST_CHANGE * np.ptp(known), 64 * np.spacing(np.abs(known).max()))
    added, ends = [times], np.array([times[:-1], times[1:], found[:-1], found[1:]])
    while ends.size:
        left, right, low, high = ends
        is_steep = (np.abs(high - low) > largest) & np.isfinite(high - low)
        left, right, low, high = ends[:, is_steep & (right - left > 16 * np.spacing(right))]
        added.append(middle := (left + right) / 2)
        _check_count(sum(map(len, added)), most)
        between = np.clip(values(middle), known.min(), known.max())
        ends = np.hstack([[left, middle, low, between], [middle, right, between, high]])
    return np.sort(np.concatenate(added))


def _check_count(count: float, most: int) -> None:
    if count > most:
        raise Unresolved("a function of time changes too often within the run")
