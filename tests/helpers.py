import os
import re
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import matplotlib
import numpy as np

import stokes_darcy as sd

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
G = 9.81
FIELDS = ("velocity", "pressure", "head")


def python_blocks(page):
    text = (ROOT / page).read_text("utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def from_the_manual(name):
    """A class that docs/extending.md defines."""
    block, names = next(b for b in python_blocks("docs/extending.md") if f"class {name}" in b), {}
    exec(block.partition("\nresult = ")[0], names)
    return names[name]


def distance(result, reference, name):
    """Relative L² distance."""
    ours, theirs = getattr(result, name), getattr(reference, name)
    difference = ours.copy(deepcopy=True)
    difference.dat.data[:] -= theirs.dat.data_ro
    return fd.norm(difference) / fd.norm(theirs)


def assert_same_flow(result, reference, tolerance):
    assert max(distance(result, reference, name) for name in FIELDS) < tolerance


def halving_rates(errors):
    errors = np.array(errors)
    return np.log2(errors[:-1] / errors[1:])


def accepted(result):
    return result.history[result.history["accepted"]]


def channel(domain, inflow=lambda t: 1.0, **options):
    """Parabolic inflow on the left of the unit boxes, over a bed that drains at the bottom."""
    boundaries = {
        "fluid_left": sd.Velocity(lambda x, t: (4 * (x[1] - 1) * (2 - x[1]) * inflow(t), 0)),
        "fluid_right": sd.Traction(),
        "porous_bottom": sd.Head(0),
    }
    return sd.Problem(domain, boundaries=boundaries, **options)


def modelled_river(**options):
    """Every kind of input and boundary at once, for two hours, in SI units and map coordinates."""
    x, level = (4.5e5, 4.5e5 + 100), 312.4
    domain = sd.Domain.boxes((x, (310, 311)), (x, (305, 310)), (10, (2, 4)), grading=3)
    stage = sd.Series([0, 1800, 7200], [level, level + 0.1, level])
    patchy = sd.Grid((x, (305, 310)), [[1e-4, 1e-5], [3e-5, 2e-4]], log=True)
    rate = sd.Series([0, 1800, 5400, 7200], [0, -1e-5, 0, 0], kind="previous")
    boundaries = {
        "fluid_left": sd.Discharge(-1e-6),
        "fluid_top": sd.Slip(),
        "fluid_right": sd.Pressure(9.81 * stage),
        "porous_left": sd.Discharge(-1e-7),
        "porous_bottom": sd.Leakage(level - 0.2, conductance=1e-8),
    }
    water = dict(viscosity=1e-6, gravity=9.81, storativity=1e-3, bed_resistance=1e4)
    return sd.Problem(
        domain,
        conductivity=patchy,
        initial_head=level,
        boundaries=boundaries,
        wells={"pump": sd.Well((x[0] + 43, 307), rate)},
        **water | options,
    )


def turbulent_river(cells, inflow=None, **options):
    """Water 2 m deep on a slope of 1e-5, with an eddy viscosity that grows from the bed up."""
    x = (4.5e5, 4.5e5 + 10)
    domain = sd.Domain.boxes((x, (310, 312)), (x, (308, 310)), (40, (cells, 4)))
    boundaries = {
        "fluid_left": inflow or sd.Pressure(G * (312 + 10 * 1e-5)),
        "fluid_top": sd.Slip(),
        "fluid_right": sd.Pressure(G * 312),
    }
    water = dict(viscosity=1e-6, gravity=G, conductivity=1e-12, storativity=1e-4, alpha=1e3)
    water["eddy_viscosity"] = lambda x: 1e-3 + 2e-3 * (x[1] - 310)
    return sd.Problem(domain, initial_head=312, boundaries=boundaries, **water | options)


def turbulent_speed(z, ln=np.log):
    """That river's, at a height z: (a + b z) u′ = g J (2 - z)."""
    a, b = 1e-3 + 1e-6, 2e-3
    return G * 1e-5 / b * ((2 + a / b) * ln(1 + b * z / a) - z)


def environment():
    # os.environ lacks what MPI has added to this process's own environment.
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
    }


def start_python(*arguments, ranks=1, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    return subprocess.Popen(command, env=environment(), **pipes, **options)


def finish(process):
    """Its standard output and error. A hang fails the test."""
    try:
        return process.communicate(timeout=900)
    finally:
        process.terminate()


def run_python(*arguments, status=0, **options):
    out, err = finish(process := start_python(*arguments, **options))
    assert process.returncode == status, out + err
    return out, err


class Pumping:
    """Water over a closed bed, under a lid whose pressure is one wave of a cosine.

    With u = F′ sin kx and v = -kF cos kx, F is a sum of (1, y) exp(±ky). Its four factors and the
    head's amplitude follow from two conditions on the lid and three on Γ.
    """

    length, height, nu, g, lid = 0.1, 0.025, 1e-6, 9.81, 1e-7

    def __init__(self, K=1e-3, depth=0.05):
        self.K, self.depth, k = K, depth, 2 * np.pi / self.length

        def F(y, order=0):
            pairs = [(s**order, s**order * y + order * s ** (order - 1), s) for s in (k, -k)]
            return np.array([*(c * np.exp(s * y) for *factors, s in pairs for c in factors), 0])

        def stress(y):
            return -self.nu * (F(y, 3) - 3 * k**2 * F(y, 1)) / k

        head, slip = np.eye(5)[4], np.sqrt(self.nu * self.g / K)
        rows = [F(self.height, 1), stress(self.height), stress(0) - self.g * head]
        rows += [F(0) - K * np.tanh(k * depth) * head]
        rows += [self.nu * (F(0, 2) + k**2 * F(0)) - slip * F(0, 1)]
        self.k, self.head = k, np.linalg.solve(rows, [0, self.g * self.lid, 0, 0, 0])[4]
        self.infiltration = 2 * K * self.head * np.tanh(k * depth)

    def problem(self, n, phase=None, **options):
        """With a `phase`, the domain is periodic."""
        along, cells = (0, self.length), (n, (max(2, n // 4), max(2, n // 2)))
        boxes = (along, (0, self.height)), (along, (-self.depth, 0))
        domain = sd.Domain.boxes(*boxes, n=cells, periodic=None if phase is None else "x")
        lid = sd.Pressure(lambda x: self.g * self.lid * fd.cos(self.k * x[0] + (phase or 0)))
        boundaries = {"fluid": sd.Slip(), "fluid_top": lid}
        water = dict(viscosity=self.nu, gravity=self.g, viscous_form="stress")
        return sd.Problem(domain, conductivity=self.K, boundaries=boundaries, **water, **options)


def bank(stage, dim=2, **options):
    """Return a river 100 m long, with this `stage` at its outlet, on 10 m of closed ground."""
    plan, cells = [(0, 100), (0, 1)][: dim - 1], [6, 2][: dim - 1]
    boxes = (*plan, (0, 1)), (*plan, (-10, 0))
    domain = sd.Domain.boxes(*boxes, n=(*cells, (3, 5)), grading=3, **options)
    sides = {"fluid_left": sd.Discharge(-0.3), "fluid": sd.Slip()}
    sides["fluid_right"] = sd.Pressure(lambda t: 9.81 * stage(t))
    ground = dict(conductivity=1e-5, storativity=1e-4, eddy_viscosity=1e-2)
    return sd.Problem(domain, boundaries=sides, viscosity=1e-6, gravity=9.81, **ground)


def logged_column(dim=2, samples=48, **options):
    """Return a seepage, heat between two loggers that round Stallman's wave, and that wave."""
    omega, capacity, conduction, flux = 2 * np.pi / 86400, 0.7, 5e-7, 2e-6
    root = (flux - np.sqrt(flux**2 + 4j * omega * capacity * conduction)) / (2 * conduction)

    def wave(depth, time):
        return 14 + np.real(np.exp(1j * omega * time + root * depth))

    plan, times = [(0, 0.05)] * (dim - 1), 900.0 * np.arange(samples + 1)
    cells = *[2] * (dim - 1), (2, 12)
    domain = sd.Domain.boxes((*plan, (0, 0.05)), (*plan, (-0.4, 0)), n=cells, **options)
    sides = {"fluid": sd.Slip(), "fluid_top": sd.Pressure(0), "porous_bottom": sd.Flux(flux)}
    problem = sd.Problem(domain, conductivity=1e-4, boundaries=sides, viscosity=1e-6, gravity=9.81)
    top, base = (sd.Series(times, 0.024 * np.round(wave(z, times) / 0.024)) for z in (0, 0.4))

    def initial(x):
        depth = fd.max_value(-x[dim - 1], 0)
        return 14 + fd.exp(root.real * depth) * fd.cos(root.imag * depth)

    heat = sd.transport.Tracer(
        capacity={"porous": capacity},
        diffusivity={"fluid": 1e-2, "porous": conduction},
        initial=initial,
        boundaries={"fluid_top": top, "porous_bottom": base},
    )
    return sd.solve_steady(problem), heat, wave


def unconfined_bank(stage=312.0, recharge=0, n=30, **options):
    """Return 100 m of sand under a water table, beside a river that cuts through all its 10 m."""
    x, z = 4.5e5, (302, 312)
    domain = sd.Domain.boxes(
        ((x - 10, x), z), ((x, x + 100), z), n=((3, n), max(3, n // 4)), grading=8
    )
    level = sd.Pressure((lambda t: G * stage(t)) if callable(stage) else G * stage)
    sides = {"fluid": sd.Slip(), "fluid_top": level, "porous_top": sd.WaterTable(0.2, recharge)}
    sand = dict(viscosity=1e-6, gravity=G, conductivity=1e-4, storativity=0, initial_head=312)
    return sd.Problem(domain, boundaries=sides, **sand | options)
