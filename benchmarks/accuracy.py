"""The time from the mesh to a given error: the default, against each peer at its best.

The error in time hardly depends on the mesh. So each program's settings are searched on a coarse
one, against a much finer run of its own, and only then timed at full size. The search is a part of
its own, which times nothing.
"""

import itertools
import json
import math
import os
from functools import cache, partial
from pathlib import Path
from statistics import median

import numpy as np

import stokes_darcy as sd
from stokes_darcy.experiments import adaptive_tables, examples
from stokes_darcy.experiments.outcome import FIELDS, published

from . import with_irksome, with_ngsolve
from .phases import fewest_by_phase
from .speed import timed
from .symbolic import CASES, Outcome

TARGET, COARSE, STORM = 2e-6, 6, "storm_in_si_units"
OURS = "stokes-darcy"
LEVELS = (1e-3, 5e-5, TARGET, 1e-8)
# In the storm's recession, rounding puts this much into a peer's velocity, whatever its step. It
# is not held against the peer.
ROUNDING = 5e-6
TOLERANCES = [10 ** (-power / 4) for power in range(8, 42)]
PROGRAMS = {
    "Irksome": (with_irksome.run, list(with_irksome.METHODS), "Radau IIA, 3 stages"),
    "NGSolve": (with_ngsolve.run, [2], 4),  # more sweeps in its start save it no steps
}


def ours(example, n, rtol, method="auto", **options):
    case, problem = CASES[example], getattr(examples, example)(n, **options)
    fields, run = (
        [],
        sd.Stepper(
            problem, case.t_end, method=method, steps=sd.Adaptive(rtol), output_times=case.times
        ),
    )
    for result in run:
        if result.time in case.times:
            fields.append([result.velocity.dat.data_ro, result.head.dat.data_ro])
    assert result.space_error.relative <= 1  # so that a run with an exact solution pays for it too
    errors = lambda: result.errors(relative=True)  # noqa: E731
    return Outcome(fields, [math.nan] * int(result.history["solves"].sum()), errors)


def time_error(outcome, reference, allowance=0.0):
    """The worst at any of the times, in either field, relative to that field's peak."""
    if len(outcome.fields) < len(reference.fields):
        return math.inf
    misses = [
        [np.linalg.norm(a - b) for a, b in zip(*pair, strict=True)]
        for pair in zip(outcome.fields, reference.fields, strict=True)
    ]
    peaks = np.max([[np.linalg.norm(field) for field in at] for at in reference.fields], axis=0)
    return float(np.max(misses / peaks - allowance))


def exact_error(outcome):
    return max(error for name, error in outcome.errors().items() if name != "pressure")


def loosest_tolerances(example):
    """Each must reach its level with the next tighter one, so that it is no lucky hit."""
    # The error of interpolating a smooth start on coarse elements would set the first steps.
    run = partial(ours, example, COARSE, degree=2 if example == STORM else 5)
    reference, found = run(1e-11, "steps"), {}
    errors = ((rtol, time_error(run(rtol), reference)) for rtol in TOLERANCES)
    for (rtol, error), (_, tighter) in itertools.pairwise(errors):
        reached = [level for level in LEVELS if max(error, tighter) <= 0.9 * level]
        found |= {level: rtol for level in reached if level not in found}
        if len(found) == len(LEVELS):
            break
    return found


def fewest_counts(run, example, setting, reference, first, most):
    """For each level, find the counts of steps in the case's phases that reach it.

    One count for all phases is interpolated on a ladder, and is then lowered in the quiet ones.
    """
    case = CASES[example]
    allowance = np.outer(np.greater(case.times, case.phases[case.busiest][0]), [ROUNDING, 0])

    @cache
    def error(count):
        return time_error(run(example, COARSE, count, setting), reference, allowance)

    counts, errors = [first], [error(first)]
    while errors[-1] > min(LEVELS) and counts[-1] < most:
        counts.append(min(most, 2 * counts[-1]))
        errors.append(error(counts[-1]))
    worst = -np.log(np.maximum.accumulate(errors[::-1])[::-1].clip(max=1e9))
    needed = np.exp(np.interp(-np.log(0.9 * np.array(LEVELS)), worst, np.log(counts), right=np.nan))
    return {
        level: fewest_by_phase(
            [math.ceil(count - 1e-9)] * len(case.phases),
            case.busiest,
            lambda counts, level=level: error(tuple(counts)) <= level,
        )
        for level, count in zip(LEVELS, needed, strict=True)
        if count == count
    }


def tolerance_search(quick):
    """For each error, find our loosest tolerance."""
    return [
        dict(example=example, error=level, program=OURS, setting=rtol, count=None)
        for example in CASES
        for level, rtol in loosest_tolerances(example).items()
    ]


def step_search(quick):
    """For each error, find the fewest steps of each of the peers' methods."""
    rows = []
    for example, program in itertools.product(CASES, PROGRAMS):
        run, settings, finest = PROGRAMS[program]
        storm, own_loop = example == STORM, program == "NGSolve"
        reference = run(example, COARSE, (24 if storm else 96) * (8 if own_loop else 1), finest)
        for setting in settings:
            multistep = own_loop or setting == "BDF5"
            most = (96 if multistep else 12) if storm else 192 if multistep else 64
            first = 6 if multistep and not storm else 3 if multistep else 1
            counts = fewest_counts(run, example, setting, reference, first, most)
            rows += [
                dict(example=example, error=level, program=program, setting=setting, count=count)
                for level, count in counts.items()
            ]
    return rows


def _searched(example):
    results = json.loads(Path(os.environ["BENCHMARK_RESULTS"]).read_text())
    rows = results["tolerance_search"] + results["step_search"]
    return [row for row in rows if row["example"] == example]


def _call(row, n):
    if row["program"] == OURS:
        return partial(ours, row["example"], n, row["setting"])
    return partial(PROGRAMS[row["program"]][0], row["example"], n, row["count"], row["setting"])


def _time_peer(rows, n):
    """Work out one method's times from a short run, since its steps all cost the same.

    That leaves out the factorisations of later phases. So NGSolve's runs of the storm, which are
    short enough, are made whole.
    """
    case, own_loop = CASES[rows[0]["example"]], rows[0]["program"] == "NGSolve"
    if own_loop and len(case.phases) > 1:
        for row in rows:
            seconds = timed(_call(row, n))[0]
            row.update(steps=case.steps(row["count"]), seconds=seconds, whole_run=True)
        return
    multistep = own_loop or rows[0]["setting"] == "BDF5"
    longest = max(rows, key=lambda row: row["count"][case.busiest])
    one_step = longest | dict(count=longest["count"][case.busiest])
    seconds, short = timed(_call(one_step, n), 15 if multistep else 2)
    each = median(short.seconds) if multistep else short.seconds[-1]
    for row in rows:
        steps, in_the_start = case.steps(row["count"]), 2 if own_loop else 4 * multistep
        total = seconds + each * (steps - in_the_start - len(short.seconds))
        row.update(steps=steps, seconds=total, whole_run=False)


def _time_ours(rows, n, error_of, quick):
    """Time each tolerance. The target's is tightened until it holds on the full mesh too."""
    for row in rows:
        seconds, outcome = timed(_call(row, n))
        while row["error"] == TARGET and not quick and error_of(outcome) > TARGET:
            row["setting"] /= 10**0.25
            seconds, outcome = timed(_call(row, n))
        row.update(steps=len(outcome.seconds), seconds=seconds, whole_run=True)


def _one_step(example, n):
    """What no control of the steps can save: the mesh, the matrices and one factorisation."""
    sd.solve(getattr(examples, example)(n), 1.0, steps=0.5, start="exact")


def time_to_accuracy(quick):
    n, table = 12 if quick else 120, []
    for example in CASES:
        rows, error_of = _searched(example), exact_error
        if example == STORM:  # which has no exact solution
            error_of = partial(time_error, reference=ours(example, n, 1e-8))
        for (program, _), group in itertools.groupby(rows, _method):
            _call((group := list(group))[0], 4)(*[1] * (program != OURS))  # loads the kernels
            if program == OURS:
                _time_ours(group, n, error_of, quick)
            else:
                _time_peer(group, n)

        at_target = sorted((r for r in rows if r["error"] == TARGET), key=lambda r: r["seconds"])
        best = [next(r for r in at_target if r["program"] == name) for name in (OURS, *PROGRAMS)]
        rows.append(best[0] | dict(error=None, setting=sd.Adaptive().rtol))  # our true default
        again = [r for r in (*best, rows[-1]) if example != STORM or r["whole_run"]]
        calls = [_call(row, n) for row in again] + [partial(_one_step, example, n)] * (
            example != STORM
        )
        # In turns, so that a slow spell hits all.
        runs = list(zip(*([timed(call) for call in calls] for _ in range(2)), strict=True))
        for row, own in zip(again, runs, strict=False):
            row.update(seconds=min(seconds for seconds, _ in own), whole_run=True)
            if row["program"] == OURS:
                row["steps"] = len(own[0][1].seconds)
            if row["program"] == OURS or example != STORM:
                row["checked_error"] = error_of(own[0][1])
        if example != STORM:
            best[0]["seconds_for_one_step"] = min(seconds for seconds, _ in runs[-1])
        table += [row | dict(best=any(row is one for one in best)) for row in rows]
    return table


def _method(row):
    return row["program"], None if row["program"] == OURS else row["setting"]


def degree_free(quick):
    """For each degree, the coarsest mesh that reaches the errors; against degree 2 at h = 1/120."""
    rows, sizes = [], (4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
    for example in ("section_5_2", "travelling_pulse"):
        (rtol,) = (
            r["setting"] for r in _searched(example) if (r["program"], r["error"]) == (OURS, TARGET)
        )
        for degree in (2, 4, 5):
            meshes = sizes if degree > 2 or quick else [120]
            runs = (
                partial(ours, example, n, rtol / tighter, degree=degree)
                for n, tighter in itertools.product(meshes, (1, 10**0.25, 10**0.5))
            )
            run = next(run for run in runs if quick or exact_error(run()) <= TARGET)
            seconds, outcomes = zip(*(timed(run) for _ in range(2)), strict=True)
            rows.append(
                dict(goal=example, degree=degree, n=run.args[1], rtol=run.args[2])
                | dict(error=exact_error(outcomes[0]), seconds=min(seconds))
            )

    def over_time(n, rtol):
        run = sd.Stepper(examples.section_5_2(n, degree=5), 1.0, steps=sd.Adaptive(rtol))
        return adaptive_tables.errors_over_time(run, multiplier=False)

    printed = published(3).iloc[-1]
    n, rtol = next(
        pair
        for pair in itertools.product(sizes[2:], (1e-5, 3e-6, 1e-6))
        if (found := over_time(*pair)) and all(found[name] <= printed[name] for name in FIELDS)
    )
    seconds, found = timed(over_time, n, rtol)
    return [
        *rows,
        dict(
            goal="Table 3, last row",
            degree=5,
            n=n,
            rtol=rtol,
            error=found["velocity"],
            seconds=seconds,
        ),
    ]
