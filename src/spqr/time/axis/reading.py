"""The column that puts the rows in order: finding it, and checking that it can."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.data.features.columns import (
    DATE_RANGE,
    holds_durations,
    is_mostly_numbers,
    kind_of,
    numbers_of,
)
from spqr.data.features.zones import as_dates
from spqr.data.inputs import Table, refuse_rows, with_index
from spqr.data.names import find_columns
from spqr.errors import DataWarning, InputError


def with_times(table: Table, time: Any, used: np.ndarray | None = None) -> tuple[Table, int]:
    """The table with its column `time` checked and typed as dates or numbers, and its position.

    A time in the index becomes the first column.

    Args:
        used: a mask of the rows that need a time; by default all.
    """
    table = with_index(table, [time])
    position = _position(table, time)
    values = table.frame.iloc[:, position]
    used = np.ones(len(values), bool) if used is None else used
    refuse_missing_times(values, values.isna().to_numpy() & used)
    values = typed_times(values.where(used))
    if pd.Series(numbers_of(values, kind_of(values))).nunique() < 2:
        raise InputError(
            f"{_called(values)} takes one value only, so it cannot put the rows in order. "
            "Name another column, or leave out time."
        )
    warn_of_dates_as_digits(values.dropna())
    frame = table.frame.copy(deep=False)
    frame.isetitem(position, values)
    return Table(frame, table.named), position


def refuse_missing_times(values: pd.Series, is_missing: np.ndarray) -> None:
    cure = "Every row needs a time: fill it in, or drop the row."
    refuse_rows(values, is_missing, _called(values), "is missing", cure)


def _position(table: Table, time: Any) -> int:
    names = list(table.frame.columns)
    if isinstance(time, bool) or not isinstance(time, str | Integral):
        raise InputError(
            "time must be the name of a column of X, or for an array its position, but got "
            f"a {type(time).__name__}."
        )
    if not isinstance(time, str) and str(time) not in names and 0 <= int(time) < len(names):
        return int(time)
    try:
        return find_columns([str(time)], names)[0]
    except InputError as error:
        hint = f" If the time is X's index, give that its name: X.rename_axis({time!r})."
        hint *= not isinstance(table.frame.index, pd.RangeIndex)
        raise InputError(f"time must name a column of X. {error}{hint}") from None


def typed_times(values: pd.Series) -> pd.Series:
    """Text is read as numbers or as ISO dates, where any other column would make it categories."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pa.array(values).to_pandas().set_axis(values.index).rename(values.name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    is_period = pd.api.types.infer_dtype(values.dropna()) == "period"
    if values.dtype.kind != "O" or is_period or holds_durations(values):
        return values
    if is_mostly_numbers(values):
        return pd.Series(numbers_of(values, "number"), values.index, name=values.name)
    dates = as_dates(values)
    is_no_date = (dates.isna() & values.notna()).to_numpy()
    cure = f"Write dates as 2024-01-31, or convert the column with pd.to_datetime. {DATE_RANGE}"
    refuse_rows(values, is_no_date, _called(values), "is neither a date nor a number", cure)
    zones = {str(zone): zone for zone in (pd.Timestamp(v).tz for v in values.dropna().unique())}
    if len(zones) > 1 and str(dates.dt.tz) in ("None", "UTC"):
        first, second, *_ = (name.replace("None", "no zone") for name in zones)
        raise InputError(
            f"{_called(values)} mixes time zones, such as {first} and {second}. Give it one, as "
            "with pd.to_datetime(column, utc=True).dt.tz_convert(zone)."
        )
    return dates


def warn_of_dates_as_digits(values: pd.Series) -> None:
    """As numbers, 20231231 and 20240101 lie 8,870 apart, and have no calendar."""
    if values.dtype.kind not in "iuf" or (values % 1).any():
        return
    first, last = values.min(), values.max()
    for form, year in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        # Within one hundred they are evenly spaced, and may be a plain count.
        if 1800 * year < first and last < 2200 * year and first // 100 < last // 100:
            digits = values.drop_duplicates().astype(int).astype(str)
            if pd.to_datetime(digits, format=form, errors="coerce").notna().all():
                message = (
                    f"{_called(values)} seems to hold dates, such as {digits.iloc[0]}, but is read "
                    "as numbers, which jump at the turn of a year. Convert it with "
                    f"pd.to_datetime(column, format={form!r}), or write dates as 2024-01-31."
                )
                warnings.warn(message, DataWarning, stacklevel=2)


def _called(values: pd.Series) -> str:
    return f"The time column {values.name!r}"
