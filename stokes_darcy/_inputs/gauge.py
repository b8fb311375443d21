"""A gauge's record, from a CSV file as a logger, an agency or a spreadsheet saves it."""

from collections.abc import Iterable
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._support import checks
from .._support.errors import warn
from .dates import read_times
from .delimited import Column, Table, read_table
from .numerals import NUMERAL, decimal_mark, numbers_in
from .stamps import is_time, is_zone, read_stamps

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")


def read_gauge(
    path: str | PathLike[str],
    time: Column | tuple[Column, ...],
    value: Column,
    *,
    decimal: str | None = None,
    date_format: str | None = None,
    na_values: Iterable[Any] = (),
    timezone: Any = None,
    skip_lines: Iterable[int] = (),
) -> pd.Series:
    """Read a record from the columns `time` and `value` of a CSV file, as a pandas Series.

    The separator and the encoding are found from the file. So are the decimal mark and the order of
    day and month, if only one reading fits. What could be read in two ways is an error.

    Every row below the header is read, or refused with its line. The exceptions are comments and
    rows with neither a time nor a number, such as units. The result lists those by line, in
    ``attrs["skipped"]``.

    Parameters
    ----------
    path
        The CSV file.
    time, value
        A column's heading, or its place counted from 0. `time` may be several columns, such as
        ``("Date", "Time")`` or ``("datetime", "zone")``, which are joined by spaces.
    decimal
        The decimal mark, ``"."`` or ``","``. By default it is found from the file.
    date_format
        Such as ``"%d.%m.%Y %H:%M"``. For plain numbers, ``"seconds"`` or ``"spreadsheet"``, which
        is a spreadsheet's count of days. By default it is found from the file.
    na_values
        The texts and numbers that stand for a missing value. They become NaN, as empty cells do. By
        default there are none.
    timezone
        The zone of the result, such as ``"Europe/Berlin"``, and of times that have none. By default
        the times stay as they are.
    skip_lines
        The numbers of lines to leave out, such as a row of totals. The first line is 1. By default
        there are none.

    Returns
    -------
    pandas.Series
        The values in the file's units, indexed by their times. Pass it to `Series`.

    Raises
    ------
    ValueError
        If a row cannot be read, or could be read in two ways. The message gives its line.
    """
    checks.choice("decimal", decimal, [None, ".", ","])
    columns = [*map(_column, _listed(time)), _column(value)]
    skip = {checks.count("a line in skip_lines", line) for line in _listed(skip_lines)}
    table = read_table(
        Path(path).expanduser(), columns, partial(_is_time, spelling=date_format), skip
    )
    table = _without_remarks(table, date_format)
    _check_widths(table, decimal)

    codes = _listed(na_values)
    decimal = decimal or _decimal_mark(table, codes)
    texts = table.cells[table.places[-1]]
    values, is_missing = numbers_in(texts, decimal), _is_missing(texts, codes)
    refuse, unread = partial(_refuse, table, texts), values.isna() & ~is_missing
    refuse(
        unread & texts.map(NUMERAL.fullmatch).notna(),
        f'whose decimal mark is not "{decimal}". Pass the right one as decimal, or correct it',
    )
    refuse(unread, "in place of a number. If that means a missing value, name it in na_values")
    values = values.mask(is_missing | values.isin(pd.to_numeric(pd.Series(codes), errors="coerce")))

    index = _read_index(table, decimal, date_format, _zone(timezone), values)
    names = [
        given if isinstance(given, str) else table.header[place]
        for given, place in zip(columns, table.places, strict=True)
    ]
    record = pd.Series(values.to_numpy(float), index.rename(" ".join(names[:-1])), name=names[-1])
    record.attrs["skipped"] = dict(sorted(table.left_out.items()))
    return record


def _listed(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def _column(given: Any) -> Column:
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 0:
        return int(given)
    if not isinstance(given, str):
        raise TypeError(f"a column is a heading, or a place counted from 0, and not {given!r}")
    return given


def _zone(given: Any) -> Any:
    try:
        return given and pd.Timestamp(0, tz=given).tz
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f'timezone must be such as "Europe/Berlin" or "UTC+01:00", not {given!r}'
        ) from None


def _is_time(text: str, spelling: str | None) -> bool:
    if is_time(text) or "%" not in (spelling or ""):
        return is_time(text)
    return pd.notna(pd.to_datetime(text, format=spelling, errors="coerce"))


def _is_missing(texts: pd.Series, codes: list[Any]) -> pd.Series:
    return texts.str.lower().isin(_MISSING) | texts.isin(list(map(str, codes)))


def _refuse(table: Table, texts: pd.Series, is_bad: pd.Series, why: str) -> None:
    if is_bad.any():
        line = is_bad.idxmax()
        why = why.replace("pass skip_lines", f"pass skip_lines=[{line}]")
        raise ValueError(f"line {line} of {table.path} has {texts[line]!r}, {why}")


def _without_remarks(table: Table, spelling: str | None) -> Table:
    """Move the rows that hold neither a time nor a number to those that are left out."""
    cells, times = table.cells, table.cells[table.places[0]]
    has_time = times.map(partial(_is_time, spelling=spelling)).astype(bool)
    others = cells[~has_time]
    has_number = others[table.places[-1]].map(NUMERAL.fullmatch).notna()
    why = "in place of a time. If it is a heading or a footer, pass skip_lines"
    _refuse(table, times, has_number, why + ". If it is a date, give its date_format")
    if not has_time.any():
        _refuse(table, times, ~has_time, "in place of a time, and no other row has one")
    remarks = {
        line: table.separator.join(row[: table.lengths[line]]) for line, row in others.iterrows()
    }
    first, last = cells.index[has_time][[0, -1]]
    ends = [text for line, text in remarks.items() if not first < line < last]
    for line, text in remarks.items():
        # Downloads that were joined repeat their headings.
        if text not in [*ends, table.separator.join(table.header)]:
            warn(
                f"line {line} of {table.path}, {text!r}, has no time and is left out. The record's "
                'attrs["skipped"] lists all such lines. Name them in skip_lines if that is right'
            )
            break
    return table._replace(
        cells=cells[has_time], lengths=table.lengths[has_time], left_out=table.left_out | remarks
    )


def _check_widths(table: Table, decimal: str | None) -> None:
    """Refuse rows whose cells may have moved, as they do if a decimal comma splits a number."""
    cells, place = table.cells, table.places[-1]
    width = 1 + max(*table.places, *(at for at, heading in enumerate(table.header) if heading))
    is_long = (cells.iloc[:, width:] != "").any(axis=1)
    if table.separator == "," and decimal != "." and not cells[place].str.contains("[.,]").any():
        is_whole = cells.iloc[:, : place + 2].apply(lambda texts: texts.str.fullmatch(r"[-+]?\d+"))
        is_split = (is_whole & is_whole.shift(axis=1, fill_value=False)).any(axis=1)
        is_split &= (cells.iloc[:, place + 1 : place + 2] != "").any(axis=1)  # a value has moved
        is_long |= is_split & ((table.lengths > len(table.header)) | (decimal == ","))
    if is_long.any():
        line = is_long.idxmax()
        raise ValueError(
            f"line {line} of {table.path} has more cells than the header, or a number in two "
            f"cells: {cells.loc[line].tolist()[: table.lengths[line]]}. If a comma is both the "
            "separator and the decimal mark, save the file with another separator. If the row "
            'merely ends in a comma, pass decimal="."'
        )


def _decimal_mark(table: Table, codes: list[Any]) -> str:
    """Find the decimal mark from the values, or else from the file's other numbers."""
    texts = table.cells[table.places[-1]]
    texts = texts[~_is_missing(texts, codes)]
    if mark := decimal_mark(texts) or decimal_mark(table.cells.stack()):
        return mark
    why = 'whose comma may be a decimal mark or set off thousands. Pass decimal="," or decimal="."'
    _refuse(table, texts, texts.str.contains(",") & numbers_in(texts, ",").notna(), why)
    return "."


def _read_index(
    table: Table, decimal: str, spelling: str | None, zone: Any, values: pd.Series
) -> pd.Index:
    """Read the times, and warn of what would make them wrong."""
    cells, places = table.cells, table.places[:-1]
    # Solinst's loggers write the milliseconds into a third column.
    of_ms = [at for at, name in enumerate(table.header) if name == "ms" and at - 1 in places[1:]]
    first, *rest = (cells[place] for place in places if place not in of_ms)
    texts = first.str.cat(rest, sep=" ").str.strip() if rest else first
    texts = texts.str.replace(r"\s+", " ", regex=True)
    if of_ms and (cells[of_ms[0]] != "0").any():
        texts = texts.str.replace(r"(?<=:\d\d:\d\d)(?![\d.])", "\n", regex=True)
        before, _, after = (column for _, column in texts.str.partition("\n").items())
        texts = before + "." + cells[of_ms[0]].str.zfill(3) + after
    numbers = numbers_in(texts, decimal_mark(texts) or decimal) if not rest else values * np.nan
    stamps = read_stamps(texts, numbers, spelling, zone, partial(_refuse, table, texts))
    index, is_local = read_times(stamps, f"the times of {table.path}")

    if zone is None and isinstance(index, pd.DatetimeIndex) and index.tz is None:
        for place, heading in enumerate(table.header):
            if cells[place].nunique() > 1 and is_zone(cells[place].drop_duplicates()):
                warn(
                    f"the time zone changes in the column {heading!r} of {table.path}, which is "
                    "not read. Add that column to `time`, as in time=(times, zones)"
                )
    rows = pd.DataFrame({"time": index, "value": values.to_numpy()}, cells.index).drop_duplicates()
    if not (rows["time"].is_monotonic_increasing or rows["time"].is_monotonic_decreasing):
        times = rows["time"].rank(method="dense")
        steps = times.diff() * np.sign(times.diff().median() or 1)
        line = (steps < 0).idxmax()
        warn(
            f"line {line} of {table.path} has {texts[line]!r}, which is out of order. A Series "
            "sorts its rows, and that is wrong if a clock was set back, or if midnight is stamped "
            "with the day that ends. If summer time ended there, pass timezone"
        )
    return index if is_local else pd.Index(stamps)
