"""Slip, Pressure, Leakage, Discharge, the bed's resistance and wells, against closed forms."""

import firedrake as fd
import meshes
import numpy as np
import pytest
from helpers import assert_same_flow, modelled_river
from scipy.special import exp1

import stokes_darcy as sd
from stokes_darcy.experiments import examples

G, LEVEL = 9.81, 312.4
PRESETS = ["direct", "fieldsplit"]


def turned(domain, angle):
    """The boxes, turned about the last axis but one, and the matrix that turns them."""
    turn, (c, s) = np.eye(domain.dim), (np.cos(angle), np.sin(angle))
    turn[np.ix_([0, -1], [0, -1])] = [[c, -s], [s, c]]
    return domain.moved(lambda x: turn @ x), turn


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_tilted_channel_under_a_slip_lid_keeps_its_half_parabola(dim, preset):
    domain, turn = turned(examples.unit_boxes(3, dim), 0.4)
    boundaries = {
        "fluid": sd.Slip(),
        "fluid_left": sd.Pressure(1),
        "fluid_right": sd.Pressure(0),
        "porous_left": sd.Head(1),
        "porous_right": sd.Head(0),
    }
    problem = sd.Problem(domain, alpha=1e7, viscous_form="stress", boundaries=boundaries)
    result = sd.solve_steady(problem, solver_parameters=preset)
    height = fd.dot(fd.SpatialCoordinate(domain.fluid_mesh), fd.Constant(turn[:, -1])) - 1
    assert fd.norm(result.velocity - height * (1 - height / 2) * fd.Constant(turn[:, 0])) < 1e-6
    assert abs(result.fluxes["fluid_top"].iloc[0]) < 1e-14


def test_a_rigid_rotation_slips_along_a_curved_wall(tmp_path):
    path = meshes.ring(tmp_path / "ring.msh", core=0.5, size=0.15)
    domain = sd.Domain.from_gmsh(path, "ring", "core")
    spin = dict(initial_velocity=lambda x: (-x[1], x[0]), viscous_form="stress", alpha=0)
    problem = sd.Problem(domain, boundaries={"ring": sd.Slip()}, **spin)
    result = sd.solve(problem, 1.0, steps=0.1)
    x = fd.SpatialCoordinate(domain.fluid_mesh)
    assert fd.norm(result.velocity - fd.as_vector([-x[1], x[0]])) < 0.01
    assert result.fluxes["ring (untagged)"].abs().max() < 1e-14


@pytest.mark.parametrize("form", ["gradient", "stress"])
def test_a_discharge_is_the_developed_flow_over_a_slipping_bed(boxes, form):
    K, slip_length = 0.25, 1 / 3
    discharge = (1 + 3 * slip_length) / 12
    boundaries = {
        "fluid_left": sd.Discharge(-discharge),
        "fluid_right": sd.Pressure(0),
        "porous_left": sd.Discharge(-K),
        "porous_right": sd.Head(0),
    }
    problem = sd.Problem(boxes, conductivity=K, viscous_form=form, boundaries=boundaries)
    result, y = sd.solve_steady(problem), fd.SpatialCoordinate(boxes.fluid_mesh)[1] - 1
    assert fd.norm(result.velocity - fd.as_vector([(1 - y) * (y + slip_length) / 2, 0])) < 1e-7
    assert result.fluxes["fluid_right"].iloc[0] == pytest.approx(discharge, rel=1e-7)


@pytest.mark.parametrize("elements", ["taylor-hood", "mini"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_discharge_delivers_its_total_beside_any_neighbour(dim, elements):
    boundaries = {
        "fluid_left": sd.Discharge(lambda t: -2 * t),
        "fluid_top": sd.Velocity([0.3] + [0] * (dim - 1)),
        "fluid_right": sd.Traction(),
        "porous_bottom": sd.Discharge(sd.Series([0, 1], [0, 0.5])),
    }
    domain = examples.unit_boxes(3, dim)
    problem = sd.Problem(
        domain, conductivity=lambda x: 1 + x[0], elements=elements, boundaries=boundaries
    )
    fluxes = sd.solve(problem, 1.0, steps=0.25).fluxes
    assert fluxes[["fluid_left", "porous_bottom"]].iloc[-1].tolist() == pytest.approx(
        [-2, 0.5], abs=1e-13
    )


def test_a_square_duct_gets_its_known_peak():
    domain = sd.Domain.boxes([(0, 1), (0, 1), (1, 2)], [(0, 1), (0, 1), (0, 1)], (2, 6, (6, 1)))
    boundaries = {"fluid_left": sd.Discharge(-1), "fluid_right": sd.Pressure(0)}
    result = sd.solve_steady(sd.Problem(domain, alpha=1e6, boundaries=boundaries))
    assert result.at([(0, 0.5, 1.5)])["velocity_x"][0] == pytest.approx(2.096, rel=3e-3)


def test_a_porous_discharge_is_shared_by_conductivity(boxes):
    boundaries = {"porous_left": sd.Discharge(-1.5), "porous_right": sd.Head(0)}
    problem = sd.Problem(
        boxes, conductivity=lambda x: 1 + x[1], bed_resistance=1e12, boundaries=boundaries
    )
    head = sd.solve_steady(problem).at([(0, 0.1), (0, 0.9), (0.5, 0.5)])["head"]
    assert head.tolist() == pytest.approx([1, 1, 0.5], abs=1e-6)


@pytest.mark.parametrize("preset", PRESETS)
def test_resistances_in_series_at_a_real_elevation(boxes, preset):
    K, c, C = 1e-5, 2e5, 4e-6
    boundaries = {
        "fluid": sd.Slip(),
        "fluid_top": sd.Pressure(G * LEVEL),
        "porous_bottom": sd.Leakage(LEVEL - 1, conductance=C),
    }
    water = dict(viscosity=1e-6, gravity=G, conductivity=K, bed_resistance=c)
    result = sd.solve_steady(
        sd.Problem(boxes, boundaries=boundaries, **water), solver_parameters=preset
    )
    flow = 1 / (c + 1 / K + 1 / C)
    assert result.fluxes[["exchange", "porous_bottom"]].iloc[0].tolist() == pytest.approx(
        [flow] * 2, rel=1e-7
    )
    assert result.exchange.iloc[0].tolist() == [pytest.approx(flow, rel=1e-7), 0]


@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_the_gross_exchange_under_a_wavy_head_is_that_of_elliott_and_brooks():
    domain = sd.Domain.boxes(((0, 1), (0, 0.002)), ((0, 1), (-0.3, 0)), (24, (2, 12)))
    k, K, amplitude = 2 * np.pi, 1e-6, 1e-3
    waves = sd.Pressure(lambda x: G * (LEVEL + amplitude * fd.cos(k * x[0])))
    water = dict(viscosity=1e-6, gravity=G, conductivity=K)
    result = sd.solve_steady(
        sd.Problem(domain, boundaries={"fluid": sd.Slip(), "fluid_top": waves}, **water)
    )
    expected = K * k * amplitude * np.tanh(0.3 * k) / np.pi
    assert result.exchange.iloc[0].tolist() == pytest.approx([expected] * 2, rel=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_well_draws_down_as_theis_says(dim):
    thickness, n = ([(0, 2)], (1,)) if dim == 3 else ([], ())
    boxes = [(-60, -50), (-50, 50), *thickness], [(-50, 50), (-50, 50), *thickness]
    domain = sd.Domain.boxes(*boxes, ((2, 24), 24, *n))
    position = (0.7, 1.1) if dim == 2 else ((0.7, 1.1, 0), (0.7, 1.1, 2))
    problem = sd.Problem(
        domain,
        viscosity=1e-6,
        gravity=G,
        conductivity=1e-4,
        storativity=1e-4,
        initial_head=LEVEL,
        boundaries={"fluid_left": sd.Pressure(G * LEVEL)},
        wells={"w": sd.Well(position, -1e-4 * (dim - 1))},
    )
    result = sd.solve(problem, 200.0, steps=10.0)
    drawdown = LEVEL - result.at([(15.7, 1.1, 1)[:dim]])["head"][0]
    assert drawdown == pytest.approx(exp1(15**2 / 800) / (4 * np.pi), rel=5e-3)
    assert result.fluxes["w"].iloc[-1] == pytest.approx(1e-4 * (dim - 1))
    assert result.budget["wells"].iloc[-1] == pytest.approx(-2e-2 * (dim - 1))
    assert result.budget["residual"].abs().max() < 1e-11


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("scheme", [sd.VariableOrder(), sd.ThetaScheme()], ids=["bdf", "theta"])
def test_all_together_close_the_budget_and_survive_a_resume(scheme, preset, tmp_path):
    problem, options = modelled_river(), dict(scheme=scheme, solver_parameters=preset)
    options["steps"] = sd.Adaptive(1e-3)
    stepper = sd.Stepper(problem, 7200.0, **options)
    for _ in range(6):
        next(stepper)
    stepper.save(tmp_path / "run.h5")
    *_, whole = stepper
    resumed = sd.solve(problem, 7200.0, resume=tmp_path / "run.h5", **options)
    # The resumed run factorises anew, and water's slow velocity is rounded in its eighth digit.
    assert_same_flow(resumed, whole, 1e-7 if preset == "direct" else 1e-3)
    if preset == "direct":
        assert resumed.history["t"].tolist() == pytest.approx(whole.history["t"].tolist(), rel=1e-7)
    assert whole.budget["residual"].abs().max() < 1e-6 * whole.volumes["pump"].iloc[-1]
    assert whole.volumes["pump"].iloc[-1] == pytest.approx(1e-5 * 3600, rel=1e-6)
    with pytest.raises(ValueError, match="another problem"):
        sd.solve(modelled_river(bed_resistance=2e4), 7200.0, resume=tmp_path / "run.h5", **options)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(bed_resistance=-1), "bed_resistance must be"),
        (dict(bed_resistance=lambda x: x[0] - 0.5), "bed_resistance must be"),
        (dict(bed_resistance=lambda t: t), "bed_resistance cannot depend on time"),
        (dict(boundaries={"porous": sd.Leakage(0, -1)}), "conductance of the Leakage on 'porous'"),
        (dict(boundaries={"porous": sd.Leakage(0, lambda t: t)}), "conductance.*time"),
        (dict(boundaries={"fluid_top": sd.Discharge(lambda x: x[0])}), "is a total"),
        (dict(boundaries={"fluid_top": sd.Pressure((1, 0))}), "must be a scalar"),
        (dict(boundaries={"porous_left": sd.Slip()}), "porous boundary"),
        (dict(wells={"w": sd.Well((0.5, 1.5), 1)}), r"wells\['w'\].*outside the porous"),
        (dict(wells={"w": sd.Well([(0.5, 0.5), (0.5, 1.5)], 1)}), "partly outside"),
        (dict(wells={"w": sd.Well((0.5,), 1)}), r"position of wells\['w'\]"),
        (dict(wells={"w": sd.Well((0.5, 0.5), lambda x: x[0])}), "not on place"),
        (dict(wells={"fluid_top": sd.Well((0.5, 0.5), 1)}), "rename"),
    ],
)
def test_bad_values_are_named(boxes, options, message):
    with pytest.raises(ValueError, match=message):
        sd.Stepper(sd.Problem(boxes, **options), 1.0)
