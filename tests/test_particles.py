"""Residence times against Elliott and Brooks's distribution, and the fate of every particle."""

import firedrake as fd
import numpy as np
import pytest
from helpers import Pumping, halving_rates
from scipy.special import ellipkinc
from test_transport import column

import stokes_darcy as sd
from stokes_darcy import transport
from stokes_darcy.experiments.examples import unit_boxes

pytestmark = pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
CASE, LONGER = Pumping(), np.array([0.9, 0.5, 0.1, 0.01])


def exact_times(shares, porosity=0.3):
    """Those that these shares of the water exceed, in a bed of finite depth."""
    kd, scale = CASE.k * CASE.depth, porosity / (CASE.k**2 * CASE.K * CASE.head)
    m = 1 / (1 + (shares * np.sinh(kd)) ** 2)
    return scale * 2 * np.cosh(kd) * np.sqrt(m) * ellipkinc(np.arccos(shares), m)


@pytest.mark.parametrize("phase", [None, 0.7])
def test_times_under_a_wave_of_pressure_converge_to_elliott_and_brookss(phase):
    errors, shares = [], np.linspace(0.01, 0.9, 90)
    for n in (8, 16, 32):
        table = transport.residence_times(sd.solve_steady(CASE.problem(n, phase)))
        assert (table["fate"] == "returned").all() and table["share"].sum() == pytest.approx(1)
        misses = np.quantile(table["time"], 1 - shares, method="hazen") / exact_times(shares) - 1
        errors.append(np.abs(misses).mean())
    assert np.abs(misses).max() < 0.02
    assert 1.5 < np.mean(halving_rates(errors)) < 3.5, errors
    turned = CASE.k * (table["entered_x"] + table["left_x"]) + 2 * (phase or 0)
    assert np.median(np.abs(np.cos(turned) + 1)) < 1e-4 and table["left_y"].abs().max() < 1e-12


def test_a_decaying_tracer_loses_what_the_particles_say():
    """Two methods that share only the velocity."""
    flow, decay = sd.solve_steady(CASE.problem(32)), 2e-7
    table = transport.residence_times(flow)
    tracer = transport.Tracer(
        capacity={"porous": 0.3}, decay={"porous": decay}, initial=1, boundaries={"fluid": 1}
    )
    taken = transport.solve(flow, tracer, 1e8).fluxes["exchange"].iloc[-1]
    share = table["share"] @ (1 - np.exp(-decay * table["time"]))
    assert taken == pytest.approx(share * CASE.infiltration, rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_in_a_column_all_leave_through_the_bottom_after_one_time(dim):
    layers = lambda x: fd.conditional(x[dim - 1] > -0.5, 0.2, 0.4)  # noqa: E731
    table = transport.residence_times(sd.solve_steady(column(1e-5, 4, dim)), layers, particles=200)
    assert table["time"].to_numpy() == pytest.approx(0.3 / 1e-5, rel=2e-4)
    assert set(zip(table["fate"], table["through"], strict=True)) == {("boundary", "porous_bottom")}
    assert table["entered_x"].mean() == pytest.approx(0.125, rel=0.05)


def test_wells_and_sinks_take_the_shares_that_they_take_of_the_water():
    wells = {"strong": sd.Well((0.3, 0.45), -0.4), "weak": sd.Well((0.8, 0.7), -0.02)}
    boundaries = {"fluid_top": sd.Traction(), "porous_bottom": sd.Flux(0.38)}
    problem = sd.Problem(unit_boxes(8), wells=wells, source=-0.2, boundaries=boundaries)
    table = transport.residence_times(sd.solve_steady(problem))
    shares = table.fillna("").groupby(["fate", "through"])["share"].sum().to_dict()
    expected = {("boundary", "porous_bottom"): 0.38, ("sink", ""): 0.2}
    expected |= {("well", "strong"): 0.4, ("well", "weak"): 0.02}
    assert shares == pytest.approx(expected, abs=0.006)


def test_the_mean_time_is_the_pores_over_the_flow_on_a_periodic_slope():
    boxes = ((0, 1), (0, 1)), ((0, 1), (-0.5, 0))
    domain = sd.Domain.boxes(*boxes, n=(4, 2), periodic="x")
    boundaries = {"fluid_top": sd.Pressure(0), "porous_bottom": sd.Flux(0.01)}
    flow = sd.solve_steady(sd.Problem(domain, slope=0.125, boundaries=boundaries))
    table = transport.residence_times(flow, 0.4, particles=50)
    assert table["time"].to_numpy() == pytest.approx(20, rel=1e-3)
    assert ((table["left_x"] - table["entered_x"]) % 1).to_numpy() == pytest.approx(0.25, abs=1e-2)
    axes = transport.plot_paths(flow, particles=3)
    assert all(np.isnan(path.vertices).any() for path in axes.collections[-1].get_paths())
    (line,) = transport.plot_residence_times(table).lines
    assert line.get_ydata()[[0, -1]] == pytest.approx([0.01, 0.99])

    boundaries["porous_bottom"] = sd.Flux(1e-6)
    slow = sd.solve_steady(sd.Problem(domain, slope=0.125, boundaries=boundaries))
    assert set(transport.residence_times(slow, particles=5)["fate"]) == {"stalled"}


def test_what_has_no_residence_times_is_refused():
    flow = sd.solve_steady(column(1e-5, 4))
    with pytest.raises(ValueError, match="porosity must be above 0 and at most 1"):
        transport.residence_times(flow, porosity=30)
    for q in (0.0, -1e-5):
        with pytest.raises(ValueError, match="no water enters the bed"):
            transport.residence_times(sd.solve_steady(column(q, 4)))
    with pytest.warns(match="as if that stood still"):
        transport.residence_times(sd.solve(flow.problem, 1.0), particles=5)


@pytest.fixture(scope="module")
def riverside():
    """A well 20 m from a straight river, seen from above. The far sides have the exact head."""
    x0, y0 = 4.5e5, 5.4e6
    domain = sd.Domain.boxes(
        ((x0 - 5, x0), (y0 - 60, y0 + 60)), ((x0, x0 + 60), (y0 - 60, y0 + 60)), n=((3, 30), 60)
    )

    def image(x):
        well, mirror = ((x[0] - x0 - d) ** 2 + (x[1] - y0) ** 2 for d in (20, -20))
        return 312 + 1e-4 / (4 * np.pi * 1e-4) * fd.ln(well / mirror)

    sides = {"fluid": sd.Slip(), "fluid_left": sd.Pressure(9.81 * 312), "porous": sd.Head(image)}
    water = dict(viscosity=1e-6, gravity=9.81, conductivity=1e-4, boundaries=sides)
    return sd.solve_steady(sd.Problem(domain, wells={"w": sd.Well((x0 + 20, y0), -1e-4)}, **water))


def from_the_bank(y):
    """The time to that well along the arc that meets the bank at the angle a to the axis."""
    a = 2 * np.arctan(np.abs(y) / 20) + 1e-4
    return 2 * np.pi * 0.3 * 20**2 / 1e-4 * (1 - a / np.tan(a)) / np.sin(a) ** 2


def test_points_on_a_bank_reach_the_well_in_the_times_of_its_mirror_image(riverside):
    y = np.array([15.0, 0.3, -25.0, 5.0])
    table = transport.residence_times(riverside, start=np.column_stack([4.5e5 + 0 * y, 5.4e6 + y]))
    assert table["time"].to_numpy() == pytest.approx(from_the_bank(y), rel=0.02)
    assert (table["through"] == "w").all() and table["entered_y"].tolist() == pytest.approx(
        5.4e6 + y, abs=1e-6
    )


def test_a_wells_water_is_tracked_back_to_the_river(riverside):
    """The water that enters within y of the axis is 2 atan(y / 20) / π of the well's."""
    table = transport.residence_times(riverside, start="w", backward=True, particles=2000)
    river = table[table["fate"] == "returned"]
    y = river["entered_y"] - 5.4e6
    for within in (5, 20, 40):
        assert river["share"][y.abs() < within].sum() == pytest.approx(
            2 * np.arctan(within / 20) / np.pi, abs=0.005
        )
    assert np.abs(river["time"] / from_the_bank(y) - 1).median() < 0.01
    assert set(table["fate"]) == {"returned", "boundary"}


def test_tracking_back_for_a_time_and_then_forwards_returns_to_the_start(riverside):
    points = np.array([4.5e5, 5.4e6]) + [(16, 3), (25, -4), (22, 8)]
    back = transport.residence_times(riverside, start=points, backward=True, max_time=8e5)
    assert (back["fate"] == "stopped").all() and back["time"].tolist() == pytest.approx([8e5] * 3)
    again = transport.residence_times(
        riverside, start=back[["entered_x", "entered_y"]], max_time=8e5
    )
    assert np.abs(again[["left_x", "left_y"]].to_numpy() - points).max() < 1e-3
    axes = transport.plot_paths(riverside, start="w", backward=True, max_time=8e5, particles=7)
    assert len(axes.collections[-1].get_segments()) == 7


@pytest.mark.parametrize("dim", [2, 3])
def test_particles_start_on_a_boundary(dim):
    flow = sd.solve_steady(column(1e-5, 4, dim))
    table = transport.residence_times(flow, start="porous_bottom", backward=True, particles=50)
    assert table["time"].to_numpy() == pytest.approx(0.3 / 1e-5, rel=2e-4)
    assert (table["fate"] == "returned").all()


def test_a_start_that_has_no_particles_is_refused(riverside):
    for start, message in [
        ([(4.5e5 + 3, 5.4e6), (4.5e5 - 1, 5.4e6)], r"start\[1\] .* outside the porous medium"),
        ([(1, 2, 3)], "points of 2 finite"),
        ("w", "does not inject .* backward=True"),
        ("pump", "the wells and the boundaries are"),
        ("fluid_left", "not on the bed"),
    ]:
        with pytest.raises(ValueError, match=message):
            transport.residence_times(riverside, start=start)
