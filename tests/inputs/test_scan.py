"""Switches and pulses that repeat: a well must deliver the integral of its formula."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scalar import floats
from scipy.special import comb, i0e

import stokes_darcy as sd
from stokes_darcy._inputs.events import Events
from stokes_darcy._inputs.series import Clock

DAY = 86400.0
OMEGA = 2 * np.pi / DAY


def daily(seconds, noon=0.5):
    limit = np.cos(np.pi * seconds / DAY)
    return lambda t: fd.conditional(fd.cos(OMEGA * t - 2 * np.pi * noon) > limit, 1, 0)


def by_sawtooth(t):
    return fd.conditional(abs(fd.atan(fd.tan(OMEGA * t / 2)) - 1) < np.pi / 1440, 1, 0)


def in_a_narrow_band(t):
    return fd.conditional(fd.And(fd.cos(OMEGA * t) > 0.3, fd.cos(OMEGA * t) < 0.301), 1, 0)


def by_two_waves(t):
    """The sum is √2 cos(ωt - π/4), whose peak is at a zero or a peak of neither wave."""
    return fd.conditional(fd.cos(OMEGA * t) + fd.sin(OMEGA * t) > 2**0.5 * np.cos(1e-3), 1, 0)


def on_a_season(t):
    return 50 * fd.cos(OMEGA * t / 365) + fd.sin(OMEGA * t / 2) ** 10_000 / 10


# The formula, the days of the run, and the formula's mean.
SCHEDULES = {
    "an hour a day": (daily(3600), 365, 1 / 24),
    "six hours for ten years": (daily(21600), 3650, 1 / 4),
    "a minute a day": (daily(60, 0.37), 14, 1 / 1440),
    "a sawtooth": (by_sawtooth, 100, 2 / 1440),
    "a narrow band": (in_a_narrow_band, 100, (np.arccos(0.3) - np.arccos(0.301)) / np.pi),
    "two waves": (by_two_waves, 100, 1e-3 / np.pi),
    "a power": (lambda t: fd.sin(OMEGA * t / 2) ** 100, 365, comb(100, 50) / 2**100),
    "an exponential": (lambda t: fd.exp(1e5 * (fd.cos(OMEGA * t - 1) - 1)), 100, i0e(1e5)),
    "a quotient": (lambda t: 1 / (1 + 1e6 * fd.sin(OMEGA * t) ** 2), 50, (1 + 1e6) ** -0.5),
    "on a season": (on_a_season, 365, comb(10_000, 5000, exact=True) / 2**10_000 / 10),
}


@pytest.fixture(scope="module")
def pumped():
    domain = sd.Domain.boxes(
        ((4.5e5, 4.5e5 + 10), (311, 312)), ((4.5e5, 4.5e5 + 10), (306, 311)), (4, 3)
    )
    water = dict(
        viscosity=1e-6, gravity=9.81, conductivity=1e-4, storativity=1e-4, initial_head=312
    )
    lake = {"fluid_top": sd.Pressure(9.81 * 312)}

    def run(formula, days, **options):
        wells = {"w": sd.Well((4.5e5 + 5, 308), lambda t: -1e-6 * formula(t))}
        result = sd.solve(
            sd.Problem(domain, boundaries=lake, wells=wells, **water), days * DAY, **options
        )
        return result.volumes["w"].iloc[-1] / (1e-6 * days * DAY)

    return run


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_reduced_model_delivers_every_pulse(pumped, name):
    formula, days, mean = SCHEDULES[name]
    assert pumped(formula, days, method="reduced") == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize("name", ["a minute a day", "an exponential", "a quotient"])
def test_so_do_steps(pumped, name):
    formula, _, mean = SCHEDULES[name]
    delivered = pumped(formula, 6, method="steps", steps=sd.Adaptive(1e-3))
    assert delivered == pytest.approx(mean, rel=1 / 24)  # half of one of at most twelve pulses


def test_a_formula_that_cannot_be_resolved_is_refused_or_stepped(pumped):
    ripple = lambda t: fd.sin(2 * np.pi * t) ** 100  # noqa: E731
    with pytest.raises(ValueError, match="changes too often"):
        pumped(ripple, 365, method="reduced")
    with pytest.raises(sd.SolveError, match="max_steps") as caught:
        pumped(ripple, 365, steps=sd.Adaptive(max_steps=40))
    assert caught.value.result.time < 10


@given(floats(1, 4e4), floats(0.26, 0.74), st.integers(1, 4000))
def test_each_switch_of_a_schedule_is_found(seconds, noon, days):
    found = Events([daily(seconds, noon)(Clock(0.0))]).jumps(days * DAY)
    right = DAY * (np.arange(days)[:, None] + noon) + [-seconds / 2, seconds / 2]
    np.testing.assert_allclose(found, right.ravel(), rtol=0, atol=1e-4)


def test_each_crossing_of_a_long_record_is_found():
    record = sd.Series(np.arange(20_001), np.arange(20_001) % 2)
    found = Events([fd.conditional(record(Clock(0.0)) > 0.5, 1, 0)]).jumps(20_000)
    np.testing.assert_allclose(found, np.arange(20_000) + 0.5)
