"""The linearised water table, against the mound under recharge and a tide."""

import firedrake as fd
import numpy as np
import pytest
from helpers import G, unconfined_bank

import stokes_darcy as sd
from stokes_darcy import transport

pytestmark = pytest.mark.filterwarnings("error:the head on", "ignore:Stokes flow does not hold")
DAY, K, DEPTH, LENGTH, LEVEL, YIELD = 86400.0, 1e-4, 10.0, 100.0, 312.0, 0.2


def mound(x, recharge):
    """The rise of the table between a river at x = 0 and a divide, as a series of sines."""
    k = (np.arange(20_000) + 0.5) * np.pi / LENGTH
    return np.sin(np.outer(x, k)) @ (2 * recharge / (LENGTH * K * k**2 * np.tanh(k * DEPTH)))


def rise(result, x):
    return result.at([(4.5e5 + at, LEVEL) for at in x])["head"].to_numpy() - LEVEL


def test_the_mound_under_recharge():
    x, steady = np.array([10.0, 50.0, 100.0]), sd.solve_steady(unconfined_bank(recharge=1e-7))
    assert rise(steady, x) == pytest.approx(mound(x, 1e-7), rel=2e-3)
    assert steady.fluxes["porous_top"].item() == pytest.approx(-1e-7 * LENGTH)


@pytest.mark.parametrize("method", ["reduced", "steps"])
@pytest.mark.parametrize("storativity", [0, 1e-9])
def test_each_sine_of_the_mound_grows_at_its_own_rate(method, storativity):
    problem = unconfined_bank(recharge=1e-7, storativity=storativity)
    result, x = sd.solve(problem, 10 * DAY, method=method), np.array([10.0, 50.0, 100.0])
    k = (np.arange(20_000) + 0.5) * np.pi / LENGTH
    rates = K * k * np.tanh(k * DEPTH) / YIELD
    heights = 2e-7 / (LENGTH * k * YIELD * rates) * (1 - np.exp(-rates * 10 * DAY))
    assert rise(result, x) == pytest.approx(np.sin(np.outer(x, k)) @ heights, rel=2e-3)
    budget = result.budget.iloc[-1]
    assert budget["storage"] == pytest.approx(YIELD * heights @ (1 / k), rel=5e-3)
    assert abs(budget["residual"]) < 1e-8 * budget["storage"]
    assert result.space_error.relative < 0.03


def test_a_tide_has_the_dispersion_relation_of_the_free_surface():
    """A wave exp(iωt - kx) cos(k(z + D)) needs kD tan kD = iωS_y D / K. Dupuit's has k²D²."""
    omega, root = 1.5 * K / (YIELD * DEPTH), np.sqrt(1.5j)
    for _ in range(50):
        root -= (root * np.tan(root) - 1.5j) / (np.tan(root) + root / np.cos(root) ** 2)
    period, errors = 2 * np.pi / omega, []
    times = period * (300 + np.arange(16) / 16)
    for n in (20, 40):
        tide = lambda t: LEVEL + 0.1 * fd.sin(omega * t)  # noqa: E731
        probes = {x: (4.5e5 + x, LEVEL) for x in (30, 40)}
        run = sd.solve(unconfined_bank(tide, n=n), times[-1], output_times=times, probes=probes)
        near, far = np.exp(-1j * omega * times) @ (run.probes.loc[times].xs("head", 1, 1) - LEVEL)
        errors.append(abs(np.log(near / far) / root - 1))
    assert errors[-1] < 2e-3 and abs(np.sqrt(1.5j) / root - 1) > 0.2, errors


def test_recharge_from_a_record_and_a_raster_falls_on_the_horizontal_area(tmp_path):
    rain = sd.Series([0, DAY, 3 * DAY, 9 * DAY], [0, 2e-7, 0, 0], kind="previous")
    cover = sd.Grid([[4.5e5, 4.5e5 + LENGTH]], [0.5, 1.5])
    flat = unconfined_bank().domain
    tilted = flat.moved(lambda x: (x[0], x[1] + 0.01 * max(x[0] - 4.5e5, 0)))
    table = sd.WaterTable(0.2, lambda x, t: rain(t) * cover(x))
    sides = {"fluid": sd.Slip(), "fluid_top": sd.Pressure(G * LEVEL), "porous_top": table}
    water = dict(viscosity=1e-6, gravity=G, conductivity=K, storativity=1e-5, initial_head=LEVEL)
    problem, options = (
        sd.Problem(tilted, boundaries=sides, **water),
        dict(checkpoint=tmp_path / "a.h5"),
    )
    sd.solve(problem, 2 * DAY, **options)
    resumed = sd.solve(problem, 9 * DAY, resume=True, **options)
    assert resumed.volumes["porous_top"].iloc[-1] == pytest.approx(
        -2e-7 * 2 * DAY * LENGTH, rel=1e-8
    )
    assert rise(resumed, [50]) == pytest.approx(rise(sd.solve(problem, 9 * DAY), [50]), rel=1e-4)
    other = sd.Problem(
        tilted, boundaries=sides | {"porous_top": sd.WaterTable(0.3, table.recharge)}, **water
    )
    with pytest.raises(ValueError, match="a yield"):
        sd.solve(other, 9 * DAY, resume=options["checkpoint"])


def test_stored_water_keeps_its_tracer_and_recharge_brings_its_own():
    falling = sd.Series([0, DAY, 5 * DAY], [LEVEL, LEVEL - 0.5, LEVEL - 0.5])
    salt = transport.Tracer(capacity={"porous": 0.3}, initial=1, boundaries={"fluid": 1})
    flow = sd.Stepper(unconfined_bank(falling, n=10), 5 * DAY)
    out = transport.solve(flow, salt, 5 * DAY)
    assert out.value.dat.data_ro == pytest.approx(1, abs=1e-9)
    assert out.amounts["exchange"].iloc[-1] == pytest.approx(
        flow.result.volumes["exchange"].iloc[-1]
    )
    nitrate = transport.Tracer(boundaries={"porous_top": transport.Inflow(3)})
    out = transport.solve(sd.solve_steady(unconfined_bank(recharge=1e-7, n=10)), nitrate, DAY)
    assert out.amounts["porous_top"].iloc[-1] == pytest.approx(-3e-7 * LENGTH * DAY, rel=1e-4)


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_a_head_that_moves_too_far_gets_one_warning(method):
    flood = sd.Series([0, DAY, 2 * DAY, 100 * DAY], LEVEL + np.array([0, 3, 0, 0]))
    with pytest.warns(match="departs by .* only 10 thick") as said:
        sd.solve(unconfined_bank(flood, n=10), 100 * DAY, method=method, steps=sd.Adaptive(1e-2))
    assert sum("departs" in str(warning.message) for warning in said) == 1
    with pytest.warns(match="departs by 4.9"):
        sd.solve_steady(unconfined_bank(recharge=1e-6, n=10))


def test_a_table_that_cannot_be_one_is_refused():
    domain = unconfined_bank(n=10).domain
    for key, table, message in [
        ("porous", sd.WaterTable(0.2), "on the top of the porous medium"),
        ("porous_top", sd.WaterTable(20), "not in per cent"),
        ("porous_top", sd.WaterTable(-0.1), "between 0 and 1"),
        ("porous_top", sd.WaterTable(lambda t: 0.2 + t), "cannot depend on time"),
        ("fluid_top", sd.WaterTable(0.2), "that is a fluid boundary"),
    ]:
        with pytest.raises(ValueError, match=message):
            sd.Problem(domain, boundaries={key: table})
