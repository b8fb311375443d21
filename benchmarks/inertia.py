"""The cost of inertia, in a cavity whose lid starts to move."""

import itertools
import time
import warnings

import firedrake as fd
from firedrake import div, dot, grad, inner

import stokes_darcy as sd
from stokes_darcy.experiments import examples

from .peers import LU, Model

STEP, COUNT, REYNOLDS = 0.02, 50, 100


def seconds_a_step(problem):
    """The mean after the start, with any further factorisations; and the last velocity's norm."""
    run = sd.Stepper(problem, 2 * COUNT * STEP, steps=STEP)
    next(run), next(run)
    began = time.perf_counter()
    *_, result = itertools.islice(run, COUNT - 2)
    return (time.perf_counter() - began) / (COUNT - 2), fd.norm(result.velocity)


def newton_steps(n, count, **options):
    """BDF2 in plain Firedrake, with Newton's method from the extrapolated levels."""
    model = Model("section_5_2", n)
    new, last, before = (fd.Function(model.space) for _ in range(3))
    (u, p, phi), (v, q, psi), normal = fd.split(new), model.tests, fd.FacetNormal(model.fluid)
    du, _, dphi = (
        (3 * a - 4 * b + c) / (2 * STEP)
        for a, b, c in zip(*map(fd.split, (new, last, before)), strict=True)
    )
    nu, K = 1 / REYNOLDS, 1e-10
    form = (
        (dot(du + grad(u) * u, v) + nu * inner(grad(u), grad(v)) - p * div(v) + div(u) * q)
        * model.dx_fluid
        + (dphi * psi + K * dot(grad(phi), grad(psi))) * model.dx_porous
        + ((nu / K) ** 0.5 * u[0] * v[0] + phi * dot(v, normal) - dot(u, normal) * psi)
        * model.interface
    )
    velocity, head = model.space.sub(0), model.space.sub(2)
    bcs = [
        fd.DirichletBC(velocity, (1, 0), 4),
        fd.DirichletBC(velocity, 0, (1, 2)),
        fd.DirichletBC(head, 0, 3),
    ]
    parameters = LU | {"snes_rtol": 1e-5, "snes_linesearch_type": "none", "mat_mumps_icntl_14": 100}
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, new, bcs), solver_parameters=parameters | options
    )
    seconds = []
    for _ in range(count):
        began = time.perf_counter()
        new.assign(2 * last - before)
        solver.solve()
        before.assign(last), last.assign(new)
        seconds.append(time.perf_counter() - began)
    return sum(seconds[2:]) / (count - 2), fd.norm(new.subfunctions[0])


def inertia_step(quick):
    n = 8 if quick else 64
    warnings.filterwarnings("ignore", "Stokes flow does not hold")
    kept = {"snes_lag_jacobian": 20, "snes_lag_jacobian_persists": True}
    methods = {
        "Stokes flow": lambda: seconds_a_step(examples.cavity(n, REYNOLDS, inertia=False)),
        "inertia=True": lambda: seconds_a_step(examples.cavity(n, REYNOLDS)),
        "plain Firedrake: Newton, on a lagged Jacobian": lambda: newton_steps(n, COUNT, **kept),
    }
    # The best of three, in turns, so that a slow spell hits all.
    rounds = [{name: run() for name, run in methods.items()} for _ in range(3)]
    best = {name: min(found[name] for found in rounds) for name in methods}
    best["plain Firedrake: Newton"] = newton_steps(n, COUNT)
    ours, size = best["inertia=True"]
    assert all(abs(other / size - 1) < 1e-2 for _, other in list(best.values())[1:]), best
    rows = [dict(method=name, seconds=seconds) for name, (seconds, _) in best.items()]
    return [row | dict(over_ours=row["seconds"] / ours) for row in rows]


def inertia_iterations(quick):
    """Linear iterations for a whole nonlinear solve: in the fifth step, and when steady."""
    rows = []
    for n, reynolds in [(8, 100)] if quick else [(32, 1), (32, 10), (32, 100), (64, 100)]:
        problem, row = examples.cavity(n, reynolds), dict(n=n, reynolds=reynolds)
        for step in (0.02, 1.0):
            result = sd.solve(problem, 5 * step, steps=step, solver_parameters="fieldsplit")
            row[f"k={step:g}"] = int(result.history["iterations"].iloc[-1])
        steady = sd.solve_steady(problem, solver_parameters="fieldsplit").history.iloc[0]
        rows.append(row | dict(steady=int(steady["iterations"])))
    return rows
