"""Orders in time and in space, and solutions from outside the paper."""

import firedrake as fd
import numpy as np
import pytest
from helpers import FIELDS, distance, halving_rates

import stokes_darcy as sd
from stokes_darcy.experiments import examples
from stokes_darcy.experiments.outcome import published


@pytest.fixture(scope="module")
def reference(smooth):
    return sd.solve(smooth, 1.0, steps=1 / 2000)


@pytest.mark.parametrize(
    ("options", "orders"),
    [
        (dict(), (2, 2, 2)),
        (dict(theta=0.0), (2, 2, 2)),
        (dict(theta=0.5), (2, 2, 2)),
        (dict(coupling="partitioned"), (2, 2, 2)),
        (dict(data="paper"), (2, 1, 2)),
        (dict(data="paper", coupling="partitioned"), (2, 1, 2)),
        (dict(filter=False), (1, 1, 1)),
        (dict(filter=False, data="paper", coupling="partitioned", extrapolation=1), (1, 1, 1)),
        (dict(coupling="partitioned", extrapolation=1), (1, 1, 1)),
    ],
    ids=str,
)
def test_time_orders_on_steps_that_jump_about(smooth, reference, options, orders):
    pattern = np.array([2, 1, 1.7, 1, 2]) / 7.7
    results = [
        sd.solve(smooth, 1.0, scheme=sd.ThetaScheme(**options), steps=np.tile(pattern, n) / n)
        for n in (16, 32, 64)
    ]
    for name, order in zip(FIELDS, orders, strict=True):
        rates = halving_rates([distance(result, reference, name) for result in results])
        assert rates == pytest.approx([order] * 2, abs=0.2), name


def space_rates(problems, **options):
    results = [sd.solve(problem, 0.02, steps=0.005, **options) for problem in problems]
    errors = [result.errors(relative=True) for result in results]
    return {name: halving_rates([row[name] for row in errors])[-1] for name in FIELDS}


@pytest.mark.parametrize(
    ("example", "options", "orders"),
    [
        (examples.section_5_2, dict(), (3, 2, 3)),
        (examples.section_5_2, dict(elements="mini"), (2, 1.7, 2)),
        (examples.travelling_pulse, dict(natural=["fluid_top", "porous_left"]), (3, 2, 3)),
    ],
)
def test_space_orders(example, options, orders):
    rates = space_rates([example(n, **options) for n in (8, 16)])
    assert list(rates.values()) == pytest.approx(orders, abs=0.3)


def test_space_orders_in_3d_with_slip_in_both_directions():
    rates = space_rates(
        [examples.travelling_pulse(n, dim=3) for n in (3, 6)], solver_parameters="fieldsplit"
    )
    assert [rates["velocity"], rates["head"]] == pytest.approx([3, 3], abs=0.3)
    assert 1.8 < rates["pressure"] < 3.5


@pytest.mark.parametrize("degree", [3, 4])
def test_space_orders_follow_the_degree(degree):
    problems = [examples.travelling_pulse(n, degree=degree) for n in (6, 12)]
    rates = space_rates(problems, scheme=sd.VariableOrder())
    assert [rates["velocity"], rates["head"]] == pytest.approx([degree + 1] * 2, abs=0.3)
    # On these meshes much of the pressure's error is the velocity's, which falls faster.
    assert degree - 0.3 < rates["pressure"] < degree + 1.2


def test_degree_4_in_3d_under_both_presets():
    with pytest.warns(match="cells across"):
        coarse = examples.travelling_pulse(2, dim=3, degree=4)
    options = dict(steps=0.0025, scheme=sd.VariableOrder(), start="exact")
    split = sd.solve(coarse, 0.015, solver_parameters="fieldsplit", **options).errors()
    direct, fine = (
        sd.solve(problem, 0.015, **options).errors()
        for problem in (coarse, examples.travelling_pulse(4, dim=3, degree=4))
    )
    assert split == pytest.approx(direct, rel=1e-3)
    velocity, pressure, head = (halving_rates([direct[name], fine[name]])[0] for name in FIELDS)
    assert [velocity, head] == pytest.approx([5, 5], abs=0.4)
    assert 3.7 < pressure < 5.3


def test_a_higher_degree_under_fieldsplit_and_in_probes_plots_and_checkpoints(tmp_path):
    problem, path = examples.travelling_pulse(6, degree=4), tmp_path / "run.h5"
    options = dict(steps=sd.Adaptive(1e-6), probes={"bed": (0.37, 0.81)})
    sd.solve(problem, 0.1, checkpoint=path, solver_parameters="fieldsplit", **options)
    result = sd.solve(problem, 0.2, resume=path, **options)
    assert result.history["iterations"].max() > 10
    assert max(result.errors(relative=True).values()) < 1e-3
    offset, z = 0.37 - result.probes.index, 0.81 - 1
    head = np.exp(-2 * offset**2) * (np.cos(z) - 4 * offset * np.sin(z))
    assert result.probes["bed", "head"].tolist() == pytest.approx(head.tolist(), abs=3e-5)
    assert result.darcy_velocity.ufl_element().degree() == 3
    shades = sd.plot(result, field="head", streamlines=0).collections[0]
    assert shades.zmin < result.at([0.37, 0.81])["head"].item() < shades.zmax < 3
    with pytest.raises(ValueError, match="differs in degree"):
        sd.solve(examples.travelling_pulse(6, degree=3), 0.2, resume=path)


def test_first_row_of_table_7():
    scheme = sd.ThetaScheme(data="paper")
    result = sd.solve(
        examples.section_5_2(4, elements="mini"), 1.0, scheme=scheme, steps=0.01, start="exact"
    )
    assert result.errors(multiplier=True) == pytest.approx(
        dict(published(7).loc[0, list(FIELDS)]), rel=1e-3
    )
    assert result.multiplier_time == pytest.approx(1 - 0.3 * 0.01)


@pytest.mark.parametrize("viscosity", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("conductivity", [1, 1e-2, 1e-4])
def test_chen_gunzburger_hua_wang(viscosity, conductivity):
    problems = [
        examples.chen_gunzburger_hua_wang(n, viscosity, conductivity, 0.7) for n in (14, 28)
    ]
    coarse, fine = (sd.solve_steady(problem).errors(relative=True) for problem in problems)
    assert np.log2(coarse["velocity"] / fine["velocity"]) == pytest.approx(3, abs=0.1)
    # The head falls to 10⁻⁸ of the velocity, and then inherits its error, at a higher order.
    assert 2.8 < np.log2(coarse["head"] / fine["head"]) < 4.5
    unsteady = sd.solve(problems[0], 0.5, steps=0.02).errors(relative=True)
    assert unsteady["velocity"] < 1e-4


@pytest.mark.parametrize("form", ["gradient", "stress"])
@pytest.mark.parametrize("viscosity", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("conductivity", [1, 1e-2, 1e-4])
def test_slip_channel_is_reproduced_to_rounding(boxes, form, viscosity, conductivity):
    problem = examples.slip_channel(
        boxes, viscosity, conductivity, 0.7, 9.81, viscous_form=form, storativity=0.3
    )
    assert max(sd.solve(problem, 1.0, steps=0.25).errors(relative=True).values()) < 1e-8


@pytest.mark.filterwarnings("ignore:the .* box is only")
def test_slip_channel_tilted_in_3d():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    mesh = examples.unit_boxes(2, dim=3).mesh
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ rotation.T
    along, up = rotation @ [0.6, 0.8, 0], rotation[:, 2]
    problem = examples.slip_channel(
        sd.Domain(mesh, 1, 2), 0.1, 0.01, along=tuple(along), up=tuple(up)
    )
    assert max(sd.solve_steady(problem).errors(relative=True).values()) < 1e-9


def test_a_wrong_slip_coefficient_shows(boxes):
    profile = dict(
        velocity=lambda x, t: ((2 - x[1]) * (x[1] - 0.5) / 2, 0),
        pressure=lambda x, t: -x[0],
        head=lambda x, t: -x[0],
    )
    right, wrong = (
        sd.solve_steady(sd.Problem.from_exact(boxes, alpha=a, **profile)) for a in (1.0, 2.0)
    )
    assert right.errors()["velocity"] < 1e-12 < 1e-3 < wrong.errors()["velocity"]


def test_storativity_and_gravity_are_live(boxes):
    """A sealed box that is fed evenly stays at rest, with φ = s t / S₀ and p = g φ."""
    result = sd.solve(sd.Problem(boxes, source=3.0, storativity=0.25, gravity=9.81), 2.0)
    assert result.head.dat.data_ro == pytest.approx(24)
    assert result.pressure.dat.data_ro == pytest.approx(9.81 * 24)
    assert fd.norm(result.velocity) < 1e-10
    assert len(result.history) < 30  # the velocity is rounding error, and must not set the step


def test_an_exact_pressure_of_zero_is_kept_under_a_datum():
    run = sd.Stepper(examples.section_5_1(3), 0.1, steps=0.01, start="exact")
    assert next(run).errors()["pressure"] < 1e-12
