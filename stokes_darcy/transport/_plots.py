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
    start: Any = None,
    backward: bool = False,
    max_time: float | None = None,
    exaggeration: float | None = None,
) -> Any:
    """Draw the pathlines of particles, coloured by their residence times.

    Unless you give points, each path carries the same fraction of the water. In 3D they are seen
    along y.

    Parameters
    ----------
    result, porosity
        The flow and the effective porosity, as in `residence_times`.
    axes
        The Matplotlib axes to draw on. By default, new ones.
    particles
        The number of paths. The default is 40.
    start, backward, max_time
        Where the paths begin, their direction and their limit, as in `residence_times`. By default
        they go forwards from Γ to their ends.
    exaggeration
        The vertical exaggeration, which the axis states. The default is 1, unless the section is
        over 8 times as long as it is high.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Under MPI, all ranks must call this, and those other than 0 get None.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    table, paths = follow(result, porosity, particles, start, backward, max_time, keep_points=True)
    if (axes := outline(result, axes, exaggeration)) is None:
        return None
    periods, lines = layout_of(result.problem.domain).periods, []
    for path in paths:
        wraps = (np.abs(np.diff(path, axis=0)) > np.where(periods, periods / 2, np.inf)).any(axis=1)
        lines.append(np.insert(path, np.flatnonzero(wraps) + 1, np.nan, axis=0)[:, [0, -1]])
    times = table["time"].clip(lower=1e-6 * table["time"].max() or 1.0)  # one may leave at once
    drawn = LineCollection(lines, array=times, norm=LogNorm(), cmap="viridis", linewidths=1)
    axes.add_collection(drawn)
    axes.figure.colorbar(drawn, cax=axes.inset_axes([1.03, 0, 0.035, 1]), label="residence time")
    return axes


def plot_residence_times(table: pd.DataFrame, axes: Any = None, **style: Any) -> Any:
    """Draw the fraction of the water that stays in the bed for longer than each time.

    Parameters
    ----------
    table
        The table of `residence_times`, or some of its rows.
    axes
        The Matplotlib axes to draw on. By default, new ones.
    **style
        Options for Matplotlib's `plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, which are logarithmic.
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
