"""A gauge's record on the lake of the storm: a year against NGSolve, and ten years against one."""

import json
import os
import subprocess
import sys
from statistics import median

import stokes_darcy as sd
from stokes_darcy.experiments import examples

from . import with_ngsolve
from .accuracy import COARSE, time_error
from .scale import peak_gb
from .speed import timed
from .symbolic import GAUGE, SAMPLES_A_YEAR, Outcome, gauge


def lake(n, years):
    times, levels = gauge(years)
    return examples.storm_in_si_units(n, stage=sd.Series(times, levels)), times[-1]


def whole_run(n, years):
    problem, t_end = lake(n, years)
    result = sd.solve(problem, t_end, probes={"well": (15, 25)}, progress=False)
    assert len(result.fluxes) == len(result.probes) >= years * SAMPLES_A_YEAR
    return int(result.history["solves"].sum())


def first_samples(t_end=None, **options):
    """The fields at the times at which the errors are taken, of a run of a year by default."""
    (problem, year), fields = lake(COARSE, 1), []
    for result in sd.Stepper(problem, t_end or year, output_times=GAUGE.times, **options):
        if result.time in GAUGE.times:
            fields.append([result.velocity.dat.data_ro, result.head.dat.data_ro])
        if len(fields) == len(GAUGE.times):
            return Outcome(fields, [], None)


def year_of_a_gauge(quick):
    """NGSolve gets one step a sample, whatever its error. Its time is scaled from its first."""
    n, tight = 12 if quick else 120, dict(method="steps", steps=sd.Adaptive(1e-8))
    ours = time_error(first_samples(), first_samples(GAUGE.t_end, **tight))

    whole_run(4, 1)  # loads the kernels
    seconds, solves = timed(whole_run, n, 1)
    rows = [dict(program="stokes-darcy", solves=solves, error=ours, seconds=seconds)]
    first, short = timed(with_ngsolve.run, "gauge", n, 4, 2, 15)
    total = first + median(short.seconds) * (SAMPLES_A_YEAR - len(short.seconds))
    rows.append(dict(program="NGSolve", solves=SAMPLES_A_YEAR, error=None, seconds=total))
    return [row | dict(over_ours=row["seconds"] / seconds) for row in rows]


def ten_years(quick):
    """Each in a process of its own."""
    command = [sys.executable, "-m", __name__, str(12 if quick else 120)]
    one, ten = (
        json.loads(subprocess.check_output([*command, years], env=os.environ).splitlines()[0])
        for years in ("1", "10")
    )
    return [
        run | {f"{name}_ratio": run[name] / one[name] for name in ("seconds", "peak_gb")}
        for run in (one, ten)
    ]


if __name__ == "__main__":
    n, years = map(int, sys.argv[1:])
    whole_run(4, 0.1)  # loads the kernels
    seconds, solves = timed(whole_run, n, years)
    print(json.dumps(dict(years=years, solves=solves, seconds=seconds, peak_gb=peak_gb())))
