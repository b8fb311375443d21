"""The same problems in NGSolve: BDF5, compiled data, and one factorisation for each step length.

It factorises with PARDISO, which is faster here than its own sparse Cholesky.
"""

import time
from functools import cache

import ngsolve as ng
import numpy as np
import sympy as sp
from netgen.meshing import Mesh
from ngsolve import InnerProduct, div, ds, dx, grad
from scipy.interpolate import BarycentricInterpolator

from .phases import Past
from .symbolic import CASES, GAUGE, Outcome, formulas, gauge

TIME, ORDER = ng.Parameter(0), 5
LEAD = 1 / sum(1 / j for j in range(1, ORDER + 1))  # of a step: the matrix is M / (lead k) + A


def two_boxes(n, size):
    index = np.arange((n + 1) * (2 * n + 1), dtype=np.int32).reshape(2 * n + 1, n + 1)
    mesh, (rows, columns) = Mesh(dim=2), np.divmod(index.ravel(), n + 1)
    mesh.AddPoints(np.column_stack([columns, rows, 0 * rows]) * (size / n))
    for name, part in (("fluid", index[n:]), ("porous", index[: n + 1])):
        corners = part[:-1, :-1].reshape(-1, 1, 1)
        cells = (corners + np.int32([[0, 1, n + 2], [0, n + 2, n + 1]])).reshape(-1, 3)
        mesh.AddElements(dim=2, index=mesh.AddRegion(name, dim=2), data=cells, base=0)
    for name, lines in {
        "top": [index[-1, ::-1]],
        "walls": [index[n:, 0][::-1], index[n:, -1]],
        "bed": [index[n]],
        "banks": [index[: n + 1, 0][::-1], index[: n + 1, -1]],
        "bottom": [index[0]],
    }.items():
        edges = np.concatenate([np.column_stack([line[:-1], line[1:]]) for line in lines])
        mesh.AddElements(dim=1, index=mesh.AddRegion(name, dim=1), data=edges, base=0)
    return ng.Mesh(mesh)


@cache
def coefficients(example):
    """Compiled to machine code, and kept from run to run, as Firedrake keeps its kernels."""
    f = {
        name: ng.CF(
            sp.lambdify(sp.symbols("x y t"), sp.sympify(text), [vars(ng)], cse=True)(
                ng.x, ng.y, TIME
            )
        )
        for name, text in formulas(example).items()
    }
    if "u1" in f:
        f |= {"u": ng.CF((f["u1"], f["u2"])), "f": ng.CF((f["f1"], f["f2"]))}
        f |= {name: f[name].Compile(True, wait=True) for name in ("u", "phi", "f", "source")}
    return f


class Model:
    def __init__(self, example, n):
        case = self.case = GAUGE if example == "gauge" else CASES[example]
        mesh, f, self.t = two_boxes(n, case.size), coefficients(example), TIME
        self.f = f
        self.walls, self.heads = ("walls|top", "banks|bottom") if "u1" in f else ("walls", "bottom")
        spaces = [
            ng.VectorH1(mesh, order=2, definedon="fluid", dirichlet=self.walls),
            ng.H1(mesh, order=1, definedon="fluid"),
            ng.H1(mesh, order=2, definedon="porous", dirichlet=self.heads),
        ]
        self.mesh, self.space = mesh, spaces[0] * spaces[1] * spaces[2]
        (u, p, phi), (v, q, psi) = self.space.TnT()
        fluid, porous, g, K = dx("fluid"), dx("porous"), case.gravity, f["K"]
        slip = ng.sqrt(case.viscosity * g / K)
        # The pressure's and the head's rows are negated, for symmetry.
        self._storage = u * v * fluid - g * case.storativity * phi * psi * porous
        self._pressures, self._cell_size = p * q * fluid, case.size / n
        self.pressure = slice(spaces[0].ndof, spaces[0].ndof + spaces[1].ndof)
        self._stiffness = (
            (case.viscosity * InnerProduct(grad(u), grad(v)) - p * div(v) - q * div(u)) * fluid
            - g * K * grad(phi) * grad(psi) * porous
            + (slip * u[0] * v[0] - g * (phi * v[1] + u[1] * psi)) * ds("bed")
        )
        self.load = ng.LinearForm(self.space)
        if "u1" in f:
            self.u, self.phi = f["u"], f["phi"]
            self.load += f["f"] * v * fluid
            self.load += -1 * f["source"] * psi * porous
        else:
            self.load += -g * f["stage"] * v[1] * ds("top")
        self.state = ng.GridFunction(self.space)
        self.fixed = np.flatnonzero(~np.array(self.space.FreeDofs()))

    def factorise(self, short):
        """Assemble and factorise M / `short` + A."""
        # This term on the pressure's *correction* avoids zero pivots.
        weight = -1e-9 * short / (self.case.viscosity + self._cell_size**2 / short)
        self.short, storage = short, self._storage + weight * self._pressures
        mass, matrix = (
            ng.BilinearForm(form, check_unused=False).Assemble().mat
            for form in (storage, 1 / short * storage + self._stiffness)
        )
        self._mass, self._lean = mass.DeleteZeroElements(0), matrix.DeleteZeroElements(0)
        flags = dict(symmetric=True, refinement=0, ordering="metis")
        self._inverse = matrix.Inverse(self.space.FreeDofs(), inverse="pardiso", flags=flags)
        self._x, self._residual = matrix.CreateColVector(), matrix.CreateColVector()

    def solve(self, base, data, guess):
        """Solve M (y - base) / short + A y = load, as a correction to `guess`."""
        x, residual = self._x, self._residual
        residual.FV().NumPy()[:], x.FV().NumPy()[:] = data[0], base / self.short
        x.FV().NumPy()[self.pressure] = guess[self.pressure] / self.short
        residual.data += self._mass * x
        x.FV().NumPy()[:] = guess
        x.FV().NumPy()[self.fixed] = data[1]
        residual.data -= self._lean * x
        x.data += self._inverse * residual
        return x.FV().NumPy().copy()

    def data(self, t):
        """The load vector, and the values of the unknowns that are not free."""
        self.t.Set(np.interp(t, *gauge(1)) if self.case is GAUGE else t)
        self.state.vec[:] = 0
        if "u1" in self.f:
            self.state.components[0].Set(
                self.u, definedon=self.mesh.Boundaries(self.walls), dual=True
            )
            self.state.components[2].Set(
                self.phi, definedon=self.mesh.Boundaries(self.heads), dual=True
            )
        return self.load.Assemble().vec.FV().NumPy().copy(), self.state.vec.FV().NumPy()[self.fixed]

    def initial(self):
        self.t.Set(0)
        if "u1" in self.f:
            self.state.components[0].Set(self.u, definedon=self.mesh.Materials("fluid"), dual=True)
            self.state.components[2].Set(
                self.phi, definedon=self.mesh.Materials("porous"), dual=True
            )
        return self.state.vec.FV().NumPy().copy()

    def at_vertices(self, values):
        self.state.vec.FV().NumPy()[:] = values
        velocity, _, head = self.state.components
        parts = [np.array(part.vec)[: self.mesh.nv] for part in (*velocity.components, head)]
        return np.concatenate(parts[:2]), parts[2]

    def errors(self):
        found = {}
        for name, index, exact, side in [
            ("velocity", 0, self.u, "fluid"),
            ("head", 2, self.phi, "porous"),
        ]:
            miss = self.state.components[index] - exact
            squares = ng.CF((InnerProduct(miss, miss), InnerProduct(exact, exact)))
            error, size = ng.Integrate(
                squares, self.mesh, order=6, definedon=self.mesh.Materials(side)
            )
            found[name] = (error / size) ** 0.5
        return found


def run(example, n, counts, sweeps, most_steps=None):
    """As `with_irksome.run`. It starts by `sweeps` of deferred correction, on the same matrix."""
    ng.SetNumThreads(1)
    model = Model(example, n)
    case, solve = model.case, model.solve
    (end, step), *later = case.plan(counts)
    model.factorise(short := LEAD * step)

    nodes, first = np.arange(1.0, ORDER + 1), model.initial()
    powers = np.arange(1, ORDER + 1)
    integrals = (nodes[:, None] ** powers - (nodes[:, None] - 1) ** powers) / powers
    integrals = integrals @ np.linalg.inv(np.vander(nodes, increasing=True)) - np.eye(ORDER)
    times, levels = list(short * np.arange(ORDER + 1)), [first] * (ORDER + 1)
    data, changes = [model.data(t) for t in times[1:]], np.zeros((ORDER, len(first)))
    for _ in range(sweeps):
        for j, correction in enumerate(integrals @ changes):
            levels[j + 1] = solve(levels[j] + correction, data[j], levels[j + 1])
            changes[j] = levels[j + 1] - levels[j] - correction

    past, levels, found, seconds = Past(times, levels), np.array(levels), [], []
    while len(found) < len(case.times) and len(seconds) != most_steps:
        if later and (now := max(times)) >= end:
            (end, step), *later = later
            if LEAD * step != model.short:
                model.factorise(LEAD * step)
                times = list(now - step * np.arange(ORDER + 1))
                levels = np.array([past.at(at) for at in times])
        began, t = time.perf_counter(), max(times) + step
        weights = BarycentricInterpolator(np.subtract(times, t) / step, np.eye(ORDER + 1))
        guess, slope = np.array([weights(0), weights.derivative(0)]) @ levels
        new = solve(guess - LEAD * slope, model.data(t), guess)
        oldest = int(np.argmin(times))
        times[oldest], levels[oldest] = t, new
        if later:
            past.add(t, new)
        for wanted in [at for at in case.times[len(found) :] if at <= t]:
            found.append(BarycentricInterpolator(times, np.eye(ORDER + 1))(wanted) @ levels)
        seconds.append(time.perf_counter() - began)
    fields = [model.at_vertices(values) for values in found]
    model.t.Set(case.times[-1])
    return Outcome(fields, seconds, model.errors)
