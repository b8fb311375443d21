"""Saving a run, and taking it up again as the same run."""

import time as wall
from dataclasses import fields
from pathlib import Path

from .._support.parallel import anywhere
from .._support.table import INDEX
from ..timestepping.loop import Loop
from ..timestepping.progress import Progress
from ..timestepping.protocols import name_of
from .checkpoint import Record, read_levels, write_checkpoint
from .fingerprint import Fingerprint
from .observer import Observer
from .past import Past
from .recorder import Recorder


class Checkpoints:
    """The checkpoints of one run, which saves to `path`, if any, every `interval` seconds."""

    def __init__(self, observer: Observer, past: Past, path: Path | None, interval: float) -> None:
        self.past, self.path, self._interval = past, path, interval
        self._observer, self._comm = observer, observer.problem.domain.comm
        self._fingerprint, self._saved_at = Fingerprint(observer.system), wall.monotonic()
        self._keeps_theta = False

    def is_due(self) -> bool:
        overdue = wall.monotonic() - self._saved_at >= self._interval
        return self.path is not None and anywhere(self._comm, overdue)

    def save(self, loop: Loop, recorder: Recorder, path: Path | None = None) -> None:
        """To `path`, or else to the run's own file if it has one."""
        if (target := path or self.path) is None:
            return
        progress = loop.progress
        steps = recorder.tables.water[INDEX].tolist()
        record = {
            "problem": self._fingerprint.at(progress.reported),
            "past": self.past.record(progress.reported, loop.t_end, steps),
            "ahead": self.past.ahead(progress.reported, progress.time),
            "progress": {f.name: getattr(progress, f.name) for f in fields(progress)[1:]}
            | {"memory": loop.control.saved()},
            "tables": recorder.tables.saved(),
            "stored_at_start": recorder.stored_at_start,
            "controller": name_of(loop.control.controller),
            "keeps_theta": self._keeps_theta and name_of(loop.scheme) == "ThetaScheme",
        }
        write_checkpoint(target, self._observer, progress.levels, record)
        if path is None:
            self._saved_at = wall.monotonic()

    def load(self, path: Path, record: Record, controller: object) -> tuple[Progress, bool]:
        """Where the saved run stood, and whether the data have changed from there on."""
        time = record["progress"]["reported"]
        differences = self._fingerprint.differences(record["problem"], time)
        differences = differences or self.past.take_up(record["past"], time)
        if differences:
            raise ValueError(
                f"{path} is a checkpoint of another problem: it differs in "
                f"{', '.join(differences)}. Resume with the problem that wrote it, and with any "
                f"Constant or Function that it assigned as it was at t = {time:.9g}"
            )
        progress = Progress(read_levels(path, self._observer, record), **record["progress"])
        if record["controller"] != name_of(controller):
            progress.controller_memory, progress.order = {}, None
        self._keeps_theta = record["keeps_theta"]
        # The last step may reach past the saved time, where the data are free to change.
        return progress, not self.past.is_ahead_alike(record.get("ahead", []))
