"""Tracers: the time to an error beside plain Firedrake, and how time and memory grow."""

import json
import os
import subprocess
import sys
import time
import warnings
from bisect import bisect_left
from functools import partial
from itertools import islice, pairwise

import firedrake as fd
import numpy as np
from firedrake import avg, dot, grad, jump

import stokes_darcy as sd
from stokes_darcy import transport
from stokes_darcy.experiments import examples

from .phases import Past, fewest_by_phase
from .scale import peak_gb
from .speed import timed

CAPACITY, DIFFUSIVITY, ALONG, ACROSS = 0.3, 2e-3, 0.02, 0.002
TOLERANCE = 1e-4  # the default of transport.solve
# Each inflow is zero before t = 0, so the other program needs no start. The times are those judged.
CASES = {
    "a pulse and its tail": (lambda t: fd.exp(-(((t - 1) / 0.25) ** 2)), [1, 2, 5, 20, 100]),
    "five waves": (lambda t: fd.sin(np.pi * t / 2) ** 6, [2, 4, 6, 8, 10]),
}
# The other program may lengthen its step at each of these ends of a phase.
PHASES = {"a pulse and its tail": [2, 5, 20, 100], "five waves": [10]}
BDF = {
    2: [3 / 2, -2, 1 / 2],
    3: [11 / 6, -3, 3 / 2, -1 / 3],
    4: [25 / 12, -4, 3, -4 / 3, 1 / 4],
    5: [137 / 60, -5, 5, -10 / 3, 5 / 4, -1 / 5],
}


def stream(n):
    warnings.filterwarnings("ignore", "the mesh is too coarse")
    boundaries = {
        "fluid_left": sd.Discharge(-1),
        "fluid_right": sd.Traction(),
        "porous_bottom": sd.Head(0),
    }
    flow = sd.solve_steady(
        sd.Problem(examples.unit_boxes(n), conductivity=0.02, boundaries=boundaries)
    )
    assert flow.conservative_velocity is not None  # both programs get it for nothing
    return flow


def tracer(inflow):
    return transport.Tracer(
        capacity={"porous": CAPACITY},
        diffusivity=DIFFUSIVITY,
        dispersivity=(ALONG, ACROSS),
        boundaries={"fluid_left": inflow},
    )


def ours(flow, case, **options):
    inflow, times = CASES[case]
    run = transport.Stepper(flow, tracer(inflow), times[-1], output_times=times, **options)
    values = [result.value for result in run if result.time in times]
    return values, int(run.result.history["solves"].sum())


def plain(flow, case, order, counts):
    """Use the same elements with no limiter, on `counts` equal steps in each of the phases."""
    (inflow, times), domain, w = CASES[case], flow.problem.domain, flow.conservative_velocity
    mesh, step, t = domain.mesh, fd.Constant(1), fd.Constant(0)
    space = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    c, v, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    dx, dS, ds = (measure(mesh, degree=4) for measure in (fd.dx, fd.dS, fd.ds))
    inlet, speed = ds(domain.ds("fluid_left").subdomain_id()), fd.sqrt(dot(w, w) + 1e-100)
    in_bed = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    in_bed.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[1] < 1, 1, 0))
    spreading = ACROSS * speed * fd.Identity(2) + (ALONG - ACROSS) * fd.outer(w, w) / speed
    D = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    D.interpolate(DIFFUSIVITY * fd.Identity(2) + in_bed * spreading)
    penalty = 6 * fd.FacetArea(mesh) / fd.CellVolume(mesh) * dot(n, D * n)
    wn, entering = dot(avg(w), n("+")), fd.max_value(-dot(w, n), 0)
    nitsche = penalty * v - dot(D * grad(v), n)
    operator = (dot(w, grad(c)) * v + dot(D * grad(c), grad(v))) * dx + entering * c * v * ds
    operator += (abs(wn) / 2 * jump(v) - wn * avg(v) + avg(penalty) / 2 * jump(v)) * jump(c) * dS
    operator -= (dot(avg(D * grad(c)), jump(v, n)) + dot(avg(D * grad(v)), jump(c, n))) * dS
    operator += (c * nitsche - dot(D * grad(c), n) * v) * inlet
    mass = (1 - (1 - CAPACITY) * in_bed) / step * v
    new, past = fd.Function(space), fd.Function(space)
    left = fd.Constant(BDF[order][0]) * mass * c * dx + operator
    right = inflow(t) * (entering * v + nitsche) * inlet - mass * past * dx
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(left, right, new, constant_jacobian=True),
        solver_parameters={"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
        | {"ksp_type": "preonly", "pc_factor_mat_ordering_type": "nd"},
    )
    earlier, values = Past([0.0], [0 * new.dat.data_ro]), []
    for (begin, end), count in zip(pairwise([0, *PHASES[case]]), counts, strict=True):
        step.assign(length := (end - begin) / count)
        solver.invalidate_jacobian()
        levels = [earlier.at(begin - back * length) for back in range(order)]
        for now in np.linspace(begin, end, count + 1)[1:]:
            t.assign(now)
            past.dat.data_wo[:] = np.dot(BDF[order][1:], levels)
            solver.solve()
            levels = [new.dat.data_ro.copy(), *levels[:-1]]
            if end < times[-1]:
                earlier.add(now, levels[0])
            if np.isclose(now, times).any():
                values.append(new.copy(deepcopy=True))
    return values


def miss(values, reference):
    errors = [fd.errornorm(b, a) for a, b in zip(values, reference, strict=True)]
    return max(errors) / max(map(fd.norm, reference))


def fewest_steps(flow, case, error):
    """For each order, find the fewest steps by phase that reach `error` at every time judged."""
    times, ends = CASES[case][1], PHASES[case]
    unit, most = ends[0] // times[0], 100 * ends[0]  # the first phase has to land on `times`
    ladder = np.unique(unit * np.ceil(np.geomspace(most / 8, most, 24) / unit)).astype(int).tolist()
    reference, found = plain(flow, case, 4, [2 * most] + [1000] * len(ends[1:])), []
    for order in (5, 4, 3):

        def is_enough(counts, order=order):
            return miss(plain(flow, case, order, counts), reference) <= error

        ample = [300] * len(ends[1:])
        rung = bisect_left(ladder, True, key=lambda count: is_enough([count, *ample]))  # noqa: B023
        found += [(fewest_by_phase([n, *ample], 0, is_enough), order) for n in ladder[rung:][:1]]
    return sorted(found, key=lambda pair: sum(pair[0]))


def tracer_speed(quick):
    """We get the default. The other program gets the fewest steps that reach our tolerance.

    If we miss that, it need only reach our error. The steps are searched on a coarse mesh. An order
    that is unstable on the fine one is passed over.
    """
    coarse, flow, rows = stream(8), stream(12 if quick else 48), []
    for case in list(CASES)[quick:]:
        error = miss(ours(coarse, case)[0], ours(coarse, case, steps=sd.Adaptive(1e-7))[0])
        seconds, (values, solves) = timed(ours, flow, case)
        for counts, order in fewest_steps(coarse, case, max(error, TOLERANCE)):
            their_seconds, theirs = timed(plain, flow, case, order, counts)
            if (difference := miss(values, theirs)) < 0.1:
                break
        assert difference < 0.1, "the two programs do not agree"
        row = dict(
            case=case, error=error, solves=solves, seconds=seconds, order=order, steps=counts
        )
        row |= dict(peer_seconds=their_seconds, apart=difference, speed_up=their_seconds / seconds)
        rows.append(row)
    return rows


def tracer_methods(quick):
    """The default against steps, each with its error over the tolerance. A front falls back."""
    flow, rows = stream(8 if quick else 32), []
    front = transport.Tracer(capacity={"porous": CAPACITY}, boundaries={"fluid_left": 1})
    cases = {name: (tracer(inflow), times) for name, (inflow, times) in CASES.items()}
    for case, (carried, times) in list((cases | {"a sharp front": (front, [0.5, 1])}).items())[
        quick:
    ]:

        def values(carried=carried, times=times, **options):
            run = transport.Stepper(flow, carried, times[-1], output_times=times, **options)
            return [result.value for result in run if result.time in times]

        reference, row = values(steps=sd.Adaptive(1e-7)), dict(case=case)
        for method in ("auto", "steps"):
            seconds, found = timed(partial(values, method=method))
            row |= {
                f"{method}_seconds": seconds,
                f"{method}_miss": miss(found, reference) / TOLERANCE,
            }
        rows.append(row)
    return rows


def tracer_step(quick):
    """The time of a step on a changing flow, over that on a steady one."""
    rows, heat = [], transport.Tracer(diffusivity=1e-3, boundaries={"fluid_top": 1})
    for n in (4,) if quick else (5, 10, 36):
        pumped = sd.Flux(lambda t: 2 + fd.sin(t))
        sides = {"fluid": sd.Slip(), "fluid_top": sd.Pressure(0), "porous_bottom": pumped}
        problem = sd.Problem(examples.unit_boxes(n), boundaries=sides)
        steady, seconds = sd.solve_steady(problem), []
        for flow, count in [(sd.Stepper(problem, 10.0, start=steady), 24), (steady, 80)]:
            run = transport.Stepper(flow, heat, 10.0, steps=0.1)
            list(islice(run, 6))
            began = time.process_time()
            list(islice(run, count))
            seconds.append((time.process_time() - began) / count)
        rows.append(dict(cells=4 * n * n, steady_seconds=seconds[1], ratio=seconds[0] / seconds[1]))
    return rows


def cost(n, steps, particles):
    """Seconds, and the gigabytes beyond those of a tiny run that has loaded the same kernels."""

    def work(flow, steps, particles):
        if particles:
            return transport.residence_times(flow, particles=particles)
        return transport.solve(flow, tracer(CASES["five waves"][0]), 10.0, steps=10 / steps)

    work(stream(4), 4, min(particles, 10))
    before = peak_gb()
    seconds = timed(partial(work, stream(n), steps, particles))[0]
    return dict(seconds=seconds, gb=peak_gb() - before)


def tracer_growth(quick):
    """Each in a process of its own. The memory includes the flow's."""
    n, steps, particles = (6, 10, 100) if quick else (32, 200, 10_000)
    pairs = {
        "cells": [(n, steps, 0), (round(n * 10**0.5), steps, 0)],
        "steps": [(n, steps, 0), (n, 10 * steps, 0)],
        "particles": [(n, 0, particles), (n, 0, 10 * particles)],
    }
    found = {}
    for case in dict.fromkeys(case for pair in pairs.values() for case in pair):
        script = f"import json, benchmarks.tracers as m; print(json.dumps(m.cost{case}))"
        found[case] = json.loads(
            subprocess.check_output([sys.executable, "-c", script], env=os.environ)
        )
    return [
        dict(ten_times=name, **found[small])
        | {f"{key}_ratio": found[large][key] / max(found[small][key], 1e-3) for key in found[small]}
        for name, (small, large) in pairs.items()
    ]
