"""The system knows no physics: other equations run on it, with its loop and its accounts."""

import firedrake as fd
import numpy as np
import pytest

from stokes_darcy._inputs.variables import Variables
from stokes_darcy._system import equations as eq
from stokes_darcy._system.matrices import Matrices
from stokes_darcy._system.options import SolverOptions
from stokes_darcy._system.steady import steady_state
from stokes_darcy._system.system import DiscreteSystem
from stokes_darcy.timestepping import Adaptive, integrate

LU = {"ksp_type": "fgmres", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def two_species(source, nonlinear=None):
    """On [0, 1], a turns into b at a unit rate. Both diffuse, and are zero at the ends."""
    mesh = fd.UnitIntervalMesh(24)
    space, variables = fd.FunctionSpace(mesh, "CG", 3), Variables(mesh.comm)
    (a, b), (v, w) = fd.TrialFunctions(space * space), fd.TestFunctions(space * space)
    value, test = source(fd.SpatialCoordinate(mesh)[0]), fd.TestFunction(space)
    ends = [eq.Values(n, n, (1, 2), fd.zero(), own) for n, own in [("a", (1, 2)), ("b", (3, 4))]]
    equations = eq.Equations(
        space=space * space,
        fields=[eq.Field(name, space, balance=1) for name in "ab"],
        mass=(a * v + b * w) * fd.dx,
        terms=[
            eq.Term("diffusion", (a.dx(0) * v.dx(0) + b.dx(0) * w.dx(0)) * fd.dx),
            eq.Term("reaction", a * (v - w) * fd.dx, account=5),
        ],
        nonlinear=nonlinear,
        conditions=[
            eq.Condition(loads=[eq.Load("source", "a", value, value * test * fd.dx, account=0)]),
            eq.Condition(values=ends),
        ],
        signs=[1, -1, -1, -1, -1, 1],
        variables=variables,
    )
    system = DiscreteSystem(equations, Matrices(equations), SolverOptions({}, LU, None, None))
    return system, fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro


def test_a_chain_of_decay_has_its_closed_form_and_a_closed_budget():
    system, x = two_species(lambda x: fd.sin(np.pi * x))
    state, t = integrate(system, np.zeros(system.size), 0.2, steps=Adaptive(1e-7)).values[-1], 0.2
    a, both = ((1 - np.exp(-rate * t)) / rate for rate in (np.pi**2 + 1, np.pi**2))
    assert state[system.fields["a"]] == pytest.approx(a * np.sin(np.pi * x), abs=1e-6)
    assert state[system.fields["b"]] == pytest.approx((both - a) * np.sin(np.pi * x), abs=1e-6)
    gained = state[system.volumes] @ system.equations.signs
    assert gained == pytest.approx(system.accounts.stored(state[system.unknowns]), abs=1e-12)
    assert state[system.volumes][0] == pytest.approx(2 / np.pi * t)


@pytest.mark.parametrize("height", [0.1, 30.0, 1000.0])
def test_the_nonlinear_solver_finds_a_steady_state_however_far_it_is(height):
    cubic = eq.NonlinearTerm("a", lambda known, a, v: known**2 * a * v * fd.dx)
    exact = lambda x: fd.Constant(height) * x * (1 - x)  # noqa: E731
    system, x = two_species(lambda x: fd.Constant(2 * height) + exact(x) + exact(x) ** 3, cubic)
    state, *_ = steady_state(system, system.data(0.0))
    assert state[system.fields["a"]] == pytest.approx(height * x * (1 - x), abs=1e-9 * height)
