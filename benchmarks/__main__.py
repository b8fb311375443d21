"""Runs each part in a process of its own, and records the results as they come."""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd

from stokes_darcy.experiments.outcome import text
from stokes_darcy.experiments.runs import forget_command_line, machine, versions, write_whole

from .picture import picture

PARTS = {
    "variable_step": "speed",
    "constant_step": "speed",
    "core_step": "speed",
    "first_solve": "first_solve",
    "tolerance_search": "accuracy",
    "step_search": "accuracy",
    "time_to_accuracy": "accuracy",
    "year_of_a_gauge": "records",
    "ten_years": "records",
    "degree_free": "accuracy",
    "cost_of_the_estimate": "space",
    "refinement": "space",
    "tracer_speed": "tracers",
    "tracer_methods": "tracers",
    "tracer_step": "tracers",
    "tracer_growth": "tracers",
    "peak_memory": "scale",
    "inertia_step": "inertia",
    "inertia_iterations": "inertia",
    "iterations_by_mesh": "scale",
    "iterations_by_parameters": "scale",
    "iterations_in_a_run": "scale",
    "memory": "scale",
    "million_unknowns": "scale",
    "two_ranks": "scale",
    "memory_by_ranks": "scale",
    "digits": "scale",
}

parser = argparse.ArgumentParser(
    prog="./run benchmark", description="About an hour, on an idle machine."
)
parser.add_argument("--quick", action="store_true", help="tiny sizes: only shows that it runs")
parser.add_argument(
    "--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help=", ".join(PARTS)
)
parser.add_argument(
    "--out", type=Path, metavar="FILE", help="keeps the parts in it that are not run again"
)
forget_command_line()
options = parser.parse_args()
out = options.out or Path(
    "results/benchmark-quick.json" if options.quick else "results/benchmark.json"
)
out.parent.mkdir(parents=True, exist_ok=True)

results = json.loads(out.read_text()) if out.exists() else {"quick": options.quick, "settings": {}}
if results["quick"] != options.quick or "settings" not in results:
    parser.error(f"{out} is of another size or layout: delete it, or choose another --out")
parts = list(options.only)
if {"time_to_accuracy", "degree_free"} & set(parts):
    parts[:0] = [name for name in PARTS if "search" in name and name not in [*parts, *results]]
os.environ["BENCHMARK_RESULTS"] = str(out)
for part in parts:
    call = (
        f"import json, benchmarks.{PARTS[part]} as m; print(json.dumps(m.{part}({options.quick})))"
    )
    output = subprocess.check_output([sys.executable, "-c", call], env=os.environ, text=True)
    results[part] = json.loads(output.splitlines()[-1])
    results["settings"][part] = {"machine": machine(), "versions": versions()}
    table = pd.DataFrame(results[part]).rename(columns=lambda name: name.replace("seconds", "s"))
    print(f"\n{part}\n{text(table, digits=3)}", flush=True)
    write_whole(out, lambda path: path.write_text(json.dumps(results, indent=1) + "\n"))
    if part == "time_to_accuracy":
        write_whole(out.with_suffix(".png"), partial(picture(results[part]).savefig, dpi=150))
