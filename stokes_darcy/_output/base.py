"""What the runs of a flow and of a tracer share: their tables, their reporter and their result."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.records import Readings
from .._inputs.series import dated
from .._support.table import INDEX, Table
from ..core.datatypes import Array
from ..timestepping.progress import HISTORY_COLUMNS

Columns = dict[Any, Any]


def history_columns(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Turn the rows of a run's history into columns."""
    return {name: [row[name] for row in rows] for name in HISTORY_COLUMNS}


class BaseTables:
    """The tables of a run, which all its results share, and which go on from those `saved`.

    `history` has a row for each attempted step. `rows` and `probes` have one for each result.
    Checkpoints keep `rows` under `name`, and `shapes` gives the shape of an entry in each column.
    """

    def __init__(
        self, saved: Mapping[str, Columns], name: str, shapes: Mapping[str, Sequence[int]]
    ) -> None:
        empty: Columns = {INDEX: []} | {key: np.empty((0, *shape)) for key, shape in shapes.items()}
        self.history = Table(saved.get("history", history_columns([])))
        self.rows, self.probes = Table(saved.get(name, empty)), Table(saved.get("probes"))
        self._name = name

    @property
    def times(self) -> Array:
        return self.rows[INDEX]

    @property
    def is_steady(self) -> bool:
        return len(self.history) > 0 and self.history["step"][0] == np.inf

    def saved(self) -> dict[str, Columns]:
        """Return the tables that are not empty, as a checkpoint keeps them."""
        tables = {"history": self.history, self._name: self.rows, "probes": self.probes}
        return {name: table.columns() for name, table in tables.items() if len(table)}


class BaseReporter:
    """A reporter that copies the loop's `attempts` into its `tables`, unless those have them."""

    def __init__(self, tables: Any, attempts: list[dict[str, Any]], stored_at_start: Any) -> None:
        self.tables, self.stored_at_start, self._attempts = tables, stored_at_start, attempts
        self._seen = len(attempts) if tables.saved() else 0
        self.method = "steps"
        """The way by which the next result is computed."""

    def _update_history(self) -> None:
        if new := self._attempts[self._seen :]:
            self.tables.history.extend(history_columns(new))
            self._seen += len(new)


class BaseResult:
    """The part of a result that reads the run's tables, as they were at its `time`."""

    _remedy = "a result never changes. Work on a copy"

    def __init__(self, time: float, method: str, tables: Any, readings: Readings) -> None:
        self.time, self.method, self._tables, self._readings = time, method, tables, readings
        # The run goes on adding to the tables.
        self._attempts, self._reported = len(tables.history), len(tables.rows)
        self._probed = len(tables.probes)

    @cached_property
    def history(self) -> pd.DataFrame:
        """A table with a row for each attempted step, or for each result of the reduced model.

        Its columns are the end `t` of the step, its length `step`, whether it was `accepted`, its
        error `estimate`, its `iterations` and `solves`, its `order`, and whether it `damped` the
        fast oscillation of the water column.
        """
        frame: pd.DataFrame = self._tables.history.frame(self._attempts)
        return frame

    @cached_property
    def probes(self) -> pd.DataFrame:
        """A table by time of the values at the run's probes, as in ``probes["well", "head"]``."""
        if not self._probed:
            raise ValueError('this run has no probes: pass probes={"name": (x, y)} to solve')
        frame: pd.DataFrame = self._tables.probes.frame(self._probed)
        return frame

    def by_date(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a table of this result by dates, in place of seconds.

        Parameters
        ----------
        table
            A table such as `fluxes` or `history`, or a column of one.

        Returns
        -------
        pandas.DataFrame
            The same rows, with the dates of the run's `Series` as their index.

        Raises
        ------
        ValueError
            If no input of the run has a `Series` with dates.
        """
        if not (records := dated(self._readings)):
            raise ValueError("dates need a Series that has them, in one of the problem's data")
        if not isinstance(table, pd.DataFrame | pd.Series):
            raise TypeError(f"table must be one like result.fluxes, not {table!r}")
        times = table.index if table.index.name == "t" else table["t"].to_numpy()
        return table.set_axis(records[0].dates(times).rename("date"))

    def _work(self) -> str:
        """Say how the result was computed."""
        if self.method != "steps":
            return "by the reduced model" if self.method == "reduced" else "steady"
        accepted = int(self.history["accepted"].sum())
        return f"{accepted} steps, {self._attempts - accepted} rejected"
