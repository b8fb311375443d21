"""Step control, on scalar equations with closed-form solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scalar import Scalars, floats, integrate

import stokes_darcy as sd


def decades(low, high):
    return floats(low, high).map(lambda power: 10**power)


def forced_to(rate, solution, derivative):
    return Scalars(rate, lambda t: derivative(t) + rate * solution(t))


def cosine(rate, size=1.0, frequency=1.0):
    return forced_to(
        rate,
        lambda t: size * np.cos(frequency * t),
        lambda t: -size * frequency * np.sin(frequency * t),
    )


@given(decades(-1, 4), decades(-7, -3), floats(0, 0.5))
def test_smooth_runs_reject_little_and_bound_the_ratio(rate, rtol, theta):
    times, found, history = integrate(
        cosine(rate), 1, 10.0, sd.Adaptive(rtol), sd.ThetaScheme(theta)
    )
    steps = np.diff([0, *times])
    assert times[-1] == 10.0
    assert 1 - len(times) / len(history) < 0.15
    assert (steps[1:] / steps[:-1]).max() < 2 + 1e-5
    assert np.abs(found[:, 0] - np.cos(times)).max() < 5 * rtol ** (2 / 3)


def test_error_falls_like_the_tolerance_to_two_thirds():
    tolerances = 10.0 ** np.arange(-3, -8, -1)
    runs = [integrate(cosine(1.0), 1, 10.0, sd.Adaptive(rtol)) for rtol in tolerances]
    errors = [np.abs(found[:, 0] - np.cos(times)).max() for times, found, _ in runs]
    assert 0.6 < np.polyfit(np.log(tolerances), np.log(errors), 1)[0] < 0.75


def test_steps_are_held():
    times, _, _ = integrate(cosine(1.0), 1, 10.0, sd.Adaptive(1e-8))
    assert (np.abs(np.diff(np.log(np.diff(times)))) > 1e-6).mean() < 0.05


@given(decades(-12, 12), decades(-6, 6))
def test_units_do_not_change_the_steps(size, second):
    times, _, _ = integrate(cosine(1.0), 1, 3.0, sd.Adaptive())
    scaled, _, _ = integrate(cosine(1 / second, size, 1 / second), size, 3 * second, sd.Adaptive())
    assert scaled / second == pytest.approx(times, rel=1e-6)


@given(st.lists(st.integers(1, 99), max_size=6, unique=True))
def test_lands_on_output_times_without_slivers(percents):
    stops = [percent / 100 for percent in percents]
    times, _, _ = integrate(cosine(1.0), 1, 1.0, sd.Adaptive(1e-7), output_times=stops)
    steps = np.diff([0, *times])
    assert set(stops) <= set(times)
    assert (steps[1:] / steps[:-1]).min() > 0.12  # a quarter after the start, and half to land


def test_the_worst_field_decides():
    system = Scalars(0.0, lambda t: [-np.sin(t), -1e-9 * 20 * np.sin(20 * t)])
    times, found, _ = integrate(system, [1, 1e-9], 1.0, sd.Adaptive())
    assert np.abs(found[:, 1] / 1e-9 - np.cos(20 * times)).max() < 2e-3


def test_atol_excuses_a_small_field():
    system = Scalars(0.0, lambda t: [-np.sin(t), -1e-9 * 20 * np.sin(20 * t)])
    strict, relaxed = (
        len(integrate(system, [1, 1e-9], 1.0, sd.Adaptive(1e-5, atol))[0])
        for atol in (0, (0, 1e-8))
    )
    assert relaxed < strict / 5


@pytest.mark.parametrize(
    ("solution", "derivative"),
    [
        (lambda t: t**3, lambda t: 3 * t**2),
        (
            lambda t: np.exp(-100 * (t - 1) ** 2),
            lambda t: -200 * (t - 1) * np.exp(-100 * (t - 1) ** 2),
        ),
    ],
)
def test_a_field_that_rises_from_zero_does_not_stall(solution, derivative):
    times, found, _ = integrate(forced_to(50.0, solution, derivative), 0, 1.0, sd.Adaptive())
    assert len(times) < 300
    assert found[-1, 0] == pytest.approx(1, abs=1e-3)


def test_a_first_step_that_is_too_long_is_rejected():
    times, found, history = integrate(
        Scalars(1e3, lambda t: 0), 1, 1.0, sd.Adaptive(first_step=0.1)
    )
    assert not history["accepted"][0]
    assert np.abs(found[:, 0] - np.exp(-1e3 * times)).max() < 3e-4


@given(floats(0.05, 0.95), st.booleans(), st.sampled_from([0.0, 1.0]))
def test_jumps_named_or_not(jump, named, mass):
    system = Scalars(3.0, lambda t: 3.0 + 3 * (t >= jump), mass)
    times, found, _ = integrate(system, 1, 1.0, sd.Adaptive(), jumps=[jump] * named)
    after = np.maximum(times - jump - 1e-14, 0)
    exact = 2 - np.exp(-3 * after) if mass else 1 + (after > 0)
    assert np.abs(found[:, 0] - exact).max() < 3e-4
    assert len(times) < 120


def test_max_step_catches_a_short_pulse():
    system = Scalars(0.0, lambda t: 100.0 * (0.52 < t < 0.53))
    assert integrate(system, 1, 1.0, sd.Adaptive(max_step=0.005))[1][-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("steps", "remedy"),
    [
        (sd.Adaptive(1e-9, min_step=0.1), "lower min_step"),
        (sd.Adaptive(1e-9, max_steps=10), "Raise max_steps"),
        (sd.PaperController(1e-9, max_steps=10), "Raise max_steps"),
        (lambda m, t: 0.1 * 0.5**m, "stalled"),
    ],
)
def test_limits_raise_with_time_step_and_remedy(steps, remedy):
    with pytest.raises(sd.SolveError, match=f"At t = .*, with a step of .*{remedy}"):
        integrate(cosine(1.0), 1, 10.0, steps)


def test_paper_controller_follows_the_printed_rule():
    exact = lambda t: np.array([np.cos(t)])  # noqa: E731
    history = integrate(cosine(1.0), exact, 5.0, sd.PaperController(1e-5)).history.iloc[2:-2]
    estimate, step = history["estimate"].to_numpy()[:-1], history["step"].to_numpy()
    sigma = np.minimum(np.where(estimate < 1e-5 / 4, 2, 1), (1e-5 / estimate) ** (1 / 3))
    assert step[1:] / step[:-1] == pytest.approx(np.where(estimate <= 1e-5, 0.9 * sigma, 0.6))


def test_paper_controller_accepts_on_the_better_field():
    system = Scalars(0.0, lambda t: [0.0, np.cos(300 * t)])
    assert integrate(system, [1, 1], 0.1, sd.PaperController(1e-7)).history["accepted"].all()


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (0.3, [0.25, 0.5, 0.75, 1]),
        ([0.2, 0.4, 0.3, 5], [0.2, 0.5, 0.6, 0.9, 1]),
        ([0.1] * 10, np.arange(1, 11) / 10),
        (lambda m, t: 0.2 * (m + 1), [0.2, 0.5, 1]),
    ],
)
def test_given_steps_land_on_output_times(steps, expected):
    assert integrate(cosine(1.0), 1, 1.0, steps, output_times=[0.5])[0] == pytest.approx(expected)
