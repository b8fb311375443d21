"""Work against precision: `VariableOrder` under `Adaptive` beside the paper's algorithms."""

from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator

import stokes_darcy as sd

from . import adaptive_tables, examples
from .outcome import FIELDS, Outcome, legend_below, line_style, panels, published, rates, slope
from .runs import Compute, Record, Run, in_turn

VARIABLE_ORDER, CONTROLLED, EQUAL = "variable order", "θ-scheme, adaptive", "θ-scheme, equal steps"
TITLES = {
    "section_5_2": "section 5.2",
    "travelling_pulse": "travelling pulse",
    "section_5_1": "section 5.1",
}
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_CELLS = {"section_5_2": 12, "travelling_pulse": 12, "section_5_1": 9}  # to a unit of length
_FIRST_STEP = 0.005  # the shortest that was fitted to Table 3
_PAPERS: dict[str, tuple[int, Record]] = {
    **{label: (number, {}) for number, label in adaptive_tables.LABELS.items()},
    "coupled, filter, consistent data": (3, dict(data="consistent")),
}
STORM_TIMES = (0.8, 1.0, 1.2, 1.6, 2.0, 4.0, 10.0, 20.0, 50.0, 100.0)


def default_run(
    example: str, n: int, tolerance: float | None = None, count: int = 0, degree: int = 2
) -> Record:
    """Run `VariableOrder` under `Adaptive`, or `ThetaScheme` in `count` equal steps, from t = 0."""
    steps = sd.Adaptive(tolerance) if tolerance else 1 / count
    problem = adaptive_tables.example_problem(example, n, degree)
    stepper = sd.Stepper(problem, 1.0, method="steps", steps=steps)
    return adaptive_tables.errors_over_time(stepper, multiplier=False)


def work_and_precision(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    """Set errors against solves, for the paper's algorithms, consistent data and variable order.

    The errors are against the exact solutions. The elements have degree 4, so that the error in
    space hardly shows. The paper's algorithms get the inferred controller, and one first step.
    """
    runs, methods = [], []
    loose = (1e-3, 1e-4) if quick else (1e-3, 1e-4, 1e-5)
    for example in TITLES:
        size = dict(example=example, n=_CELLS[example] * (2 if quick else 3) // 3, degree=4)
        for method, (number, changes) in _PAPERS.items():
            tight = [loose[-1] / 10] if number > 2 else []  # the filtered runs take fewer steps
            for tolerance in (*loose, *tight):
                row = dict(table=number, tolerance=float(f"{tolerance:.0e}"), of_scheme=changes)
                row |= dict(of_controller=dict(first_step=_FIRST_STEP))
                runs.append(Run(adaptive_tables.run, size | row))
                methods.append(method)
        for tolerance in TOLERANCES[: 3 if quick else None]:
            runs.append(Run(default_run, size | dict(tolerance=tolerance)))
            methods.append(VARIABLE_ORDER)
    table = pd.DataFrame(compute(runs)).assign(method=methods)
    table = table[["example", "n", "method", "tolerance", "steps", "rejected", "solves", *FIELDS]]
    gains = pd.DataFrame(
        _gain(rows, method)
        for _, rows in table.groupby("example", sort=False)
        for method in _PAPERS
    )
    return Outcome(
        {"precision": table, "precision_gain": gains}, {"precision": _work_picture(table)}
    )


def _gain(rows: pd.DataFrame, method: str) -> Record:
    """Count the solves in which `VariableOrder` matches the finest run of `method`."""
    paper, ours = rows[rows["method"] == method].iloc[-1], rows[rows["method"] == VARIABLE_ORDER]
    gain = {"example": paper["example"], "method": method, "paper_solves": paper["solves"]}
    for name in FIELDS:
        gain[f"solves_for_{name}"] = _solves_for(paper[name], ours[name], ours["solves"]).round()
    return gain


def _solves_for(error: Any, errors: pd.Series, solves: pd.Series) -> Any:
    """Return the solves that reach `error`, interpolated between runs.

    Where even the loosest run is more accurate they are that run's; where none is as accurate, NaN.
    """
    accuracy = np.maximum.accumulate(-np.log(errors.to_numpy()))
    return np.exp(np.interp(-np.log(error), accuracy, np.log(solves), right=np.nan))


def table_3_in_fewer_steps(compute: Compute = in_turn) -> Outcome:
    """Compare `VariableOrder` with Table 3's last row.

    That needs h = 1/120, so there is no quick size.
    """
    cases: list[Record] = [dict(tolerance=tolerance) for tolerance in TOLERANCES]
    cases += [dict(count=count) for count in (16, 32, 64, 128)]
    table = pd.DataFrame(
        compute([Run(default_run, dict(example="section_5_2", n=120, **c)) for c in cases])
    )
    table = table[["tolerance", "steps", "rejected", "solves", *FIELDS]]
    paper = published(3).iloc[-1]
    table["below_table_3"] = (table[list(FIELDS)] <= paper[list(FIELDS)].astype(float)).all(axis=1)
    fewer = table["below_table_3"] & (table["solves"] < paper["inverse"])
    claim = "Variable order, and consistent data, reach Table 3's last errors in fewer solves"
    return Outcome(
        {"fewer_steps": table},
        checks={claim: bool(fewer.groupby(table["tolerance"].isna()).any().all())},
    )


def uneven_steps(coupling: str, data: str, counts: list[int]) -> Record:
    """Measure the time error at t = 1 on steps that alternate 1:2, against 20 times as many."""
    problem = examples.section_5_2(6)
    reference = sd.solve(problem, 1.0, steps=1 / (20 * max(counts)), progress=False)
    scheme = sd.ThetaScheme(coupling=coupling, data=data)
    results = [
        sd.solve(problem, 1.0, scheme=scheme, steps=np.tile([2, 4], n // 2) / (3 * n))
        for n in counts
    ]
    return {name: [_distance(result, reference, name) for result in results] for name in FIELDS}


def orders_on_uneven_steps(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    counts = [20, 40, 80] if quick else [20, 40, 80, 160]
    cases = [
        dict(coupling=c, data=d, counts=counts)
        for d in ("paper", "consistent")
        for c in ("coupled", "partitioned")
    ]
    records = compute([Run(uneven_steps, case) for case in cases])
    picture, (row,) = panels(1, 3, (10, 3.4))
    rows = []
    for index, record in enumerate(records):
        rows.append({"data": record["data"], "coupling": record["coupling"], "steps": counts[-1]})
        for axes, name in zip(row, FIELDS, strict=True):
            rows[-1] |= {name: record[name][-1], f"{name}_rate": rates(record[name], counts)[-1]}
            axes.loglog(
                counts,
                record[name],
                label=f"{record['data']} data, {record['coupling']}",
                # The coupled curve is drawn larger, since the partitioned one may lie on it.
                **line_style(index) | ({} if index % 2 else dict(markersize=10, linewidth=3)),
            )
            axes.set(title=name, xlabel="steps", xticks=counts, xticklabels=counts)
            axes.set_xticks([], minor=True)
    for axes, name in zip(row, FIELDS, strict=True):
        slope(axes, counts, records[2][name], -2)
    slope(row[1], counts, records[0]["pressure"], -1)
    row[0].set_ylabel("time error at t = 1")
    legend_below(axes)
    table = pd.DataFrame(rows)
    expected = np.where(table["data"].to_numpy()[:, None] == "paper", [2, 1, 2], 2)
    holds = np.abs(table.filter(like="_rate").to_numpy() - expected) < 0.25
    claim = "On uneven steps with moving walls, the pressure has order 1, or 2 with consistent data"
    return Outcome({"uneven_steps": table}, {"uneven_steps": picture}, {claim: bool(holds.all())})


def storm_runs(n: int, tolerances: list[float], counts: list[int]) -> Record:
    """Return the worst error at `STORM_TIMES`, in either field, relative to that field's peak."""
    problem = examples.storm(n)

    def states(steps: Any, scheme: Any = None) -> list[sd.Result]:
        options: Record = dict(method="steps", steps=steps, scheme=scheme, output_times=STORM_TIMES)
        run = sd.Stepper(problem, STORM_TIMES[-1], **options)
        return [result for result in run if result.time in STORM_TIMES]

    reference = states(sd.Adaptive(1e-8))
    peaks = {
        name: max(fd.norm(getattr(r, name)) for r in reference) for name in ("velocity", "head")
    }
    cases: list[Any] = [(VARIABLE_ORDER, sd.Adaptive(tolerance), None) for tolerance in tolerances]
    cases += [(CONTROLLED, sd.Adaptive(tolerance), sd.ThetaScheme()) for tolerance in tolerances]
    cases += [(EQUAL, STORM_TIMES[-1] / count, None) for count in counts]
    rows = []
    for method, steps, scheme in cases:
        ours = states(steps, scheme)
        error = max(
            _distance(a, b, name) / peak
            for a, b in zip(ours, reference, strict=True)
            for name, peak in peaks.items()
        )
        rows.append(
            {"method": method, "solves": int(ours[-1].history["solves"].sum()), "error": error}
        )
    return {"rows": rows}


def storm(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    """Measure what step control alone saves, at errors that both kinds of step have reached."""
    settings = dict(
        n=4 if quick else 8,
        tolerances=[1e-1, 1e-2, 1e-3, 1e-4, 1e-5],
        counts=[1000, 4000] if quick else [1000, 4000, 16000],
    )
    table = pd.DataFrame(compute([Run(storm_runs, settings)])[0]["rows"])
    controlled, equal = (table[table["method"] == method] for method in (CONTROLLED, EQUAL))
    needed = _solves_for(equal["error"], controlled["error"], controlled["solves"])
    is_reached = equal["error"] <= controlled["error"].max()
    table["times_more_solves"] = (equal["solves"] / needed)[is_reached]
    picture, ((axes,),) = panels(1, 1, (6.5, 3.8))
    for index, (method, rows) in enumerate(table.groupby("method", sort=False)):
        axes.loglog(rows["solves"], rows["error"], label=method, **line_style(index))
    axes.set(xlabel="linear solves", ylabel="largest relative error")
    axes.legend(frameon=False)
    claim = "Through a storm, equal steps of the θ-scheme need more solves at equal error"
    checks = {claim: bool(table["times_more_solves"].min() > 1)}
    return Outcome({"storm": table}, {"storm": picture}, checks)


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    whole = (
        work_and_precision(quick, compute)
        | orders_on_uneven_steps(quick, compute)
        | storm(quick, compute)
    )
    return whole if quick else whole | table_3_in_fewer_steps(compute)


def _distance(result: sd.Result, reference: sd.Result, name: str) -> float:
    return float(fd.norm(getattr(result, name) - getattr(reference, name)))


def _work_picture(table: pd.DataFrame) -> Any:
    picture, grid = panels(len(TITLES), 3, (10, 8), sharex=True)
    for row, (example, title) in zip(grid, TITLES.items(), strict=True):
        ours = table[table["example"] == example]
        for axes, name in zip(row, FIELDS, strict=True):
            for index, method in enumerate([*_PAPERS, VARIABLE_ORDER]):
                rows = ours[ours["method"] == method]
                axes.loglog(
                    rows["solves"],
                    rows[name],
                    label=method,
                    **line_style(index),
                )
            axes.set_title(f"{title}: {name}", fontsize=10)
        row[0].set_ylabel("error over time")
    for axes in grid[-1]:
        axes.set_xlabel("linear solves")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    legend_below(axes, columns=3)
    return picture
