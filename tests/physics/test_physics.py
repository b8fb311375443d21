"""Media, boundary conditions, units and the water budget."""

import firedrake as fd
import meshes
import numpy as np
import pytest
from helpers import accepted, assert_same_flow, channel

import stokes_darcy as sd
from stokes_darcy.experiments import examples


def layered(folder, scale=1.0):
    return sd.Domain.from_gmsh(meshes.layers(folder / f"{scale}.msh", scale=scale), **meshes.NAMES)


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    return layered(tmp_path_factory.mktemp("mesh"))


def two_values(mesh, lower, upper):
    value = fd.conditional(
        fd.SpatialCoordinate(mesh)[1] < 0.5, fd.Constant(lower), fd.Constant(upper)
    )
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(value)


CONDUCTIVITIES = {
    "regions": lambda domain: {"clay": 1e-8, 2: 1e-2},
    "tensors": lambda domain: {"clay": [[5.0, 0], [0, 1e-8]], "limestone": 1e-2},
    "position": lambda domain: lambda x: fd.conditional(x[1] < 0.5, 1e-8, 1e-2),
    "Function": lambda domain: two_values(domain.porous_mesh, 1e-8, 1e-2),
    "Function on the whole mesh": lambda domain: two_values(domain.mesh, 1e-8, 1e-2),
    "Function on another mesh": lambda domain: two_values(fd.UnitSquareMesh(2, 2), 1e-8, 1e-2),
}


@pytest.mark.parametrize("kind", CONDUCTIVITIES)
def test_layers_in_series_give_the_harmonic_mean(layers, kind):
    boundaries = {"top": sd.Traction(pressure=9.81 * 3), "base": sd.Head(1)}
    conductivity = CONDUCTIVITIES[kind](layers)
    problem = sd.Problem(
        layers, viscosity=1e-6, gravity=9.81, conductivity=conductivity, boundaries=boundaries
    )
    result = sd.solve_steady(problem)
    flux = 2 / (0.5 / 1e-8 + 0.5 / 1e-2)
    assert result.fluxes[["top", "exchange", "base"]].iloc[0].tolist() == pytest.approx(
        [-flux, flux, flux], rel=1e-5, abs=0
    )
    assert result.at([0.5, 0.25])["velocity_y"].item() == pytest.approx(-flux, rel=1e-5, abs=0)


def test_slip_follows_the_local_conductivity(layers):
    """Only the limestone touches Γ, so the closed form holds with its K and any clay."""
    slip_length = 1 / (1 + np.sqrt(2 / (0.01 + 0.07)))
    problem = sd.Problem.from_exact(
        layers,
        velocity=lambda x, t: ((2 - x[1]) * (x[1] - 1 + slip_length) / 2, 0),
        pressure=lambda x, t: -x[0],
        head=lambda x, t: -x[0],
        conductivity={"clay": 1e-6, "limestone": np.diag([0.01, 0.07])},
    )
    assert max(sd.solve_steady(problem).errors(relative=True).values()) < 1e-9


def test_a_full_tensor_turns_the_darcy_velocity(boxes):
    heads = {
        "porous": sd.Head(lambda x, t: x[0] - x[1] / 3),
        "fluid": sd.Traction(pressure=lambda x, t: x[0] - 1 / 3),
    }
    result = sd.solve_steady(
        sd.Problem(
            boxes,
            conductivity=[[2, 1], [1, 3]],
            alpha=0,
            force=(1, 0),
            boundaries=heads | {"fluid_top": sd.Velocity(0)},
        )
    )
    assert result.darcy_velocity.dat.data_ro == pytest.approx(
        np.tile([-5 / 3, 0], (96, 1)), abs=1e-10
    )


@pytest.mark.filterwarnings("ignore:at a Reynolds number")
def test_signs_of_time_dependent_flux_and_traction(boxes):
    boundaries = {
        "porous_bottom": sd.Flux(lambda x, t: -t),
        "fluid_top": sd.Traction(lambda x, t: (0, -5 * t)),
    }
    result = sd.solve(
        sd.Problem(boxes, storativity=0, viscosity=1e-9, boundaries=boundaries), 2.0, steps=0.25
    )
    assert result.fluxes[["porous_bottom", "exchange", "fluid_top"]].iloc[
        -1
    ].tolist() == pytest.approx([-2, -2, 2])
    assert result.volumes["fluid_top"].iloc[-1] == pytest.approx(2)
    assert result.at([0.5, 2.0])["pressure"].item() == pytest.approx(10, rel=0.02)


def aquifer(domain, metre=1.0, second=1.0, conductivity=1e-2):
    """Water, in units of which a metre and a second hold the given numbers."""
    metre_, second_ = fd.Constant(metre), fd.Constant(second)

    def inflow(x, t):
        y, storm = x[1] / metre_, 1 + 5 * fd.exp(-(((t / second_ - 4e4) / 1e4) ** 2))
        return 4e-4 * (y - 1) * (2 - y) * storm * metre_ / second_, 0

    speed = metre / second
    return sd.Problem(
        domain,
        viscosity=1e-6 * metre * speed,
        gravity=9.81 * speed / second,
        conductivity={"limestone": conductivity * speed, "clay": 1e-6 * conductivity * speed},
        storativity={"limestone": 1e-5 / metre, "clay": 1e-4 / metre},
        boundaries={
            "inlet": sd.Velocity(inflow),
            "outlet": sd.Traction(),
            "base": sd.Head(-0.5 * metre),
        },
    )


def through_a_storm(problem, second=1.0, **options):
    return sd.solve(
        problem, 2e5 * second, start=sd.solve_steady(problem), steps=sd.Adaptive(1e-4), **options
    )


@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_a_change_of_units_gives_the_same_flow_and_steps(layers, tmp_path):
    si = through_a_storm(aquifer(layers))
    metre, second = 1000.0, 1 / 86400  # millimetres and days
    other = through_a_storm(aquifer(layered(tmp_path, metre), metre, second), second)
    assert (accepted(other)["t"] / second).tolist() == pytest.approx(
        accepted(si)["t"].tolist(), rel=1e-6
    )
    points = np.array([[0.5, 1.5], [0.5, 0.25]])
    ours, theirs = si.at(points), other.at(points * metre)
    assert theirs["velocity_x"][0] * second / metre == pytest.approx(
        ours["velocity_x"][0], rel=1e-7
    )
    assert theirs["head"][1] / metre == pytest.approx(ours["head"][1], rel=1e-7)


@pytest.mark.parametrize("conductivity", [1e-2, 1e-4])
@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_si_values_with_either_preset(layers, conductivity):
    problem = aquifer(layers, conductivity=conductivity)
    direct, split = (
        through_a_storm(problem, solver_parameters=name) for name in ("direct", "fieldsplit")
    )
    assert_same_flow(split, direct, 1e-3)
    assert len(direct.history) < 200
    budget = direct.budget.iloc[-1]
    assert abs(budget["residual"]) < 1e-6 * abs(budget["porous_outflow"])


@pytest.mark.parametrize("options", [dict(), dict(data="paper"), dict(filter=False)], ids=str)
def test_budget_closes_through_an_impulsive_start(boxes, options):
    problem = channel(
        boxes, source=lambda x, t: fd.sin(5 * t) * x[0], storativity=0.3, gravity=9.81
    )
    result = sd.solve(problem, 1.0, scheme=sd.ThetaScheme(**options), steps=sd.Adaptive(1e-4))
    budget = result.budget
    assert budget["residual"].abs().max() < 1e-11
    assert (budget["fluid_outflow"] + budget["exchange"]).abs().max() < 1e-11
    assert budget["storage"].iloc[-1] == pytest.approx(0.3 * fd.assemble(result.head * fd.dx))
    assert budget["source"].iloc[-1] == pytest.approx((1 - np.cos(5)) / 10, rel=0.02)
    assert result.volumes["fluid_left"].iloc[-1] == pytest.approx(-2 / 3)


def test_flux_through_a_prescribed_head_matches_the_exact_one():
    """The heads on the sides are prescribed, and the flux through the bottom is given."""
    fluxes = sd.solve(examples.section_5_2(16, natural=["porous_bottom"]), 0.5).fluxes.iloc[-1]
    exact = -(np.pi**2) / 2 * np.cos(0.5)
    assert fluxes[["porous_left", "porous_right"]].tolist() == pytest.approx([exact] * 2, rel=1e-3)
