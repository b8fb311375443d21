"""The switches and the pulses in a formula of t, which a run must not skip."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..core.datatypes import Array
from .formulas import evaluate, evaluate_parts, parts_in_time
from .reader import contains
from .scan import COMPARISON, Unresolved, changes, nonlinear_nodes, scan
from .series import Clock, Reading

_MOST_TIMES_IN_A_STEP = 200_000  # thousands of periods, which take a tenth of a second to scan
_NODES = np.array([0.125, 0.377, 0.618, 0.873])  # of a step: uneven, so that no period divides them
_PULSE = 0.1  # of a function's range in a step: a cubic misses a quarter of a sine's period by less


class Events:
    """The switches and the pulses of the formulas of t in these `inputs`."""

    def __init__(self, inputs: Iterable[Any]) -> None:
        parts = dict.fromkeys(part for value in inputs for part in parts_in_time(value))
        self._switches = {part: _switches([part]) for part in parts if nonlinear_nodes([part])}

    def jumps(self, end: float) -> list[float]:
        """List the times from 0 to `end` at which a comparison changes."""
        found = [node for node in nonlinear_nodes(self._switches) if isinstance(node, COMPARISON)]
        try:
            scanned = scan(found, np.array([0, end]))
        except Unresolved as error:
            raise ValueError(
                f"{error}, so its switches cannot be listed. Shorten the run"
            ) from None
        return [float(time) for node in found for time in _changes(node, scanned)]

    def peaks(self, begin: float, end: float) -> list[tuple[float, float]]:
        """List the time and the length of the first events that a step to `end` might skip.

        If there are too many to look at, the last has no length, and the rest after it is unknown.
        """
        found: list[tuple[float, float]] = []
        for part, switches in self._switches.items():
            try:
                scanned = scan([part], np.array([begin, end]), _MOST_TIMES_IN_A_STEP)
            except Unresolved:
                sooner = begin + (end - begin) / 8
                return [*self.peaks(begin, sooner), (sooner, 0.0)]
            # A step takes the data from just before its end.
            times = [t + 64 * np.spacing(t) for s in switches for t in _changes(s, scanned)[:2]]
            # The centre of a pulse may be a switch too, and needs no second look.
            apart = 1e-9 * (end - begin)
            times += [
                t for t in _pulses(part, scanned) if (np.abs(t - np.array(times)) > apart).all()
            ]
            found += [(float(t), _length(part, t, end)) for t in times if t < end]
        return found


def switch_times(functions: Iterable[Any], scanned: Array) -> list[Array]:
    """Find the times at which each switch in `functions` changes, given a `scan` of them."""
    return [_changes(switch, scanned) for switch in _switches(functions)]


@np.errstate(all="ignore")
def _pulses(part: Any, scanned: Array) -> Array:
    """Find where `part` is farthest from a cubic, if anything in it has a pulse at these times.

    A pulse is a rise and a fall, or the reverse, that a cubic does not follow.
    """
    begin, end = scanned[[0, -1]]
    margin = 64 * np.spacing(end)  # so that a jump at either end does not count
    times = np.unique(np.clip(scanned, begin + margin, end - margin))
    cubics = np.vander((times - begin) / (end - begin), 4) @ np.linalg.inv(np.vander(_NODES))
    parts = evaluate_parts(part, np.append(begin + _NODES * (end - begin), times))
    misses, has_pulse = {}, False
    for node, found in parts.items():
        if np.ndim(found):
            at_nodes, values = np.split(found.astype(float), [len(_NODES)])
            misses[node] = np.nan_to_num(np.abs(values - cubics @ at_nodes))
            turn = np.abs(np.diff(values)).sum() - abs(values[-1] - values[0])
            least = max(_PULSE * np.ptp(values), 1e-12 * np.abs(values).max())
            has_pulse |= min(turn, misses[node].max()) > least
    if not has_pulse:
        return times[:0]
    miss = misses[part]
    tops = 1 + np.flatnonzero((miss[1:-1] > miss[:-2]) & (miss[1:-1] >= miss[2:]))
    # The first pulse of each size, since the first of all may be too small to matter.
    sizes = np.ceil(np.log2(np.maximum(miss[tops] / miss.max(), 2.0**-20)) / 2)
    return times[tops[np.unique(np.maximum.accumulate(sizes), return_index=True)[1]]]


def _switches(functions: Iterable[Any]) -> list[Any]:
    """List the conditions that change where the `functions` may jump, bend or peak.

    A sum like t - 5 changes its sign at the centre of a pulse, however narrow that is.
    """
    found = []
    for node in (node for function in functions for node in unique_post_traversal(function)):
        if not contains(node, Clock):
            continue
        if isinstance(node, COMPARISON):
            found.append(node)
        elif isinstance(node, c.MinValue | c.MaxValue):
            found.append(ufl.gt(*node.ufl_operands))
        elif isinstance(node, c.Abs | c.Atan2):
            found.append(ufl.gt(node.ufl_operands[0], 0))
        elif isinstance(node, c.Tan):  # as in the sawtooth atan(tan t)
            found.append(ufl.gt(ufl.cos(node.ufl_operands[0]), 0))
        elif isinstance(node, c.Sum) and not contains(node, Reading):
            operators = (part for part in unique_post_traversal(node) if contains(part, Clock))
            if all(isinstance(o, Clock | c.Sum | c.Product | c.Division) for o in operators):
                found.append(ufl.gt(node, 0))
    return list(dict.fromkeys(found))


def _changes(condition: Any, scanned: Array) -> Array:
    """Find the times at which `condition` changes between two of the `scanned` times."""
    truth = evaluate(condition, scanned)
    rows = np.flatnonzero(truth[1:] != truth[:-1])
    _, after = changes(partial(evaluate, condition), scanned[rows], scanned[rows + 1])
    return after[after > scanned[0] + 16 * np.spacing(max(scanned[0], 1e-4 * scanned[-1]))]


def _length(part: Any, time: float, end: float) -> float:
    """Estimate how long `part` stays near its value at `time`."""
    lengths = np.geomspace(np.spacing(time), end - time, 100)
    values = evaluate(part, time + lengths).astype(float)
    away = np.abs(values - values[0])
    return float(lengths[away > away.max() / 2].min(initial=end - time))
