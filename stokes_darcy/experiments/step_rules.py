"""Figures 2-4: Algorithms 1 and 2 on the example of section 5.1, under three rules for the step."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import stokes_darcy as sd

from .examples import section_5_1
from .outcome import FIELDS, Outcome, line_style, panels
from .runs import Compute, Record, Run, in_turn

STEPS = 40
THETAS = (0.2, 0.3, 0.4)
COUPLINGS = ("coupled", "partitioned")
RULES: dict[int, Callable[[int, float], float]] = {
    2: lambda m, t: 0.01 + 0.05 * t,
    3: lambda m, t: 0.01 if m <= 10 else 0.01 + 0.05 * math.sin(10 * t),
    4: lambda m, t: 0.1 - 0.05 * t,
}
"""By the number of the figure that uses it."""
_FORMULAS = {
    2: "0.01 + 0.05 t",
    3: "0.01 + 0.05 sin(10 t) after 11 steps of 0.01",
    4: "0.1 − 0.05 t",
}
# No controller feeds on these solutions, so the direct preset's last three digits are not needed.
_ENOUGH = {"ksp_rtol": 1e-8}
_problem = lru_cache(maxsize=1)(section_5_1)
_X, _Y = np.linspace(0, math.pi, 189), np.linspace(-1, 1, 120)


def steps_of(figure: int) -> list[float]:
    steps: list[float] = []
    for m in range(STEPS):
        steps.append(RULES[figure](m, sum(steps)))
    return steps


def run(figure: int, coupling: str, theta: float, n: int, data: str = "paper") -> Record:
    """Take forty steps, and return the errors after each and the final velocity on a grid."""
    steps = steps_of(figure)
    scheme = sd.ThetaScheme(theta, coupling=coupling, data=data)
    errors = []
    for result in sd.Stepper(
        _problem(n),
        sum(steps),
        scheme=scheme,
        steps=steps,
        start="exact",
        solver_parameters_extra=_ENOUGH,
    ):
        errors.append(result.errors(relative=True))  # absolute for the pressure, which is zero
    grid = result.at(np.column_stack([axis.ravel() for axis in np.meshgrid(_X, _Y)]))
    return {
        "t_end": result.time,
        "errors": {name: [row[name] for row in errors] for name in FIELDS},
        "grid": grid[["velocity_x", "velocity_y"]].round(6).to_numpy().T.tolist(),
    }


def experiment(
    quick: bool = True, figures: Iterable[int] = RULES, compute: Compute = in_turn
) -> Outcome:
    n = 10 if quick else 100
    cases = [(f, c, theta) for f in figures for c in COUPLINGS for theta in THETAS]
    records = compute([Run(run, dict(figure=f, coupling=c, theta=th, n=n)) for f, c, th in cases])
    outcome = Outcome()
    for figure in dict.fromkeys(record["figure"] for record in records):
        ours = [record for record in records if record["figure"] == figure]
        table = pd.DataFrame(
            {
                **{name: record[name] for name in ("coupling", "theta", "t_end")},
                "last_step": steps_of(figure)[-1],
                "largest_ratio": np.divide(steps_of(figure)[1:], steps_of(figure)[:-1]).max(),
                **{name: record["errors"][name][-1] for name in FIELDS},
                "worst_on_the_way": max(record["errors"]["velocity"] + record["errors"]["head"]),
                "seconds": record["seconds"],
            }
            for record in ours
        )
        outcome.tables[f"figure{figure}_errors"] = table
        outcome.figures[f"figure{figure}"] = _flow_picture(ours)
        claim = f"Figure {figure}: velocity and head within 1% of the exact ones at the last step"
        outcome.checks[claim] = bool((table[["velocity", "head"]] < 0.01).all(axis=None))
    if len(outcome.figures) == len(RULES):
        outcome.figures["step_rules"] = _rules_picture(records)
    return outcome


def _flow_picture(records: list[Record]) -> Any:
    from matplotlib.ticker import MaxNLocator

    picture, grid = panels(2, 3, (10, 4.7), sharex=True, sharey=True)
    velocities = [np.reshape(record["grid"], (2, len(_Y), len(_X))) for record in records]
    levels = MaxNLocator(14).tick_values(0, max(np.hypot(*u).max() for u in velocities))
    for axes, record, velocity in zip(grid.flat, records, velocities, strict=True):
        contours = axes.contourf(_X, _Y, np.hypot(*velocity), levels, cmap="viridis")
        seeds = np.column_stack([np.linspace(0.08, math.pi - 0.08, 15), np.zeros(15)])
        style = dict(color="white", linewidth=0.6, arrowsize=0.7, broken_streamlines=False)
        axes.streamplot(_X, _Y, *velocity, start_points=seeds, **style)
        axes.axhline(0, color="#D55E00", linewidth=1.2, zorder=1.5)
        axes.set(aspect="equal", xlim=(0, math.pi), ylim=(-1, 1), xlabel="x", ylabel="y")
        axes.set(xticks=[0, math.pi / 2, math.pi], xticklabels=["0", "π/2", "π"], yticks=[-1, 0, 1])
        axes.set_title(f"{record['coupling']}, θ = {record['theta']}", fontsize=10)
        axes.label_outer()
    picture.colorbar(contours, ax=grid, label="speed (Darcy's below Γ)", shrink=0.85, pad=0.02)
    first = records[0]
    picture.suptitle(
        f"k = {_FORMULAS[first['figure']]};  t = {first['t_end']:.4f},  h = 1/{first['n']}"
    )
    return picture


def _rules_picture(records: list[Record]) -> Any:
    picture, ((steps, velocity, pressure),) = panels(1, 3, (10, 3.3))
    shown = [r for r in records if r["coupling"] == "coupled" and r["theta"] == 0.3]
    for index, record in enumerate(shown):
        lengths, style = steps_of(record["figure"]), line_style(index) | {"markersize": 3}
        steps.semilogy(range(1, STEPS + 1), lengths, label=f"Figure {record['figure']}", **style)
        for axes, name in ((velocity, "velocity"), (pressure, "pressure")):
            axes.semilogy(range(2, STEPS + 1), record["errors"][name][1:], **style)
    steps.set(xlabel="step number", title="step length")
    velocity.set(xlabel="step number", title="velocity error, relative")
    pressure.set(xlabel="step number", title="pressure error, absolute")
    steps.legend(frameon=False)
    picture.supxlabel("Errors are those of the coupled scheme with θ = 0.3.", fontsize=9)
    return picture
