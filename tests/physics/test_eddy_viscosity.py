"""A viscosity that varies in space, against an open channel's closed form."""

import firedrake as fd
import numpy as np
import pytest
from helpers import G, halving_rates, turbulent_river, turbulent_speed

import stokes_darcy as sd
from stokes_darcy.experiments import examples


def speed_error(result):
    heights = np.linspace(0.05, 1.95, 20)
    found = result.at([(4.5e5 + 5, 310 + z) for z in heights])["velocity_x"]
    return np.abs(found / turbulent_speed(heights) - 1).max()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize("inertia", [False, True])
def test_a_river_has_the_logarithmic_profile_and_no_warning(solver, inertia):
    result = sd.solve_steady(turbulent_river(24, inertia=inertia), solver_parameters=solver)
    assert speed_error(result) < 1e-3 and result.reynolds > 1e5


def test_its_error_has_the_order_of_the_elements():
    def error(n):
        result = sd.solve_steady(turbulent_river(n))
        z = fd.SpatialCoordinate(result.problem.domain.fluid_mesh)[1] - 310
        return fd.assemble((result.velocity[0] - turbulent_speed(z, fd.ln)) ** 2 * fd.dx(degree=8))

    assert 2.7 < halving_rates([error(16), error(32)])[0] / 2 < 3.3


def test_a_discharge_enters_with_that_profile():
    heights = np.linspace(0, 2, 4001)
    flow = np.trapezoid(turbulent_speed(heights), heights)
    result = sd.solve_steady(turbulent_river(24, inflow=sd.Discharge(-flow)))
    assert speed_error(result) < 2e-3
    drop = result.at([(4.5e5, 311)])["pressure"].item() / G - 312
    assert drop == pytest.approx(10 * 1e-5, rel=1e-2)


def test_the_slip_on_the_bed_keeps_the_molecular_viscosity(boxes):
    """Under a lid of unit speed, β u = (ν + eddy) u′ at the bed, with β = √(ν g / K) = 2."""
    ends = dict.fromkeys(["fluid_left", "fluid_right"], sd.Traction())
    boundaries = ends | {"fluid_top": sd.Velocity((1, 0)), "porous_bottom": sd.Head(0)}
    problem = sd.Problem(boxes, conductivity=0.25, eddy_viscosity=5.0, boundaries=boundaries)
    assert sd.solve_steady(problem).at([(0.5, 1)])["velocity_x"].item() == pytest.approx(6 / 8)


def test_a_run_reaches_it_across_a_resume_and_another_is_refused(tmp_path):
    path, problem = tmp_path / "run.h5", turbulent_river(24)
    sd.solve(problem, 600.0, checkpoint=path)
    result = sd.solve(problem, 2e5, resume=path)
    assert result.method == "reduced" and speed_error(result) < 1e-3
    with pytest.raises(ValueError, match="differs in .*eddy_viscosity"):
        sd.solve(turbulent_river(24, eddy_viscosity=1e-3), 700.0, resume=path)


def test_an_exact_solution_gets_its_force():
    eddy = lambda x: (x[1] - 1) ** 2 * (1 + x[0])  # noqa: E731 (zero on Γ)
    runs = (sd.solve(examples.section_5_2(n, eddy_viscosity=eddy), 0.3).errors() for n in (8, 16))
    assert 2.8 < halving_rates([errors["velocity"] for errors in runs])[0] < 3.4


def test_the_warning_on_turbulence_names_it():
    with pytest.warns(match=r"turbulent.*Problem\(eddy_viscosity="):
        sd.solve_steady(turbulent_river(4, eddy_viscosity=0))


@pytest.mark.parametrize(
    ("eddy", "message"),
    [
        (-1e-9, "must be finite, and zero or positive"),
        (lambda x: x[0] - 0.5, "must be finite, and zero or positive"),
        (lambda t: 1 + t, "cannot depend on time"),
        ((1, 2), "must be a scalar"),
    ],
)
def test_bad_values(boxes, eddy, message):
    with pytest.raises(ValueError, match=f"eddy_viscosity {message}"):
        sd.Problem(boxes, eddy_viscosity=eddy)


def test_it_may_be_assigned_between_runs_but_not_within_one(boxes):
    eddy, lid = fd.Constant(0.0), {"fluid_top": sd.Velocity((1, 0))}
    problem = sd.Problem(boxes, eddy_viscosity=eddy, alpha=1e9, conductivity=1e-12, boundaries=lid)
    before = fd.norm(sd.solve_steady(problem).pressure)
    run = sd.Stepper(problem, 1.0, steps=0.1)
    eddy.assign(2.0)
    with pytest.raises(ValueError, match="eddy_viscosity was assigned"):
        next(run)
    assert fd.norm(sd.solve_steady(problem).pressure) == pytest.approx(3 * before)
