"""Step control by rule: steps given beforehand, and the paper's controller."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.errors import SolveError
from .paper import Array

SLIVER = 1e-6  # a remainder below this share of a step is rounding error in the sum of steps


class Measured(NamedTuple):
    """What a controller is told about an attempted step. Arrays hold one norm per field."""

    step: float
    spacing: float  # between the two newest levels: less than `step` after a start
    order: int
    errors: Array
    sizes: Array
    rounding: Array
    unit_norms: Array


class Controller:
    """Chooses the steps of one run. All that changes is in `memory`, which a checkpoint saves."""

    name = "given"
    """In a checkpoint, whose `memory` it is."""
    judges = False
    """Whether it needs an error estimate for every step."""
    holds_steps = False
    """Whether a new step length is likely to be used again, and so worth a factorisation."""
    guards = False
    """Whether the run may look ahead for scales, search for jumps and restart on its behalf."""
    max_steps: float = math.inf

    def __init__(self) -> None:
        self.memory: dict[str, Any] = {}

    def next_time(self, index: int, time: float, stop: float) -> float:
        """The end of step number `index`, which begins at `time` and may not pass `stop`."""
        raise NotImplementedError

    def judge(self, measured: Measured) -> tuple[bool, float]:
        """Whether to accept a step, and the estimate that decided it."""
        return True, float(measured.errors.max())

    def expect(self, sizes: Array) -> None:
        """Take note that the fields may grow to about `sizes`."""

    def restart(self) -> None:
        """Take note that the data have just jumped."""


def divide_evenly(time: float, stop: float, longest: float) -> float:
    """The end of the first of the fewest equal steps to `stop`."""
    steps = math.ceil((stop - time) / longest - SLIVER)
    return stop if steps <= 1 else time + (stop - time) / steps


class ConstantSteps(Controller):
    holds_steps = True

    def __init__(self, step: float) -> None:
        super().__init__()
        self.step = checks.positive("steps", step)

    def next_time(self, index: int, time: float, stop: float) -> float:
        return divide_evenly(time, stop, self.step)


class ListedSteps(Controller):
    def __init__(self, steps: Iterable[float], t_end: float) -> None:
        super().__init__()
        self.steps = [checks.positive(f"steps[{m}]", step) for m, step in enumerate(steps)]
        self.ends = np.cumsum(self.steps)
        if not self.steps or self.ends[-1] + SLIVER * self.steps[-1] < t_end:
            raise ValueError(
                f"steps end at t = {sum(self.steps):.12g}, before t_end = {t_end:.12g}: "
                "give more steps or an earlier t_end"
            )
        self.reached = self.ends - SLIVER * np.array(self.steps)

    def next_time(self, index: int, time: float, stop: float) -> float:
        # By time, not by index: an output time may have cut a step in two.
        m = min(int(np.searchsorted(self.reached, time, side="right")), len(self.steps) - 1)
        return _cut_at(stop, float(self.ends[m]), self.steps[m])


class RuleSteps(Controller):
    def __init__(self, rule: Callable[[int, float], float]) -> None:
        super().__init__()
        self.rule = rule

    def next_time(self, index: int, time: float, stop: float) -> float:
        step = checks.positive(f"steps({index}, {time:.6g})", self.rule(index, time))
        return _cut_at(stop, time + step, step)


def _cut_at(stop: float, end: float, step: float) -> float:
    return stop if end + SLIVER * step >= stop else end


@dataclass(frozen=True)
class PaperController:
    """The step control of the paper's Algorithms 3-6.

    As printed, it accepts a step if the *smaller* of the two fields' estimates is within the
    tolerance. Unlike the printed rule, which would try one step for ever, a rejection shrinks
    the rejected step.

    Parameters
    ----------
    tolerance
        The paper's ε, for absolute L² norms of the estimates.
    first_step
        The paper does not give it.
    safety, rejection_safety
        The paper's factors 0.9 and 0.6.
    max_steps
        Raise `SolveError` after this many attempts.
    """

    tolerance: float
    _: KW_ONLY
    first_step: float = 0.01
    safety: float = 0.9
    rejection_safety: float = 0.6
    max_steps: int = 100_000

    def __post_init__(self) -> None:
        checks.positive("tolerance", self.tolerance)
        checks.positive("first_step", self.first_step)
        checks.count("max_steps", self.max_steps)
        for name in ("safety", "rejection_safety"):
            if checks.positive(name, getattr(self, name)) >= 1:
                raise ValueError(f"{name} must be below 1, not {getattr(self, name)}")


class PaperSteps(Controller):
    name = "paper"
    judges = True

    def __init__(self, settings: PaperController) -> None:
        super().__init__()
        self.settings = settings
        self.max_steps = settings.max_steps
        self.memory = {"step": settings.first_step}

    def next_time(self, index: int, time: float, stop: float) -> float:
        step = self.memory["step"]
        if step < 1e-12 * self.settings.first_step:
            raise SolveError(
                f"PaperController has shrunk the step to {step:.3g}. Use steps=Adaptive(...)"
            )
        return time + step if time + 2 * step < stop else divide_evenly(time, stop, step)

    def judge(self, measured: Measured) -> tuple[bool, float]:
        tolerance, best = self.settings.tolerance, float(measured.errors.min())
        if best > tolerance:
            self.memory["step"] = self.settings.rejection_safety * measured.step
            return False, best
        worst = max(float(measured.errors.max()), 1e-300)
        sigma = min(
            2 if best < tolerance / 4 else 1, (tolerance / worst) ** (1 / (measured.order + 1))
        )
        self.memory["step"] = self.settings.safety * sigma * measured.spacing
        return True, best
