"""Rivers and lakes in SI units, drawn from a seed, against closed forms, by both methods.

The tests run the first few. `./run python tests/sweep.py 200` runs the first 200.
"""

import math
import sys

import firedrake as fd
import numpy as np
from scipy.integrate import quad
from scipy.special import erfc

import stokes_darcy as sd

G, PERIOD = 9.81, 44712.0
TIDE, END = 2 * math.pi / PERIOD, 3 * PERIOD


def water_and_bed(above, reach, water):
    """Open water beside or above a bed that is eight times `reach` long. Γ is at the origin.

    The water extends `water` from Γ. The bed's cells are no longer along Γ than across it.
    """
    if above:
        mesh = fd.RectangleMesh(4, 36, 1, 1, originY=-8)
    else:
        mesh = fd.RectangleMesh(36, 4, 8, 1, originX=-1)
    x, cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
    bed = fd.Function(cells).interpolate(fd.conditional(x[1] < 0 if above else x[0] > 0, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [fd.Function(cells).assign(1 - bed), bed], [7, 8])
    places = mesh.coordinates.dat.data
    across, along = int(above), int(not above)
    in_bed = places[:, across] * (-1 if above else 1) > 0
    places[:, across] *= np.where(in_bed, reach, water)
    places[:, along] *= reach if above else min(reach, water)
    return sd.Domain(mesh, 7, 8, boundaries={"surface": 4, "far": 3 if above else 2})


def tide_from_rest(x, t, diffusivity):
    """Ferris's wave, and the transient of its start: Duhamel's integral of the sudden rise."""

    def response(age):
        return TIDE * math.cos(TIDE * (t - age)) * erfc(x / math.sqrt(4 * diffusivity * age))

    return quad(response, 0, t, limit=200)[0]


def run(seed, method):
    """The worst error in the head as a share of the amplitude, and the attempts."""
    random = np.random.default_rng(seed)
    tidal, above = bool(seed % 2), bool(seed // 2 % 2)
    conductivity, storativity = 10 ** random.uniform([-9, -6], [-3, -3])
    level, amplitude = random.uniform(0, 3000) * (seed % 7 > 0), 10 ** random.uniform(-2, 0.5)
    diffusivity = conductivity / storativity
    reach = math.sqrt(2 * diffusivity / TIDE) * (1.5 if tidal else 3)
    water = reach if random.random() < 0.3 else 10 ** random.uniform(0, 1.5)

    base, height = fd.Constant(level), fd.Constant(amplitude)

    def pressure(x, t):
        return G * (base + height * (fd.sin(TIDE * t) if tidal else 1))

    problem = sd.Problem(
        water_and_bed(above, reach, water),
        viscosity=1e-6,
        gravity=G,
        conductivity=conductivity,
        storativity=storativity,
        initial_head=level,
        boundaries={"surface": sd.Traction(pressure=pressure), "far": sd.Head(level)},
    )
    result = sd.solve(problem, END, method=method)
    distances = reach * np.array([0.1, 0.3, 0.6, 1, 2])
    middle = np.mean(problem.domain.bounds[int(not above)])
    heads = result.at([(middle, -d) if above else (d, middle) for d in distances])["head"]
    if tidal:
        right = [tide_from_rest(d, END, diffusivity) for d in distances]
    else:
        right = erfc(distances / math.sqrt(4 * diffusivity * END))
    return np.abs((heads - level) / amplitude - right).max(), len(result.history)


if __name__ == "__main__":
    for method in ("reduced", "steps"):
        errors, rows = np.transpose([run(seed, method) for seed in range(int(sys.argv[1]))])
        print(f"{method}: the worst error is {errors.max():.1e}, and the most rows {rows.max():g}")
