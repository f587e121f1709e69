"""Stata's .dta and SPSS's .sav."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from spqr.tables.cells.unparsed import RawTable
from spqr.tables.formats.stored_columns import DAY, seconds_after, to_column, with_labels
from spqr.tables.options import TableFormat

_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")


def read_stata(data: bytes, format: TableFormat) -> RawTable:
    import pyreadstat

    if data.startswith(b"<") and b"</stata_dta>" not in data[-64:]:
        raise EOFError("its end is missing")  # The library would only drop the value labels.
    return _read_stat(pyreadstat.read_dta, _stata_dates, data, format)


def read_spss(data: bytes, format: TableFormat) -> RawTable:
    import pyreadstat

    return _read_stat(pyreadstat.read_sav, _spss_dates, data, format)


def _read_stat(
    read: Callable[..., Any],
    to_dates: Callable[[Any, str], np.ndarray | None],
    data: bytes,
    format: TableFormat,
) -> RawTable:
    """Codes that the file declares missing arrive as NaN."""
    # The library would convert only the commonest display formats, and leave the rest as counts.
    frame, about = read(
        io.BytesIO(data), encoding=format.encoding, disable_datetime_conversion=True
    )
    columns = []
    for name, values in frame.items():
        dates = to_dates(values, about.original_variable_types.get(name) or "")
        if labels := about.variable_value_labels.get(name):
            column = with_labels(to_column(name, values), labels, format.na_values or (), dates)
        else:
            column = to_column(name, values if dates is None else dates)
        columns.append(column)
    return RawTable(columns, has_layout=False)


def _stata_dates(values: pd.Series, shown_as: str) -> np.ndarray | None:
    """Stata counts from 1960. A week, month, quarter or half-year becomes its first day."""
    if not (found := re.match(r"%-?(?:t([cCdwmqh])|d)", shown_as)):
        return None
    unit, counts = found[1] or "d", values.to_numpy(float, na_value=np.nan)
    if unit in "cC":
        return seconds_after("1960-01-01", counts / 1000)
    if unit == "d":
        return seconds_after("1960-01-01", counts * DAY)
    if unit == "w":  # Its years have 52 weeks, the last one long.
        months, days = counts // 52 * 12, counts % 52 * 7
    else:
        months, days = counts * _STATA_MONTHS[unit], np.zeros(len(counts))
    start = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return (start + days.astype("timedelta64[D]")).astype("datetime64[s]")


def _spss_dates(values: pd.Series, shown_as: str) -> np.ndarray | None:
    """SPSS counts seconds from the eve of the Gregorian calendar."""
    if not _SPSS_DATE.fullmatch(shown_as):
        return None
    return seconds_after("1582-10-14", values.to_numpy(float, na_value=np.nan))
