"""What the formats that store types share: from their values to columns of cells."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.tables.cells.numbers import looks_numeric
from spqr.tables.cells.stored import is_listed, to_floats
from spqr.tables.cells.unparsed import RawColumn, RawTable
from spqr.tables.options import TableFormat

DAY = 86_400


class Labelled(NamedTuple):
    """Codes, and the words for some or all of them. If they count time, also their `dates`."""

    codes: Any
    labels: Mapping[Any, str]
    dates: np.ndarray | None = None


class CensoredPart(NamedTuple):
    values: np.ndarray
    roles: dict[str, str]


class Unusable(NamedTuple):
    """A column that is refused only if it is used."""

    content: str


def seconds_after(origin: str, seconds: np.ndarray) -> np.ndarray:
    whole, fraction = np.divmod(seconds, 1)
    micro = (fraction * 1e6).round().astype("timedelta64[us]")
    return np.datetime64(origin) + whole.astype("timedelta64[s]") + micro


def to_table(columns: Mapping[str, Any], format: TableFormat) -> RawTable:
    converted = {name: _from_values(name, values, format) for name, values in columns.items()}
    lengths = [len(column.cells) for column in converted.values() if isinstance(column, RawColumn)]
    return RawTable(
        [
            column
            if isinstance(column, RawColumn)
            else unusable_column(name, column.content, max(lengths, default=1))
            for name, column in converted.items()
        ],
        has_layout=False,
    )


def unusable_column(name: str, content: str, n_rows: int) -> RawColumn:
    """Its cells are lists, which have no text."""
    cells = pa.chunked_array([pa.array([[]] * n_rows, pa.list_(pa.null()))])
    return replace(to_column(name, cells), content=content)


def _from_values(name: str, values: Any, format: TableFormat) -> RawColumn | Unusable:
    if isinstance(values, Unusable):
        return values
    if isinstance(values, CensoredPart):
        return replace(to_column(name, _to_arrow(values.values)), roles=values.roles)
    if isinstance(values, Labelled):
        return _with_labels(name, values, format.na_values or ())
    if not hasattr(values, "dtype") or values.ndim != 1 or values.dtype.kind == "c":
        return Unusable("lists, arrays or complex numbers")
    return to_column(name, _to_arrow(values))


def _to_arrow(values: Any) -> pa.ChunkedArray:
    # rdata gives a vector with names as an xarray.
    plain = values.values if hasattr(values, "dims") else values
    return pa.chunked_array([pa.array(plain, from_pandas=True)])


def _with_labels(name: str, values: Labelled, na_values: tuple[str, ...]) -> RawColumn:
    """Labels as the text, and codes as the numbers. If every code has a label, it is a category."""
    column = to_column(name, _to_arrow(values.codes))
    labels = {code: label.strip() for code, label in values.labels.items() if label.strip()}
    text, codes = pd.Series(np.asarray(column.text())), column.cells.to_pandas()
    words = codes.map(labels).astype(object)
    missing = text.isin(["", *na_values]) | words.isin(na_values) | is_listed(column, na_values)
    has_word, is_bare = words.notna() & ~missing, words.isna() & ~missing

    # A label that does not tell its code from all others is followed by the code.
    uses = Counter([*labels.values(), *text[is_bare].unique()])
    shared = words.isin([label for label, count in uses.items() if count > 1])
    levels = text.mask(has_word, words).mask(shared, words.astype(str) + " [code " + text + "]")
    cells = pa.array(levels.mask(missing, ""), pa.string())
    if column.is_text:
        return replace(column, cells=cells, declared_text=True)
    if values.dates is not None:
        cells = pa.array(values.dates, mask=missing.to_numpy() | np.isnat(values.dates))

    is_category = values.dates is None and not is_bare.any()
    odd = words[has_word & (not is_category)].drop_duplicates()
    odd = odd[~looks_numeric(pa.array(odd, pa.string()))]
    return replace(
        column,
        cells=cells,
        stored=np.where(missing, np.nan, to_floats(column.cells)),
        declared_text=is_category,
        is_labelled=True,
        odd_labels=[f"{text[row]} = {label}" for row, label in odd.items()],
    )


def to_column(name: str, cells: pa.ChunkedArray) -> RawColumn:
    is_factor = pa.types.is_dictionary(cells.type)
    if is_factor:
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_null(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_float16(cells.type):
        cells = cells.cast(pa.float32())
    if is_duration := pa.types.is_duration(cells.type):
        cells = pa.chunked_array([cells.to_numpy() / np.timedelta64(1, "s")])
    return RawColumn(
        name,
        cells,
        row_number=lambda index: index + 1,
        declared_text=is_factor,
        is_duration=is_duration,
    )
