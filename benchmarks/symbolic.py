"""The examples written out once more, in SymPy, so that the peers share no code with ours."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp

x, y, t = sp.symbols("x y t")


class Case(NamedTuple):
    """Two square boxes of this `size`, with errors taken at `times`.

    Each of the `phases` is an end and a unit of time. A peer takes a count of steps to each unit,
    and so lands on all the `times`. The solution changes fastest in the phase `busiest`.
    """

    phases: tuple = ((1.0, 1.0),)
    busiest: int = 0
    times: tuple = (1.0,)
    size: float = 1.0
    viscosity: float = 1.0
    gravity: float = 1.0
    storativity: float = 1.0

    @property
    def t_end(self):
        return self.phases[-1][0]

    def plan(self, counts):
        """Return the end and the step of each phase. One count serves for all of them."""
        counts = np.broadcast_to(counts, len(self.phases)).tolist()
        return [(end, unit / count) for (end, unit), count in zip(self.phases, counts, strict=True)]

    def steps(self, counts):
        ends, steps = zip(*self.plan(counts), strict=True)
        return round(sum(np.diff([0, *ends]) / steps))


HOUR = 3600.0
CASES = {
    "section_5_2": Case(),
    "travelling_pulse": Case(),
    # The lake is still for 12 hours, rises, and has begun to recede smoothly at 36.
    "storm_in_si_units": Case(
        tuple((end * HOUR, unit * HOUR) for end, unit in ((12, 2), (36, 2), (96, 12), (480, 48))),
        1,
        tuple(hours * HOUR for hours in (22, 24, 26, 30, 36, 48, 96, 144, 240, 480)),
        size=30.0,
        viscosity=1e-6,
        gravity=9.81,
        storativity=1e-2,
    ),
}
SAMPLING = 900.0
GAUGE = CASES["storm_in_si_units"]._replace(
    phases=((6 * HOUR, SAMPLING),), busiest=0, times=tuple(HOUR * np.arange(2.0, 7))
)
"""The first hours of the same lake under the record of `gauge`."""
SAMPLES_A_YEAR = 35_040


@cache
def gauge(years):
    """Times and levels: a tide, weather and noise, to the millimetre, every 15 minutes."""
    times = SAMPLING * np.arange(round(years * SAMPLES_A_YEAR) + 1)
    noise = np.random.default_rng(0).normal(0, 0.004, len(times))
    levels = 0.5 * np.sin(times / 7116) + 0.3 * np.sin(times / 1e6) + noise
    return times, (levels - levels[0]).round(3)


class Outcome(NamedTuple):
    """The nodal velocity and head at each time, each step's seconds, and a call for errors."""

    fields: list
    seconds: list
    errors: Callable


def solution(example):
    """u₁, u₂, p and φ."""
    if example == "section_5_2":
        wave = 2 - sp.pi * sp.sin(sp.pi * x)
        fields = (
            x**2 * (y - 1) ** 2 + y,
            wave - 2 * x * (y - 1) ** 3 / 3,
            wave * sp.sin(sp.pi * y / 2),
            wave * (1 - y - sp.cos(sp.pi * y)),
        )
        return [field * sp.cos(t) for field in fields]
    bump, sin, cos = sp.exp(-2 * (x - t) ** 2), sp.sin(y - 1), sp.cos(y - 1)
    slope = bump.diff(x)
    return [
        bump * (cos + sin),
        -slope * (2 + sin - cos),
        (bump - slope) * cos,
        bump * cos + slope * sin,
    ]


def formulas(example):
    """The solution and its loads, as text that Python and FreeFEM both read."""
    if example == "gauge":  # whose `t` is given the record's value
        return formulas("storm_in_si_units") | {"stage": "t"}
    if example == "storm_in_si_units":
        return {
            "stage": "exp((1 - t / 86400) / 3) / (1 + exp((86400 - t) / 3600))",
            "K": f"1e-4 * exp(cos({sp.pi.evalf(17)} * x / 30))",
        }
    u1, u2, p, phi = solution(example)

    def heat(field):
        return field.diff(t) - field.diff(x, 2) - field.diff(y, 2)

    named = dict(
        u1=u1,
        u2=u2,
        p=p,
        phi=phi,
        f1=heat(u1) + p.diff(x),
        f2=heat(u2) + p.diff(y),
        source=heat(phi),
        K=sp.Integer(1),
    )
    return {name: str(sp.factor_terms(formula).evalf(17)) for name, formula in named.items()}
