"""The reduced model's part in a run, which ends where time steps have to take over."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import records
from .._support.errors import NotReducible, SolveError
from .._support.memory import check_fits
from ..timestepping.adaptive import Adaptive
from ..timestepping.loop import Loop
from ..timestepping.timetable import merged
from .loop import Block, ReducedLoop

_BYTES_A_RESULT = 1000  # its rows in the tables, and their copies while those grow


class Handover:
    """The reduced model of a run, for as long as it serves in place of the steps of `loop`.

    With the `method` "auto" it gives way to steps where it must, and with "reduced" that is an
    error. With "steps" it is never active.
    """

    def __init__(self, loop: Loop, method: str, output_times: tuple[float, ...]) -> None:
        self._loop, self._method, self.level = loop, method, loop.current
        self._reduced: ReducedLoop | None = None
        if method == "steps" or self.level.time >= loop.t_end:
            return
        try:
            check_results_fit(loop)
        except ValueError:
            if method == "reduced":
                raise
            return  # steps make one result at a time, so a loop that stops early still works
        system: Any = loop.system
        control: Any = loop.control.controller
        samples = records.samples(system.model.variables.readings, loop.t_end)
        asked = merged(*map(np.array, ([loop.t_end], output_times, system.model.jumps, samples)))
        asked = asked[asked <= loop.t_end]
        system.takes_few_solves = True
        try:
            self._reduced = ReducedLoop(system, self.level, asked, control, method == "auto")
        except NotReducible as reason:
            self._give_way(reason)

    @property
    def is_active(self) -> bool:
        return self._reduced is not None

    def advance(self, stop: Callable[[Block, int], int]) -> tuple[Block, slice] | None:
        """Advance as `ReducedLoop.advance` does, or return None if the run must take a step."""
        if not self._reduced:
            return None
        try:
            block, rows = self._reduced.advance(stop)
        except NotReducible as reason:
            self._give_way(reason)
            return None
        except SolveError as error:
            error.time, error.args = self.level.time, (f"At t = {self.level.time:.9g}: {error}",)
            raise
        self.level = self._reduced.level
        self._loop.progress.accepted += rows.stop - rows.start
        return block, rows

    def restart(self) -> None:
        """Tell whichever method is in use that the data have changed, from the last result on."""
        (self._reduced or self._loop).restart()

    def update_loop(self) -> None:
        """Give the loop the last result, so that it can be saved or go on from there."""
        if self._reduced:
            self._loop.continue_from(self.level.time, self.level.values)

    def _give_way(self, reason: NotReducible) -> None:
        if self._method == "reduced":
            raise NotReducible(f'{reason}. Use method="steps"') from None
        self.update_loop()
        if self._reduced and (work := self._reduced.unreported_work)["solves"]:
            row = dict(t=self.level.time, step=0.0, accepted=False, estimate=math.nan)
            self._loop.progress.history.append(row | work | dict(order=math.nan, damped=False))
        system: Any = self._loop.system
        self._reduced, system.takes_few_solves = None, False
        system.release()  # so that the steps get the ordering that suits many back-solves


def check_results_fit(loop: Loop) -> None:
    """Raise `ValueError` if `max_step` asks for more results than the memory can hold."""
    system: Any = loop.system
    control = loop.control.controller
    if isinstance(control, Adaptive) and control.max_step:
        count = (loop.t_end - loop.progress.reported) / control.max_step
        what = f"max_step = {control.max_step:.6g} asks for {count:.2g} results, which"
        remedy = "Raise max_step, or ask for close output_times only where you need them"
        check_fits(system.model.domain.comm, what, _BYTES_A_RESULT * count, remedy)
