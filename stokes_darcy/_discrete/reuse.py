"""When a factorisation, or a multigrid hierarchy, is worth making again."""

import math

SAME_STEP = 1e-9  # relative; the rounding error in a difference of times
# How far the step may move from the one set up for: freely, and while the solves stay cheap.
_NEAR, _FAR = 2.0, 8.0
_CHEAP = 2  # iterations
_PRICE = 20  # of a set-up, in iterations


class Reuse:
    """`step` is the one set up for, and `last_step` the one last solved for."""

    def __init__(self, iterates: bool, matrix_moves: bool) -> None:
        self._iterates, self._matrix_moves = iterates, matrix_moves
        self.step = self.last_step = math.nan
        self.is_exact = True
        """Whether the preconditioner may still be a factorisation."""
        self._spent: list[int] = []  # the iterations of each solve since the set-up
        self._last_iterations = 0

    @property
    def is_stale(self) -> bool:
        return self.last_step != self.step or (self._matrix_moves and bool(self._spent))

    def is_due(self, step: float, hold: bool) -> bool:
        """Whether to set up for `step`. `hold` says that it is likely to come again."""
        spent = self._spent
        if self._matrix_moves and spent:
            dearer_than_the_mean = spent[-1] * len(spent) > _PRICE + sum(spent)
            if dearer_than_the_mean or not self._iterates:
                return True
        if step == self.step:
            return False
        if not self._iterates or math.isnan(self.step):
            return True
        ratio = max(step / self.step, self.step / step)
        is_cheap = self.last_step != self.step and self._last_iterations <= _CHEAP
        is_near = ratio <= (_FAR if is_cheap else _NEAR)
        return not is_near or hold or math.isclose(step, self.last_step, rel_tol=SAME_STEP)

    def expire(self) -> None:
        self.step = math.nan

    def note_set_up(self, step: float) -> None:
        self.step, self._spent = step, []

    def note_solve(self, iterations: int) -> None:
        self.is_exact &= self.is_stale or iterations <= 3
        self._last_iterations = iterations
        if self._matrix_moves:
            self._spent.append(iterations)
