"""Steps as a skilled user would choose them: equal within a phase, and longer in a quiet one."""

from bisect import bisect_left

import numpy as np
from scipy.interpolate import BarycentricInterpolator


class Past:
    """The levels so far, from which a multistep method gets its history for a new step length."""

    def __init__(self, times, levels):
        self.times, self.levels = list(times), list(levels)

    def add(self, time, level):
        self.times.append(time)
        self.levels.append(level)

    def at(self, time):
        """Interpolate the six nearest levels. The solution is at rest before the first."""
        if time <= self.times[0]:
            return self.levels[0]
        nearest = np.argsort(np.abs(np.subtract(self.times, time)))[:6]
        weights = BarycentricInterpolator(np.take(self.times, nearest), np.eye(len(nearest)))(time)
        return sum(weight * self.levels[i] for weight, i in zip(weights, nearest, strict=True))


def fewest_by_phase(counts, busiest, is_enough):
    """Lower the count of steps in each phase but the `busiest`, for as long as that `is_enough`."""
    counts = list(counts)
    for phase in reversed(range(len(counts))):
        if phase != busiest:
            ladder = np.unique(np.geomspace(1, counts[phase], 16).round()).astype(int).tolist()

            def suffices(count, phase=phase):
                return is_enough([*counts[:phase], count, *counts[phase + 1 :]])

            counts[phase] = ladder[bisect_left(ladder[:-1], True, key=suffices)]
    return counts
