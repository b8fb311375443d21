"""A table that a run adds rows to, and that can be read at any length without being copied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
INDEX = None  # the key of the column of times, which no name of the user's can clash with


class Table:
    """A table whose columns hold numbers or rows of numbers.

    Where one has no value, it holds NaN.
    """

    def __init__(self, columns: Mapping[Any, Any] | None = None) -> None:
        self._columns: dict[Any, np.ndarray] = {}
        self._count = self._room = 0
        self._frame: pd.DataFrame | None = None
        self.extend(columns or {})

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._columns[key][: self._count]

    def columns(self, begin: int = 0, end: int | None = None) -> dict[Any, np.ndarray]:
        return {key: self[key][begin:end] for key in self._columns}

    def extend(self, rows: Mapping[Any, Any]) -> None:
        """Add rows, given column by column."""
        given = {key: np.asarray(values) for key, values in rows.items()}
        begin, added = self._count, len(next(iter(given.values()), ()))
        if begin + added > self._room:
            self._room = max(begin + added, 2 * self._room)
        for key in self._columns | given:
            new = given.get(key, np.full((), np.nan))
            old = self._columns.get(key)
            if old is None:
                old = np.full((begin, *new.shape[1:]), np.nan)
            kind = np.promote_types(old.dtype, new.dtype) if begin else new.dtype
            if len(old) != self._room or kind != old.dtype or key not in self._columns:
                self._columns[key], self._frame = np.empty((self._room, *old.shape[1:]), kind), None
                self._columns[key][:begin] = old[:begin]
            self._columns[key][begin : begin + added] = new
        self._count += added

    def frame(self, count: int) -> pd.DataFrame:
        """Return the first `count` rows, indexed by the column `INDEX` if there is one."""
        if self._frame is None:
            columns = dict(self._columns)
            index = pd.Index(columns.pop(INDEX), name="t", copy=False) if INDEX in columns else None
            self._frame = pd.DataFrame(columns, index, copy=False)
        rows = self._frame.iloc[:count]
        return rows if _COPIES_ON_WRITE else rows.copy()
