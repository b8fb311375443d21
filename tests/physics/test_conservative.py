"""The conservative velocity, and the exchange that it carries."""

import firedrake as fd
import numpy as np
import pytest
from helpers import G, Pumping, channel, halving_rates, modelled_river

import stokes_darcy as sd
from stokes_darcy.experiments import examples

WATER = dict(viscosity=1e-6, gravity=G)

pytestmark = pytest.mark.filterwarnings("ignore:Stokes flow does not hold")


def by_cell(mesh, integrand):
    each = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    return fd.assemble(integrand * each * fd.dx(mesh)).dat.data_ro


def imbalances(result):
    """Each cell's net outflow, over what passes through it."""
    w, mesh = result.conservative_velocity, result.problem.domain.mesh
    each, n = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)), fd.FacetNormal(mesh)
    passing = fd.assemble(abs(fd.dot(w, n)("+")) * fd.avg(each) * fd.dS(degree=4)).dat.data_ro
    return by_cell(mesh, fd.div(w)) / passing


def on_side(result, side):
    mesh = getattr(result.problem.domain, f"{side}_mesh")
    space = fd.VectorFunctionSpace(result.problem.domain.mesh, "DG", result.problem.degree)
    whole = fd.Function(space).interpolate(result.conservative_velocity)
    return fd.Function(fd.VectorFunctionSpace(mesh, "DG", result.problem.degree)).interpolate(whole)


def outflow(result, boundary, side):
    w, domain = on_side(result, side), result.problem.domain
    n = fd.FacetNormal(w.function_space().mesh())
    return fd.assemble(fd.dot(w, n) * domain.ds(boundary))


def test_the_gross_exchange_has_its_closed_form_at_third_order():
    flow = Pumping()
    results = [sd.solve_steady(flow.problem(n)) for n in (16, 32, 64)]
    errors = [abs(r.exchange["infiltration"].item() / flow.infiltration - 1) for r in results]
    assert errors[0] < 1e-3
    assert halving_rates(errors) == pytest.approx([3, 3], abs=0.35)


@pytest.mark.parametrize("options", [{}, dict(degree=3), dict(elements="mini")], ids=str)
def test_the_exchange_is_that_of_the_field(options):
    result = sd.solve_steady(Pumping().problem(14, **options))
    domain = result.problem.domain
    across = fd.dot(on_side(result, "porous"), -fd.FacetNormal(domain.porous_mesh))
    gross = fd.assemble(fd.max_value(across, 0) * domain.ds("porous_top", "porous")(degree=60))
    assert result.exchange["infiltration"].item() == pytest.approx(gross, rel=1e-3)
    assert np.abs(imbalances(result)).max() < 1e-9


def test_it_converges_to_the_exact_velocity_at_second_order_or_better():
    errors = []
    for n in (4, 8, 16):
        result = sd.solve(examples.section_5_2(n), 0.02, steps=0.005)
        exact = sd.solve(examples.section_5_2(n, degree=4), 0.02, steps=0.005)
        points = np.random.default_rng(0).uniform(0, 1, (400, 2))
        ours = fd.PointEvaluator(result.problem.domain.mesh, points)
        theirs = exact.at(points)[["velocity_x", "velocity_y"]].to_numpy()
        errors.append(np.linalg.norm(ours.evaluate(result.conservative_velocity) - theirs))
    assert halving_rates(errors) == pytest.approx([2.5, 2.5], abs=0.5)


@pytest.mark.parametrize("dim, preset", [(2, "direct"), (2, "fieldsplit"), (3, "direct")])
def test_no_cell_makes_water_beside_a_contrast_of_a_million(dim, preset):
    n = 8 if dim == 2 else 4
    domain, tilted = examples.unit_boxes(n, dim), np.eye(dim) + 0.4 * (1 - np.eye(dim))

    def conductivity(x):
        is_clay = fd.And(abs(x[0] - 0.5) < 0.25, x[dim - 1] > 0.5)
        return fd.conditional(is_clay, 1e-10, 1e-4) * fd.Constant(tilted)

    lake = {"fluid": sd.Slip(), "fluid_top": sd.Pressure(G * 313), "porous_bottom": sd.Head(312)}
    problem = sd.Problem(domain, conductivity=conductivity, boundaries=lake, **WATER)
    result = sd.solve_steady(problem, solver_parameters=preset)
    assert np.abs(imbalances(result)).max() < (1e-8 if preset == "direct" else 1e-5)
    in_clay = fd.PointEvaluator(domain.mesh, [[0.51] * (dim - 1) + [0.97]])
    assert np.abs(in_clay.evaluate(result.conservative_velocity)).max() < 1e-9


def test_it_carries_what_each_condition_and_well_does():
    result = sd.solve_steady(modelled_river(), 2000.0)
    fluxes = result.fluxes.iloc[0]
    for name in set(fluxes.index) - {"exchange", "pump"}:
        found = outflow(result, name, name.split("_")[0])
        assert found == pytest.approx(fluxes[name], abs=1e-8 * fluxes["pump"]), name
    gains = by_cell(result.problem.domain.mesh, fd.div(result.conservative_velocity))
    assert np.sort(gains)[0] == pytest.approx(-1e-5) and np.abs(np.sort(gains)[1:]).max() < 1e-13


def test_nothing_crosses_a_curved_slip_or_is_lost_in_a_closed_cavity(boxes):
    bulged = boxes.moved(lambda x: (x[0], x[1] + 0.3 * x[0] * (1 - x[0]) * max(x[1] - 1, 0)))
    stirred = dict(force=lambda x: (x[1], 0), boundaries={"fluid_top": sd.Slip()})
    result = sd.solve_steady(sd.Problem(bulged, viscous_form="stress", **stirred))
    across = fd.dot(on_side(result, "fluid"), fd.FacetNormal(bulged.fluid_mesh))
    assert fd.assemble(across**2 * bulged.ds("fluid_top")) < 1e-24
    assert np.abs(imbalances(result)).max() < 1e-8


def test_each_cell_of_a_run_stores_what_it_gains(boxes):
    """Under backward Euler, with a rising Head, a sink among the terms, and an assigned source."""
    source, x = fd.Constant(2.0), fd.SpatialCoordinate(boxes.porous_mesh)
    storativity = fd.conditional(x[0] < 0.5, 0.3, 0.0)
    problem = sd.Problem(
        boxes,
        storativity=storativity,
        source=source * x[1],
        boundaries={"fluid_top": sd.Traction(), "porous_bottom": sd.Head(lambda t: 3 * t)},
        terms=lambda trial, test: 0.7 * trial[2] * test[2] * boxes.dx("porous"),
    )
    results = []
    for result in sd.Stepper(problem, 0.5, scheme=sd.ThetaScheme(0, filter=False), steps=0.1):
        results.append(result)
        source.assign(2.0 if len(results) < 4 else 5.0)
    old, new = results[2:4]
    gain = 2 * x[1] - storativity * (new.head - old.head) / 0.1 - 0.7 * new.head
    found = by_cell(boxes.porous_mesh, fd.div(on_side(new, "porous")))
    assert found == pytest.approx(by_cell(boxes.porous_mesh, gain), abs=1e-9)


@pytest.mark.parametrize("method", ["reduced", "steps"])
def test_a_run_reconstructs_only_when_asked_and_then_once(boxes, calls, method):
    results = list(sd.Stepper(channel(boxes, fd.sin), 1.0, method=method))
    before = calls("MatCholFctrNum")
    assert len(results[-1].exchange) == len(results) and calls("MatCholFctrNum") == before
    for result in results[-3:]:
        drained = outflow(result, "fluid_right", "fluid")
        assert drained == pytest.approx(result.fluxes["fluid_right"].iloc[-1])
    assert calls("MatCholFctrNum") == before + 2  # one for each side


def test_paraview_gets_it_on_request(boxes, tmp_path):
    sd.solve(channel(boxes), 0.1, steps=0.1, output=tmp_path, output_conservative=True)
    for side in ("fluid", "porous"):
        frame = sorted((tmp_path / side).glob("*.vtu"))[-1]
        assert b'Name="conservative_velocity"' in frame.read_bytes()
