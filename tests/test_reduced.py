"""The reduced model, against closed forms and tight steps, and as a whole run."""

import drawn_flows
import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_flow, channel, distance, modelled_river
from hypothesis import given, settings
from hypothesis import strategies as st
from scalar import floats
from scipy.special import erfc

import stokes_darcy as sd
from stokes_darcy.experiments import examples

G, LEVEL, HOUR, DAY = 9.81, 312.4, 3600.0, 86400.0
WATER = dict(viscosity=1e-6, gravity=G, conductivity=1e-4, storativity=1e-4, initial_head=LEVEL)
TIGHT = dict(method="steps", steps=sd.Adaptive(1e-8))


@pytest.fixture(scope="module")
def bank():
    """The diffusivity is 1 m²/s, so for a few days its far end is as good as infinitely far."""
    return sd.Domain.boxes(((-20, 0), (0, 10)), ((0, 4000), (0, 10)), n=((3, 100), 3), grading=200)


def river(bank, stage, **options):
    boundaries = {"fluid": sd.Slip(), "fluid_left": sd.Pressure(G * stage)}
    return sd.Problem(bank, boundaries=boundaries, **WATER | options)


def noisy_tide(days):
    times = np.arange(0, days * DAY + 1, 900)
    noise = np.random.default_rng(0).normal(0, 0.01, len(times))
    return times, LEVEL + np.append(0, 0.5 * np.sin(times / 7116) + noise)[:-1].round(3)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize("kind", ["linear", "previous"])
def test_a_record_is_a_sum_of_ramps_or_steps_into_a_half_space(bank, kind, solver):
    times, levels = noisy_tide(2)
    problem = river(bank, sd.Series(times, levels, kind))
    result = sd.solve(problem, times[-1], probes={"well": (60, 5)}, solver_parameters=solver)
    ages = np.maximum(times[1:, None] - times[:-1], 1e-30)
    z = 60 / np.sqrt(4 * ages)
    if kind == "linear":
        bends = np.diff(np.diff(levels) / 900, prepend=0)
        head = ages * ((1 + 2 * z**2) * erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi)) @ bends
        volume = 4 / 3 * ages**1.5 @ bends
    else:
        rises = np.diff(levels[:-1], prepend=LEVEL)
        head, volume = erfc(z) @ rises, 2 * np.sqrt(ages) @ rises
    volume *= 10 * 1e-4 / np.sqrt(np.pi)
    assert result.method == "reduced" and result.history["solves"].sum() < 150
    assert np.abs(result.probes["well", "head"].loc[times[1:]] - LEVEL - head).max() < 2e-5
    assert np.abs(result.volumes["exchange"].loc[times[1:]] - volume).max() < 1e-4 * volume.max()
    assert (
        result.budget["residual"].abs().max()
        < dict(direct=1e-7, fieldsplit=1e-4)[solver] * volume.max()
    )


@pytest.mark.parametrize("seed", range(6))
def test_drawn_flows_agree_with_tight_steps(seed):
    result, errors = drawn_flows.errors(seed)
    assert result.method == "reduced"
    assert max(errors.values()) < 2e-5, errors


def test_the_error_follows_the_tolerance():
    problem, times = examples.storm(4), [0.8, 1.0, 1.2, 2.0, 10.0]

    def states(**options):
        return [
            r for r in sd.Stepper(problem, 10, output_times=times, **options) if r.time in times
        ]

    reference, solves = states(method="steps", steps=sd.Adaptive(1e-11)), []
    for rtol in (1e-3, 1e-5, 1e-7):
        ours = states(steps=sd.Adaptive(rtol))
        solves.append(ours[-1].history["solves"].sum())
        for name in ("velocity", "pressure", "head"):
            pairs = [
                (getattr(a, name), getattr(b, name)) for a, b in zip(ours, reference, strict=True)
            ]
            size = max(fd.norm(theirs) for _, theirs in pairs)
            assert max(fd.errornorm(*pair) for pair in pairs) < rtol * size, (rtol, name)
    assert solves[0] < solves[1] < solves[2]


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_a_lake_that_rises_over_a_sealed_bed_stays_still(method):
    domain = sd.Domain.boxes(((0, 30), (30, 60)), ((0, 30), (0, 30)), n=(6, 6))
    lake = {"fluid_top": sd.Traction(pressure=lambda t: G * (LEVEL + fd.sin(t / DAY)))}
    rock = WATER | dict(conductivity=1e-22, storativity=1e-18)
    result = sd.solve(sd.Problem(domain, boundaries=lake, **rock), 20 * DAY, method=method)
    assert np.abs(result.velocity.dat.data_ro).max() < 1e-12


def test_the_storm_is_reduced_at_every_tolerance_and_meets_it():
    problem, times = examples.storm_in_si_units(6), HOUR * np.array([22, 24, 26, 30, 36])

    def velocities(**options):
        run = sd.Stepper(problem, 20 * DAY, output_times=times, **options)
        return np.array([r.velocity.dat.data_ro.ravel() for r in run if r.time in times])

    right = velocities(method="steps", steps=sd.Adaptive(1e-9))
    for rtol in np.geomspace(1e-3, 1e-7, 9):
        error = velocities(method="reduced", steps=sd.Adaptive(rtol)) - right
        assert np.linalg.norm(error, axis=1).max() < rtol * np.linalg.norm(right, axis=1).max()


def test_an_absolute_tolerance_alone(boxes):
    result = sd.solve(channel(boxes), 0.3, steps=sd.Adaptive(0, 1e-6))
    assert result.method == "reduced"
    assert fd.errornorm(result.head, sd.solve(channel(boxes), 0.3, **TIGHT).head) < 1e-6


def test_a_year_costs_about_the_solves_of_a_week(bank):
    week, year = (
        sd.solve(river(bank, sd.Series(*noisy_tide(days))), days * DAY) for days in (7, 365)
    )
    assert len(year.fluxes) >= 365 * 96
    assert year.history["solves"].sum() < min(150, 2 * week.history["solves"].sum())


def test_a_sealed_tank_has_no_steady_state_and_fills(boxes):
    problem = sd.Problem(boxes, storativity=0.5, boundaries={"fluid_top": sd.Discharge(-2)})
    result = sd.solve(problem, 1e4)
    assert result.method == "reduced"
    assert fd.assemble(result.head * boxes.dx("porous")) == pytest.approx(4e4, rel=1e-9)
    assert result.budget["residual"].abs().max() < 1e-5


def test_with_no_storage_and_no_head_the_bed_stands_at_the_lakes_level(boxes):
    stage = sd.Series([0, 1, 3], [0, 1, -1])
    problem = sd.Problem(boxes, storativity=0, boundaries={"fluid_top": sd.Pressure(stage)})
    heads = sd.solve(problem, 3, probes={"bed": (0.5, 0.5)}).probes["bed", "head"]
    assert heads.tolist() == pytest.approx(stage(heads.index), abs=1e-9)


def test_a_travelling_wave_is_two_shapes(boxes):
    wave = sd.Head(lambda x, t: fd.sin(3 * x[0] - 5 * t))
    problem = sd.Problem(boxes, boundaries={"porous_bottom": wave, "fluid_top": sd.Traction()})
    result = sd.solve(problem, 2.0)
    assert result.method == "reduced"
    assert_same_flow(result, sd.solve(problem, 2.0, **TIGHT), 1e-5)


def test_a_pulse_of_any_narrowness_is_delivered(boxes):
    pulse = lambda t: fd.exp(-(((t - 61.803) / 1e-4) ** 2))  # noqa: E731
    volume = sd.solve(channel(boxes, source=pulse), 100.0).budget["source"].iloc[-1]
    assert volume == pytest.approx(1e-4 * np.sqrt(np.pi), rel=1e-6)


@settings(max_examples=12)
@given(st.lists(floats(-1, 1), min_size=6, max_size=6), st.sampled_from(["linear", "previous"]))
def test_a_well_pumps_what_its_record_says(boxes, rates, kind):
    times = np.array([0, 0.1, 0.5, 0.51, 2, 3])
    well = sd.Well((0.4, 0.5), sd.Series(times, rates, kind))
    result = sd.solve(channel(boxes, wells={"w": well}), 3.0, steps=sd.Adaptive(1e-2))
    volume = np.trapezoid(rates, times) if kind == "linear" else np.diff(times) @ rates[:-1]
    assert -result.volumes["w"].iloc[-1] == pytest.approx(volume, abs=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        dict(method="steps"),
        dict(scheme=sd.VariableOrder()),
        dict(steps=0.1),
        dict(steps=sd.PaperController(1e-3)),
    ],
    ids=str,
)
def test_what_the_user_names_is_obeyed(smooth, options):
    result = sd.solve(smooth, 0.3, **options)
    assert result.method == "steps" and result.history["order"].notna().all()
    if "method" not in options:
        with pytest.raises(ValueError, match='method="reduced" cannot be used with'):
            sd.solve(smooth, 0.3, method="reduced", **options)


def test_what_cannot_be_reduced_takes_steps_or_says_why(boxes):
    for problem, why in [
        (examples.travelling_pulse(4), "force is not a sum of shapes"),
        (channel(boxes, inertia=True), "inertia"),
    ]:
        assert sd.solve(problem, 0.05).method == "steps"
        with pytest.raises(ValueError, match=f'{why}.*method="steps"'):
            sd.solve(problem, 0.05, method="reduced")


def test_max_step_spaces_the_results(smooth):
    result = sd.solve(smooth, 1.0, steps=sd.Adaptive(max_step=0.004))
    assert result.method == "reduced" and result.history["step"].max() < 0.004001


def test_a_pump_that_the_loop_switches_equals_its_schedule(boxes):
    pump, times, rates = fd.Constant(0.0), [0.0], [0.0]
    stepper = sd.Stepper(channel(boxes, source=pump), 3.0, probes={"well": (0.5, 0.9)})
    for result in stepper:
        if (rate := -2.0 * (result.probes["well", "head"].iloc[-1] > 0.05)) != float(pump):
            pump.assign(rate), times.append(result.time), rates.append(rate)
    assert len(times) > 5 and result.method == "reduced"
    schedule = sd.Series([*times, 4], [*rates, 0], "previous")
    assert_same_flow(result, sd.solve(channel(boxes, source=schedule), 3.0, **TIGHT), 1e-4)
    assert result.budget["residual"].abs().max() < 1e-10


def test_a_constant_inside_a_function_of_time_is_followed(boxes):
    frequency = fd.Constant(2.0)
    problem = channel(boxes, source=lambda t: fd.cos(frequency * t))
    for result in sd.Stepper(problem, 2.0, output_times=[1.0]):
        frequency.assign(2 if result.time < 1 else 5)
    added = np.sin(2) / 2 + (np.sin(10) - np.sin(5)) / 5
    assert result.budget["source"].iloc[-1] == pytest.approx(added, abs=1e-8)


@pytest.mark.parametrize("ways", [("auto", "auto"), ("auto", "steps"), ("steps", "auto")])
def test_a_resume_by_either_method(tmp_path, ways):
    problem, path = modelled_river(), tmp_path / "run.h5"
    options = dict(probes={"well": (4.5e5 + 40, 307)}, output_times=[1000, 3000, 6000])
    sd.solve(problem, 3000, method=ways[0], checkpoint=path, **options | dict(output_times=[1000]))
    resumed = sd.solve(problem, 7200, method=ways[1], resume=path, **options)
    whole = sd.solve(problem, 7200, **options)
    assert distance(resumed, whole, "velocity") < 1e-3
    for name in ("probes", "volumes"):
        ours, theirs = (getattr(r, name).loc[[1000, 3000, 6000, 7200]] for r in (resumed, whole))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-5)
    assert resumed.budget["residual"].abs().max() < 1e-10


def test_solve_and_a_loop_give_the_same_tables(bank):
    problem, options = river(bank, sd.Series(*noisy_tide(7))), dict(probes={"well": (60, 5)})
    *_, looped = sd.Stepper(problem, 7 * DAY, **options)
    at_once = sd.solve(problem, 7 * DAY, **options)
    for name in ("history", "fluxes", "budget", "exchange", "probes"):
        pd.testing.assert_frame_equal(getattr(looped, name), getattr(at_once, name), atol=1e-12)
    assert looped.at([60, 5])["head"].item() == pytest.approx(
        looped.probes["well", "head"].iloc[-1], abs=1e-11
    )


def test_an_oscillation_of_the_users_terms_is_kept(boxes):
    """A Coriolis term turns the velocity of a free layer. Its walls and Γ must not hold it."""
    domain, spin = boxes, fd.Constant(400.0)

    def turning(trial, test):
        return spin * (trial[0][0] * test[0][1] - trial[0][1] * test[0][0]) * domain.dx("fluid")

    problem = sd.Problem(
        domain,
        viscosity=1e-6,
        alpha=0,
        storativity=1e6,
        conductivity=1e6,
        initial_velocity=(1e-9, 0),
        boundaries={"fluid": sd.Traction()},
        terms=turning,
    )
    fine = sd.solve(problem, 1.0, scheme=sd.ThetaScheme(0.5), steps=4e-4)
    assert fd.norm(sd.solve(problem, 1.0).velocity) == pytest.approx(
        fd.norm(fine.velocity), rel=0.02
    )


@pytest.mark.parametrize(
    "bound", [dict(max_steps=1000), dict(first_step=1), dict(min_step=1)], ids=str
)
def test_a_bound_on_steps_does_not_choose_the_method(boxes, bound):
    times = 60.0 * np.arange(5000)
    head = sd.Head(sd.Series(times, np.sin(times / 2e4)))
    problem = sd.Problem(boxes, boundaries={"porous_bottom": head})
    result = sd.solve(problem, 2.5e5, steps=sd.Adaptive(1e-4, **bound))
    assert result.method == "reduced"
    assert result.at([(0.5, 0.5)])["head"].item() == pytest.approx(np.sin(12.5), abs=2e-3)


def test_max_steps_bounds_the_solves_of_the_reduced_model(smooth):
    needed = int(sd.solve(smooth, 1.0).history["solves"].sum())
    assert sd.solve(smooth, 1.0, steps=sd.Adaptive(max_steps=needed)).method == "reduced"
    with pytest.raises(sd.SolveError, match="more solves than max_steps"):
        sd.solve(smooth, 1.0, method="reduced", steps=sd.Adaptive(max_steps=needed - 1))


def test_reduced_results_do_not_use_up_max_steps_after_a_resume(smooth, tmp_path):
    options = dict(checkpoint=tmp_path / "run.h5", resume=True)
    first = sd.solve(smooth, 0.5, steps=sd.Adaptive(max_step=1e-3, max_steps=100), **options)
    assert first.method == "reduced" and len(first.history) >= 500
    assert (
        sd.solve(smooth, 1, method="steps", steps=sd.Adaptive(max_steps=100), **options).time == 1
    )


def test_billions_of_results_are_refused_at_once(smooth):
    steps = sd.Adaptive(max_step=1e-3)
    for method in ("auto", "reduced", "steps"):
        with pytest.raises(ValueError, match="max_step = 0.001 asks for 3.2e.10 results"):
            sd.solve(smooth, 365 * DAY, steps=steps, method=method)
    assert 0 < next(sd.Stepper(smooth, 365 * DAY, steps=steps)).time <= 1e-3  # it may stop early
