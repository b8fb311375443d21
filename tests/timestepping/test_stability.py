"""The report's stability theorems: their algebra exactly, and their claims on the real scheme."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scalar import floats
from sympy import Rational

import stokes_darcy as sd
from stokes_darcy.experiments import energy
from stokes_darcy.experiments.examples import section_5_2
from stokes_darcy.timestepping import Level, MatrixSystem, Request, integrate

seeded = settings(derandomize=True, deadline=None, max_examples=60)


def test_the_certificate_holds_and_is_nearly_sharp():
    outcome = energy.experiment()
    assert len(outcome.checks) == 3 and not outcome.failures
    assert outcome.tables["sharpness"]["alternating_from"][0] == pytest.approx(3.3725, abs=1e-4)
    stiff, first = MatrixSystem([[1.0]], [[1e9]]), np.array([[1.0], [0.5]])
    for ratio in (3.37, 3.375):
        sizes = abs(levels_of(sd.ThetaScheme(0.3), stiff, first, [1.0, ratio] * 200))
        assert (sizes[-1, 0] > sizes[-101, 0]) == (ratio > 3.3725)
    wider = energy.certificate(Rational(3, 10), energy.SHARP, Rational(3, 10), Rational(17, 5))
    assert wider["roots"].any()


def levels_of(scheme, system, first, steps):
    """From two levels that are given. Each time is counted from the last, to keep its digits."""
    values, zero = list(first), system.data(0.0)
    for before, step in zip(steps, steps[1:], strict=False):
        pairs = zip((-before, 0.0), values[-2:], strict=True)
        past = [Level(time, y, 2, zero, np.empty(0), time) for time, y in pairs]
        values.append(scheme.step(system, past, Request(step)).levels[0].values)
    return np.array(values)


def energies(values, steps, L, q, c, g):
    def square(rows):
        return np.einsum("mi,ij,mj->m", rows, L, rows)

    d = np.diff(values, axis=0)
    return square(values[1:]) + q * square(values[:-1]) + c * square(d) + g * (d * d).sum(1) / steps


def diffusion(random):
    root = random.normal(size=(3, 3)) * 10 ** random.uniform(-2, 2, 3)
    return root @ root.T


@seeded
@given(floats(0, 0.49), strategies.integers(0, 2**32), strategies.booleans())
def test_the_energy_never_grows_within_the_bound_or_with_the_fallback(theta, seed, fallback):
    random, scheme = np.random.default_rng(seed), sd.ThetaScheme(theta, euler_fallback=fallback)
    bound = scheme.stable_ratio
    assert (1 - theta) * bound**3 == pytest.approx(2 * (1 + bound))
    ratios = [0.01, 0.5, 1, *[0.9999 * bound] * 5, *[1.001 * bound, 6, 100] * fallback]
    steps, L = np.cumprod(random.choice(ratios, 12)), diffusion(random)
    values = levels_of(scheme, MatrixSystem(np.eye(3), L), random.normal(size=(2, 3)), steps)
    found = energies(values, steps, L, 0, 1 - 2 * theta, 1)
    assert (np.diff(found) <= 1e-9 * found[0]).all()


@seeded
@given(strategies.integers(0, 2**32))
def test_the_sharp_energy_never_grows_on_the_real_scheme(seed):
    random = np.random.default_rng(seed)
    steps, L = np.cumprod(random.choice([0.3, 10 / 3, 1, 2], 12)), diffusion(random)
    system, first = MatrixSystem(np.eye(3), L), random.normal(size=(2, 3))
    values = levels_of(sd.ThetaScheme(0.3), system, first, steps)
    found = energies(values, steps, L, *map(float, energy.SHARP))
    assert (np.diff(found) <= 1e-9 * found[0]).all()


@seeded
@given(floats(0, 0.49), floats(0.01, 3), strategies.integers(0, 2**32))
def test_the_balance_with_a_skew_term_is_the_reports(theta, tau, seed):
    """U = V - 2 e(y, y) falls by P + Q / k + R."""
    random, c = np.random.default_rng(seed), 1 - 2 * theta
    L, E, steps = diffusion(random), random.normal(size=(3, 3)), np.array([1, tau])
    system = MatrixSystem(np.eye(3), L + E.T - E)  # e(y, w) = y·Ew
    y0, y1, y2 = values = levels_of(
        sd.ThetaScheme(theta), system, random.normal(size=(2, 3)), steps
    )
    old, new = energies(values, steps, L, 0, c, 1) - 2 * np.array([y1 @ E @ y1, y2 @ E @ y2])
    d1, d2, a2, a0 = y1 - y0, y2 - y1, 1 + c * tau / (1 + tau), c * tau**2 / (1 + tau)
    A, s = a2 * d2 - a0 * d1, (1 - theta) * tau / (1 + tau)
    P = c * (2 * s * d2 @ L @ d2 - 2 * s * tau * d2 @ L @ d1 + d1 @ L @ d1)
    Q = (2 * a2 - 1) * d2 @ d2 - 2 * a0 * d2 @ d1 + tau * d1 @ d1
    R = 2 * (y1 + (1 - theta) * A + y2) @ E @ d2 - 2 * (1 - theta) * d2 @ E @ A
    assert old - new == pytest.approx(P + Q / tau + R, abs=1e-8 * (abs(old) + np.abs(L).max()))


def test_the_fallback_takes_the_steps_that_would_blow_up_and_no_others():
    stiff, steps = MatrixSystem([[1.0]], [[1e6]]), np.tile([1.0, 5.0], 60)
    plain, safe = (sd.ThetaScheme(euler_fallback=choice) for choice in (False, True))
    assert abs(levels_of(plain, stiff, [[1.0], [0.5]] * np.ones(1), steps)[-1, 0]) > 1e3
    run = integrate(stiff, [1.0], steps.sum(), scheme=safe, steps=steps)
    assert abs(run.values[-1, 0]) < 1e-9 and list(run.history["order"][-4:]) == [2, 1, 2, 1]
    slow, steps = MatrixSystem([[1.0]], [[1.0]]), [0.1, 0.1, 0.2, 0.1, 0.2, 0.2]
    runs = [integrate(slow, [1.0], 0.9, scheme=scheme, steps=steps) for scheme in (plain, safe)]
    assert np.array_equal(runs[0].values, runs[1].values)


@pytest.mark.parametrize("coupling", ["coupled", "partitioned"])
def test_the_fallback_converges_on_a_flow(coupling):
    problem, scheme = section_5_2(4), sd.ThetaScheme(coupling=coupling, euler_fallback=True)
    reference, errors = sd.solve(problem, 1.0, steps=sd.Adaptive(1e-8)), []
    for count in (20, 40):
        result = sd.solve(problem, 1.0, scheme=scheme, steps=np.tile([1, 19], count) / (20 * count))
        differences = (getattr(result, n) - getattr(reference, n) for n in ("head", "pressure"))
        errors.append([fd.norm(difference) for difference in differences])
        assert result.budget["residual"].abs().max() < (1e-9 if coupling == "coupled" else 0.1)
    assert 0.8 < np.log2(errors[0][0] / errors[1][0]) < 1.2 and errors[1][1] < errors[0][1]


@pytest.mark.parametrize(("theta", "most"), [(0.02, 1.79), (0.1, 1.86), (0.3, 2.0)])
def test_adaptive_steps_grow_no_faster_than_is_proved_stable(theta, most):
    decay, control = MatrixSystem([[1.0]], [[1e3]]), sd.Adaptive(1e-3)
    history = integrate(decay, [1.0], 1e3, scheme=sd.ThetaScheme(theta), steps=control).history
    steps = history["step"][history["accepted"]].to_numpy()
    assert 0.9 * most < (steps[1:] / steps[:-1]).max() <= most * (1 + 1e-9)
