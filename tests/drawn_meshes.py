"""Flows on meshes of random fineness, for the estimate of the error in space.

usage: python drawn_meshes.py [FIRST_SEED] END

Each kind gives a result, its true relative error, and the right value from a closed form or a much
finer solution. The script also compares the error that `check_mesh` states with the true one.
"""

import sys
import warnings

import firedrake as fd
import numpy as np
import pandas as pd
from helpers import Pumping
from scipy.ndimage import gaussian_filter
from scipy.special import erfc

import stokes_darcy as sd

G, WATER = 9.81, dict(viscosity=1e-6, gravity=9.81)
LAKE = {"fluid": sd.Slip(), "fluid_top": sd.Pressure(G)}


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def count(random, low, high):
    return round(between(random, low, high))


def infiltration(result):
    return result.exchange["infiltration"].iloc[-1]


def against(exact, problem):
    result = sd.solve_steady(problem)
    return result, abs(infiltration(result) / exact - 1), exact


def against_finer(problem):
    return against(infiltration(sd.solve_steady(sd.refine(problem, rtol=0.005))), problem)


def pumping(random):
    flow, n = Pumping(between(random, 1e-5, 1e-2), between(random, 0.01, 0.1)), count(random, 3, 20)
    return against(flow.infiltration, flow.problem(n))


def tide(random):
    """Over a closed bed of depth D, the flux has the amplitude |K a tanh aD|, with a² = iωS₀/K."""
    K, S0, omega = between(random, 1e-9, 1e-5), between(random, 1e-4, 1e-3), 2 * np.pi / 44712
    depth = np.sqrt(K / (S0 * omega)) * between(random, 3, 300)
    domain = sd.Domain.boxes(((0, 100), (0, 2)), ((0, 100), (-depth, 0)), n=(4, (2, 8)))
    boundaries = LAKE | {"fluid_top": sd.Pressure(lambda t: G * fd.sin(omega * t))}
    problem = sd.Problem(domain, conductivity=K, storativity=S0, boundaries=boundaries, **WATER)
    times, a = 44712 * (30 + np.arange(17) / 16), np.sqrt(1j * omega * S0 / K)
    exact = (100 * K * a * np.tanh(a * depth) * np.exp(1j * omega * times)).imag
    result = sd.solve(problem, times[-1], output_times=times)
    return result, np.abs(result.fluxes["exchange"].loc[times] - exact).max() / exact.max(), exact


def aquitard(random):
    """A layer in a raster, which acts by its harmonic mean."""
    z, n = np.linspace(0, 10, 401), count(random, 6, 60)
    inside = abs(z - random.uniform(2, 8)) < between(random, 0.05, 1.5)
    K = 1e-4 / np.where(inside, between(random, 2, 1e4), 1)
    domain = sd.Domain.boxes(((0, 10), (10, 11)), ((0, 10), (0, 10)), n=(6, (2, n)))
    grid, fine = sd.Grid(([0, 10], z), [K, K], log=True), np.linspace(0, 10, 100_001)
    boundaries = LAKE | {"porous_bottom": sd.Head(0)}
    problem = sd.Problem(domain, conductivity=grid, boundaries=boundaries, **WATER)
    return against(1 / np.mean(1 / grid(np.column_stack([0 * fine, fine]))), problem)


def pond(random):
    """Between banks without slip, each m² leaks 1 / (c + D / K)."""
    n, c = count(random, 1, 24), between(random, 1e3, 1e7)
    domain = sd.Domain.boxes(((0, 20), (0, 1)), ((0, 20), (-10, 0)), n=(n, (3, 6)))
    boundaries = {"fluid_top": sd.Pressure(G), "porous_bottom": sd.Head(0)}
    options = dict(conductivity=1e-4, bed_resistance=c, boundaries=boundaries)
    return against(20 / (c + 1e5), sd.Problem(domain, **options, **WATER))


def reach(random):
    """What flows along the middle of a closed aquifer under a sloping river has entered its bed.

    The head on the bed is a series of cosines, and each is continued into the aquifer. For a long
    reach, the sum tends to K J D.
    """
    length, n = between(random, 60, 1000), (count(random, 8, 200), (3, count(random, 3, 12)))
    domain = sd.Domain.boxes(((0, length), (0, 0.5)), ((0, length), (-10, 0)), n=n)
    boundaries = {"fluid_left": sd.Pressure(G * 1e-4 * length), "fluid_right": sd.Pressure(0)}
    options = dict(
        conductivity=1e-4, eddy_viscosity=1e-3, boundaries=boundaries | {"fluid_top": sd.Slip()}
    )
    m = np.arange(1, 200_001, 2)
    waves = np.sin(m * np.pi / 2) * np.tanh(m * np.pi * 10 / length) / (m * np.pi) ** 2
    return against(1e-4 * 1e-4 * 4 * length * waves.sum(), sd.Problem(domain, **options, **WATER))


def well(random):
    """Glover and Balmer's share of a well's water that comes from the river."""
    distance, n = between(random, 20, 200), count(random, 5, 30)
    domain = sd.Domain.boxes(((-30, 0), (-900, 900)), ((0, 900), (-900, 900)), n=((2, n), n))
    boundaries, wells = (
        {"fluid": sd.Slip(), "fluid_left": sd.Pressure(0)},
        {"w": sd.Well((distance, 7), -1e-4)},
    )
    options = dict(conductivity=1e-4, storativity=5e-4, boundaries=boundaries, wells=wells)
    times = distance**2 / 0.2 * np.linspace(0.1, 1, 10)
    result = sd.solve(sd.Problem(domain, **options, **WATER), times[-1], output_times=times)
    exact = 1e-4 * erfc(distance / np.sqrt(0.8 * times))
    return result, np.abs(result.fluxes["exchange"].loc[times] - exact).max() / exact.max(), exact


def crest(random):
    """A ridge on the bed of a flume."""
    n, height, K = 4 * count(random, 2, 12), between(random, 0.001, 0.02), between(random, 1e-3, 1)
    boxes = sd.Domain.boxes(((0, 0.2), (0, 0.05)), ((0, 0.2), (-0.05, 0)), n=(n, max(3, n // 4)))
    lift = lambda x: height * max(0, 1 - abs(x[0] - 0.1) / 0.05) * (1 - abs(x[1]) / 0.05)  # noqa: E731
    ridge = boxes.moved(lambda x: (x[0], x[1] + lift(x)))
    ends = {
        "fluid_left": sd.Discharge(-1e-6),
        "fluid_top": sd.Slip(),
        "fluid_right": sd.Pressure(0),
    }
    options = dict(conductivity=K, viscous_form="stress", boundaries=ends, **WATER)
    return against_finer(sd.Problem(ridge, **options))


def patches(random):
    """A random, smooth raster between a lake and a drain in the side."""
    axis, n = np.linspace(0, 10, 41), count(random, 3, 24)
    field = gaussian_filter(random.normal(size=(41, 41)), between(random, 1, 5))
    grid = sd.Grid(
        (axis, axis), 1e-4 * np.exp(between(random, 0.5, 3) * field / field.std()), log=True
    )
    boxes = sd.Domain.boxes(((0, 5), (10, 11)), ((0, 10), (0, 10)), n=(2 * (n // 2 + 1), (2, n)))
    options = dict(conductivity=grid, boundaries=LAKE | {"porous_right": sd.Head(0)}, **WATER)
    return against_finer(sd.Problem(boxes, **options))


def channel(random):
    """A viscous flow that loses water to its bed."""
    boxes = sd.Domain.boxes(((0, 2), (1, 2)), ((0, 2), (0, 1)), n=count(random, 2, 12))
    inflow = sd.Velocity(lambda x: (4 * (x[1] - 1) * (2 - x[1]), 0))
    ends = {"fluid_left": inflow, "fluid_right": sd.Traction(), "porous_bottom": sd.Head(0)}
    options = dict(conductivity=between(random, 1e-4, 1), boundaries=ends)
    return against_finer(sd.Problem(boxes, **options))


def pond_in_3d(random):
    n, c = count(random, 2, 10), between(random, 1e3, 1e7)
    domain = sd.Domain.boxes(
        ((0, 20), (0, 20), (0, 1)), ((0, 20), (0, 20), (-10, 0)), n=(n, n, (2, 3))
    )
    boundaries = (LAKE if random.random() < 0.3 else {"fluid_top": sd.Pressure(G)}) | {
        "porous_bottom": sd.Head(0)
    }
    options = dict(conductivity=1e-4, bed_resistance=c, boundaries=boundaries)
    return against(400 / (c + 1e5), sd.Problem(domain, **options, **WATER))


KINDS = [pumping, tide, aquitard, pond, reach, well, crest, patches, channel, pond_in_3d]


def case(seed, checks=False):
    kind = KINDS[seed % len(KINDS)]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result, error, right = kind(np.random.default_rng(seed))
    warns = any("too coarse to see" in str(warning.message) for warning in said)
    estimate = result.space_error.relative
    row = dict(seed=seed, kind=kind.__name__, error=error, estimate=estimate, warns=warns)
    if checks and result.method == "steady" and error > 1e-3:
        with warnings.catch_warnings(action="ignore"):
            check = sd.check_mesh(result.problem)
        row["stated over true"] = check.error["infiltration"].item() / (error * right)
    return row


if __name__ == "__main__":
    rows = []
    for seed in range(*map(int, sys.argv[1:])):
        print(*(row := case(seed, checks=True)).values(), flush=True)
        rows.append(row)
    table = pd.DataFrame(rows)
    bands = pd.cut(
        table["error"], [-1, 0.02, 0.2, np.inf], labels=["within 2%", "2% to 20%", "over 20%"]
    )
    print(pd.crosstab(bands, table["warns"]))
    print(table.groupby("kind")["stated over true"].agg(["count", "min", "max"]))
