"""What the user said is what is solved, and ordinary data is accepted."""

import functools
import warnings

import firedrake as fd
import meshes
import numpy as np
import pytest
from helpers import assert_same_flow, channel

import stokes_darcy as sd

DRAINED = {"fluid_top": sd.Traction(), "porous_bottom": sd.Head(1)}


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    path = meshes.layers(tmp_path_factory.mktemp("mesh") / "layers.msh")
    return sd.Domain.from_gmsh(path, **meshes.NAMES)


def function_on(mesh, expression, family="CG", degree=1):
    space = fd.FunctionSpace(mesh, family, degree)
    return fd.Function(space).interpolate(expression(fd.SpatialCoordinate(mesh)))


USES = {
    "head": lambda a: dict(boundaries={"porous_bottom": sd.Head(lambda x, t: a(t) * (1 + x[0]))}),
    "flux": lambda a: dict(boundaries={"porous_left": sd.Flux(lambda x, t: a(t))}),
    "inflow": lambda a: dict(boundaries={"fluid_top": sd.Velocity(lambda x, t: (0, a(t)))}),
    "pressure": lambda a: dict(boundaries={"fluid_top": sd.Traction(pressure=lambda x, t: a(t))}),
    "force": lambda a: dict(force=lambda x, t: (a(t) * x[1], 0)),
    "source": lambda a: dict(source={"porous": lambda x, t: a(t) * fd.cos(t) * x[0]}),
}
HOLDERS = {
    "Constant": lambda domain: fd.Constant(0.0),
    "Function": lambda domain: fd.Function(fd.FunctionSpace(domain.porous_mesh, "CG", 1)),
    "on the whole mesh": lambda domain: fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0)),
    "in R": lambda domain: fd.Function(fd.FunctionSpace(domain.mesh, "R", 0)),
}


@pytest.mark.parametrize(
    ("use", "holder"),
    [(use, "Constant") for use in USES] + [("head", h) for h in list(HOLDERS)[1:]],
)
@pytest.mark.parametrize("steps", [0.05, sd.Adaptive(1e-6)], ids=["given", "adaptive"])
def test_an_assignment_is_a_jump_at_the_time_of_the_last_result(boxes, use, holder, steps):
    held, options = HOLDERS[holder](boxes), dict(t_end=0.5, steps=steps, output_times=[0.2])
    for result in sd.Stepper(sd.Problem(boxes, **USES[use](lambda t: held)), **options):
        held.assign(1.0 if result.time >= 0.2 else 0.0)
    switch = sd.Problem(boxes, jumps=[0.2], **USES[use](lambda t: fd.conditional(t > 0.2, 1, 0)))
    assert_same_flow(result, sd.solve(switch, **options), 1e-4)
    assert result.budget["residual"].abs().max() < 1e-10


def test_a_constant_assigned_at_every_adaptive_step_does_not_stall(boxes):
    rate = fd.Constant(1.0)
    for result in sd.Stepper(channel(boxes, source=rate), 2.0, steps=sd.Adaptive(1e-3)):
        rate.assign(1 + result.time)
    times = np.array([0, *result.budget.index])
    assert len(result.history) < 100
    assert result.budget["source"].iloc[-1] == pytest.approx((1 + times[:-1]) @ np.diff(times))


@pytest.mark.filterwarnings("ignore:Stokes flow does not hold", "ignore:at a Reynolds number")
def test_a_material_is_followed_between_runs_and_refused_within_one(boxes, tmp_path):
    conductivity = fd.Constant(1.0)
    problem = sd.Problem(boxes, viscosity=1e-9, conductivity=2 * conductivity, boundaries=DRAINED)
    first = sd.solve_steady(problem)
    conductivity.assign(100.0)
    second = sd.solve_steady(problem)
    for result, flux in ((first, 2), (second, 200)):
        assert result.darcy_velocity.dat.data_ro[:, 1].mean() == pytest.approx(flux, rel=0.02)
        assert result.at([0.5, 0.5])["velocity_y"].item() == pytest.approx(flux, rel=0.02)
    with pytest.raises(ValueError, match="conductivity was assigned.*start=result") as caught:
        for _ in sd.Stepper(problem, 1.0, steps=0.1, checkpoint=tmp_path / "run.h5"):
            conductivity.assign(-1.0)
    assert caught.value.result.time == 0.1 and (tmp_path / "run.h5").exists()
    with pytest.raises(ValueError, match="conductivity must be positive"):
        sd.solve_steady(problem)


def test_errors_are_against_the_solution_as_it_was(boxes):
    level = fd.Constant(1.0)
    result = sd.solve_steady(sd.Problem.from_exact(boxes, velocity=0, pressure=level, head=level))
    level.assign(2.0)
    assert sd.solve_steady(result.problem).head.dat.data_ro == pytest.approx(2)
    assert max(result.errors().values()) < 1e-12


def test_an_attribute_that_would_be_ignored_cannot_be_set(boxes):
    stepper = sd.Stepper(channel(boxes), 1.0)
    problem = stepper.result.problem
    for owner, name in [
        (problem, "viscosity"),
        (problem, "jumps"),
        (boxes, "dim"),
        (stepper, "t_end"),
        (stepper.result, "head"),
        (sd.Head(1), "value"),
        (sd.Velocity(), "pressure"),
        (sd.Adaptive(), "rtoll"),
        (sd.VariableOrder(), "max_order"),
    ]:
        with pytest.raises(AttributeError, match=name):
            setattr(owner, name, 2)


@pytest.mark.parametrize("count", [1, 3])
def test_a_mesh_that_is_moved_in_place_is_refused(count):
    domain = sd.Domain.boxes(fluid=((0, 1), (1, 2)), porous=((0, 1), (0, 1)), n=3)
    problem = sd.Problem(domain, boundaries={"porous_bottom": sd.Head(0)})
    assert np.ravel(domain.moved(lambda x: 10 * x).bounds) == pytest.approx([0, 10, 0, 20])
    for mesh in (domain.mesh, domain.fluid_mesh, domain.porous_mesh)[:count]:
        mesh.coordinates.dat.data[:] *= 10
    for call in (lambda: sd.Problem(domain), lambda: sd.solve_steady(problem)):
        with pytest.raises(ValueError, match="have been changed.*domain.moved"):
            call()


@pytest.mark.parametrize(
    "source",
    [
        lambda t: 2 * t,
        lambda t, x: 4 * t * x[0],
        lambda x, t, k=2: k * t,
        lambda x, k=1: k,
        functools.partial(lambda x, t, k: k * t, k=2),
    ],
)
def test_a_functions_parameters_are_read_by_name(boxes, source):
    result = sd.solve(sd.Problem(boxes, source=source), 1.0, steps=0.25)
    assert result.budget["source"].iloc[-1] == pytest.approx(1)


def test_where_two_values_meet_a_node_gets_their_mean(boxes):
    heads = {"porous_left": sd.Head(1), "porous_bottom": sd.Head(3)}
    assert sd.solve_steady(sd.Problem(boxes, boundaries=heads)).at([0, 0])[
        "head"
    ].item() == pytest.approx(2)


def near(x, radius):
    return ((x[0] - 0.41) ** 2 + (x[1] - 0.3) ** 2) / radius**2


@pytest.mark.parametrize(
    "options",
    [
        dict(source=lambda x, t: fd.conditional(near(x, 0.001) < 1, -1, 0)),
        dict(source=lambda x, t: 1e-9 + fd.conditional(near(x, 0.001) > 1, 0, -1)),
        dict(source=lambda x, t: fd.conditional(near(x, 0.05) < 1, fd.sin(t), 0)),
        dict(source=lambda x, t: 1 + fd.sin(t) * fd.exp(-near(x, 0.01))),
        dict(force=lambda x, t: (fd.exp(-near((x[0], x[1] - 1), 0.01)), 0)),
        dict(
            boundaries={
                "porous_left": sd.Flux(lambda x: fd.conditional(abs(x[1] - 0.3) < 1e-3, 1, 0))
            }
        ),
        dict(
            boundaries={
                "fluid_top": sd.Velocity(lambda x: (0, fd.max_value(0, 0.02 - abs(x[0] - 0.3))))
            }
        ),
    ],
)
def test_what_the_mesh_cannot_see_is_named(boxes, options):
    with pytest.warns(match="too coarse to see (source|force|the Flux|the Velocity)"):
        sd.solve(sd.Problem(boxes, **options), 0.1, steps=0.1)


def test_a_narrow_source_from_a_finer_mesh_is_named(boxes):
    well = function_on(fd.UnitSquareMesh(100, 100), lambda x: fd.exp(-near(x, 0.01)))
    with pytest.warns(match="too coarse to see source"):
        sd.solve_steady(channel(boxes, source=well))


def test_what_it_can_see_is_not(boxes):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*key collision in cache")  # loopy's, and harmless
        for source in (
            lambda x, t: fd.exp(-near(x, 0.3)) * fd.sin(t),
            lambda x, t: fd.conditional(x[0] < 0.5, fd.sin(2 * np.pi * x[1]), 0),
            lambda x, t: fd.conditional(t > 1, 1, 0),
            function_on(fd.UnitSquareMesh(50, 50), lambda x: fd.exp(-near(x, 0.4))),
        ):
            sd.solve_steady(channel(boxes, source=source))


def test_an_inflow_that_the_walls_overrule_is_named():
    with pytest.warns(match="fluid box is only 1 cell across"):
        domain = sd.Domain.boxes(fluid=((0, 0.25), (1, 2)), porous=((0, 1), (0, 1)), n=4)
    boundaries = {"fluid_top": sd.Velocity((0, 1)), "porous_bottom": sd.Head(0)}
    with pytest.warns(match="too coarse to see the Velocity on 'fluid_top'"):
        sd.solve_steady(sd.Problem(domain, boundaries=boundaries))


def test_a_function_must_cover_its_region(layers):
    lower_half = function_on(fd.RectangleMesh(4, 4, 1, 0.5), lambda x: 2 + 0 * x[0])
    for partial in (lower_half, 3 * lower_half, function_on(layers.fluid_mesh, lambda x: x[1])):
        with pytest.raises(
            ValueError, match="source contains a Function whose mesh does not cover"
        ):
            sd.Problem(layers, source=partial)
    with pytest.warns(match=r"does not cover \d+% of the region"):
        sd.Problem(layers, source=function_on(fd.RectangleMesh(1, 1, 1, 0.85), lambda x: x[0]))
    problem = sd.Problem(layers, source={"clay": lower_half}, boundaries={"base": sd.Head(0)})
    assert sd.solve_steady(problem).fluxes["base"].item() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_positive_field_from_another_mesh_stays_positive(boxes, seed):
    mesh, random = fd.UnitSquareMesh(11, 7, quadrilateral=True), np.random.default_rng(seed)
    scalar = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    scalar.dat.data[:] = np.exp(random.normal(0, 3, len(scalar.dat.data)))
    tensor = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    tensor.interpolate(fd.as_matrix([[scalar, 0], [0, 1 / scalar]]))
    for conductivity in (scalar, tensor, fd.sqrt(scalar) * (1 + fd.SpatialCoordinate(mesh)[0])):
        problem = sd.Problem(boxes, conductivity=conductivity, boundaries=DRAINED)
        assert sd.solve_steady(problem).fluxes["fluid_top"].item() > 0


def test_a_smooth_field_from_another_mesh_arrives_exactly(boxes):
    field = function_on(fd.UnitSquareMesh(7, 3), lambda x: 1 + x[0] * x[1], degree=2)
    result = sd.solve_steady(sd.Problem(boxes, source=field**2, boundaries=DRAINED))
    assert result.budget["source"].item() == pytest.approx(1 + 1 / 2 + 1 / 9)


def test_every_porous_input_by_region(layers):
    problem = sd.Problem(
        layers,
        storativity={"clay": 3, "porous": 1},
        source={"limestone": lambda x, t: 2 * t},
        initial_head={"clay": 4, "limestone": 0},
        boundaries={"porous": sd.Flux({"clay": -1, "limestone": 0})},
    )
    stepper = sd.Stepper(problem, 1.0, steps=0.25)
    heads = stepper.result.at([[0.5, 0], [0, 0.5], [0.5, 1]])["head"]
    assert heads.tolist() == pytest.approx([4, 2, 0], abs=0.7)
    *_, result = stepper
    assert result.budget.iloc[-1][["source", "storage"]].tolist() == pytest.approx([0.5, 2.5])
    with pytest.raises(ValueError, match="conductivity has both 'clay' and 1"):
        sd.Problem(layers, conductivity={"clay": 1, 1: 2, 2: 1})


@pytest.mark.parametrize("elements", ["taylor-hood", "mini"])
def test_a_velocity_along_the_normal_of_a_curved_wall(tmp_path, elements):
    path = meshes.ring(tmp_path / "disc.msh", core=0.4, size=0.2)
    domain = sd.Domain.from_gmsh(path, "ring", "core")
    inflow = sd.Velocity(lambda x, t: -t * fd.FacetNormal(domain.fluid_mesh))
    problem = sd.Problem(domain, elements=elements, boundaries={"fluid": inflow})
    exchange = sd.solve(problem, 1.0, steps=0.5).fluxes["exchange"].iloc[-1]
    assert exchange == pytest.approx(2 * np.pi, rel=0.01)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
def test_a_closed_cavity_has_a_pressure_of_mean_zero(solver):
    domain = sd.Domain.boxes(fluid=((0, 1), (1, 2)), porous=((0, 1), (0.75, 1)), n=24)
    lid = {"fluid_top": sd.Velocity((1, 0))}
    problem = sd.Problem(domain, conductivity=1e-8, storativity=0, boundaries=lid)
    result = sd.solve_steady(problem, solver_parameters=solver)
    line = result.at([(0.5, y) for y in np.linspace(1.4, 1.7, 31)])
    assert line["velocity_x"].min() == pytest.approx(-0.2077, rel=0.005)
    assert abs(fd.assemble(result.pressure * domain.dx("fluid"))) < 1e-10
    with pytest.raises(ValueError, match="nothing fixes the level"):
        sd.solve(problem, 1.0)


def test_a_closed_cavity_needs_its_water_to_balance(boxes):
    through = {"porous_left": sd.Flux(-1), "porous_right": sd.Flux(1)}
    result = sd.solve_steady(sd.Problem(boxes, boundaries=through))
    assert abs(result.budget["residual"].item()) < 1e-12 < fd.norm(result.velocity)
    with pytest.raises(ValueError, match="no steady flow.*net rate 1,"):
        sd.solve_steady(sd.Problem(boxes, source=1, boundaries=through))


def record_of(count):
    chain = lambda x, t: functools.reduce(  # noqa: E731
        lambda later, m: fd.conditional(t < m, m, later), range(count, 0, -1), 0.5
    )
    return chain


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: dict(source=record_of(3000)), "source is nested too deeply"),
        (lambda d: dict(boundaries={"porous": sd.Head(record_of(3000))}), "nested too deeply"),
        (lambda d: dict(source=lambda x, y: x[0] + y), r"source must be a function \(x, t\)"),
        (lambda d: dict(source=lambda x, t: x[0] > 0), "source is a condition"),
        (lambda d: dict(force=fd.FacetNormal(d.fluid_mesh)), "force uses a facet's normal"),
        (lambda d: dict(source=fd.CellVolume(d.mesh)), "source uses the geometry of another"),
        (
            lambda d: dict(source=fd.TestFunction(fd.FunctionSpace(d.mesh, "CG", 1))),
            "test function",
        ),
        (lambda d: dict(source=1 * d.dx("porous")), "source must be a number"),
        (lambda d: dict(source=sd.Flux(1)), "source must be a number"),
        (lambda d: dict(source=1j), "source must be a number"),
        (lambda d: dict(source=np.ones(7)), "source must be a scalar"),
        (lambda d: dict(force=((1, 2), 3)), "force must be"),
        (
            lambda d: dict(source=fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1))),
            "dimension",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_bare_error_reaches_the_user(boxes, make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sd.solve(sd.Problem(boxes, **make(boxes)), 0.1, steps=0.1)
