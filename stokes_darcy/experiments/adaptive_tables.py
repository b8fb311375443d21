"""Tables 1-4: the paper's four adaptive algorithms on the example of section 5.2."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import stokes_darcy as sd
from stokes_darcy.timestepping import Measured, Verdict

from . import examples
from .outcome import FIELDS, Outcome, legend_below, line_style, panels, published, rates, slope
from .runs import Compute, Record, Run, in_turn

SCHEMES = {
    1: sd.ThetaScheme(0.3, data="paper", filter=False),
    2: sd.ThetaScheme(0.3, data="paper", filter=False, coupling="partitioned", extrapolation=1),
    3: sd.ThetaScheme(0.3, data="paper"),
    4: sd.ThetaScheme(0.3, data="paper", coupling="partitioned"),
}
"""By table. They are Algorithms 5, 6, 3 and 4."""
LABELS = {1: "coupled", 2: "partitioned", 3: "coupled, filter", 4: "partitioned, filter"}
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
FIRST_STEPS = (0.02, 0.01, 0.005, 0.002, 0.001)
FITTED_FIRST_STEP = 2e-4  # of 1, 2 and 5 times a power of ten, the best for the steps of Table 1


def errors_over_time(stepper: sd.Stepper, multiplier: bool) -> Record:
    """Finish a run, in the norm (Σ k ‖e‖² / ‖v‖²)^½ and in the printed one, without the squares."""
    errors = pd.DataFrame(result.errors(relative=True, multiplier=multiplier) for result in stepper)
    history = stepper.result.history
    steps = history["step"][history["accepted"]].to_numpy()
    return {
        "steps": len(steps),
        "rejected": len(history) - len(steps),
        "solves": int(history["solves"].sum()),
        **{name: float(np.sqrt(steps @ errors[name] ** 2)) for name in FIELDS},
        "velocity_without_squares": float(np.sqrt(steps @ errors["velocity"])),
        "history": history[["t", "step", "accepted"]].to_dict("list"),
    }


@lru_cache(maxsize=1)
def example_problem(example: str, n: int) -> sd.Problem:
    """Successive runs share its mesh and its matrices."""
    problem: sd.Problem = getattr(examples, example)(n)
    return problem


def run(
    table: int, tolerance: float, n: int, example: str = "section_5_2", **options: Any
) -> Record:
    problem, steps = example_problem(example, n), sd.PaperController(tolerance)
    stepper = sd.Stepper(problem, 1.0, scheme=SCHEMES[table], steps=steps, start="exact", **options)
    return errors_over_time(stepper, multiplier=True)


def runs(quick: bool, tables: Iterable[int] = SCHEMES) -> list[Run]:
    n, tolerances = (48, TOLERANCES[:3]) if quick else (120, TOLERANCES)
    return [
        Run(run, dict(table=table, tolerance=tolerance, n=n), cost=tolerance**-0.5 / table)
        for table in tables
        for tolerance in tolerances
    ]


def experiment(
    quick: bool = True, tables: Iterable[int] = SCHEMES, compute: Compute = in_turn
) -> Outcome:
    records = compute(runs(quick, tables))
    outcome, compared = Outcome(), {}
    for number in dict.fromkeys(record["table"] for record in records):
        table = compared[number] = _compare(number, [r for r in records if r["table"] == number])
        outcome.tables[f"table{number}"] = table
        fine = table[table["tolerance"] <= 1e-5]
        apart = max(np.abs(np.log10(fine[name] / fine[f"{name}_paper"])).max() for name in FIELDS)
        claim = f"Table {number}: errors within half a decade of the paper's, for ε ≤ 1e-5"
        outcome.checks[claim] = bool(apart <= 0.5)
        order = SCHEMES[number].order
        if order == 1 or not quick:  # the quick runs of order 2 are too short to show it
            last = table[[f"{name}_rate" for name in FIELDS]].iloc[-1]
            claim = f"Table {number}: the last rates are within 0.25 of {order}, 1 and {order}"
            outcome.checks[claim] = bool((abs(last - [order, 1, order]) <= 0.25).all())
    if len(compared) == len(SCHEMES):
        outcome.figures["adaptive_errors"] = _errors_picture(compared)
        outcome.figures["adaptive_steps"] = _steps_picture(records)
    return outcome


def with_first_step(
    table: int, tolerance: float, first_step: float, rule: Any = sd.PaperController
) -> Record:
    """Elements of degree 4 on a coarse mesh have a smaller error in space than the paper's."""
    problem = examples.section_5_2(16, degree=4)
    steps = rule(tolerance, first_step=first_step)
    stepper = sd.Stepper(problem, 1.0, scheme=SCHEMES[table], steps=steps, start="exact")
    return errors_over_time(stepper, multiplier=True)


def first_steps(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    """How the velocity's agreement depends on the first step, which the paper does not give."""
    rows = [(3, 1e-5)] if quick else [(1, 1e-5), (2, 1e-5), (3, 1e-5), (4, 1e-5), (3, 1e-6)]
    cases = [
        dict(table=table, tolerance=tolerance, first_step=first)
        for table, tolerance in rows
        for first in (FIRST_STEPS[1::3] if quick else FIRST_STEPS)
    ]
    table = pd.DataFrame(compute([Run(with_first_step, case) for case in cases]))
    paper = _published_for(table)
    orders = table["table"].map(lambda number: SCHEMES[number].order)
    table = table[[*cases[0], "steps", "velocity"]].assign(
        error_difference=table["velocity"] / paper["velocity"] - 1,
        scaled_difference=table["velocity"]
        / paper["velocity"]
        * (table["steps"] / paper["inverse"]) ** orders
        - 1,
    )
    return Outcome({"first_steps": table})


class ByTheLargerEstimate(sd.PaperController):
    """The printed rule, but its tests take the larger of the two estimates, not the smaller."""

    def judge(self, memory: Any, measured: Measured) -> Verdict:
        return super().judge(memory, measured._replace(errors=measured.errors.max(keepdims=True)))


def by_the_larger_estimate(table: int, tolerance: float, first_step: float) -> Record:
    return with_first_step(table, tolerance, first_step, ByTheLargerEstimate)


def larger_estimate(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    """The reading of the controller that recovers Tables 1 and 2, and how it does on the others."""
    rows = [(n, tolerance) for n in SCHEMES for tolerance in TOLERANCES[: 4 if n < 3 else 3]]
    cases = [
        dict(table=number, tolerance=tolerance, first_step=FITTED_FIRST_STEP)
        for number, tolerance in ([(1, 1e-4), (2, 1e-4)] if quick else rows)
    ]
    ours = pd.DataFrame(compute([Run(by_the_larger_estimate, case) for case in cases]))
    paper = _published_for(ours)
    table = ours[["table", "tolerance", "steps"]].assign(
        paper_steps=paper["inverse"],
        **{f"{name}_difference": ours[name] / paper[name] - 1 for name in FIELDS},
    )
    fine = table.query("table <= 2 and tolerance <= 1e-4").filter(like="_difference")
    claim = "Tables 1-2: by the larger estimate, the errors are within 5% for ε ≤ 1e-4"
    return Outcome(
        {"larger_estimate": table}, checks={claim: bool(fine.abs().max(axis=None) < 0.05)}
    )


def _published_for(runs: pd.DataFrame) -> pd.DataFrame:
    rows = (published(row.table).iloc[TOLERANCES.index(row.tolerance)] for row in runs.itertuples())
    return pd.DataFrame(rows).set_axis(runs.index)


def _compare(number: int, records: list[Record]) -> pd.DataFrame:
    """The steps differ in number, so `difference` compares error × N^order."""
    ours, paper = pd.DataFrame(records), published(number).head(len(records))
    table = ours[["tolerance", "steps"]].assign(
        paper_steps=paper["inverse"], rejected=ours["rejected"]
    )
    for name in FIELDS:
        order = 1 if name == "pressure" else SCHEMES[number].order
        table[name], table[f"{name}_paper"] = ours[name], paper[name]
        table[f"{name}_difference"] = (
            ours[name] / paper[name] * (ours["steps"] / paper["inverse"]) ** order - 1
        )
        table[f"{name}_rate"] = rates(ours[name], ours["steps"])
        table[f"{name}_paper_rate"] = paper[f"{name}_rate"]
    return table.assign(seconds=ours["seconds"], paper_seconds=paper["cpu_s"])


def _errors_picture(tables: dict[int, pd.DataFrame]) -> Any:
    picture, grid = panels(2, 3, (10, 5.6), sharex=True)
    for row, numbers in zip(grid, [(1, 3), (2, 4)], strict=True):
        for axes, name in zip(row, FIELDS, strict=True):
            for index, number in enumerate(numbers):
                style, ours, paper = line_style(index), tables[number], published(number)
                label = "filtered" if index else "unfiltered"
                axes.loglog(ours["steps"], ours[name], label=f"ours, {label}", **style)
                style |= dict(linestyle=":", markerfacecolor="none", markersize=8)
                axes.loglog(paper["inverse"], paper[name], label=f"the paper's, {label}", **style)
                if index or name == "head":
                    order = 1 if name == "pressure" else SCHEMES[number].order
                    slope(axes, paper["inverse"], paper[name], -order)
            axes.set_title(f"{LABELS[numbers[0]]}: {name}", fontsize=10)
        row[0].set_ylabel("relative error over time")
    for axes in grid[-1]:
        axes.set_xlabel("steps")
    legend_below(axes)
    return picture


def _steps_picture(records: list[Record]) -> Any:
    picture, grid = panels(2, 2, (10, 5.5), sharex=True, sharey=True)
    for axes, number in zip(grid.flat, SCHEMES, strict=True):
        for index, record in enumerate(r for r in records if r["table"] == number):
            history, colour = pd.DataFrame(record["history"]), line_style(index)["color"]
            kept, lost = history[history["accepted"]], history[~history["accepted"]]
            axes.semilogy(
                kept["t"],
                kept["step"],
                color=colour,
                linewidth=0.9,
                label=f"ε = {record['tolerance']:.0e}",
            )
            axes.semilogy(lost["t"], lost["step"], "x", color=colour, markersize=5)
        axes.set(title=f"Table {number}: {LABELS[number]}", xlabel="t", ylabel="step (× rejected)")
        axes.label_outer()
    legend_below(axes)
    return picture
