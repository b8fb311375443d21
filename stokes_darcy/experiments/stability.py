"""Where the schemes are stable: over the step and the medium, and under steps that keep growing."""

import bisect
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

import stokes_darcy as sd

from .examples import free_decay, unit_boxes
from .outcome import Outcome, panels
from .runs import Compute, Record, Run, in_turn

STEPS_TRIED = 10.0 ** np.arange(-8, 2.1, 0.5)


def decays(problem: sd.Problem, storativity: float, scheme: sd.ThetaScheme, steps: Any) -> bool:
    """Whether a run with zero data ends with less energy than it began with."""
    stepper = sd.Stepper(problem, sum(steps), scheme=scheme, steps=steps)

    def energy() -> float:
        return (
            fd.norm(stepper.result.velocity) ** 2 + storativity * fd.norm(stepper.result.head) ** 2
        )

    initial = energy()
    try:
        for _ in stepper:
            pass
    except sd.InstabilityError:
        return False
    return bool(energy() < initial)


def largest_stable_step(
    coupling: str, n: int, storativity: float, conductivity: float, count: int
) -> Record:
    """By bisection over `STEPS_TRIED`, with `count` equal steps, ν = g = 1 and θ = 0.3."""
    problem = free_decay(unit_boxes(n), storativity=storativity, conductivity=conductivity)
    scheme = sd.ThetaScheme(coupling=coupling)

    def grows(step: float) -> bool:
        return not decays(problem, storativity, scheme, [step] * count)

    stable = (
        bisect.bisect(STEPS_TRIED, False, key=grows) if grows(STEPS_TRIED[-1]) else len(STEPS_TRIED)
    )
    return {"largest_stable_step": float(STEPS_TRIED[stable - 1]) if stable else 0.0}


def stability_map(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    values = [1.0, 1e-3, 1e-6] if quick else [1.0, 1e-2, 1e-4, 1e-6]
    sizes = [4, 8] if quick else [6, 12, 24]
    maps = [("partitioned", n) for n in sizes] + [("coupled", sizes[1])]
    cases = [
        dict(coupling=c, n=n, storativity=s, conductivity=k, count=60 if quick else 200)
        for c, n in maps
        for s in values
        for k in values
    ]
    table = pd.DataFrame(compute([Run(largest_stable_step, case) for case in cases]))
    table = table[[*cases[0], "largest_stable_step"]]
    limit = table["largest_stable_step"]
    return Outcome(
        {"stability": table},
        {"stability": _picture(table, values)},
        {
            "The coupled scheme decays at the largest step tried, in every medium": bool(
                (limit[table["coupling"] == "coupled"] == STEPS_TRIED[-1]).all()
            ),
            "The partitioned scheme needs steps below 1e-3 in some media": bool(limit.min() < 1e-3),
        },
    )


class NeverRestarting(sd.ThetaScheme):
    """The recurrence as it is. A run would take a much longer step afresh, and hide its growth."""

    safe_ratio = np.inf


def growing_steps(theta: float, ratios: list[float]) -> Record:
    """Sixty coupled steps, each `ratio` times the one before."""
    problem, scheme = free_decay(unit_boxes(4)), NeverRestarting(theta)
    return {
        "decays": [decays(problem, 1.0, scheme, list(1e-3 * r ** np.arange(60.0))) for r in ratios]
    }


def step_ratios(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    ratios = [1.5, 2.0, 3.0, 4.0, 6.0]
    records = compute(
        [Run(growing_steps, dict(theta=theta, ratios=ratios)) for theta in (0.0, 0.3)]
    )
    table = pd.DataFrame(
        {"theta": record["theta"], "ratio": ratio, "decays": decayed}
        for record in records
        for ratio, decayed in zip(ratios, record["decays"], strict=True)
    )
    theta, ratio = table["theta"], table["ratio"]
    table["parasitic_root"] = (1 - 2 * theta) * ratio**2 / (2 * (1 - theta) * ratio + 1)
    clear = (table["parasitic_root"] - 1).abs() > 0.1
    agrees = (table["decays"] == (table["parasitic_root"] < 1))[clear].all()
    return Outcome(
        {"step_ratios": table},
        checks={"Growing steps are stable while the parasitic root is below 1": bool(agrees)},
    )


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    return stability_map(quick, compute) | step_ratios(quick, compute)


def _picture(table: pd.DataFrame, values: list[float]) -> Any:
    maps = table.groupby(["coupling", "n"], sort=False)
    picture, (row,) = panels(1, len(maps), (2.5 * len(maps) + 1, 3.0), sharey=True)
    labels = [f"$10^{{{np.log10(value):.0f}}}$" for value in values]
    for axes, ((coupling, n), rows) in zip(row, maps, strict=True):
        limits = np.maximum(rows["largest_stable_step"].to_numpy(), STEPS_TRIED[0])
        limits = limits.reshape(len(values), -1)
        image = axes.imshow(np.log10(limits), vmin=-7, vmax=2, cmap="cividis")
        for (i, j), limit in np.ndenumerate(limits):
            short = f"{limit:.0e}".replace("e-0", "e-").replace("e+0", "e")
            label = "all" if limit == STEPS_TRIED[-1] else short
            colour = "black" if limit > 0.02 else "white"
            axes.text(j, i, label, ha="center", va="center", fontsize=9, color=colour)
        ticks = range(len(values))
        axes.set(xticks=ticks, xticklabels=labels, yticks=ticks, yticklabels=labels, xlabel="K")
        axes.set_title(f"{coupling}, h = 1/{n}", fontsize=10)
    row[0].set_ylabel("$S_0$")
    picture.colorbar(image, ax=row, label="log₁₀ of the largest stable step", shrink=0.8, pad=0.02)
    return picture
