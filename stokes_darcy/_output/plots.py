"""One picture of the flow in both regions."""

from typing import Any

import numpy as np

from .._model.problem import model_of
from .._support import checks
from .result import Result, is_steady

_PIXELS = 120_000
_BANDS_PER_DECADE = 3


def plot(
    result: Result,
    axes: Any = None,
    *,
    field: str = "speed",
    log: bool = False,
    limits: tuple[float, float] | None = None,
    streamlines: float = 1.0,
    colorbar: bool = True,
    y: float | None = None,
) -> Any:
    """Filled contours and streamlines over both regions, with the Darcy velocity in the porous one.

    Parameters
    ----------
    axes
        Matplotlib axes to draw on; by default, new ones.
    field
        ``"speed"``, or ``"head"``, which in the fluid is the pressure over g.
    log
        Use a logarithmic scale, for speeds that differ by orders of magnitude.
    limits
        The ends of the colour scale.
    streamlines
        Their density; 0 for none.
    y
        In 3D, where the x-z section lies; by default, in the middle.

    Returns
    -------
    The axes. Under MPI, call it on all ranks; those other than 0 get None.
    """
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    checks.instance("result", result, Result)
    checks.choice("field", field, ["speed", "head"])
    domain = result.problem.domain
    if domain.dim == 3:
        y = sum(domain.bounds[1]) / 2 if y is None else checks.number("y", y)
    across, up, values = _sample(result, y if domain.dim == 3 else None)
    velocity = [values[f"velocity_{axis}"] for axis in "xyz"[: domain.dim]]
    shown = np.linalg.norm(velocity, axis=0)
    if field == "head":
        fluid_head = values["pressure"] / float(model_of(result.problem).gravity)
        shown = np.where(np.isnan(fluid_head), values["head"], fluid_head)
    if np.isnan(shown).all():
        raise ValueError(f"the section y = {y} misses the mesh, which spans {domain.bounds[1]}")
    levels = _levels(shown, log, limits)
    if domain.comm.rank != 0:
        return None

    if axes is None:
        height = np.clip(5.6 * np.ptp(up) / np.ptp(across), 1.5, 4.6)
        size = (min(5.6, height * np.ptp(across) / np.ptp(up)) + 2, height + 0.9)
        axes = plt.figure(figsize=size, layout="constrained").add_subplot()
    clipped = np.clip(shown, levels[0] + 1e-9 * abs(levels[0]), levels[-1])
    contours = axes.contourf(
        across, up, clipped, levels, norm=LogNorm() if log else None, cmap="viridis"
    )
    if streamlines:
        ratio = np.sqrt(np.ptp(across) / np.ptp(up))
        density = streamlines * 0.8 * np.clip([ratio, 1 / ratio], 0.5, 2)
        style = dict(color="white", linewidth=0.6, arrowsize=0.7, density=tuple(density))
        # Where the flow is off the bottom of the scale, its direction is mostly noise.
        faint = log and field == "speed" and shown < levels[0]
        axes.streamplot(across, up, np.where(faint, np.nan, velocity[0]), velocity[-1], **style)
    in_fluid = np.where(np.isnan(shown), np.nan, ~np.isnan(values["pressure"]))
    if np.nanmin(in_fluid) < np.nanmax(in_fluid):
        axes.contour(across, up, in_fluid, [0.5], colors="#D55E00", linewidths=1.2)
    axes.set(aspect="equal", xlabel="x", ylabel="y" if domain.dim == 2 else "z")
    title = "steady" if is_steady(result) else f"t = {result.time:.6g}"
    axes.set(xlim=domain.bounds[0], ylim=domain.bounds[-1], title=title)
    if colorbar:
        ticks = levels[::_BANDS_PER_DECADE] if log else None
        place = axes.inset_axes([1.03, 0, 0.035, 1])
        axes.figure.colorbar(contours, cax=place, label=field, ticks=ticks).minorticks_off()
    return axes


def _sample(result: Result, y: float | None) -> tuple[Any, Any, dict[str, Any]]:
    """The fields on a grid, for Matplotlib's streamlines: Firedrake's own take much longer."""
    (left, right), *_, (bottom, top) = result.problem.domain.bounds
    ratio = np.sqrt(np.clip((right - left) / (top - bottom), 1 / 16, 16))
    across = np.linspace(left, right, int(np.sqrt(_PIXELS) * ratio))
    up = np.linspace(bottom, top, int(np.sqrt(_PIXELS) / ratio))
    grid = np.meshgrid(across, up)
    columns = list(grid) if y is None else [grid[0], np.full_like(grid[0], y), grid[1]]
    values = result.at(np.column_stack([column.ravel() for column in columns]))
    return across, up, {name: values[name].to_numpy().reshape(grid[0].shape) for name in values}


def _levels(shown: Any, log: bool, limits: tuple[float, float] | None) -> Any:
    from matplotlib.ticker import MaxNLocator

    low, high = limits or (np.nanmin(shown), np.nanmax(shown))
    if not log:
        return MaxNLocator(16).tick_values(low, high if high > low else low + 1)
    if high <= 0:
        raise ValueError("log=True needs positive values, and this field has none")
    low = low if limits else max(np.nanpercentile(shown, 1), 1e-12 * high)
    first, last = np.floor(np.log10(low)), np.ceil(np.log10(high))
    return np.logspace(
        first, max(last, first + 1), _BANDS_PER_DECADE * int(max(last - first, 1)) + 1
    )
