"""Iteration counts, cost per unknown, memory, 3D, MPI, and the digits that reuse keeps."""

import itertools
import json
import operator
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import firedrake as fd
import numpy as np

import stokes_darcy as sd
from stokes_darcy.experiments import adaptive_tables, examples, iterations
from stokes_darcy.experiments.outcome import FIELDS
from stokes_darcy.experiments.runs import Run, SavedRuns


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def iterations_by_mesh(quick):
    """The cost is of setting up the preconditioner and solving, as a median over the steps."""
    fd.PETSc.Log.begin()

    def solver_seconds():
        return sum(
            fd.PETSc.Log.Event(f"StokesDarcy{name}").getPerfInfo()["time"]
            for name in ("SetUp", "Solve")
        )

    rows = []
    for n in (8, 16) if quick else (16, 32, 64, 128, 256):
        domain = examples.unit_boxes(n)
        unknowns = sd.Problem(domain).space.dim()
        for coupling in ("coupled", "partitioned"):
            row, seconds = dict(n=n, unknowns=unknowns, coupling=coupling), []
            for step in (1e-6, 1e-4, 1e-2, 1.0):
                before = solver_seconds()
                row[f"k={step:g}"] = iterations.from_zero_guess(domain, step, coupling)
                seconds.append(solver_seconds() - before)
            rows.append(row | dict(microseconds_per_unknown=1e6 * median(seconds) / unknowns))
    return rows


def iterations_by_parameters(quick):
    domain, values = examples.unit_boxes(8 if quick else 64), (1.0, 1e-3, 1e-6)
    return [
        dict(viscosity=nu, conductivity=K)
        | {
            f"S0={S:g},k={step:g}": iterations.from_zero_guess(
                domain, step, viscosity=nu, conductivity=K, storativity=S
            )
            for step in (1e-2, 1.0)
            for S in values
        }
        for nu, K in itertools.product(values, values)
    ]


def iterations_in_a_run(quick):
    rows = []
    for example in ("section_5_2", "travelling_pulse"):
        result = sd.solve(
            getattr(examples, example)(8 if quick else 64),
            1.0,
            steps=0.01,
            solver_parameters="fieldsplit",
        )
        rows.append(
            dict(
                example=example,
                iterations_per_solve=result.history["iterations"].sum()
                / result.history["solves"].sum(),
            )
        )
    return rows


def memory(quick):
    """Under steps that change every time, as the paper's do."""
    usual = 25 if quick else 250
    stepper = sd.Stepper(
        examples.travelling_pulse(8 if quick else 32),
        10.0,
        steps=lambda m, t: 3e-4 * (1 + m % 3 / 3),
    )
    peaks = [
        peak_gb()
        for m, _ in zip(range(1, 10 * usual + 1), stepper, strict=False)
        if m in (usual, 10 * usual)
    ]
    return [
        dict(
            steps=usual, peak_gb=peaks[0], peak_gb_at_ten_times=peaks[1], ratio=peaks[1] / peaks[0]
        )
    ]


def peak_memory(quick):
    """Each in a process of its own, to a tolerance of 1e-5."""
    peaks = {}
    for scheme in ("VariableOrder", "ThetaScheme"):
        script = (
            "from benchmarks.scale import *\n"
            f"problem = examples.travelling_pulse({8 if quick else 120})\n"
            f"sd.solve(problem, 1.0, scheme=sd.{scheme}())\n"
            "print(peak_gb())"
        )
        peaks[scheme] = float(
            subprocess.check_output([sys.executable, "-c", script], env=os.environ)
        )
    return [dict(peaks, ratio=peaks["VariableOrder"] / peaks["ThetaScheme"])]


def ten_steps(n, dim, solver):
    began = time.perf_counter()
    problem = examples.travelling_pulse(n, dim)
    meshing = time.perf_counter() - began
    result = sd.solve(problem, 0.1, steps=0.01, solver_parameters=solver, progress=False)
    seconds = time.perf_counter() - began
    iterations = int(result.history["iterations"].sum())
    return dict(
        unknowns=problem.space.dim(),
        iterations=iterations,
        **result.errors(relative=True),
        seconds=seconds,
        mesh_seconds=meshing,
        peak_gb=peak_gb(),
    )


def million_unknowns(quick):
    ten_steps(2, 3, "fieldsplit")  # compiles the kernels
    return [ten_steps(4 if quick else 31, 3, "fieldsplit")]


def bandwidth():
    """GB/s of all ranks together, in adding two arrays far larger than any cache."""
    a, b, c = np.ones((3, 30_000_000))
    seconds = []
    for _ in range(9):
        fd.COMM_WORLD.barrier()
        began = time.perf_counter()
        np.add(a, b, out=c)
        fd.COMM_WORLD.barrier()
        seconds.append(time.perf_counter() - began)
    return fd.COMM_WORLD.size * 3 * a.nbytes / median(seconds) / 1e9


def two_ranks(quick):
    """Two separate one-rank runs, side by side, show the most that two ranks could gain here."""

    def launch(case, ranks, copies):
        command = ["mpiexec", "--bind-to", "none", "-n", str(ranks), sys.executable, "-m", __name__]
        started = [
            subprocess.Popen([*command, json.dumps(case)], env=os.environ, stdout=subprocess.PIPE)
            for _ in range(copies)
        ]
        return [json.loads(process.communicate()[0].splitlines()[0]) for process in started]

    case = (3 if quick else 14, 3, "fieldsplit")
    # In turns, so that a slow spell hits all. Of two copies, the slower counts.
    seconds = operator.itemgetter("seconds")
    rounds = [
        [max(launch(case, *way), key=seconds) for way in ((1, 1), (2, 1), (1, 2))] for _ in range(3)
    ]
    one, two, copies = (min(runs, key=seconds) for runs in zip(*rounds, strict=True))
    assert abs(two["velocity"] / one["velocity"] - 1) < 1e-3, (one, two)
    return [
        dict(
            unknowns=one["unknowns"],
            one_rank_seconds=one["seconds"],
            two_ranks_seconds=two["seconds"],
            speed_up=one["seconds"] / two["seconds"],
            mesh_speed_up=one["mesh_seconds"] / two["mesh_seconds"],
            speed_up_after_the_mesh=(one["seconds"] - one["mesh_seconds"])
            / (two["seconds"] - two["mesh_seconds"]),
            two_copies_gain=2 * one["seconds"] / copies["seconds"],
            bandwidth_gain=two["bandwidth"] / one["bandwidth"],
        )
    ]


def memory_of_a_rank(n, dim):
    """To be run on each rank. What the imports and the loaded kernels take does not count."""
    ten_steps(3, dim, "fieldsplit")
    before = peak_gb()
    row = ten_steps(n, dim, "fieldsplit")
    largest = max(fd.COMM_WORLD.allgather(peak_gb() - before))
    row = dict(dim=dim, unknowns=row["unknowns"], ranks=fd.COMM_WORLD.size, largest_gb=largest)
    fd.PETSc.Sys.Print(json.dumps(row))


def memory_by_ranks(quick):
    """Nothing is timed, so the ranks may outnumber the cores."""
    rows = []
    for case in [(16, 2)] if quick else [(200, 2), (20, 3)]:
        script = f"from benchmarks.scale import *; memory_of_a_rank{case}"
        for ranks in ("1", "4"):
            command = ["mpiexec", "--oversubscribe", "-n", ranks, sys.executable, "-c", script]
            printed = subprocess.check_output(command, env=os.environ)
            rows.append(json.loads(printed.splitlines()[0]))
        rows[-1]["fall"] = rows[-2]["largest_gb"] / rows[-1]["largest_gb"]
    return rows


def digits(quick):
    """Tables 1-4 with factorisations reused, against a fresh one in each step. Nothing is timed."""
    cases = [dict(table=3, tolerance=1e-6, n=8 if quick else 120)]
    cases += [run.settings | dict(n=8 if quick else 24) for run in adaptive_tables.runs(quick)]
    fresh = dict(solver_parameters_extra={"ksp_type": "preonly"})
    with tempfile.TemporaryDirectory() as folder:
        compute = SavedRuns(Path(folder))
        records = compute(
            [
                Run(adaptive_tables.run, case | extra, case["n"] + len(extra))
                for case in cases
                for extra in ({}, fresh)
            ]
        )
        compute.close()
    differences = [
        max(abs(a[name] / b[name] - 1) for name in (*FIELDS, "steps"))
        for a, b in zip(records[::2], records[1::2], strict=True)
    ]
    return [
        dict(rows="Table 3, last row", n=cases[0]["n"], largest_relative_change=differences[0]),
        dict(
            rows="Tables 1-4, all rows",
            n=cases[1]["n"],
            largest_relative_change=max(differences[1:]),
        ),
    ]


if __name__ == "__main__":
    n, dim, solver = json.loads(sys.argv[1])
    ten_steps(3, dim, solver)  # compiles the kernels
    fd.PETSc.Sys.Print(json.dumps(ten_steps(n, dim, solver) | dict(bandwidth=bandwidth())))
