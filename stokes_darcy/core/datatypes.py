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

    Attributes
    ----------
    time, values
        The time, and the vector y at that time.
    order
        The order of the step that computed it, or 0 for a given level.
    data
        The loads and the boundary values at `time`.
    multiplier, multiplier_time
        The pressure as the linear solve returned it, and the time to which that belongs.
    """

    time: float
    values: Array
    order: int = 0
    data: Any = None
    multiplier: Any = None
    multiplier_time: Any = None


class Stage(NamedTuple):
    """The result of one linear solve.

    Attributes
    ----------
    values
        The solution.
    iterations
        The iterations of the linear solver. The default is 1.
    power
        The rate at which the data supply energy. The default of NaN means that it is unknown.
    dissipation
        The rate at which A removes energy. The default is 0.
    """

    values: Array
    iterations: int = 1
    power: float = math.nan
    dissipation: float = 0.0


class Request(NamedTuple):
    """The step that a scheme is asked to take.

    Attributes
    ----------
    time
        The end of the step.
    order
        The order to use, if the controller has chosen one.
    judged
        Whether the controller needs an error estimate.
    highest_order
        A limit for schemes of variable order.
    """

    time: float
    order: int | None = None
    judged: bool = False
    highest_order: int = 99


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
    """The place of the run at which a controller is asked for a step.

    Attributes
    ----------
    accepted, time
        The number of steps so far, and the time that they have reached.
    stop
        The next time at which a step must end.
    t_end
        The end of the run.
    """

    accepted: int
    time: float
    stop: float
    t_end: float


class Measured(NamedTuple):
    """The measurements of a trial, for its controller. Each array has a norm for each field.

    Attributes
    ----------
    step, order
        The length and the order of the step.
    spacing
        The time between the two newest levels. After a start-up step it is less than `step`.
    errors, sizes
        The norms of the estimated local error, and of the new solution.
    rounding
        The norms below which an error is one of rounding.
    unit_norms
        The norms of fields that equal one everywhere.
    induced
        The errors that an error in one field causes in the others.
    other_orders
        The `errors` as they would be at other orders.
    growth
        The largest factor by which the next step may grow.
    price
        The cost of a new factorisation, counted in steps.
    """

    step: float
    spacing: float
    order: int
    errors: Array
    sizes: Array
    rounding: Array | float = 0.0
    unit_norms: Array | float = 1.0
    induced: Array | float = 0.0
    other_orders: Mapping[int, Array] = {}
    growth: float = 2.0
    price: float = PRICE


class Verdict(NamedTuple):
    """A controller's decision on a trial.

    Attributes
    ----------
    accepted
        Whether the step stands.
    estimate
        The number to record in the history. The default is NaN.
    order
        The order for the next step. By default the scheme chooses it.
    """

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
