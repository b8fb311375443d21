"""One accepted step: plan it, attempt it, judge it, and record each attempt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._support import checks
from .._support.errors import InstabilityError, SolveError, warn
from . import energy, ringing, scouting
from .adaptive import Adaptive
from .given import SLIVER, cut_at
from .polynomials import interpolate, local_error, surprise
from .progress import Progress, steps_at_this_pace
from .protocols import Controller, Scheme, System, checked_trial
from .records import Array, Level, Measured, Position, Request, Trial, Verdict, just_before
from .safeguards import Safeguards
from .start import level_of
from .timetable import Timetable

_SUDDEN_SHRINKING = 16
_RESTART_REJECTIONS, _MOST_REJECTIONS = 3, 1000
_SMOOTH_MISS = 0.1  # of a step's change, by which the line through the last two levels may be off
_HARMLESS_TURN = 0.1  # radians in a substep, of which backward Euler takes 0.5% of the amplitude
_VISIBLE_MISS = 1e-3  # of a field, where there is no tolerance


@dataclass
class _Plan:
    """What holds for all the attempts at one step."""

    origin: Level
    restart: bool = False  # from `origin` alone
    latest: float = math.inf  # end
    substep: float = 0.0  # with which `origin` is yet to be settled
    cut: bool = False  # whether the last attempt was refused only for passing an output time
    damped: bool = False
    rejections: int = 0
    solves: int = 0  # not yet in the history
    iterations: int = 0


class Stepping:
    def __init__(
        self,
        system: System,
        scheme: Scheme,
        controller: Controller,
        progress: Progress,
        timetable: Timetable,
        exact: Callable[[float], Array] | None,
    ) -> None:
        self.system, self.scheme, self.controller = system, scheme, controller
        self.progress, self.timetable, self.exact = progress, timetable, exact
        self.t_end = timetable.t_end
        self._guards = None
        if isinstance(controller, Adaptive):
            memories = progress.controller_memory, progress.memory
            self._guards = Safeguards(system, controller, *memories)
        self._step, self._has_warned, self._has_told_of_settling = math.nan, False, False

    @property
    def time(self) -> float:
        return self.progress.levels[-1].time

    def advance(self) -> None:
        """Take one accepted step, or raise `SolveError` and stay at the last good one."""
        try:
            plan = self._plan()
            while not self._attempt(plan):
                plan.rejections += 1
                if plan.rejections == _MOST_REJECTIONS:
                    raise SolveError(
                        f"the controller has rejected this step {_MOST_REJECTIONS} times. "
                        "It must propose a shorter one after a rejection"
                    )
                if self._guards and not plan.cut:
                    self._look_for_jump(plan.origin.time)
                    plan.restart |= plan.rejections >= _RESTART_REJECTIONS
                self._settle(plan)
        except SolveError as error:
            error.time, error.step = self.time, self._step
            error.args = (f"At t = {self.time:.9g}, with a step of {self._step:.3g}: {error}",)
            raise

    def _plan(self) -> _Plan:
        progress, guards, memory = self.progress, self._guards, self.progress.memory
        plan, self._step = _Plan(progress.levels[-1]), self._position().stop - self.time
        if jumped := self.timetable.is_jump(self.time):
            memory["disturbed_at"] = self.time
            if guards:
                guards.note_jump(self._position())
        if jumped or memory.get("ringing"):
            self.controller.restart(progress.controller_memory)
        elif len(progress.levels) > 1:
            return plan
        plan.restart = jumped or not self.exact or progress.accepted > 0
        if guards:
            plan.solves = guards.find_scales(plan.origin, self.t_end)
        if guards and plan.restart:
            output = self.timetable.next_output(self.time)
            plan.substep, span = guards.plan_start(self._position(), output)
            plan.latest = self.time + span
            # A start damps by itself, so settling and its matrix can wait until one is rejected.
            if memory.get("ringing") or not guards.passes_over:
                self._settle(plan)
        return plan

    def _settle(self, plan: _Plan) -> None:
        if not (self._guards and plan.substep):
            return
        stop = min(self._position().stop, self.timetable.next_output(self.time))
        stop = min(stop, self.time + self._guards.max_step / 2)
        plan.origin, stages, plan.damped, share = ringing.settle(
            self.system, plan.origin, plan.substep, stop, self._guards.share
        )
        turn = plan.substep * self.system.fastest_motion(plan.origin.values)
        if share > 1 and turn > _HARMLESS_TURN and not self._has_told_of_settling:
            self._has_told_of_settling = True
            warn(
                f"the flow did not settle after t = {self.time:.9g}: substeps of "
                f"{plan.substep:.2g} ended at {share:.2g} times the tolerance, and may have damped "
                "its own motion. To follow that, give Adaptive a short first_step and damping=False"
            )
        plan.substep, plan.solves = 0.0, plan.solves + len(stages)
        plan.iterations += sum(stage.iterations for stage in stages)

    def _attempt(self, plan: _Plan) -> bool:
        progress, system = self.progress, self.system
        self._check_pace()
        if plan.origin.time > self.time and self.timetable.is_marked(plan.origin.time):
            trial, fresh = Trial([plan.origin], [], {}), True  # settling has reached an output
            self._step = plan.origin.time - self.time
        else:
            trial, fresh = self._try(plan, self._propose(plan))
        levels = list(trial.levels) if fresh and trial.stages else [*progress.levels, *trial.levels]
        levels = levels[-1:] if levels[-1] is plan.origin else levels
        sizes = system.norms(levels[-1].values)
        if not np.isfinite(sizes).all():
            raise SolveError("the solution is not finite. Check the data near this time")

        verdict, damped = self._judge(plan, trial, levels, sizes, fresh)
        row = dict(
            t=levels[-1].time,
            step=self._step,
            accepted=False,
            estimate=float(verdict.estimate),
            iterations=plan.iterations + sum(stage.iterations for stage in trial.stages),
            solves=plan.solves + len(trial.stages),
            order=levels[-1].order,
            damped=damped,
        )
        progress.history.append(row)
        progress.order, plan.solves, plan.iterations = verdict.order, 0, 0
        if not verdict.accepted or not self._balance_energy(trial, levels, fresh):
            return False

        row["accepted"], progress.began = True, self.time
        kept = max(4, self.scheme.order + 1, self.scheme.levels_used, len(trial.levels))
        progress.levels, progress.accepted = levels[-kept:], progress.accepted + 1
        if self._guards and len(levels) > 1:
            for note in ("ringing", "at_kink"):
                progress.memory.pop(note, None)
            if not fresh and len(levels) > 3:
                outputs = self.timetable.outputs_between(self.time, math.inf)[:2]
                self._guards.watch(levels, self._position(), outputs)
        return True

    def _position(self) -> Position:
        stop = self.timetable.next_stop(self.time, with_outputs=not self.scheme.interpolates)
        return Position(self.progress.accepted, self.time, stop, self.t_end)

    def _propose(self, plan: _Plan) -> float:
        position = self._position()
        end = self.controller.next_time(self.progress.controller_memory, position)
        end = checks.number("the time that the controller chose", end)
        end = cut_at(position.stop, end, end - self.time)
        end = min(end, plan.latest, position.stop)
        if plan.origin.time > self.time:  # the step begins with the substeps that settled it
            least = plan.origin.time + (plan.origin.time - self.time) / 2**plan.rejections
            end = min(position.stop, plan.latest, max(end, least))
        if self._guards and end > (1 + 2 * SLIVER) * self._guards.max_step + self.time:
            end = self.time + self._guards.max_step
        if self._guards and (horizon := self.system.horizon(plan.origin.time)) < end:
            end = horizon
        if self._guards and self.scheme.interpolates:
            outputs = self.timetable.outputs_between(plan.origin.time, end)
            end = self._guards.unseen_output(position, end, outputs) or end
        if self.timetable.is_output(end) and end != position.stop:
            end = self.timetable.next_output(just_before(just_before(end)))  # to the last digit
        self._step = end - self.time
        if end - plan.origin.time < 64 * math.ulp(end) and end != position.stop:
            raise SolveError(
                "the steps have stalled, too small to advance the time. Change `steps`"
            )
        return end

    def _try(self, plan: _Plan, end: float) -> tuple[Trial, bool]:
        """The attempt, and whether it owes nothing to the levels before the last."""
        system, scheme, progress = self.system, self.scheme, self.progress
        levels, highest = progress.levels, progress.memory.get("highest_order", 99)
        request = Request(end, progress.order, self.controller.judges, highest)
        needed = scheme.levels_needed(request)
        if self.exact and progress.accepted + 1 == len(levels) < needed and not plan.restart:
            return Trial([level_of(system, end, self.exact(end))._replace(order=0)], [], {}), True
        too_long = self._step > 1.0001 * scheme.restart_ratio * (self.time - progress.began)
        # Levels that lie far behind say nothing of a step's error.
        too_short = self._guards and _SUDDEN_SHRINKING * self._step < self.time - progress.began
        if not (plan.restart or too_long or too_short or len(levels) < min(needed, 4)):
            trial = checked_trial(scheme, "step", scheme.step(system, levels, request), end)
            if request.judged or not self._has_overshot([*levels[-2:], trial.levels[-1]]):
                return trial, False
            plan.solves += len(trial.stages)
            plan.iterations += sum(stage.iterations for stage in trial.stages)
        return checked_trial(scheme, "start", scheme.start(system, plan.origin, request), end), True

    def _has_overshot(self, levels: Sequence[Level]) -> bool:
        """Whether a much longer step has carried on a trend that did not last."""
        before, last, new = levels
        if new.time - last.time <= self.scheme.safe_ratio * (last.time - before.time):
            return False
        miss, change = (self.system.energy(v) for v in (surprise(levels), new.values - last.values))
        return miss > _SMOOTH_MISS**2 * change

    def _judge(
        self, plan: _Plan, trial: Trial, levels: Sequence[Level], sizes: Array, fresh: bool
    ) -> tuple[Verdict, bool]:
        """The verdict, and whether the step passed over something faster than itself."""
        system, guards, new = self.system, self._guards, levels[-1]
        estimates = trial.errors
        if estimates is None and len(levels) >= new.order + 2:
            estimates = {new.order: local_error(levels, new.order)}
        errors = {order: system.norms(error) for order, error in (estimates or {}).items()}

        damped, plan.cut = plan.damped, False
        if fresh and len(trial.levels) >= 4:
            # A start leaves its origin out. Did it pass over something on the way from there?
            miss = interpolate(trial.levels, plan.origin.time) - plan.origin.values
            if guards and not guards.passes_over:
                errors = {k: np.maximum(e, system.norms(miss) / 5) for k, e in errors.items()}
                passed_over = False
            elif guards:
                passed_over = guards.share(miss / 5, new.values) > 1
                damped |= passed_over
            else:
                passed_over = bool((system.norms(miss) > _VISIBLE_MISS * sizes).any())
            early = self.timetable.outputs_between(plan.origin.time, trial.levels[0].time)
            if passed_over and len(early):
                plan.latest, plan.cut = float(early[0]), True
                return Verdict(False), damped
        if not errors:
            return Verdict(True), damped

        order = next(iter(errors))
        measured = Measured(
            step=self._step,
            spacing=new.time - levels[-2].time,
            order=order,
            errors=errors.pop(order),
            sizes=sizes,
            rounding=system.rounding(new.values) if self.controller.judges else 0 * sizes,
            unit_norms=system.unit_norms(new.values),
            induced=system.induced(),
            other_orders=errors,
            growth=trial.growth,
        )
        verdict = self.controller.judge(self.progress.controller_memory, measured)
        if not isinstance(verdict, Verdict):
            raise TypeError(f"the controller's judge must return a Verdict, not {verdict!r}")
        return verdict, damped

    def _balance_energy(self, trial: Trial, levels: Sequence[Level], fresh: bool) -> bool:
        """Whether the step may stand. If not, it is tried again at a lower order."""
        system, memory = self.system, self.progress.memory
        if fresh:
            memory["allowance"] = energy.starting_allowance(system, levels)
            return True
        may_fall_back = levels[-1].order > 2 and "highest_order" not in memory
        stable = energy.is_stable(system, self.scheme, levels, trial, memory)
        if stable and may_fall_back and not self._guards:
            stable = not energy.feeds_oscillation(system, self.scheme, levels, memory)
        if not stable:
            if not may_fall_back:
                raise InstabilityError(
                    "the run is unstable: the solution holds more energy than its data supplied. "
                    + (
                        'Use coupling="coupled" or a smaller step'
                        if self._is_partitioned()
                        else "Use smaller steps, each at most twice the one before"
                    )
                )
            allowance = energy.starting_allowance(system, levels)
            memory.update(highest_order=2, allowance=allowance, strikes=0)
        return stable

    def _look_for_jump(self, begin: float) -> None:
        """Plan to land on any jump within the step just rejected."""
        jump = scouting.find_jump(self.system, begin, self.time + self._step)
        if jump is not None:
            self.progress.jumps.append(jump)

    def _check_pace(self) -> None:
        attempts, most = len(self.progress.history), getattr(self.controller, "max_steps", math.inf)
        other = ', or use coupling="coupled", which allows longer steps' * self._is_partitioned()
        if attempts >= most:
            raise SolveError(
                f"max_steps = {most} steps were not enough. "
                f"Raise max_steps or loosen the tolerance{other}"
            )
        needed = steps_at_this_pace(self.progress, self.timetable)
        if attempts + needed > most and not self._has_warned:
            self._has_warned = True
            follows = self._guards and not self._guards.controller.damping
            warn(
                f"the run is crawling: at t = {self.time:.6g}, it needs about {needed:.1e} more "
                f"steps at this pace, and max_steps is {most}. Loosen the tolerance, set atol for "
                "a field that hardly matters, name any kinks in Problem(jumps=...)"
                + (", leave damping on" if follows else "")
                + f", or raise max_steps{other}"
            )

    def _is_partitioned(self) -> bool:
        return getattr(self.scheme, "coupling", None) == "partitioned"
