"""Pictures of the particles' paths, and of the distribution of their times."""

from typing import Any

import numpy as np
import pandas as pd

from .._mesh.domain import layout_of
from .._output.plots import outline
from .._output.result import Result
from .._support import checks
from ._particles import follow


def plot_paths(
    result: Result,
    porosity: Any = 0.3,
    axes: Any = None,
    *,
    particles: int = 40,
    exaggeration: float | None = None,
) -> Any:
    """Draw paths that carry equal shares of the infiltration, coloured by their residence times.

    In 3D they are seen along y. The other arguments, and what it returns, are as in `sd.plot`.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    table, paths = follow(result, porosity, particles, keep_points=True)
    if (axes := outline(result, axes, exaggeration)) is None:
        return None
    periods, lines = layout_of(result.problem.domain).periods, []
    for path in paths:
        wraps = (np.abs(np.diff(path, axis=0)) > np.where(periods, periods / 2, np.inf)).any(axis=1)
        lines.append(np.insert(path, np.flatnonzero(wraps) + 1, np.nan, axis=0)[:, [0, -1]])
    drawn = LineCollection(lines, array=table["time"], norm=LogNorm(), cmap="viridis", linewidths=1)
    axes.add_collection(drawn)
    axes.figure.colorbar(drawn, cax=axes.inset_axes([1.03, 0, 0.035, 1]), label="residence time")
    return axes


def plot_residence_times(table: pd.DataFrame, axes: Any = None, **style: Any) -> Any:
    """Draw the share of the infiltration that stays longer than each time, and return the axes.

    `table` is that of `residence_times`, or some of its rows. `style` goes to Matplotlib's `plot`.
    """
    import matplotlib.pyplot as plt

    checks.instance("table", table, pd.DataFrame)
    axes = (
        plt.figure(figsize=(5.2, 3.6), layout="constrained").add_subplot() if axes is None else axes
    )
    rows = table.sort_values("time", ascending=False)
    longer = rows["share"].cumsum() - rows["share"] / 2
    axes.loglog(rows["time"], longer, **style)
    axes.set(xlabel="residence time", ylabel="share that stays longer")
    return axes
