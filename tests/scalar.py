"""The real time loop, on m y' + a y = f(t) for a few uncoupled scalars."""

from functools import partial

import numpy as np
from hypothesis import strategies

import stokes_darcy as sd
from stokes_darcy import timestepping
from stokes_darcy.timestepping import Stage

# Firedrake's kernels are built with -ffast-math, and loading one turns subnormal numbers off.
floats = partial(strategies.floats, allow_subnormal=False)


class Scalars:
    """A System of the user's own, which does not inherit from the protocol."""

    def __init__(self, rate, force, mass=1.0):
        self.rate, self.force, self.mass = rate, force, mass

    def data(self, time):
        return np.atleast_1d(self.force(time)).astype(float)

    def solve(self, base, step, data, guess, lagged=None):
        w = (data + self.mass * base / step) / (self.mass / step + self.rate)
        return Stage(w, 1, power=w @ data, dissipation=w @ (self.rate * w))

    def norms(self, values):
        return np.abs(values)

    data_norms = norms

    def energy(self, values):
        return values @ (self.mass * values) / 2


def integrate(system, start, t_end, steps, scheme=sd.ThetaScheme(), **options):
    """The reported times and values, and the history."""
    return timestepping.integrate(system, start, t_end, steps=steps, scheme=scheme, **options)
