"""Saving a run, and resuming it as the same run."""

import time as wall
from dataclasses import fields
from pathlib import Path
from typing import Any

from .._mesh.domain import Domain
from .._support.parallel import anywhere
from ..timestepping.loop import Loop
from ..timestepping.progress import Progress
from ..timestepping.protocols import name_of
from .digest import ProblemDigest, agree
from .file import Header, read_levels, write_checkpoint
from .version_1 import differing_inputs


class Checkpoints:
    """The checkpoints of one run, which saves to `path`, if any, every `interval` seconds."""

    def __init__(
        self, system: Any, domain: Domain, digest: ProblemDigest, path: Path | None, interval: float
    ) -> None:
        self.digest, self.path, self._interval = digest, path, interval
        self._system, self._domain, self._comm = system, domain, domain.comm
        self._saved_at = wall.monotonic()
        self._keeps_theta = False

    def is_due(self) -> bool:
        overdue = wall.monotonic() - self._saved_at >= self._interval
        return self.path is not None and anywhere(self._comm, overdue)

    def save(self, loop: Loop, reporter: Any, path: Path | None = None) -> None:
        """Save the run to `path`, or else to its own file if it has one."""
        if (target := path or self.path) is None:
            return
        progress = loop.progress
        steps = reporter.tables.times.tolist()
        header = {
            "kind": self.digest.kind,
            "problem": self.digest.parameters(),
            "past": self.digest.until(progress.reported, loop.t_end, steps),
            "ahead": self.digest.ahead(progress.reported, progress.time),
            "progress": {f.name: getattr(progress, f.name) for f in fields(progress)[1:]}
            | {"memory": loop.control.saved()},
            "tables": reporter.tables.saved(),
            "stored_at_start": reporter.stored_at_start,
            "controller": name_of(loop.control.controller),
            "keeps_theta": self._keeps_theta and name_of(loop.scheme) == "ThetaScheme",
        }
        write_checkpoint(target, self._system, self._domain, progress.levels, header)
        if path is None:
            self._saved_at = wall.monotonic()

    def load(self, path: Path, header: Header, controller: object) -> tuple[Progress, bool]:
        """Load where the saved run stood, and tell whether the data have changed from there on."""
        time = header["progress"]["reported"]
        system, saved = self._system, header["problem"]
        ours = self.digest.parameters()
        differences = [name for name in ours if not agree(ours[name], saved.get(name))]
        if not differences and header["past"] is None:
            differences = differing_inputs(system, saved, time)
        differences = differences or self.digest.compare(header["past"], time)
        if differences:
            raise ValueError(
                f"{path} is a checkpoint of another problem: it differs in "
                f"{', '.join(differences)}. Resume with the problem that wrote it, and with any "
                f"Constant or Function that it assigned as it was at t = {time:.9g}"
            )
        progress = Progress(read_levels(path, system, self._domain, header), **header["progress"])
        if header["controller"] != name_of(controller):
            progress.controller_memory, progress.order = {}, None
        self._keeps_theta = header["keeps_theta"]
        # The last step may reach past the saved time, where the data are free to change.
        return progress, not self.digest.has_same_data(header.get("ahead", []))
