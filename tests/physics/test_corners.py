"""Every pair of conditions that can meet: at a corner in 2D, and along an edge in 3D."""

from functools import cache
from itertools import combinations_with_replacement, product

import firedrake as fd
import numpy as np
import pytest

import stokes_darcy as sd

G, LEVEL, RISE, K = 9.81, 312.4, 0.3, 1e-7
FLOW = K * RISE  # per metre of width: about what the lake below loses to its bed
FLUID = ["wall", "Velocity", "Traction", "Pressure", "Slip", "Discharge"]
POROUS = ["wall", "Head", "Flux", "Leakage", "Discharge"]
GIVEN = {"wall": 0.0, "Slip": 0.0, "Discharge": -FLOW, "Flux": -FLOW}


@cache
def lake(dim):
    """Cubes of 10 m, in map coordinates."""
    sides = [(4.5e5, 4.5e5 + 10), (5.4e6, 5.4e6 + 10)][: dim - 1]
    return sd.Domain.boxes([*sides, (300, 310)], [*sides, (290, 300)], n=[4, 2, 3][3 - dim :])


def solved(dim, kinds, **options):
    """The fluxes per metre of width. Water stands on the left, above the head at the bottom."""
    width = 10.0 ** (dim - 2)
    conditions = {
        "Velocity": sd.Velocity(-FLOW / 10 * fd.FacetNormal(lake(dim).fluid_mesh)),
        "Traction": sd.Traction(pressure=G * (LEVEL + RISE)),
        "Pressure": sd.Pressure(G * (LEVEL + RISE)),
        "Slip": sd.Slip(),
        "Discharge": sd.Discharge(-FLOW * width),
        "Head": sd.Head(LEVEL),
        "Flux": sd.Flux(-FLOW / 10),
        "Leakage": sd.Leakage(LEVEL, conductance=K / 10),
    }
    kinds = {"fluid_left": "Pressure", "porous_bottom": "Head"} | kinds
    boundaries = {name: conditions[kind] for name, kind in kinds.items() if kind != "wall"}
    water = dict(viscosity=1e-6, gravity=G, conductivity=K)
    result = sd.solve_steady(sd.Problem(lake(dim), boundaries=boundaries, **water | options))
    assert abs(result.budget["residual"].item()) < 1e-4 * FLOW * width
    return result.fluxes.iloc[0] / width


def check(dim, kinds):
    fluxes = solved(dim, kinds)
    # At a Head that reaches Γ, the true flow is FLOW times a logarithm that stays below 15.
    assert fluxes.abs().max() < 15 * FLOW
    assert fluxes["exchange"] > -3 * FLOW and fluxes["porous_bottom"] > 0.1 * FLOW
    for name, kind in kinds.items():
        if kind in GIVEN:
            assert fluxes[name] == pytest.approx(GIVEN[kind], abs=1e-9 * FLOW), name
        elif kind == "Velocity":  # less what the walls beside it hold back
            assert -1.001 * FLOW < fluxes[name] < -0.5 * FLOW


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("top", "right"), list(combinations_with_replacement(FLUID, 2)))
def test_two_conditions_of_the_fluid(dim, top, right):
    check(dim, {"fluid_top": top, "fluid_right": right})


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("above", "below"), list(product(FLUID, POROUS)))
def test_two_conditions_that_meet_at_the_interface(dim, above, below):
    check(dim, {"fluid_right": above, "porous_right": below})


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("bottom", "right"), list(combinations_with_replacement(POROUS, 2)))
def test_two_conditions_of_the_medium(dim, bottom, right):
    fluxes = solved(dim, kinds := {"porous_bottom": bottom, "porous_right": right})
    assert fluxes.abs().max() < 15 * FLOW
    for name in (name for name, kind in kinds.items() if kind in GIVEN):
        assert fluxes[name] == pytest.approx(GIVEN[kinds[name]], abs=1e-9 * FLOW)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("resistance", [0, 100])
@pytest.mark.parametrize("end", ["Slip", "Traction", "Pressure"])
def test_a_head_at_the_interface_draws_about_what_it_does_beside_a_wall(dim, end, resistance):
    beside = [
        solved(dim, {"fluid_right": kind, "porous_right": "Head"}, bed_resistance=resistance)
        for kind in (end, "wall")
    ]
    assert 0.9 < beside[0]["exchange"] / beside[1]["exchange"] < 2


def test_an_inlet_and_an_outlet_under_one_key_pass_poiseuilles_flow_with_inertia():
    domain = sd.Domain.boxes(((0, 0.1), (0, 0.01)), ((0, 0.1), (-0.01, 0)), n=(14, (6, 3)))
    ends = sd.Pressure(lambda x: 1.2e-3 * (0.1 - x[0]))
    boundaries = {"fluid": ends, "fluid_top": sd.Velocity()}
    water = dict(viscosity=1e-6, gravity=G, conductivity=1e-8)
    result = sd.solve_steady(sd.Problem(domain, inertia=True, boundaries=boundaries, **water))
    assert result.fluxes["fluid_right"].item() == pytest.approx(1.2e-3 * 0.01**3 / 12e-6, rel=0.01)


@pytest.mark.parametrize("inertia", [False, True])
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.filterwarnings("ignore:the mesh is too coarse", "ignore:Stokes flow does not hold")
def test_a_turbulent_river_is_called_that(inertia, steady):
    domain = sd.Domain.boxes(((0, 10), (0, 0.5)), ((0, 10), (-5, 0)), n=(6, 3))
    boundaries = {"fluid_left": sd.Discharge(-0.15), "fluid_right": sd.Pressure(0)}
    water = dict(viscosity=1e-6, gravity=G, conductivity=1e-9, storativity=1e-4)
    problem = sd.Problem(
        domain, inertia=inertia, boundaries=boundaries | {"fluid_top": sd.Slip()}, **water
    )
    with pytest.warns(UserWarning, match="turbulent"):
        result = sd.solve_steady(problem) if steady else sd.solve(problem, 0.1, steps=0.05)
    assert np.log10(result.reynolds) == pytest.approx(5.3, abs=0.2)
