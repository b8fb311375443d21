"""VariableOrder and the safeguards of Adaptive, on matrices with closed-form solutions."""

import numpy as np
import pytest
from helpers import halving_rates
from hypothesis import given
from hypothesis import strategies as st
from scalar import Scalars, floats
from scipy import sparse
from scipy.linalg import expm

import stokes_darcy as sd
from stokes_darcy.timestepping import MatrixSystem, integrate

X = np.linspace(0, 1, 32)[1:-1]
HEAT = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(30, 30)) * 31**2
SCHEMES = [sd.VariableOrder(), sd.ThetaScheme()]


def chirp(t):
    return np.cos(10 * t**2 + 3 * X)


def pulse(t):
    return np.exp(-2 * (X - t) ** 2)


def heated_to(solution):
    slope = lambda t: solution(t + 1e-20j).imag / 1e-20  # noqa: E731
    return MatrixSystem(sparse.eye(30), HEAT, lambda t: slope(t) + HEAT @ solution(t))


def worst(run, solution):
    return np.abs(run.values - [solution(t) for t in run.times]).max()


def spring(frequency, decay=0.0):
    return np.array([[decay, -frequency], [frequency, decay]])


class Ringing(MatrixSystem):
    only_rings = True


def following(frequency, level, decay=0.0):
    """A mass on a spring whose other end is at `level(t)`."""
    A = spring(frequency, decay)
    return Ringing(np.eye(2), A, lambda t: A @ [level(t), 0])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("pattern", [[1.0], [1.0, 1.3, 0.9, 1.2]])
def test_each_order_on_given_steps_from_its_own_start(order, pattern):
    steps = [np.tile(pattern, n // len(pattern)) / np.mean(pattern) / n for n in (40, 80, 160)]
    scheme = sd.VariableOrder(order)
    runs = [integrate(heated_to(pulse), pulse(0), 1, scheme=scheme, steps=s) for s in steps]
    errors = [np.abs(run.values[-1] - pulse(1)).max() for run in runs]
    assert halving_rates(errors) == pytest.approx([order] * 2, abs=0.3)


@given(st.integers(1, 5), st.lists(floats(0.1, 0.2), min_size=8, max_size=12), floats(0, 100))
def test_a_polynomial_of_the_order_used_is_exact_on_any_steps(order, steps, rate):
    system = Scalars(rate, lambda t: order * (t + 9) ** (order - 1) + rate * (t + 9) ** order)
    exact = lambda t: (t + 9) ** order  # noqa: E731
    run = integrate(system, exact, sum(steps), scheme=sd.VariableOrder(order), steps=steps)
    assert run.values[:, 0] == pytest.approx(exact(run.times), rel=1e-11)


def test_error_falls_in_step_with_the_tolerance():
    tolerances = 10.0 ** np.arange(-3, -10, -1)
    runs = [integrate(heated_to(chirp), chirp(0), 1, steps=sd.Adaptive(r)) for r in tolerances]
    falls = -np.diff(np.log10([worst(run, chirp) for run in runs]))
    assert falls.min() > 0.5 and 0.75 < falls.mean() < 1.05
    assert all(run.history["order"].max() == 5 for run in runs)


@given(floats(-12, 12), floats(-6, 6))
def test_units_do_not_change_the_steps(size, second):
    size, second = 10**size, 10**second
    plain = integrate(Scalars(1.0, np.sin), 1, 9)
    system = Scalars(1 / second, lambda t: size * np.sin(t / second) / second)
    assert integrate(system, size, 9 * second).times / second == pytest.approx(plain.times, 1e-4)


@pytest.mark.parametrize("times", [np.linspace(0.001, 1, 1000), np.logspace(-3, 0, 40)])
@pytest.mark.parametrize("steps", [sd.Adaptive(1e-6), 0.01])
def test_outputs_are_interpolated_and_leave_the_steps_alone(times, steps):
    options = dict(scheme=sd.VariableOrder(), steps=steps)
    plain = integrate(heated_to(chirp), chirp(0), 1, **options)
    dense = integrate(heated_to(chirp), chirp(0), 1, output_times=times, **options)
    assert dense.history["t"].tolist() == pytest.approx(plain.history["t"].tolist(), rel=1e-12)
    assert set(times) <= set(dense.times)
    assert worst(dense, chirp) < 1.2 * worst(plain, chirp)


@pytest.mark.parametrize("steps", [sd.Adaptive(), 0.1])
def test_outputs_within_a_transient_that_the_start_would_pass_over(steps):
    times = np.logspace(-9, -1, 17)
    run = integrate(
        Scalars(1e7, lambda t: 0), 1, 1, scheme=sd.VariableOrder(), steps=steps, output_times=times
    )
    assert worst(run, lambda t: [np.exp(-1e7 * t)]) < (1e-4 if steps != 0.1 else 0.1)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@given(st.lists(floats(1, 30), min_size=6, max_size=12), floats(-3, 3))
def test_a_much_longer_given_step_is_never_nonsense(scheme, ratios, rate):
    steps, rate = 1e-4 * np.cumprod(ratios), 10**rate
    run = integrate(Scalars(rate, lambda t: 0), 1, steps.sum(), scheme=scheme, steps=steps)
    assert worst(run, lambda t: [np.exp(-rate * t)]) < 0.15


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("frequency", [3e3, 1e4, 1e5, 1e6, 1e8, 1e10])
def test_fast_ringing_is_damped_and_marked(scheme, frequency):
    run = integrate(following(frequency, np.cos), [0, 0], 3, scheme=scheme)
    assert len(run.history) < 400
    assert run.values[-1] == pytest.approx([np.cos(3), -np.sin(3) / frequency], abs=3e-5)
    damped = run.history[run.history["damped"] & run.history["accepted"]]
    assert 0 < damped["t"].min() <= damped["t"].max() < 1


@pytest.mark.parametrize("named", [True, False])
def test_ringing_from_a_later_kink_is_damped_too(named):
    system = following(1e4, lambda t: abs(t - 1.234))
    run = integrate(system, [1.234, 0], 3, jumps=[1.234] * named, steps=sd.Adaptive(1e-6))
    assert len(run.history) < 400
    assert run.values[-1] == pytest.approx([3 - 1.234, 1e-4], abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_ringing_is_followed_on_request(scheme):
    steps, A = sd.Adaptive(1e-7, damping=False), spring(2000, 30)
    run = integrate(Ringing(np.eye(2), A), [1, 0], 0.05, scheme=scheme, steps=steps)
    assert worst(run, lambda t: expm(-A * t)[:, 0]) < 1e-3
    assert not run.history["damped"].any()


@pytest.mark.filterwarnings("error")
def test_ringing_that_the_outputs_show_is_followed():
    A, times = spring(2e4), np.linspace(0, 0.002, 101)
    run = integrate(Ringing(np.eye(2), A), [1, 0], 1e3, output_times=times)
    shown = run.values[np.isin(run.times, times)]
    assert shown == pytest.approx(np.array([expm(-A * t)[:, 0] for t in times[1:]]), abs=2e-3)
    assert len(run.history) < 600


def test_ringing_that_max_step_resolves_is_followed():
    A = spring(1000, 3)
    run = integrate(Ringing(np.eye(2), A), [1, 0], 0.5, steps=sd.Adaptive(1e-6, max_step=1e-3))
    assert worst(run, lambda t: expm(-A * t)[:, 0]) < 1e-3


@pytest.mark.parametrize("periods", [45, 200])
def test_an_oscillation_of_a_matrix_system_is_never_damped(periods):
    run = integrate(MatrixSystem(np.eye(2), spring(1.0)), [0, 1], 2 * np.pi * periods)
    assert run.values[-1] == pytest.approx([0, 1], abs=0.05)
    assert not run.history["damped"].any()


def test_a_high_order_does_not_keep_alive_an_oscillation_that_has_died():
    """BDF3 to BDF5 amplify it at long steps. Following its period of 0.02 would take thousands."""
    A = np.array([[9, -300], [300, 9]])
    exact = lambda t: np.linalg.solve(A + 1j * np.eye(2), [300 * np.exp(1j * t), 0]).imag  # noqa: E731
    run = integrate(MatrixSystem(np.eye(2), A, lambda t: [300 * np.sin(t), 0]), [0, 0], 10.0)
    assert run.values[-1] == pytest.approx(exact(10.0), abs=1e-4)
    assert len(run.history) < 1000


def test_max_step_holds_while_ringing_is_removed():
    run = integrate(following(1e4, np.cos), [0, 0], 1.0, steps=sd.Adaptive(max_step=0.005))
    assert run.history["damped"].any() and run.history["step"].max() < 0.005001


def test_min_step_holds_for_a_subclass_of_adaptive_with_its_own_judge():
    class Halving(sd.Adaptive):
        def judge(self, memory, measured):
            memory["step"] = measured.step / 2
            return sd.timestepping.Verdict(False)

    with pytest.raises(sd.SolveError, match="lower min_step") as caught:
        integrate(Scalars(0.1, lambda t: 1.0), 1, 1.0, steps=Halving(min_step=1e-3))
    assert len(caught.value.history) < 10


def test_a_matrix_system_cannot_be_partitioned():
    with pytest.raises(ValueError, match="partitioned.*no regions"):
        scheme = sd.ThetaScheme(coupling="partitioned")
        integrate(MatrixSystem(np.eye(2), spring(1.0)), [0, 1], 1.0, scheme=scheme, steps=0.1)


def changes_of_step(run):
    steps = run.history["step"].to_numpy()
    return np.flatnonzero(~np.isclose(steps[1:], steps[:-1], rtol=1e-6)) + 1


def test_the_step_of_a_smooth_run_changes_rarely():
    run = integrate(heated_to(pulse), pulse(0), 1)
    assert len(changes_of_step(run)) <= 3
    assert worst(run, pulse) < 3e-5


@pytest.mark.parametrize("rtol", [1e-4, 1e-5, 1e-6, 1e-7])
def test_a_step_grows_only_where_that_saves_steps(rtol):
    run = integrate(MatrixSystem(sparse.eye(30), HEAT), X, 10, steps=sd.Adaptive(rtol))
    steps, times, changes = run.history["step"], run.history["t"], changes_of_step(run)
    grown = [m for m in changes if steps[m] > 1.25 * steps[m - 1] and times[m] > 0.1]
    assert len(grown) > 1
    assert all((10 - times[m - 1]) * (1 / steps[m - 1] - 1 / steps[m]) > 2 for m in grown)
    assert len(changes) < len(steps) / 4


def test_a_start_is_judged_at_its_own_order():
    # A cubic has no fourth difference, but TR-BDF2 is not exact for it.
    run = integrate(Scalars(0, lambda t: 3 * t**2), [1.0], 5, steps=sd.Adaptive(1e-6, first_step=1))
    assert not run.history["accepted"][0]
    assert worst(run, lambda t: [1 + t**3]) < 1e-5


def test_a_forced_oscillation_is_never_damped():
    system = MatrixSystem(
        np.eye(2), np.eye(2), lambda t: 700 * np.array([np.cos(700 * t), np.sin(700 * t)])
    )
    exact = lambda t: 700 * (np.exp(700j * t) - np.exp(-t)) / (1 + 700j)  # noqa: E731
    run = integrate(system, [0, 0], 1)
    assert worst(run, lambda t: [exact(t).real, exact(t).imag]) < 5e-4
    assert not run.history["damped"].any()


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("told", ["both jumps", "first jump", "outputs"])
def test_a_one_second_event_in_ten_days_is_resolved(scheme, told):
    begin, times = 4e5, 4e5 + np.linspace(0, 1, 11)
    system = Scalars(1e-6, lambda t: np.sin(np.pi * (t - begin)) ** 2 * (begin < t < begin + 1))
    options = {
        "both jumps": dict(jumps=times[[0, -1]]),
        "first jump": dict(jumps=times[:1]),
        "outputs": dict(output_times=times),
    }
    run = integrate(system, 1, 864000, scheme=scheme, **options[told])
    exact = np.exp(-0.864) + 0.5 * np.exp(-0.464)
    assert run.values[-1] == pytest.approx(exact, rel=2e-3)
    assert len(run.history) < 400


@pytest.mark.parametrize("max_order", [3, 4, 5])
@pytest.mark.parametrize("turn", [0.4, 1.0, 2.0, 4.0, 8.0])
def test_given_steps_fall_back_where_a_high_order_amplifies(max_order, turn):
    system = following(turn / 0.01, np.cos)
    run = integrate(system, [1.001, 0], 20, scheme=sd.VariableOrder(max_order), steps=0.01)
    assert worst(run, lambda t: [np.cos(t), -np.sin(t) / (turn / 0.01)]) < 0.01


def test_adaptive_steps_do_not_stick_at_the_edge_of_stability():
    """The ringing dies by t = 1. Order 5 would keep it alive, at steps of about 0.9 / 400."""
    run = integrate(following(400, np.cos, decay=12), [2, 0], 30, steps=sd.Adaptive(damping=False))
    assert (run.history["t"] > 2).sum() < 1000
    assert run.values[-1, 0] == pytest.approx(np.cos(30), abs=1e-3)


def test_a_crawl_is_announced_early_with_the_remedy():
    steps = sd.Adaptive(damping=False, max_steps=500)
    with pytest.warns(match="crawling.*leave damping on") as said, pytest.raises(sd.SolveError):
        integrate(following(1e6, np.cos), [0, 0], 1, steps=steps)
    assert len(said) == 1


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_true_growth_is_not_called_unstable(scheme):
    run = integrate(MatrixSystem(1, -1), 1, 40, scheme=scheme, steps=0.02)
    assert run.values[-1, 0] == pytest.approx(np.exp(40), rel=0.01)
