"""The same problems without this package: in FreeFEM++ and in plain Firedrake."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from string import Template

import firedrake as fd
import sympy as sp
from firedrake import div, dot, grad, inner

from .symbolic import CASES, formulas

LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_type": "aij",
}
LDLT = LU | {"pc_type": "cholesky", "mat_mumps_icntl_14": 100}


def freefem(example, n, steps):
    """Algorithm 4: the seconds of each step, and the absolute errors at the end."""
    texts = {name: text.replace("**", "^") for name, text in formulas(example).items()}
    script = Template(Path(__file__).with_name("theta.edp").read_text())
    with tempfile.NamedTemporaryFile("w", suffix=".edp") as file:
        file.write(script.substitute(texts, n=n, steps=", ".join(map(repr, steps))))
        file.flush()
        command = ["FreeFem++-nw", "-v", "0", file.name]
        run = subprocess.run(command, capture_output=True, text=True, env=os.environ)
    if run.returncode:
        raise RuntimeError(run.stdout + run.stderr)
    lines = [line.split() for line in run.stdout.splitlines() if line.strip()]
    seconds = [float(line[1]) for line in lines if line[0] == "seconds"]
    return seconds, {line[0]: float(line[1]) for line in lines if line[0] in ("velocity", "head")}


class Model:
    """The weak form on two submeshes, with the scalars' rows negated, for symmetry."""

    def __init__(self, example, n):
        case = self.case = CASES[example]
        mesh = fd.RectangleMesh(n, 2 * n, case.size, 2 * case.size, diagonal="right")
        y, cells = fd.SpatialCoordinate(mesh)[1] / case.size, fd.FunctionSpace(mesh, "DG", 0)
        sides = [fd.Function(cells).interpolate(fd.conditional(c, 1, 0)) for c in (y > 1, y < 1)]
        mesh = fd.RelabeledMesh(mesh, sides, [1, 2])
        self.fluid, self.porous = fluid, porous = fd.Submesh(mesh, 2, 1), fd.Submesh(mesh, 2, 2)
        self.space = (
            fd.VectorFunctionSpace(fluid, "CG", 2)
            * fd.FunctionSpace(fluid, "CG", 1)
            * fd.FunctionSpace(porous, "CG", 2)
        )
        self.dx_fluid, self.dx_porous = fd.dx(fluid, degree=5), fd.dx(porous, degree=5)
        self.interface = fd.Measure("ds", fluid, intersect_measures=(fd.Measure("ds", porous),))(5)
        self.tests = fd.TestFunctions(self.space)
        self.functions = {
            name: sp.lambdify(
                sp.symbols("x y t"),
                sp.sympify(text),
                [{"sin": fd.sin, "cos": fd.cos, "exp": fd.exp}],
            )
            for name, text in formulas(example).items()
        }

    def exact(self, t, names=("u1", "u2", "p", "phi")):
        *in_fluid, last = (self.functions[name] for name in names)
        first, second, *rest = (f(*fd.SpatialCoordinate(self.fluid), t) for f in in_fluid)
        return fd.as_vector([first, second]), *rest, last(*fd.SpatialCoordinate(self.porous), t)

    def mass(self, u, phi):
        v, _, psi = self.tests
        storage = self.case.gravity * self.case.storativity
        return inner(u, v) * self.dx_fluid - storage * phi * psi * self.dx_porous

    def stiffness(self, u, p, phi):
        (v, q, psi), n = self.tests, fd.FacetNormal(self.fluid)
        nu, g = self.case.viscosity, self.case.gravity
        K = self.functions["K"](*fd.SpatialCoordinate(self.porous), 0)
        slip = (nu * g / K) ** 0.5
        return (
            (nu * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * self.dx_fluid
            - g * K * inner(grad(phi), grad(psi)) * self.dx_porous
            + (slip * u[0] * v[0] + g * (phi * dot(v, n) + dot(u, n) * psi)) * self.interface
        )

    def load(self, t):
        if stage := self.functions.get("stage"):
            return (
                -self.case.gravity * stage(0, 0, t) * self.tests[0][1] * fd.ds(4, domain=self.fluid)
            )
        return self.mass(*self.exact(t, ("f1", "f2", "source")))

    def boundary_conditions(self, t):
        if "stage" in self.functions:
            return [fd.DirichletBC(self.space.sub(i), 0, on) for i, on in ((0, (1, 2)), (2, 3))]
        u, _, phi = self.exact(t)
        return [
            fd.DirichletBC(self.space.sub(0), u, (1, 2, 4)),
            fd.DirichletBC(self.space.sub(2), phi, (1, 2, 3)),
        ]

    def level(self, t):
        state = fd.Function(self.space)
        if "stage" in self.functions:
            return state
        for part, value in zip(state.subfunctions, self.exact(fd.Constant(t)), strict=True):
            part.interpolate(value)
        return state

    def errors(self, state, t, relative=False):
        found = {}
        for name, i, mesh in (("velocity", 0, self.fluid), ("head", 2, self.porous)):
            exact = self.exact(fd.Constant(t))[i]
            error, size = (
                fd.assemble(inner(e, e) * fd.dx(mesh, degree=6)) ** 0.5
                for e in (state.subfunctions[i] - exact, exact)
            )
            found[name] = error / size if relative else error
        return found


def plain_firedrake(example, n, steps, theta=0.3, stale=1.5):
    """Algorithm 3, without the cost of its error estimate, on a lagged factorisation.

    That preconditions GMRES from the extrapolated levels, until the step has moved by `stale`. On
    equal steps the matrix is kept too, and each step is one back-solve.
    """
    model = Model(example, n)
    before, last, new = model.level(0), model.level(steps[0]), fd.Function(model.space)
    t, k = fd.Constant(steps[0]), fd.Constant(1)
    (u, p, phi), (u0, _, phi0) = fd.TrialFunctions(model.space), fd.split(last)
    form = (
        model.mass((u - u0) / k, (phi - phi0) / k)
        + (1 - theta) * model.stiffness(u, p, phi)  # the pressure too, for a symmetric matrix
        + theta * model.stiffness(u0, 0, phi0)
        - (1 - theta) * model.load(t)
        - theta * model.load(t - k)
    )
    is_even = len(set(steps)) == 1
    problem = fd.LinearVariationalProblem(
        fd.lhs(form), fd.rhs(form), new, model.boundary_conditions(t), constant_jacobian=is_even
    )
    lagged = {
        "ksp_type": "preonly" if is_even else "fgmres",
        "ksp_rtol": 1e-5,  # of the guess's residual, as ours
        "snes_lag_preconditioner": -2,
        "snes_lag_preconditioner_persists": True,
    }
    seconds, factorised = [], None
    for previous, step in zip(steps, steps[1:], strict=False):
        began, tau = time.perf_counter(), step / previous
        k.assign(step), t.assign(float(t) + step)
        for w, w0, w1 in zip(new.dat.data, last.dat.data, before.dat.data, strict=True):
            w[:] = w0 + tau * (w0 - w1)
        keep = factorised is not None and 1 / stale < step / factorised < stale
        if not keep:  # a new solver, since petsc4py cannot reset the lag
            solver, factorised = (
                fd.LinearVariationalSolver(problem, solver_parameters=LDLT | lagged),
                step,
            )
        solver.solve()
        weight = (1 - 2 * theta) * tau / (2 * (1 - theta) * tau + 1)
        for w, w0, w1 in zip(new.dat.data, last.dat.data, before.dat.data, strict=True):
            w -= weight * (w - (1 + tau) * w0 + tau * w1)
            w1[:], w0[:] = w0, w
        seconds.append(time.perf_counter() - began)
    return seconds, model.errors(last, float(t))
