"""Navier-Stokes flow against outside values, and the warnings where the model does not hold."""

import warnings

import firedrake as fd
import meshes
import numpy as np
import pytest
from helpers import assert_same_flow, channel, distance, halving_rates
from scipy.integrate import solve_bvp

import stokes_darcy as sd
from stokes_darcy.experiments import examples

PARTITIONED = sd.ThetaScheme(coupling="partitioned")


def test_kovasznays_flow_has_full_order():
    nu = 1 / 40
    decay, k = 20 - np.sqrt(400 + 4 * np.pi**2), 2 * np.pi

    def errors(n):
        # On y = 0 it has no flow across and no shear, as over a tight bed with α = 0.
        domain = sd.Domain.boxes(((0, 1), (0, 1)), ((0, 1), (-1, 0)), (n, (n, 2)))
        pressure = lambda x: -fd.exp(2 * decay * x[0]) / 2  # noqa: E731
        problem = sd.Problem(
            domain,
            viscosity=nu,
            alpha=0,
            bed_resistance=1e9,
            inertia=True,
            boundaries={"fluid": sd.Velocity(velocity), "porous_bottom": sd.Head(0)},
        )
        result, x = sd.solve_steady(problem), fd.SpatialCoordinate(domain.fluid_mesh)
        miss = result.pressure - pressure(x)
        mean = fd.assemble(miss * domain.dx("fluid")(degree=6))
        squares = (result.velocity - fd.as_vector(velocity(x))) ** 2, (miss - mean) ** 2
        return [fd.assemble(square * domain.dx("fluid")(degree=6)) ** 0.5 for square in squares]

    def velocity(x):
        wake = fd.exp(decay * x[0])
        return 1 - wake * fd.cos(k * x[1]), decay / k * wake * fd.sin(k * x[1])

    rates = halving_rates([errors(n) for n in (16, 32)])[0]
    assert 2.9 < rates[0] < 3.4 and 1.9 < rates[1] < 3.0


def test_bermans_channel_with_suction_through_the_bed_has_full_order():
    """With the stream function -x f(y), f'''' = R (f f''' - f' f''), where R = 1 / ν."""
    nu, heights = 0.2, np.linspace(0, 1, 201)
    solution = solve_bvp(
        lambda y, f: [f[1], f[2], f[3], (f[0] * f[3] - f[1] * f[2]) / nu],
        lambda low, high: [low[0] + 1, low[1], high[0], high[1]],
        heights,
        np.zeros((4, 201)),
        tol=1e-10,
        max_nodes=10**5,
    ).sol
    f = np.polynomial.Polynomial.fit(heights, solution(heights)[0], 16)
    gradient = f(0) * f.deriv(2)(0) - nu * f.deriv(3)(0)  # p is this times x² / 2 along the bed

    def at(polynomial, y):
        value = 0
        for coefficient in polynomial.coef[::-1]:
            value = value * (2 * y - 1) + fd.Constant(coefficient)
        return value

    def velocity(x):
        return -x[0] * at(f.deriv(), x[1]), at(f, x[1])

    def error(n):
        domain = sd.Domain.boxes(((0, 1), (0, 1)), ((0, 1), (-1, 0)), (n, (n, 2)))
        head = sd.Head(lambda x: gradient * x[0] ** 2 / 2 + x[1])  # in the bed, q = -K∇φ
        problem = sd.Problem(
            domain,
            viscosity=nu,
            alpha=1e9,
            inertia=True,
            source=-gradient,
            boundaries={"fluid": sd.Velocity(velocity), "porous": head},
        )
        miss = sd.solve_steady(problem).velocity - fd.as_vector(
            velocity(fd.SpatialCoordinate(domain.fluid_mesh))
        )
        return fd.assemble(miss**2 * domain.dx("fluid")(degree=6)) ** 0.5

    assert 2.8 < halving_rates([error(8), error(16)])[0] < 3.3


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_the_cavity_agrees_with_ghia_ghia_and_shin(preset):
    result = sd.solve_steady(examples.cavity(48, 100), solver_parameters=preset)
    line = result.at([(0.5, y) for y in np.linspace(1.4, 1.5, 21)])
    assert line["velocity_x"].min() == pytest.approx(-0.2109, rel=0.02)
    assert result.reynolds == pytest.approx(100)


def test_the_cylinder_agrees_with_schaefer_and_turek(tmp_path):
    with meshes.model(
        tmp_path / "m.msh", size=0.03, MeshSizeMin=0, MeshSizeFromCurvature=80
    ) as occ:
        duct = [(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))]
        duct, _ = occ.cut(duct, [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))])
        occ.fragment(duct, [(2, occ.addRectangle(0, -0.05, 0, 2.2, 0.05))])
        occ.synchronize()
        meshes.group(2, "duct", (0, 0), (2.2, 0.41))
        meshes.group(2, "bed", (0, -0.05), (2.2, 0))
        meshes.group(1, "inlet", (0, 0), (0, 0.41))
        meshes.group(1, "outlet", (2.2, 0), (2.2, 0.41))
        meshes.group(1, "cylinder", (0.15, 0.15), (0.25, 0.25))
    domain = sd.Domain.from_gmsh(tmp_path / "m.msh", "duct", "bed")
    boundaries = {"inlet": sd.Discharge(-0.2 * 0.41), "outlet": sd.Traction()}
    problem = sd.Problem(
        domain, viscosity=1e-3, conductivity=1e-12, inertia=True, boundaries=boundaries
    )
    result, n = sd.solve_steady(problem), fd.FacetNormal(domain.fluid_mesh)
    stress = result.pressure * n - 1e-3 * fd.grad(result.velocity) * n
    drag = fd.assemble(stress[0] * domain.ds("cylinder")) * 2 / (0.2**2 * 0.1)
    front, back = result.at([(0.15 - 1e-9, 0.2), (0.25 + 1e-9, 0.2)])["pressure"]
    assert (drag, front - back) == pytest.approx((5.5795, 0.11752), rel=0.01)


@pytest.mark.parametrize(
    "scheme", [sd.ThetaScheme(), PARTITIONED, *map(sd.VariableOrder, (2, 3, 4, 5))], ids=repr
)
def test_each_scheme_keeps_its_order_on_uneven_steps(scheme, swirling):
    problem, reference = swirling
    runs = [
        sd.solve(problem, 1.0, scheme=scheme, steps=np.tile([2, 3], n) / (5 * n)) for n in (16, 32)
    ]
    (rate,) = halving_rates([distance(run, reference, "velocity") for run in runs])
    assert scheme.order - 0.3 < rate < scheme.order + 0.5


@pytest.fixture(scope="module")
def swirling():
    problem = examples.travelling_pulse(4, inertia=True)
    return problem, sd.solve(problem, 1.0, scheme=sd.VariableOrder(), steps=1 / 256)


def test_an_exact_solution_in_3d_gets_the_force_of_its_inertia():
    errors = [
        sd.solve(examples.travelling_pulse(3, 3, inertia=inertia), 0.2, steps=0.05).errors()
        for inertia in (False, True)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    assert errors[1] != pytest.approx(errors[0], rel=1e-4)


@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_the_default_closes_its_budget_and_resumes(preset, tmp_path):
    problem = channel(
        examples.unit_boxes(8), fd.sin, viscosity=0.01, conductivity=0.1, inertia=True
    )
    options = dict(steps=sd.Adaptive(1e-4), solver_parameters=preset)
    stepper = sd.Stepper(problem, 2.0, **options)
    for _ in range(10):
        next(stepper)
    stepper.save(tmp_path / "run.h5")
    *_, whole = stepper
    assert_same_flow(sd.solve(problem, 2.0, resume=tmp_path / "run.h5", **options), whole, 1e-6)
    assert whole.budget["residual"].abs().max() < 1e-7
    assert whole.history["solves"].median() == 1
    with pytest.raises(ValueError, match="differs in inertia"):
        stokes = channel(problem.domain, fd.sin, viscosity=0.01, conductivity=0.1)
        sd.solve(stokes, 2.0, resume=tmp_path / "run.h5")


@pytest.mark.filterwarnings("ignore:.*(too coarse|turbulent)")
@pytest.mark.parametrize("outlet", [sd.Traction(), sd.Pressure(0)], ids=repr)
def test_flow_back_in_through_an_open_boundary_stays_bounded(outlet):
    jet = sd.Velocity(lambda x, t: (fd.exp(-60 * (x[1] - 1.5) ** 2) * fd.sin(t), 0))
    boundaries = {"fluid_left": jet, "fluid_right": outlet}
    problem = sd.Problem(
        examples.unit_boxes(10),
        viscosity=3e-4,
        conductivity=1e-6,
        inertia=True,
        boundaries=boundaries,
    )
    run = sd.Stepper(problem, 12.0, steps=0.1)
    assert max(np.abs(result.velocity.dat.data_ro).max() for result in run) < 3


@pytest.mark.filterwarnings("ignore:the mesh is too coarse", "error:a step was too long")
@pytest.mark.parametrize("steps", [3600.0, sd.Adaptive(1e-4)], ids=["hourly", "adaptive"])
def test_steps_far_longer_than_the_flows_own_times_follow_its_steady_states(steps):
    domain = sd.Domain.boxes(((0, 2), (0, 0.1)), ((0, 2), (-0.3, 0)), (12, (4, 3)))
    boundaries = {
        "fluid_left": sd.Discharge(sd.Series([0, 86400], [-1e-4, -3e-4])),
        "fluid_top": sd.Slip(),
        "fluid_right": sd.Pressure(9.81 * 312.4),
        "porous_bottom": sd.Leakage(312.3, 1e-5),
    }
    water = dict(viscosity=1e-6, gravity=9.81, conductivity=1e-4, storativity=1e-4, inertia=True)
    problem = sd.Problem(domain, initial_head=312.4, boundaries=boundaries, **water)
    result = sd.solve(problem, 86400.0, steps=steps)
    assert distance(result, sd.solve_steady(problem, 86400.0), "velocity") < 2e-3
    assert len(result.history) < 400


def developed(**options):
    boundaries = {"fluid_left": sd.Pressure(8e-2), "fluid_right": sd.Pressure(0)}
    options = dict(viscosity=1e-2, alpha=1e9, bed_resistance=1e12) | options
    return sd.Problem(examples.unit_boxes(4), boundaries=boundaries, **options)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(w.message) for w in caught if w.category is UserWarning]


def test_a_developed_flow_is_the_same_with_inertia_and_gets_no_warning():
    results = []
    for problem in (developed(), developed(inertia=True)):
        assert messages(lambda problem=problem: results.append(sd.solve_steady(problem))) == []
    assert_same_flow(*results, 1e-7)
    assert results[0].reynolds == pytest.approx(100)
    assert messages(lambda: sd.solve(developed(viscosity=3e-3), 100.0, steps=10.0)) == []
    duct = {"fluid_left": sd.Discharge(-1), "fluid_right": sd.Pressure(0)}
    options = dict(viscosity=1e-3, alpha=1e9, conductivity=1e-12, boundaries=duct)
    assert messages(lambda: sd.solve_steady(sd.Problem(examples.unit_boxes(5, 3), **options))) == []


@pytest.mark.parametrize(
    "n, reynolds, inertia, expected",
    [
        (8, 1, False, []),
        (8, 100, False, ["Stokes flow does not hold"]),
        (8, 100, True, []),
        (4, 1000, True, ["too coarse"]),
        (4, 1e5, True, ["turbulent", "too coarse"]),
    ],
)
def test_a_run_is_told_once_of_each_way_in_which_the_model_does_not_hold(
    n, reynolds, inertia, expected
):
    problem = examples.cavity(n, reynolds, inertia=inertia)
    # No mesh resolves the exchange under the lid's corners, which is not the model's fault.
    found = [
        m for m in messages(lambda: sd.solve(problem, 20.0, steps=2.0)) if "sd.refine" not in m
    ]
    assert all(words in message for words, message in zip(expected, found, strict=True))


def test_no_steady_flow_is_said_so():
    with pytest.raises(sd.SolveError, match="no steady flow was found"):
        sd.solve_steady(examples.cavity(6, 1e7))


def test_a_wake_sheds_its_vortices_from_rest(tmp_path):
    """Schäfer and Turek's cylinder at a Reynolds number of 100: its Strouhal number is 0.3."""
    domain = sd.Domain.from_gmsh(meshes.cylinder(tmp_path / "wake.msh"), "water", "cylinder")
    inflow = sd.Velocity(lambda x: (6 * x[1] * (0.41 - x[1]) / 0.41**2, 0))
    problem = sd.Problem(
        domain,
        viscosity=1e-3,
        conductivity=1e-10,
        storativity=1e-4,
        inertia=True,
        boundaries={"inlet": inflow, "outlet": sd.Traction()},
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the mesh is too coarse|the run is crawling")
        for result in sd.Stepper(problem, 600, steps=sd.Adaptive(1e-3), probes={"p": (0.45, 0.2)}):
            if result.time > 5.5:
                break
    across = result.probes["p", "velocity_y"].loc[4.3:]
    crossings = across.index[1:][np.diff(np.sign(across - across.mean())) > 0]
    assert np.ptp(across) > 0.5
    assert 0.1 / np.diff(crossings).mean() == pytest.approx(0.3, rel=0.1)
