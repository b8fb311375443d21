"""What a run writes down at each time that it reports: its steps, its water and its probes."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._discrete.exchange import Exchange
from .._support.table import INDEX
from ..timestepping.records import Level
from .observer import Observer, Probes
from .result import Result
from .tables import Columns, Tables, history_columns


class Recorder:
    """`attempts` is the list to which the time loop adds. The `saved` tables hold those so far."""

    def __init__(
        self,
        observer: Observer,
        attempts: list[dict[str, Any]],
        saved: Mapping[str, Columns],
        stored_at_start: float,
    ) -> None:
        self.observer, self.tables = observer, Tables(observer.system, saved)
        self.stored_at_start = stored_at_start
        self._attempts, self._seen = attempts, len(attempts) if saved else 0
        self._exchange = Exchange(observer.system.matrices)
        self._probes: Probes | None = None

    def add_probes(self, probes: Mapping[str, Sequence[float]], level: Level) -> None:
        self._probes = Probes(self.observer, probes, level.values)

    def result(self, level: Level) -> Result:
        if new := self._attempts[self._seen :]:
            self.tables.history.extend(history_columns(new))
            self._seen += len(new)
        return Result(self.observer, level, self.tables)

    def record(self, level: Level) -> Result:
        system, values = self.observer.system, level.values
        water = {
            INDEX: level.time,
            "rates": values[system.rates],
            "volumes": values[system.volumes],
            "storage": system.accounts.stored(values[system.flow]) - self.stored_at_start,
            "exchange": self._exchange(values[system.flow]),
        }
        self.tables.water.extend({key: [value] for key, value in water.items()})
        if self._probes:
            probed = {INDEX: level.time} | self._probes(values)
            self.tables.probes.extend({key: [value] for key, value in probed.items()})
        return self.result(level)
