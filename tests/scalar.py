"""The real stepper and time loop, on m y' + a y = f(t) for a few uncoupled scalars."""

from functools import partial

import numpy as np
from hypothesis import strategies

import stokes_darcy as sd
from stokes_darcy.timestepping.loop import Loop, Progress, make_controller
from stokes_darcy.timestepping.start import Stage, level_of

# Firedrake's kernels are built with -ffast-math, and loading one turns subnormal numbers off.
floats = partial(strategies.floats, allow_subnormal=False)


class Scalars:
    pressure = slice(0)

    def __init__(self, rate, force, mass=1.0):
        self.rate, self.force, self.mass = rate, force, mass
        self.unit_norms = np.ones_like(self.data(0.0))

    def data(self, time):
        return np.atleast_1d(self.force(time)).astype(float)

    def solve(self, base, step, data, guess, lagged=None):
        w = (data + self.mass * base / step) / (self.mass / step + self.rate)
        return Stage(w, 1, power=w @ data, dissipation=w @ (self.rate * w))

    def with_boundary_values(self, data, values):
        return data

    def norms(self, values):
        return np.abs(values)

    data_norms = norms

    def rounding(self, values):
        return 1e-15 * np.abs(values)

    def energy(self, values):
        return values @ (self.mass * values) / 2


def integrate(system, start, t_end, steps, scheme=None, **options):
    """The accepted times and values, and the history."""
    progress = Progress((level_of(system, 0.0, np.atleast_1d(start).astype(float)),))
    loop = Loop(
        system,
        scheme or sd.ThetaScheme(),
        make_controller(steps, t_end),
        progress,
        t_end,
        **options,
    )
    levels = []
    while loop.time < t_end:
        loop.advance()
        levels.append(progress.levels[-1])
    return (
        np.array([level.time for level in levels]),
        np.array([level.values for level in levels]),
        progress.history,
    )
