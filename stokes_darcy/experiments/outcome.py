"""What an experiment hands back, and how its tables and pictures look."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

FIELDS = ("velocity", "pressure", "head")
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00"]  # Okabe and Ito
MARKERS = "osD^*v"
_HEADINGS = {
    "paper_steps": "the paper's steps",
    "paper_solves": "its solves",
    "times_more_solves": "times the adaptive θ-scheme's",
    "lemma_fails": "share that fails",
    "with_norms_fails": "the same, with norms",
    "left_at_2_1_0": "left side at 2, 1, 0",
    "right_at_2_1_0": "right side",
    "diffusion_grows_from": "diffusion",
    "oscillation_grows_from": "oscillation",
    "with_a_drop_from": "growth, then a drop",
    "growing_steps_from": "growth alone",
    "moving_walls": "boundary values vary",
    "count": "steps taken",
    "theta": "θ",
}


@dataclass
class Outcome:
    """An experiment's tables and pictures by file name, and whether each agreement holds."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    checks: dict[str, bool] = field(default_factory=dict)

    def __or__(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.tables | other.tables, self.figures | other.figures, self.checks | other.checks
        )

    @property
    def failures(self) -> list[str]:
        return [claim for claim, holds in self.checks.items() if not holds]


def published(table: int) -> pd.DataFrame:
    """Return a table of Qin, Wang, Li and Li (arXiv:2204.13881), as printed."""
    tables = pd.read_csv(Path(__file__).with_name("published.csv"))
    return tables[tables["table"] == table].reset_index(drop=True)


def rates(errors: Any, resolutions: Any) -> Any:
    """Return the order of convergence from each row to the next; NaN for the first."""
    return np.append(np.nan, -np.diff(np.log(errors)) / np.diff(np.log(resolutions)))


def text(table: pd.DataFrame, times: bool = True, digits: int = 5) -> str:
    """Format a table for a terminal, with the columns of each field under one heading."""
    shown = {}
    for name in map(str, table):
        if name.endswith("seconds") and not times:
            continue
        kind = name.rpartition("_")[2]
        style = {"difference": "+.2%", "rate": ".2f", "seconds": ".1f"}.get(kind, f".{digits}g")
        if kind == "difference" and table[name].abs().min() > 0.1:
            style = "+.0%"
        group, _, rest = name.partition("_")
        if group in FIELDS and kind in (group, "paper"):
            style = f".{digits - 1}e"
        compared = group in FIELDS and f"{group}_rate" in table
        heading = _HEADINGS.get(name, (rest or "ours") if compared else name).replace("_", " ")
        shown[group if compared else "", heading] = [
            ("" if np.isnan(v) else format(v, style)) if isinstance(v, float) else str(v)
            for v in table[name]
        ]
    # Headings of several words need a wider gap than pandas leaves.
    padded = {(group, f" {heading}"): column for (group, heading), column in shown.items()}
    lines = pd.DataFrame(padded).to_string(index=False).splitlines()
    return "\n".join(line.rstrip() for line in lines if line.strip())


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """Return a figure, outside pyplot's care, and its axes as a 2D array."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def legend_below(axes: Any, columns: int | None = None) -> None:
    """Put the labels of `axes` under its whole figure, by default in one row."""
    handles, labels = axes.get_legend_handles_labels()
    place = "outside lower center"
    axes.figure.legend(handles, labels, loc=place, ncols=columns or len(labels), frameon=False)


def slope(axes: Any, x: Any, y: Any, order: float) -> None:
    """Draw a line of this slope below the later part of the curve through `x` and `y`."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    ends = np.array([np.sqrt(x[0] * x[-1]), x[-1]])
    line = 0.5 * y[-1] * (ends / x[-1]) ** order
    axes.plot(ends, line, color="0.45", linestyle="--", linewidth=0.9)
    middle = np.sqrt([ends.prod(), line.prod()])
    side = "left" if order > 0 else "right"
    axes.text(*middle, f" order {abs(order):g} ", color="0.35", fontsize=8, ha=side, va="top")


def line_style(index: int) -> dict[str, Any]:
    return dict(color=COLOURS[index], marker=MARKERS[index], markersize=5, linewidth=1.3)
