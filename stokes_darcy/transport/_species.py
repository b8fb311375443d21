"""The reports and the fingerprint of a run of several species, from those of each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checkpoint.digest import agree, weights_of
from .._output.base import Columns
from .._support.parallel import total
from ..core.datatypes import Array, Level, just_before
from ._digest import TracerDigest
from ._mixture import Mixture
from ._reporter import Reporter
from ._result import Result, Results


class MixtureReporter:
    """The `reporters` of a mixture's species as one. It stands for their `tables` too."""

    def __init__(self, system: Mixture, reporters: Sequence[Reporter], level: Level) -> None:
        self._system, self._reporters, self.tables = system, reporters, self
        self.stored_at_start = [reporter.stored_at_start for reporter in reporters]
        for reporter in reporters:
            reporter.bounds.widen(level.time, level.time)
        self._note_ranges(level)

    @property
    def times(self) -> Array:
        return np.asarray(self._reporters[0].tables.times)

    def saved(self) -> dict[str, Columns]:
        """Return the tables of all species, each with its species' number before its name."""
        tables = enumerate(reporter.tables.saved() for reporter in self._reporters)
        return {f"{i}-{name}": table for i, own in tables for name, table in own.items()}

    def add_probes(self, probes: Mapping[str, Sequence[float]], level: Level) -> None:
        for reporter in self._reporters:
            reporter.add_probes(probes, level)

    def result(self, level: Level) -> Result | Results:
        """Return the results of the level last reported."""
        return self._of_each(Reporter.result, level)

    def report(self, level: Level) -> Result | Results:
        """Add a level to the tables, and return its results."""
        self._note_ranges(level)
        return self._of_each(Reporter.report, level)

    def _note_ranges(self, level: Level) -> None:
        reactions, bounds = self._system.reactions, [r.bounds for r in self._reporters]
        self._system.species[0].set_time(max(just_before(level.time), 0.0))
        reactions.has_floor[:] = [own.range[0] >= 0 for own in bounds]
        values = level.values[self._system.unknowns].reshape(len(bounds), -1)
        for own, allowed in zip(bounds, reactions.allowed(values), strict=True):
            own.allow(allowed)
        reactions.has_floor[:] = [own.range[0] >= 0 for own in bounds]

    def _of_each(self, method: Any, level: Level) -> Result | Results:
        parts = zip(
            self._system.species, self._reporters, self._system.split(level.values), strict=True
        )
        results = {one.model.name: method(own, Level(level.time, part)) for one, own, part in parts}
        return results[None] if [*results] == [None] else Results(results)


def tables_of(saved: Mapping[str, Columns], number: int) -> dict[str, Columns]:
    """Select one species' tables from those that `MixtureReporter` has saved."""
    prefix = f"{number}-"
    return {name.removeprefix(prefix): t for name, t in saved.items() if name.startswith(prefix)}


class MixtureDigest:
    """The `digests` of a mixture's species as one, with samples of the rates."""

    kind, is_old = "mixture of species", False

    def __init__(self, system: Mixture, digests: Sequence[TracerDigest]) -> None:
        self._system, self._digests = system, digests
        self._names = [str(one.model.name) for one in system.species]

    def parameters(self) -> dict[str, Any]:
        found: dict[str, Any] = {"the species or their order": self._names}
        found["having reactions"] = self._system.model.rate is not None
        for name, digest in zip(self._names, self._digests, strict=True):
            found |= {f"{key} of {name!r}": value for key, value in digest.parameters().items()}
        return found

    def forget(self, time: float, changed: Any) -> None:
        for digest in self._digests:
            digest.forget(time, changed)

    def until(self, time: float, t_end: float, steps: list[float]) -> dict[str, Any]:
        each = [digest.until(time, t_end, steps) for digest in self._digests]
        return {"species": each, "rates": self._rates(time)}

    def ahead(self, time: float, end: float) -> list[Any]:
        return [self._rates(end), *(digest.ahead(time, end) for digest in self._digests), end]

    def has_same_data(self, ahead: list[Any]) -> bool:
        rates, *each, end = ahead
        pairs = zip(self._digests, each, strict=True)
        return agree(self._rates(end), rates) and all(d.has_same_data(own) for d, own in pairs)

    def compare(self, saved: Any, time: float) -> list[str]:
        each = zip(self._names, self._digests, saved["species"], strict=True)
        found = [f"{part} ({name})" for name, d, own in each for part in d.compare(own, time)]
        return found + ["its reactions"] * (not agree(self._rates(time), saved["rates"]))

    def _rates(self, time: float) -> list[list[float]]:
        model = self._system.model
        self._system.species[0].set_time(max(just_before(time), 0.0))
        samples, weights = self._system.reactions.samples(), weights_of(model.space, model.layout)
        sums = np.column_stack([samples @ weights, np.abs(samples).sum(axis=1)])
        return list(total(model.domain.comm, sums).tolist())
