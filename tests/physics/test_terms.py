"""The user's own terms, and measures by name."""

import firedrake as fd
import meshes
import numpy as np
import pytest
from helpers import assert_same_flow, channel

import stokes_darcy as sd

G = 9.81


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    path = meshes.layers(tmp_path_factory.mktemp("mesh") / "layers.msh")
    return sd.Domain.from_gmsh(path, **meshes.NAMES)


def test_measures_go_by_the_users_names_and_numbers(layers, boxes):
    x, y = fd.SpatialCoordinate(layers.porous_mesh)[1], fd.SpatialCoordinate(layers.fluid_mesh)
    forms = [
        (x * layers.dx("clay"), 1 / 8),
        (x * layers.dx(2), 3 / 8),
        (x * layers.dx("porous"), 1 / 2),
        (y[1] * layers.dx("conduit"), 3 / 2),
        ((y[0] + y[1]) * layers.ds(10), 3 / 2),
        ((y[0] + y[1]) * layers.ds("outlet"), 5 / 2),
        ((1 + x) * layers.ds("base"), 1),
        (1 * layers.ds("clay"), 2),
        (1 * boxes.ds("porous_top"), 1),
    ]
    assert [fd.assemble(form) for form, _ in forms] == pytest.approx([right for _, right in forms])
    with pytest.raises(ValueError, match="unknown boundary 'inlte'. Did you mean 'inlet'"):
        layers.ds("inlte")
    with pytest.raises(ValueError, match="unknown region 10"):
        layers.dx(10)


@pytest.mark.parametrize("solver", ["direct", "fieldsplit"])
@pytest.mark.parametrize("level", [0.0, 312.4])
@pytest.mark.filterwarnings("ignore:Stokes flow does not hold")
def test_a_leaky_base_drains_through_two_resistances(layers, solver, level):
    """The term takes C φ out through the base, and a Flux gives C times the level back."""
    leakance, conductivity = 2e-5, 1e-5
    problem = sd.Problem(
        layers,
        viscosity=1e-6,
        gravity=G,
        conductivity=conductivity,
        boundaries={
            "top": sd.Traction(pressure=G * (level + 3)),
            "base": sd.Flux(-leakance * level),
        },
        terms=lambda trial, test: G * leakance * trial[2] * test[2] * layers.ds("base"),
    )
    result = sd.solve_steady(problem, solver_parameters=solver)
    flux, budget = 3 / (1 / leakance + 1 / conductivity), result.budget.iloc[0]
    # The walls hold the water still at the ends of Γ, which costs this coarse mesh 0.1%.
    assert budget["exchange"] == pytest.approx(flux, rel=2e-3)
    assert budget["terms"] + leakance * level == pytest.approx(-flux, rel=2e-3)
    assert abs(budget["residual"]) < 1e-7 * flux


def drifting(domain):
    """Not symmetric; it links the sides, and takes water from both."""

    def terms(trial, test):
        (u, p, phi), (v, q, psi) = trial, test
        return (
            (3 * fd.dot(u.dx(0), v) + 0.1 * p * q) * domain.dx("fluid")
            + (2 * phi.dx(1) + phi) * psi * domain.dx("porous")
            + 0.2 * phi.dx(0) * v[0] * domain.interface
        )

    return channel(domain, lambda t: fd.sin(3 * t), terms=terms, gravity=2.0, initial_head=1)


def test_unsymmetric_terms_under_both_presets_and_couplings(boxes):
    direct, split = (
        sd.solve(drifting(boxes), 1.0, method="steps", solver_parameters=name)
        for name in ("direct", "fieldsplit")
    )
    assert_same_flow(split, direct, 1e-4)
    assert_same_flow(sd.solve(direct.problem, 1.0, method="reduced"), direct, 1e-4)
    assert direct.history["iterations"].median() == 1
    assert direct.budget["residual"].abs().max() < 1e-10 < abs(direct.budget["terms"].iloc[-1])
    scheme = sd.ThetaScheme(coupling="partitioned")
    assert_same_flow(sd.solve(direct.problem, 1.0, scheme=scheme, steps=0.005), direct, 2e-3)


@pytest.mark.parametrize("rate", [-3.0, 3.0])
def test_a_term_may_fix_the_level_or_make_it_grow(boxes, rate):
    terms = lambda trial, test: rate * trial[2] * test[2] * boxes.dx("porous")  # noqa: E731
    problem = sd.Problem(boxes, initial_head=5, source=1, terms=terms)
    assert sd.solve_steady(problem).head.dat.data_ro == pytest.approx(1 / rate)
    exact = 1 / rate + (5 - 1 / rate) * np.exp(-rate * 4)
    assert sd.solve(problem, 4.0).head.dat.data_ro == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda d, phi, psi: phi * psi, "must return a UFL form"),
        (lambda d, phi, psi: psi * d.dx("clay"), "bilinear"),
        (lambda d, phi, psi: (phi - 1) * psi * d.dx("clay"), "bilinear"),
        (lambda d, phi, psi: phi**2 * psi * d.dx("clay"), "bilinear"),
        (lambda d, phi, psi: phi * psi * fd.dx, "domain.dx"),
        (lambda d, phi, psi: phi * psi * fd.dx(d.mesh), "domain.dx"),
        (lambda d, phi, psi: phi * psi * fd.ds(3, domain=d.porous_mesh), "tag 3.*domain.ds"),
        (lambda d, phi, psi: phi * psi * d.dx("conduit"), "lives on the other"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_bilinear_form_of_the_problem(layers, term, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sd.Problem(layers, terms=lambda trial, test: term(layers, trial[2], test[2]))
