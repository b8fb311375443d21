"""The default integrator on flows that start badly or jump."""

import firedrake as fd
import numpy as np
import pytest
from helpers import accepted, assert_same_flow, channel
from scipy.interpolate import CubicSpline

import stokes_darcy as sd
from stokes_darcy.experiments import examples


def pressures(problem, t_end, **options):
    result = sd.solve(problem, t_end, probes={"inlet": (0.25, 1.5)}, **options)
    return result, result.probes["inlet", "pressure"]


def turns(series):
    """How often a series changes direction by more than 0.01% of its last value."""
    changes = np.diff(series)
    return np.count_nonzero(
        np.diff(np.sign(changes[np.abs(changes) > 1e-4 * abs(series.iloc[-1])]))
    )


@pytest.fixture(scope="module")
def settled(smooth):
    """A start that the discrete equations have settled into, and the head from there on."""
    start = sd.solve(smooth, 2 * np.pi, steps=np.pi / 200)
    results = list(sd.Stepper(smooth, 3.0, start=start, steps=1 / 600))
    return start, CubicSpline([r.time for r in results], [r.head.dat.data_ro for r in results])


@pytest.mark.parametrize("coupling", ["coupled", "partitioned"])
def test_error_follows_the_tolerance(smooth, settled, coupling):
    (start, reference), scheme = settled, sd.ThetaScheme(coupling=coupling)
    tolerances, errors = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7], []
    for tolerance in tolerances:
        results = list(
            sd.Stepper(smooth, 3.0, start=start, scheme=scheme, steps=sd.Adaptive(tolerance))
        )
        squares = [np.mean((r.head.dat.data_ro - reference(r.time)) ** 2) for r in results]
        errors.append(np.sqrt(accepted(results[-1])["step"] @ np.array(squares)))
        assert results[-1].history["accepted"].mean() > 0.85
    assert 0.6 < np.polyfit(np.log(tolerances), np.log(errors), 1)[0] < 0.75


@pytest.mark.parametrize("storativity", [1.0, 0.0])
@pytest.mark.parametrize("options", [{}, dict(method="steps"), dict(steps=0.02)], ids=str)
def test_impulsive_start_settles_without_ringing(boxes, storativity, options):
    problem = channel(boxes, storativity=storativity)
    result, pressure = pressures(problem, 8.0, **options)
    assert_same_flow(result, sd.solve_steady(problem), 1e-4)
    # The true pressure falls, then creeps up as the bed fills: at most one turn of any size.
    assert turns(pressure) <= 1
    assert len(result.history) <= 400


def test_a_gradient_in_the_initial_velocity_is_projected_out(boxes):
    """It is the gradient of a function that vanishes where the fluid is open, or meets the bed."""

    def potential(x):
        return (x[0] * (1 - x[0]) * (x[1] - 1) * (2 - x[1])) ** 2

    clean = sd.solve(channel(boxes), 0.05)
    dirty = sd.solve(channel(boxes, initial_velocity=lambda x, t: 30 * fd.grad(potential(x))), 0.05)
    assert_same_flow(dirty, clean, 2e-3)
    assert abs(dirty.fluxes.iloc[0][["fluid_left", "fluid_right", "exchange"]].sum()) < 1e-12


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("storativity", [1.0, 0.0])
@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_inflow_that_switches_on_equals_a_later_start(boxes, named, storativity, method):
    jump = 0.37
    problem = channel(
        boxes,
        lambda t: fd.conditional(t > jump, 1, 0),
        storativity=storativity,
        jumps=[jump] * named,
    )
    result, pressure = pressures(problem, jump + 0.05, method=method)
    assert_same_flow(result, sd.solve(channel(boxes, storativity=storativity), 0.05), 5e-4)
    assert (pressure[: jump + 1e-12] == 0).all()
    assert turns(pressure[jump + 1e-12 :]) <= 1


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_a_pump_that_switches_on(boxes, method):
    pump = lambda x, t: fd.conditional(t >= 2.5, -1, 0)  # noqa: E731
    problem = channel(boxes, source=pump, storativity=0.1)
    result, pressure = pressures(problem, 5.0, method=method, start=sd.solve_steady(problem))
    assert_same_flow(result, sd.solve_steady(problem, 5.0), 1e-4)
    assert turns(pressure) == 1  # it dips below its final value, and recovers
    assert result.budget["source"].iloc[-1] == pytest.approx(-2.5, rel=1e-9)


def test_failure_carries_the_last_good_state(smooth):
    with pytest.raises(sd.SolveError, match="max_steps") as caught:
        sd.solve(smooth, 1.0, steps=sd.Adaptive(1e-8, max_steps=12))
    error = caught.value
    assert error.history["order"].notna().sum() == 12
    assert error.result.time == error.time == accepted(error.result)["t"].iloc[-1]
    assert error.result.errors(relative=True)["velocity"] < 1e-2


def test_a_result_is_not_changed_by_later_steps(smooth):
    first, *_, last = sd.Stepper(smooth, 1.0, steps=0.25)
    assert (first.time, len(first.history), last.time, len(last.history)) == (0.25, 1, 1.0, 4)
    assert first.errors(relative=True)["velocity"] < 1e-2


@pytest.mark.parametrize("step", [1e-6, 1e-3, 1.0, 1e3])
@pytest.mark.parametrize(
    ("storativity", "conductivity"), [(1, 1), (1e-8, 1), (1, 1e-8), (1e-8, 1e-8)]
)
def test_coupled_scheme_decays_with_zero_data(boxes, step, storativity, conductivity):
    problem = examples.free_decay(boxes, storativity=storativity, conductivity=conductivity)
    results = list(sd.Stepper(problem, 60 * step, steps=step))
    energies = [
        fd.norm(r.velocity) ** 2 + storativity * fd.norm(r.head) ** 2 for r in results[::19]
    ]
    assert (np.diff(energies) < 0).all()


def test_an_unstable_partitioned_run_stops_early(boxes):
    problem = examples.free_decay(boxes, storativity=1e-4, conductivity=1e-4)
    with pytest.raises(sd.InstabilityError, match='coupling="coupled" or a smaller step') as caught:
        sd.solve(problem, 10.0, steps=0.01, scheme=sd.ThetaScheme(coupling="partitioned"))
    assert len(caught.value.history) < 10
    assert fd.norm(caught.value.result.velocity) < 2


def test_true_growth_is_not_called_unstable():
    result = sd.solve(
        examples.section_5_1(4), 30.0, steps=0.1, scheme=sd.ThetaScheme(coupling="partitioned")
    )
    assert fd.norm(result.head) > 1e12
    assert result.errors(relative=True)["head"] < 1e-2
