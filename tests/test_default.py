"""The default, on a modeller's first studies: water in SI units, far above sea level."""

import firedrake as fd
import numpy as np
import pytest
import sweep
from helpers import FIELDS, accepted, assert_same_flow, channel, distance, halving_rates
from sweep import PERIOD, TIDE, G

import stokes_darcy as sd
from stokes_darcy.experiments import examples

WATER = dict(viscosity=1e-6, gravity=G, conductivity=1e-4, storativity=1e-4)


@pytest.fixture(scope="module")
def bank():
    return sd.Domain.boxes(fluid=((-30, 0), (0, 30)), porous=((0, 600), (0, 30)), n=0.1)


def river(bank, level, stage=lambda t: 0.05 * fd.sin(TIDE * t), **options):
    base = fd.Constant(level)
    boundaries = {
        "fluid_top": sd.Traction(pressure=lambda x, t: G * (base + stage(t))),
        "porous_right": sd.Head(level),
    }
    return sd.Problem(bank, initial_head=level, boundaries=boundaries, **WATER, **options)


@pytest.mark.parametrize("method", ["reduced", "steps"])
@pytest.mark.parametrize("seed", range(12))
def test_tides_and_sudden_rises_against_closed_forms(seed, method):
    error, attempts = sweep.run(seed, method)
    assert error < 0.005
    assert attempts < 500


@pytest.mark.parametrize("scheme", [None, sd.ThetaScheme()], ids=repr)
def test_the_datum_changes_neither_the_steps_nor_the_flow(bank, scheme):
    options = dict(scheme=scheme, probes={"well": (60, 15)})
    low, high = (sd.solve(river(bank, level), PERIOD, **options) for level in (0.0, 2987.6))
    assert high.history["t"].tolist() == pytest.approx(
        low.history["t"].tolist(), rel=1e-3 if scheme else 1e-9
    )
    assert distance(high, low, "velocity") < 1e-5
    assert high.probes["well", "head"].iloc[-1] - 2987.6 == pytest.approx(
        low.probes["well", "head"].iloc[-1], abs=1e-9
    )
    assert high.volumes.iloc[-1].tolist() == pytest.approx(low.volumes.iloc[-1].tolist(), abs=1e-8)
    assert high.budget["residual"].abs().max() < 1e-9 * high.budget["storage"].abs().max()


def test_a_flood_rises_out_of_the_rounding_of_a_high_level(bank):
    flood = lambda t: fd.exp(-(((t - 4e4) / 5e3) ** 2))  # noqa: E731
    low, high = (
        sd.solve(river(bank, level, flood), 1e5, method="steps") for level in (0.0, 2987.6)
    )
    assert len(high.history) < 1.2 * len(low.history) < 400
    assert distance(high, low, "velocity") < 1e-4


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_still_water_stays_still(bank, method):
    result = sd.solve(river(bank, 312.4, lambda t: 0), 1e6, method=method)
    assert len(result.history) <= 20
    assert fd.norm(result.velocity) == 0
    assert result.head.dat.data_ro == pytest.approx(312.4, abs=1e-12)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize("level", [0.0, 2987.6])
def test_steady_seepage_from_tight_rock(level, solver):
    domain = sd.Domain.boxes(fluid=((0, 12), (10, 13)), porous=((0, 12), (0, 10)), n=1)
    ends = dict.fromkeys(["fluid_left", "fluid_right"], sd.Traction(pressure=G * level))
    boundaries = ends | {"porous_bottom": sd.Head(level + 0.5)}
    problem = sd.Problem(domain, **WATER | dict(conductivity=1e-8), boundaries=boundaries)
    result = sd.solve_steady(problem, solver_parameters=solver)
    assert result.fluxes["fluid_right"].item() == pytest.approx(3e-9, rel=1e-3, abs=0)
    assert result.at([6, 5])["velocity_y"].item() == pytest.approx(5e-10, rel=1e-6, abs=0)


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_fieldsplit_follows_the_tide_as_direct_does(bank, method):
    direct, split = (
        sd.solve(river(bank, 312.4), PERIOD, method=method, solver_parameters=name)
        for name in ("direct", "fieldsplit")
    )
    assert len(split.history) < 1.3 * len(direct.history)
    assert distance(split, direct, "velocity") < 1e-4


@pytest.mark.parametrize("scheme", [None, sd.ThetaScheme()], ids=repr)
def test_no_stall_where_the_cells_are_too_thick_for_the_boundary_layer(bank, scheme):
    surface = sd.Traction(pressure=lambda x, t: G * (1500 + 0.05 * fd.cos(TIDE * t)))
    clay = WATER | dict(conductivity=1e-9, storativity=1e-3)
    problem = sd.Problem(bank, initial_head=1500, boundaries={"fluid_top": surface}, **clay)
    result = sd.solve(problem, 1.25 * PERIOD, scheme=scheme, steps=sd.Adaptive(max_steps=300))
    error = distance(result, sd.solve(problem, 1.25 * PERIOD, steps=PERIOD / 400), "velocity")
    assert error < (3e-3 if scheme else 5e-4)


@pytest.mark.filterwarnings("ignore:at a Reynolds number")
def test_a_short_run_does_not_stall_either(bank):
    result = sd.solve(river(bank, 312.4, lambda t: 0.5), 30.0, steps=sd.Adaptive(max_steps=600))
    fine = sd.solve(result.problem, 30.0, steps=0.05)
    assert result.fluxes["exchange"].iloc[-1] == pytest.approx(
        fine.fluxes["exchange"].iloc[-1], rel=1e-3
    )


@pytest.mark.filterwarnings("ignore:at a Reynolds number")
@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_ringing_on_request_has_the_period_of_a_mass_on_a_spring(method):
    """A column of height L on a bed of depth b that is stiff to flow: ω² = g / (L S₀ b)."""
    domain = sd.Domain.boxes(fluid=((0, 1), (1, 2)), porous=((0, 1), (0, 1)), n=3)
    problem = sd.Problem(
        domain,
        **WATER | dict(conductivity=1e3),
        boundaries={"fluid_top": sd.Traction(pressure=G * 313.4)},
        initial_head=312.4,
    )
    times = np.linspace(0, 0.06, 121)[1:]
    options = dict(probes={"bed": (0.5, 0.5)}, output_times=times)
    result = sd.solve(
        problem, 0.06, method=method, steps=sd.Adaptive(1e-6, damping=False), **options
    )
    fine = sd.solve(problem, 0.06, steps=2e-5, **options)
    head = result.probes["bed", "head"].loc[times]
    assert head.tolist() == pytest.approx(fine.probes["bed", "head"].loc[times].tolist(), abs=1e-3)
    # The nodes on the side walls do not move, which makes the column a little heavier.
    assert head[:0.015].idxmax() == pytest.approx(np.pi / np.sqrt(G / 1e-4), rel=0.1)
    assert head.max() == pytest.approx(314.4, abs=0.02)


@pytest.mark.parametrize(
    ("method", "told"), [("steps", "jumps"), ("steps", "output_times"), ("reduced", "nothing")]
)
@pytest.mark.filterwarnings("ignore:the run is crawling")
def test_a_gate_that_closes_in_a_second_of_a_ten_day_run(boxes, method, told):
    def problem(begin, **options):
        closed = lambda t: fd.min_value(fd.max_value(t - begin, 0), 1)  # noqa: E731
        inflow = lambda t: 1e-3 * fd.cos(np.pi / 2 * closed(t)) ** 2  # noqa: E731
        return channel(boxes, inflow, **WATER | dict(viscosity=1e-2), **options)

    times, probes = np.linspace(0, 1, 5), {"inlet": (0.25, 1.5)}
    short = problem(0.0)
    start = sd.solve_steady(short)
    fine = sd.solve(short, 1.0, start=start, steps=2e-3, probes=probes).probes["inlet", "pressure"]
    long = problem(4e5, jumps=[4e5, 4e5 + 1] * (told == "jumps"))
    outputs = 4e5 + times if told == "output_times" else ()
    result = sd.solve(long, 864000, method=method, start=start, probes=probes, output_times=outputs)
    during = result.probes["inlet", "pressure"].loc[4e5 + 0.2 : 4e5 + 0.8]
    assert len(during) >= 3 and len(result.history) < 2000
    # Steps between close outputs follow the ringing, which `fine` is too coarse to keep.
    share = 2e-2 if told == "output_times" else 2e-3
    assert during.tolist() == pytest.approx(
        np.interp(during.index - 4e5, fine.index, fine), abs=share * fine.abs().max()
    )


@pytest.fixture(scope="module")
def moving(boxes):
    """Boundary values that travel, from a start that the discrete equations have settled into."""
    wave = lambda x, t: fd.sin(2 * np.pi * t - 2 * x[0])  # noqa: E731
    lid = sd.Velocity(lambda x, t: (0, 4 * x[0] * (1 - x[0]) * wave(x, t)))
    problem = sd.Problem(boxes, boundaries={"fluid_top": lid, "porous": sd.Head(wave)})
    start = sd.solve(problem, 4.0, steps=sd.Adaptive(1e-10))
    return problem, start, sd.solve(problem, 1.0, start=start, steps=sd.Adaptive(1e-12))


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_all_three_fields_have_full_order_under_moving_boundary_values(moving, order):
    problem, start, reference = moving
    scheme = sd.VariableOrder(order)
    results = [
        sd.solve(problem, 1.0, start=start, scheme=scheme, steps=1 / n) for n in (80, 160, 320)
    ]
    for name in FIELDS:
        rates = halving_rates([distance(result, reference, name) for result in results])
        assert rates == pytest.approx([order] * 2, abs=0.3), name


def test_a_tenth_of_the_solves_of_the_theta_scheme(moving):
    problem, start, reference = moving

    def solves_and_error(scheme, rtol):
        result = sd.solve(problem, 1.0, start=start, scheme=scheme, steps=sd.Adaptive(rtol))
        errors = [distance(result, reference, name) for name in ("velocity", "head")]
        return np.log([result.history["solves"].sum(), max(errors)])

    def solves_for(error, scheme, tolerances):
        solves, errors = np.transpose([solves_and_error(scheme, rtol) for rtol in tolerances])
        assert errors.min() < np.log(error) < errors.max()
        return np.exp(np.polyval(np.polyfit(errors, solves, 1), np.log(error)))

    ours = solves_for(2e-6, sd.VariableOrder(), [1e-4, 1e-5, 1e-6, 1e-7])
    assert 10 * ours < solves_for(2e-6, sd.ThetaScheme(), [1e-6, 1e-8])


def test_which_scheme_is_the_default(smooth):
    orders = [
        accepted(sd.solve(smooth, 3.0, method="steps", steps=steps))["order"].max()
        for steps in (sd.Adaptive(), 0.1, sd.PaperController(1e-3))
    ]
    assert orders == [5, 2, 2]


def test_a_thousand_outputs_cost_no_factorisation_and_close_the_budget(bank, calls):
    steps = sd.Adaptive(first_step=8.0)  # so that the two runs start alike
    plain = sd.solve(river(bank, 312.4), PERIOD, steps=steps)
    factorisations, times = calls("MatCholFctrNum"), np.linspace(0, PERIOD, 1001)[1:]
    dense = sd.solve(plain.problem, PERIOD, steps=steps, output_times=times)
    assert calls("MatCholFctrNum") <= 2 * factorisations
    assert distance(dense, plain, "velocity") < 1e-4
    budget = dense.budget.loc[times]
    assert budget["residual"].abs().max() < 1e-9 * budget["storage"].abs().max()


@pytest.mark.parametrize("step", [1.0, 100.0])
@pytest.mark.parametrize("storativity", [1.0, 1e-2, 1e-6])
def test_the_guard_lets_a_stable_partitioned_run_decay(step, storativity):
    problem = examples.free_decay(examples.unit_boxes(12), storativity=storativity)
    scheme = sd.ThetaScheme(coupling="partitioned")
    assert fd.norm(sd.solve(problem, 200 * step, steps=step, scheme=scheme).head) < 1e-3


@pytest.mark.parametrize("method", ["auto", "steps"])
def test_an_input_that_fails_late_does_not_stop_the_run_early(boxes, method):
    with pytest.raises(sd.SolveError, match="source is not finite") as caught:
        sd.solve(channel(boxes, source=lambda x, t: fd.sqrt(0.6 - t)), 1.0, method=method)
    assert 0.3 < caught.value.result.time <= 0.6 + 1e-15
    assert_same_flow(
        caught.value.result, sd.solve(caught.value.result.problem, caught.value.result.time), 1e-3
    )


EVENTS = {
    "a bell": (lambda t: fd.exp(-(((t - 61.803) / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
    "a box": (lambda t: fd.conditional(fd.And(t > 61.8, t < 61.81), 1, 0), 0.01),
    "a hat": (lambda t: fd.max_value(0, 1 - abs(t - 61.8) / 0.01), 0.01),
    "a gap": (lambda t: fd.conditional(abs(t - 61.8) < 0.5, 0, 1), 99),
    "a box in one place": (
        lambda x, t: fd.conditional(fd.And(abs(t - 61.8) < 0.01, x[0] < 0.5), 1, 0),
        0.01,
    ),
}


@pytest.mark.parametrize("event", EVENTS)
def test_steps_find_a_short_event_in_a_formula(boxes, event):
    source, volume = EVENTS[event]
    result = sd.solve(channel(boxes, inflow=lambda t: 0, source=source), 100.0, method="steps")
    assert result.budget["source"].iloc[-1] == pytest.approx(volume, rel=1e-3)
    assert result.history["solves"].sum() < 700
