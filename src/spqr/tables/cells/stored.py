"""Numbers and dates that a file stores as such. No option for text has a say in their value."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa

from spqr.tables.cells.unparsed import RawColumn

# Before three digits, a comma may as well part thousands.
_DECIMAL_COMMA = re.compile(r",(?!\d{3}$)")


def is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def is_date(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def stores_numbers(column: RawColumn) -> bool:
    return is_number(column.cells.type)


def stores_dates(column: RawColumn) -> bool:
    return is_date(column.cells.type)


def is_parsed(column: RawColumn) -> bool:
    """Whether its values are read from their text."""
    return not (stores_numbers(column) or stores_dates(column))


def to_floats(cells: pa.Array) -> np.ndarray:
    """The nearest float64 to each stored number or plain numeral, and NaN for null."""
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # Arrow's direct cast may miss by a bit.
    return np.asarray(cells.cast(pa.float64(), safe=False))


def stored_dates(column: RawColumn) -> np.ndarray:
    """In UTC, with NaT for each cell that stores none."""
    if stores_dates(column):
        return np.asarray(column.cells)
    return np.full(len(column.cells), "NaT", "M8[us]") if column.dates is None else column.dates


def widened(cells: pa.Array, na_values: Collection[str]) -> np.ndarray:
    """`to_floats`, with each of `na_values` as it was before single precision rounded it."""
    values = to_floats(cells)
    if cells.type == pa.float32():
        for code in _numbers(na_values):
            values = np.where(is_listed_number(values, [str(code)], cells.type), code, values)
    return values


def is_listed(column: RawColumn, na_values: Collection[str]) -> np.ndarray:
    """Whether each cell stores one of `na_values`, however that is spelled."""
    if stores_dates(column):
        return np.isin(stored_dates(column).astype("datetime64[us]"), _dates(na_values))
    if stores_numbers(column):
        return is_listed_number(to_floats(column.cells), na_values, column.cells.type)
    listed = np.isin(stored_dates(column), _dates(na_values))
    return listed if column.stored is None else listed | is_listed_number(column.stored, na_values)


def is_listed_number(
    values: np.ndarray, na_values: Collection[str], stored_as: pa.DataType | None = None
) -> np.ndarray:
    """A code counts in single precision too, in which −999.9 is −999.900024."""
    codes = _numbers(na_values)
    with np.errstate(over="ignore", invalid="ignore"):
        singles = codes.astype(np.float32).astype(float)
        # So 99999999 is 100000000, which in any wider column may be a true value.
        is_ordinary = (singles % 1 == 0) & (np.abs(singles) < 2**53) & (stored_as != pa.float32())
    return np.isin(values, [*codes, *singles[np.isfinite(singles) & ~is_ordinary]])


def _numbers(spellings: Collection[str]) -> np.ndarray:
    numbers = []
    for spelling in spellings:
        with suppress(ValueError):
            numbers.append(float(_DECIMAL_COMMA.sub(".", spelling)))
    return np.array(numbers)


def _dates(spellings: Collection[str]) -> np.ndarray:
    """Those in ISO 8601, in UTC."""
    dates = []
    for spelling in spellings:
        with suppress(ValueError):
            time = datetime.fromisoformat(spelling)
            ahead = np.timedelta64(time.utcoffset() or timedelta())
            dates.append(np.datetime64(time.replace(tzinfo=None)) - ahead)
    return np.array(dates, "datetime64[us]")
