"""A gauge's record, from a CSV file as people save it."""

import csv
import difflib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._support import checks
from .._support.text import decoded, plain
from .dates import read_times

_SEPARATORS = ",;\t|"
_MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL")


def read_gauge(
    path: str | PathLike[str],
    time: str,
    value: str,
    *,
    decimal: str = ".",
    date_format: str | None = None,
    na_values: Iterable[Any] = (),
) -> pd.Series:
    """The columns headed `time` and `value` of a CSV file, as a pandas Series for `Series`.

    The separator and the encoding are found from the file. Lines above the header, empty rows
    and lines that begin with # are skipped. What could be read in two ways is an error.

    Parameters
    ----------
    decimal
        The decimal mark, ``"."`` or ``","``.
    date_format
        Such as ``"%d.%m.%Y %H:%M"``. Seconds, and dates that begin with the year, need none.
    na_values
        The texts and numbers that stand for a missing value. They become NaN, as empty cells do.
    """
    checks.choice("decimal", decimal, [".", ","])
    path = Path(path).expanduser()
    table = _columns(path, [plain(time), plain(value)])
    codes = (
        list(na_values)
        if np.iterable(na_values) and not isinstance(na_values, str)
        else [na_values]
    )

    def refuse(bad: Any, column: int, why: str) -> None:
        if bad.any():
            line = bad.idxmax()
            raise ValueError(f"line {line} of {path} has {table.loc[line, column]!r}, {why}")

    times = _numbers(table[0], decimal)
    if date_format is not None:
        instants = pd.to_datetime(table[0], format=date_format, errors="coerce", utc=True)
        why = f"which does not fit date_format={date_format!r}. Correct that, or delete the line"
        refuse(instants.isna(), 0, why)
        times = (
            [pd.to_datetime(t, format=date_format) for t in table[0]]
            if "%z" in date_format
            else instants.dt.tz_localize(None)
        )
    elif times.hasnans:
        times = table[0]
    elif times.diff().median() <= 1:  # days since 1900 have five digits from 1927 to 2173
        why = "which may be a spreadsheet's count of days. Save the column as dates, or as seconds"
        refuse(times.between(1e4, 1e5) & (times.min() >= 1e4), 0, why + " from the first row")
    index, is_local = read_times(times, f"the times below the header of {path}")

    values, is_missing = _numbers(table[1], decimal), table[1].isin([*_MISSING, *map(str, codes)])
    unread, other = values.isna() & ~is_missing, "," if decimal == "." else "."
    why = f'whose decimal mark is not "{decimal}". Pass decimal="{other}", or remove any separators'
    refuse(unread & table[1].str.fullmatch(r"[-+]?[\d., ]*\d([eE].*)?"), 1, why + " of thousands")
    refuse(unread, 1, "in place of a number. If that means a missing value, name it in na_values")
    values = values.mask(is_missing | values.isin(pd.to_numeric(pd.Series(codes), errors="coerce")))
    # Offsets that change are kept as text: an index of dates would hide that it has no true zone.
    index = index if is_local else pd.Index(map(str, times))
    return pd.Series(values.to_numpy(dtype=float), index.rename(time), name=value)


def _numbers(texts: pd.Series, decimal: str) -> pd.Series:
    if decimal == ",":
        texts = texts.mask(texts.str.contains(".", regex=False)).str.replace(",", ".")
    return pd.to_numeric(texts.str.replace("\N{MINUS SIGN}", "-"), errors="coerce")


def _columns(path: Path, names: list[str]) -> pd.DataFrame:
    """The text of two columns, by the number of its line."""
    lines = decoded(path.read_bytes()).replace("\x1a", "").splitlines()
    first, separator, header = _header(path, lines, names)
    width = 1 + max(index for index, name in enumerate(header) if name)
    rows, reader = {}, csv.reader(lines[first + 1 :], delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells, line = [cell.strip() for cell in row], first + 1 + reader.line_num
        if not any(cells) or cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            raise ValueError(
                f"line {line} of {path} has more cells than the header: {row}. If a comma is both "
                "the separator and the decimal mark, save the file with another separator"
            )
        rows[line] = [(cells + [""] * width)[header.index(name)] for name in names]
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    return pd.DataFrame.from_dict(rows, orient="index")


def _header(path: Path, lines: list[str], names: list[str]) -> tuple[int, str, list[str]]:
    seen: set[str] = set()
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            if separator in line:
                reader = csv.reader([line.lstrip("# ")], delimiter=separator, skipinitialspace=True)
                cells = [plain(cell) for cell in next(reader)]
                spelled = {name.casefold(): name for name in names if name not in cells}
                cells = [spelled.get(cell.casefold(), cell) for cell in cells]
                if set(names) <= set(cells):
                    if twice := [name for name in names if cells.count(name) > 1]:
                        raise ValueError(f"{path} has two columns {twice[0]!r}: rename one")
                    return number, separator, cells
                seen.update(cell for cell in cells if not cell[:1].isdigit())
    close = [match for name in names for match in difflib.get_close_matches(name, seen, n=1)]
    raise ValueError(
        f"no line of {path} is a header with the columns {names[0]!r} and {names[1]!r}, separated "
        "by commas, semicolons, tabs or bars"
        + f". The nearest names in it are {close}"
        * bool(close)
    )
