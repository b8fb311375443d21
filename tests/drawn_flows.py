"""Linear flows drawn from a seed: the reduced model, with no option set, against tight steps.

The tests run the first few. `./run python tests/drawn_flows.py 200` runs the first 200.
"""

import sys
import warnings

import firedrake as fd
import numpy as np

import stokes_darcy as sd

FIELDS = ("velocity", "pressure", "head")
# Water keeps the circulation that the rounding of its pressure gives it, under any method.
ROUNDING = 2e-10  # m/s


def signal(random, t_end):
    """A function of time of size one, and its name."""
    kind = random.choice(["record", "schedule", "rating", "tide", "flood", "switch"])
    times = np.append(0, np.cumsum(random.uniform(0.2, 1, 6)))
    times *= t_end / times[-1]
    times[-1] = t_end
    if kind in ("record", "schedule", "rating"):
        joined = "previous" if kind == "schedule" else "linear"
        record = sd.Series(times, random.uniform(0.1, 1, len(times)), joined)
        return kind, (lambda t: record(t) ** 1.5) if kind == "rating" else record
    when, rate = fd.Constant(times[3]), fd.Constant(random.uniform(5, 20) / t_end)
    return kind, {
        "tide": lambda t: fd.sin(rate * t),
        "flood": lambda t: fd.exp(-((rate * (t - when)) ** 2)),
        "switch": lambda t: fd.conditional(t > when, 1, 0),
    }[kind]


def drawn(seed):
    """A problem, the end of its run, and words for what it has. Odd seeds are in SI units."""
    random, si = np.random.default_rng(seed), seed % 2
    length, depth = (10 ** random.uniform(1, 2.3), 10 ** random.uniform(0, 1)) if si else (2, 1)
    level, g = (random.uniform(0, 2000), 9.81) if si else (0.0, 1.0)
    K, S = 10 ** random.uniform(*([[-7, -5], [-3, -2]] if si else [[-3, -2], [0, 0]]))
    t_end = 10 ** random.uniform(*((4.5, 7) if si else (-0.5, 1.5)))
    S *= random.random() > 0.1
    sides = ((0, length), (depth, 1.5 * depth)), ((0, length), (0, depth))
    domain, words = sd.Domain.boxes(*sides, n=(6, (3, 4)), grading=3), []

    def varying(name, size, mean=0.0):
        kind, function = signal(random, t_end)
        words.append(f"{name}:{kind}")
        size, mean = fd.Constant(size), fd.Constant(mean)
        return lambda t: mean + size * function(t)

    boundaries, wells = {"fluid_top": sd.Pressure(varying("stage", 0.3 * g, g * level))}, {}
    if (inlet := random.integers(3)) == 1:
        boundaries["fluid_left"] = sd.Discharge(varying("discharge", -K))
    elif inlet == 2:
        boundaries["fluid_left"] = sd.Velocity((varying("velocity", K / depth), 0))
    # With no storage and a sealed base, the head is a multiplier, which tight steps cannot control.
    if (base := random.integers(S == 0, 3)) == 1:
        boundaries["porous_bottom"] = sd.Head(varying("head", 0.2, level))
    elif base == 2:
        boundaries["porous_bottom"] = sd.Leakage(level - 0.1, conductance=K / depth)
    if random.random() < 0.4:
        wells["pump"] = sd.Well((0.4 * length, 0.5 * depth), varying("well", -0.3 * K))
    mound, start, width = map(fd.Constant, (0.2 * (random.random() < 0.4), level, length))
    problem = sd.Problem(
        domain,
        viscosity=1e-6 if si else 10 ** random.uniform(-2, 0),
        gravity=g,
        conductivity=K,
        storativity=S,
        initial_head=lambda x: start + mound * fd.sin(3 * x[0] / width),
        boundaries=boundaries,
        wells=wells,
    )
    return problem, t_end, f"K={K:.0e} S={S:.0e} T={t_end:.0e} {' '.join(words)}"


def errors(seed, **options):
    """The result, and the worst error of each field and of the volumes, over its largest size."""
    problem, t_end, _ = drawn(seed)
    times, runs = t_end * np.array([0.13, 0.31, 0.52, 0.77, 1]), []
    tight = sd.Adaptive(1e-8, max_step=t_end / 500)  # the tolerance does not cover the volumes
    for way in (options, dict(method="steps", steps=tight)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Stokes flow does not hold|the run is crawling")
            runs.append(list(sd.Stepper(problem, t_end, output_times=times, **way)))
    found = {}
    for name in FIELDS:
        ours, theirs = (
            np.array([getattr(r, name).dat.data_ro.ravel() for r in run if r.time in times])
            for run in runs
        )
        whole = np.array([getattr(r, name).dat.data_ro.ravel() for r in runs[0]])
        size = np.linalg.norm(whole - (name != "velocity") * whole.mean(), axis=1).max()
        rounding = ROUNDING * ours.shape[1] ** 0.5 * (name == "velocity") * (seed % 2)
        found[name] = max(np.linalg.norm(ours - theirs, axis=1).max() - rounding, 0) / size
    ours, theirs = (run[-1].volumes.loc[times].to_numpy() for run in runs)
    return runs[0][-1], found | {"volumes": np.abs(ours - theirs).max() / np.abs(theirs).max()}


if __name__ == "__main__":
    rows = []
    for seed in range(*map(int, sys.argv[1:])):
        result, found = errors(seed)
        rows.append([result.history["solves"].sum(), *found.values()])
        shown = " ".join(f"{name} {error:.0e}" for name, error in found.items())
        print(f"{seed:3d} {result.method} {rows[-1][0]:3d} {shown} {drawn(seed)[2]}", flush=True)
    for name, row in [("median", np.median(rows, axis=0)), ("worst", np.max(rows, axis=0))]:
        print(f"{name}: {row[0]:.0f} solves; errors", *(f"{error:.0e}" for error in row[1:]))
