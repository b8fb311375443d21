"""The values that a system, a scheme, a controller and the loop pass to one another."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Memory = dict[str, Any]
PRICE = 5.0  # a flow's factorisation was measured at 7 back-solves, and its step at 1.6


class Level(NamedTuple):
    """The solution at one time. Its arrays are shared, so never write to them.

    A scheme need give only `time` and `values`. `ThetaScheme` carries the rest from step to step.
    """

    time: float
    values: Array
    order: int = 0  # of the step that computed it; 0 for a given level
    data: Any = None  # the loads and boundary values at `time`
    multiplier: Any = None  # the pressure as the linear solve returned it
    multiplier_time: Any = None  # the time to which that pressure belongs


class Stage(NamedTuple):
    """The result of one linear solve."""

    values: Array
    iterations: int = 1
    power: float = math.nan  # the rate at which the data supply energy; NaN if it is unknown
    dissipation: float = 0.0  # the rate at which A removes it


class Request(NamedTuple):
    """The step that a scheme is asked to take."""

    time: float  # the end of the step
    order: int | None = None  # the order to use, if the controller has chosen one
    judged: bool = False  # whether the controller needs an error estimate
    highest_order: int = 99  # a limit for schemes of variable order


class Trial(NamedTuple):
    """A step that a scheme has computed, and that the controller has yet to accept.

    Attributes
    ----------
    levels
        The new levels, oldest first. An ordinary step makes one, and a start makes several.
    stages
        The linear solves that the step took.
    errors
        Estimates of the local error, keyed by order. The first is for the order that was used.
        If this is None, the loop estimates the error from the levels.
    growth
        The largest factor by which the next step may grow.
    """

    levels: Sequence[Level]
    stages: Sequence[Stage]
    errors: Mapping[int, Array] | None = None
    growth: float = 2.0


class Position(NamedTuple):
    """The place of the run at which a controller is asked for a step."""

    accepted: int  # the number of steps so far
    time: float
    stop: float  # the next time on which a step must end
    t_end: float


class Measured(NamedTuple):
    """The measurements of a trial, for its controller. Each array holds one norm for each field."""

    step: float
    spacing: float  # the time between the two newest levels; less than `step` after a start
    order: int
    errors: Array  # the norms of the estimated local error
    sizes: Array  # the norms of the new solution
    rounding: Array | float = 0.0  # errors below this are rounding errors
    unit_norms: Array | float = 1.0  # the norms of fields that equal one everywhere
    induced: Array | float = 0.0  # the errors that an error in one field causes in the others
    other_orders: Mapping[int, Array] = {}  # `errors` as they would be at other orders
    growth: float = 2.0  # see `Trial`
    price: float = PRICE  # the cost of a new factorisation, counted in steps


class Verdict(NamedTuple):
    """A controller's decision, the estimate to record, and the order for the next step."""

    accepted: bool
    estimate: float = math.nan
    order: int | None = None


def just_before(time: float) -> float:
    """Return the time at which a step that ends at `time` samples its data.

    It is a few rounding errors early, so that switches written `t > 1` and `t >= 1` act alike.
    """
    return time - 16 * math.ulp(time)


def just_after(time: float, step: float) -> float:
    """Return the time at which a step that begins at `time` samples its data."""
    return time + 16 * math.ulp(time + step)
