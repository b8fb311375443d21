"""One picture of the flow in both regions."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._accuracy.space_error import cells_by_side
from .._inputs.series import dated
from .._mesh.domain import layout_of
from .._mesh.drawing import exaggeration_for, stretch
from .._physics.problem import model_of
from .._support import checks
from .cloud import LocatedPoints
from .result import Result, Sampler, conservative_by_side, is_steady

_PIXELS = 120_000  # about one sample for each pixel of the default figure
_BANDS_PER_DECADE = 3  # so a band is a factor of about two


@runtime_checkable
class Carried(Protocol):
    """The result of a tracer."""

    flow: Result
    time: float

    def at(self, points: Any) -> Any: ...


def flow_of(name: str, result: Any) -> Result:
    flow: Result = result.flow if isinstance(result, Carried) else result
    checks.instance(name, flow, Result)
    return flow


def plot(
    result: Result | Carried,
    axes: Any = None,
    *,
    field: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    streamlines: float = 1.0,
    colorbar: bool = True,
    y: float | None = None,
    exaggeration: float | None = None,
) -> Any:
    """Draw filled contours and streamlines over both regions.

    Parameters
    ----------
    result
        The result of a flow or of a tracer.
    axes
        The Matplotlib axes to draw on. By default, new ones.
    field
        ``"speed"``, which in the porous medium is that of the Darcy velocity; ``"head"``, which in
        the fluid is the pressure over g; or ``"error"``, which is each cell's part of
        `Result.space_error`. The default is the speed, and for a tracer its ``"value"``.
    log
        Whether the colour scale is logarithmic. The default is False.
    limits
        The ends of the colour scale, in the field's unit. By default, the field's range.
    streamlines
        The density of the streamlines, or 0 for none. They follow `Result.conservative_velocity`.
        The default is 1.
    colorbar
        Whether to add a colour bar. The default is True.
    y
        In 3D, the place of the x-z section, in m. The default is the middle.
    exaggeration
        The vertical exaggeration, which the axis states. The default is 1, unless the section is
        over 8 times as long as it is high.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Under MPI, all ranks must call this, and those other than 0 get None.
    """
    comm = flow_of("result", result).problem.domain.comm
    section = Section(result, field, y, exaggeration)
    frame = section.sample(result, bool(streamlines))
    levels = colour_levels(frame.shown, log, limits)
    if comm.rank != 0:
        return None
    axes = section.new_axes() if axes is None else axes
    section.draw(axes, frame, levels, log, streamlines, colorbar)
    return axes


def outline(result: Result, axes: Any, exaggeration: float | None) -> Any:
    """Draw the two regions in plain colours, and return the axes on rank 0."""
    section = Section(result, "head", None, exaggeration)
    frame = section.sample(result, streamlines=False)
    if result.problem.domain.comm.rank != 0:
        return None
    axes = section.new_axes() if axes is None else axes
    section.draw_regions(axes, frame, filled=True)
    return axes


class Frame(NamedTuple):
    title: str
    shown: Any
    velocity: Any  # across and up
    in_fluid: Any


class Section:
    """A grid over the picture, for Matplotlib's streamlines: Firedrake's own take much longer."""

    def __init__(
        self,
        result: Any,
        field: str | None,
        y: float | None,
        exaggeration: float | None,
        pixels: int = _PIXELS,
    ) -> None:
        fields = [*["value"] * isinstance(result, Carried), "speed", "head", "error"]
        self._field, flow = fields[0] if field is None else field, flow_of("result", result)
        checks.choice("field", self._field, fields)
        self._domain = domain = flow.problem.domain
        exaggeration = exaggeration_for(domain.bounds) if exaggeration is None else exaggeration
        self._exaggeration = checks.positive("exaggeration", exaggeration)
        self._shape = np.ptp(domain.bounds[0]) / np.ptp(domain.bounds[-1]) / self._exaggeration
        ratio = np.sqrt(np.clip(self._shape, 1 / 16, 16))
        (left, right), *_, (bottom, top) = domain.bounds
        self._across = np.linspace(left, right, int(np.sqrt(pixels) * ratio))
        self._up = np.linspace(bottom, top, int(np.sqrt(pixels) / ratio))
        columns = [column.ravel() for column in np.meshgrid(self._across, self._up)]
        if domain.dim == 3:
            y = sum(domain.bounds[1]) / 2 if y is None else checks.number("y", y)
            columns.insert(1, np.full_like(columns[0], y))
        self._y, self._sampler = y, Sampler(flow, np.column_stack(columns))
        if self._field == "value":
            self._cloud = LocatedPoints(domain.mesh, layout_of(domain), np.column_stack(columns))

    def sample(self, given: Any, streamlines: bool) -> Frame:
        result = flow_of("result", given)
        domain, shape = self._domain, (len(self._up), len(self._across))
        values = {
            name: column.reshape(shape) for name, column in self._sampler.fields(result).items()
        }
        velocity = np.array([values[f"velocity_{axis}"] for axis in "xyz"[: domain.dim]])
        shown = np.linalg.norm(velocity, axis=0)
        if self._field == "head":
            fluid_head = values["pressure"] / float(model_of(result.problem).gravity)
            shown = np.where(np.isnan(fluid_head), values["head"], fluid_head)
        title = _title(result, result.time)
        if self._field == "value":
            shown = self._cloud.evaluation(given.value)().reshape(shape)
            title = _title(result, given.time, steady=False)
        if self._field == "error":
            error = result.space_error
            shown = self._sampler.values(result, cells_by_side(error)).reshape(shape)
            title = f"{_title(result, error.time)}: an error of about {error.relative:.2%}"
        if streamlines:
            velocity = self._sampler.values(result, conservative_by_side(result)).T.reshape(
                -1, *shape
            )
        if np.isnan(shown).all():
            raise ValueError(
                f"the section y = {self._y} misses the mesh, which spans {domain.bounds[1]}"
            )
        return Frame(title, shown, velocity[[0, -1]], ~np.isnan(values["pressure"]))

    def new_axes(self) -> Any:
        import matplotlib.pyplot as plt

        height = np.clip(5.6 / self._shape, 1.5, 4.6)
        size = (
            min(5.6, height * self._shape) + 2.2,
            height + 0.9 + 0.4 * (self._exaggeration != 1),
        )
        return plt.figure(figsize=size, layout="constrained").add_subplot()

    def draw(
        self, axes: Any, frame: Frame, levels: Any, log: bool, streamlines: float, colorbar: bool
    ) -> None:
        from matplotlib.colors import LogNorm

        across, up, shown = self._across, self._up, frame.shown
        clipped = np.clip(shown, levels[0] + 1e-6 * (levels[1] - levels[0]), levels[-1])
        contours = axes.contourf(
            across, up, clipped, levels, norm=LogNorm() if log else None, cmap="viridis"
        )
        if streamlines:
            density = streamlines * 0.8 * np.clip(self._shape ** np.array([0.5, -0.5]), 0.5, 2)
            style = dict(color="white", linewidth=0.6, arrowsize=0.7, density=tuple(density))
            # Where the flow is off the bottom of the scale, its direction is mostly noise.
            faint = log and self._field == "speed" and shown < levels[0]
            axes.streamplot(across, up, *np.where(faint, np.nan, frame.velocity), **style)
        self.draw_regions(axes, frame, filled=False)
        if colorbar:
            ticks = levels[::_BANDS_PER_DECADE] if log else None
            place = axes.inset_axes([1.03, 0, 0.035, 1])
            bar = axes.figure.colorbar(contours, cax=place, label=self._field, ticks=ticks)
            bar.minorticks_off()
            if not log:
                bar.formatter.set_useOffset(False)

    def draw_regions(self, axes: Any, frame: Frame, filled: bool) -> None:
        across, up, bounds = self._across, self._up, self._domain.bounds
        in_fluid = np.where(np.isnan(frame.shown), np.nan, frame.in_fluid)
        if filled:
            axes.contourf(across, up, in_fluid, [-1, 0.5, 2], colors=["#F5EFE3", "#DCEBF5"])
        if np.nanmin(in_fluid) < np.nanmax(in_fluid):
            axes.contour(across, up, in_fluid, [0.5], colors="#D55E00", linewidths=1.2)
        axes.set(xlabel="x", xlim=bounds[0], ylim=bounds[-1], title=frame.title)
        stretch(axes, "y" if self._domain.dim == 2 else "z", self._exaggeration)


def _title(result: Result, time: float, steady: bool = True) -> str:
    steady = steady and is_steady(result)
    if not (records := dated(model_of(result.problem).variables.readings)):
        return "steady" if steady else f"t = {time:.6g}"
    date = records[0].dates(round(time)).strftime("%Y-%m-%d %H:%M:%S %Z").strip()
    return f"steady, for {date}" if steady else date


def colour_levels(shown: Any, log: bool, limits: tuple[float, float] | None) -> Any:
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
