"""Warnings of results that follow from the data, and that nobody is likely to mean."""

import math
from collections import defaultdict

import numpy as np

from .._output.tables import by_boundary
from .._physics.equations import SOURCE
from .._support.parallel import total
from ..core.datatypes import Array
from ._bounds import Range, extremes
from ._system import TracerSystem

# Zero is far from values whose distance from it exceeds this share of their spread, as
# for 4 to 20 °C. An inflow counts from this share of the smallest cell, and a negative value from
# this share of the largest value.
_FAR, _OF_A_CELL, _NEGATIVE = 0.2, 1e-3, 0.01


class Alarms:
    """The warnings of a tracer's run, each given once.

    `given` is the range of the user's values so far.
    """

    def __init__(self, system: TracerSystem, given: Range) -> None:
        self._system, self._given, self._comm = system, given, system.model.domain.comm
        self._entered: dict[str, float] = defaultdict(float)
        self._watches_inflow = self._watches_sign = True
        capacities = system.model.capacity.dat.data_ro * system.forms.sizes
        self._least = _OF_A_CELL * extremes(self._comm, capacities)[0]

    def watch(self, time: float, step: float, values: Array, allowed: Range) -> None:
        """Check a result's `values` after a `step`. The data have `allowed` that range so far."""
        has_sink = self._watches_sign and allowed[0] == -math.inf
        if not (has_sink or self._watches_inflow):
            return
        model, inputs = self._system.model, self._system.inputs
        is_given = [name not in model.clean_wells for name in model.injected]
        found = [self._given, *inputs.boundaries(), inputs.injected()[np.array(is_given, bool)]]
        low, high = self._given = extremes(self._comm, np.concatenate(found))
        self._watches_inflow &= max(low, -high) > _FAR * (high - low)
        if self._watches_inflow:
            self._check_inflow(step)
        if has_sink and low >= 0:
            self._check_sign(time, values)

    def _check_inflow(self, step: float) -> None:
        system, flow = self._system, self._system.model.flow
        rates = np.zeros((1, system.accounts.size))
        rates[0, list(system.clean)] = [moments.sum() for moments in system.clean.values()]
        rates = total(self._comm, rates)
        named = {f"through {name!r}": rate[0] for name, rate in by_boundary(flow, rates).items()}
        named["from the flow's source"] = rates[0, SOURCE]
        for name in system.model.clean_wells:
            named[f"from the well {name!r}"] = max(float(system.flow.wells[name][0]), 0)
        for name, rate in named.items():
            self._entered[name] += rate and step * rate
        if places := [name for name, volume in self._entered.items() if volume > self._least]:
            self._watches_inflow, (low, high) = False, self._given
            values = f"is {low:g}" if low == high else f"lies between {low:g} and {high:g}"
            self._system.model.warn(
                f"water enters {' and '.join(places)} with the value zero, though every given "
                f"value {values}. Give a boundary or a well its value in `boundaries`, as "
                "transport.Inflow(value), even if that is 0. For a flow's source, add its rate "
                "times the value to the tracer's source"
            )

    def _check_sign(self, time: float, values: Array) -> None:
        means = values.reshape(-1, self._system.model.domain.dim + 1).mean(axis=1)
        least, most = extremes(self._comm, means)
        if least < -_NEGATIVE * max(most, self._given[1], 0):
            self._watches_sign = False
            self._system.model.warn(
                f"the tracer's negative source or rate has taken it below zero, to {least:.3g} at "
                f"t = {time:.6g}. It goes on when nothing is left. For a concentration, give the "
                "loss as decay, or as a reaction whose rate has the factor c / (K + c)"
            )
