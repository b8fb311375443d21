"""The examples written out once more, in SymPy, so that the peers share no code with ours."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp

x, y, t = sp.symbols("x y t")


class Case(NamedTuple):
    """Two square boxes of this `size`. Equal steps divide `unit`. Errors are taken at `times`."""

    t_end: float = 1.0
    unit: float = 1.0
    times: tuple = (1.0,)
    size: float = 1.0
    viscosity: float = 1.0
    gravity: float = 1.0
    storativity: float = 1.0


HOUR = 3600.0
CASES = {
    "section_5_2": Case(),
    "travelling_pulse": Case(),
    "storm_in_si_units": Case(
        480 * HOUR, 2 * HOUR, tuple(h * HOUR for h in (22, 24, 26, 30, 36)), 30.0, 1e-6, 9.81, 1e-2
    ),
}
GAUGE = CASES["storm_in_si_units"]._replace(
    t_end=6 * HOUR, unit=900.0, times=tuple(HOUR * np.arange(2.0, 7))
)
"""The first hours of the same lake under the record of `gauge`."""
SAMPLES_A_YEAR = 35_040


@cache
def gauge(years):
    """Times and levels: a tide, weather and noise, to the millimetre, every 15 minutes."""
    times = GAUGE.unit * np.arange(round(years * SAMPLES_A_YEAR) + 1)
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
