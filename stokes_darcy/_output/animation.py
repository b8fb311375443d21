"""A run as a moving picture."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from .._support.checks import File
from .._support.errors import writing
from .._support.parallel import on_root
from ..timestepping.timetable import is_same_time
from .plots import Frame, Section, colour_levels, flow_of

_PIXELS = 30_000  # half the resolution of a plot, since there are many frames


def animate(
    run: Iterable[Any],
    path: File,
    *,
    frames: int = 40,
    fps: int = 10,
    field: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    streamlines: float = 1.0,
    y: float | None = None,
    exaggeration: float | None = None,
) -> Any:
    """Finish a run, and write it as a GIF with one colour scale.

    It shows a Stepper's `output_times`. If there are none, it shows some of the results, as evenly
    in time as they allow. A run that fails still leaves its picture so far.

    Parameters
    ----------
    run
        A `Stepper` of a flow or a tracer, or a list of results.
    path
        The file to write, whose name ends in ``.gif``.
    frames
        The most frames to show if there are no output times. The default is 40.
    fps
        The frames per second. The default is 10.
    field, log, limits, streamlines, y, exaggeration
        The options of `plot`, with the same defaults.

    Returns
    -------
    Result
        The last result.

    Raises
    ------
    ValueError
        If the run has no results left, or `path` is not that of a GIF.
    """
    if not isinstance(run, Iterable):
        raise TypeError(f"run must be a Stepper or a list of results, not {run!r}")
    if (path := Path(path).expanduser()).suffix.lower() != ".gif":
        raise ValueError(f"path must end in .gif, not {path.name!r}")
    checks.count("frames", frames)
    checks.count("fps", fps)
    wanted, section, result = np.array(getattr(run, "output_times", ())), None, None
    kept: list[tuple[float, Frame]] = []
    try:
        for result in run:
            comm = flow_of("each of run", result).problem.domain.comm
            if section is None:
                on_root(comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
                section = Section(result, field, y, exaggeration, _PIXELS)
            if not len(wanted) or any(is_same_time(time, result.time) for time in wanted):
                kept.append((result.time, section.sample(result, bool(streamlines))))
            if not len(wanted) and len(kept) > max(frames, 2):
                times = np.array([time for time, _ in kept])
                del kept[1 + int(np.argmin(times[2:] - times[:-2]))]
    finally:
        if section and kept:
            shown = [frame for _, frame in kept]
            levels = colour_levels(np.array([frame.shown for frame in shown]), log, limits)
            with writing(str(path), result):
                on_root(comm, lambda: _write(path, section, shown, fps, levels, log, streamlines))
    if result is None:
        raise ValueError("run has no results left to animate: make a new Stepper")
    return result


def _write(path: Path, section: Section, frames: list[Frame], fps: int, *style: Any) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.animation import PillowWriter

    axes, draft = section.new_axes(), path.with_name(f".partial-{path.name}")
    writer, (levels, log, streamlines) = PillowWriter(fps), style
    try:
        with writer.saving(axes.figure, draft, dpi=90):
            for frame in frames:
                axes.clear()
                section.draw(axes, frame, levels, log, streamlines, colorbar=True)
                writer.grab_frame()
                axes.figure.set_layout_engine("none")  # so that the picture stands still
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
        plt.close(axes.figure)
