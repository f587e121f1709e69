"""What the formats that store types share: from their values to columns of cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.tables.cells.unparsed import RawColumn, RawTable
from spqr.tables.options import TableFormat

DAY = 86_400


class Labelled(NamedTuple):
    """Codes, and the words for some or all of them."""

    codes: Any
    labels: Mapping[Any, str]


class CensoredPart(NamedTuple):
    values: np.ndarray
    roles: dict[str, str]


class Unusable(NamedTuple):
    """A column that is refused only if it is used."""

    content: str


def read_parquet(data: bytes, format: TableFormat) -> RawTable:
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    return RawTable(list(map(to_column, stored.column_names, stored.columns)), has_layout=False)


def seconds_after(origin: str, seconds: np.ndarray) -> np.ndarray:
    whole, fraction = np.divmod(seconds, 1)
    micro = (fraction * 1e6).round().astype("timedelta64[us]")
    return np.datetime64(origin) + whole.astype("timedelta64[s]") + micro


def to_table(columns: Mapping[str, Any], format: TableFormat) -> RawTable:
    converted = {name: _from_values(name, values, format) for name, values in columns.items()}
    lengths = [len(column.cells) for column in converted.values() if isinstance(column, RawColumn)]
    blank = pa.chunked_array([pa.array([[]] * max(lengths, default=1), pa.list_(pa.null()))])
    return RawTable(
        [
            column
            if isinstance(column, RawColumn)
            else replace(to_column(name, blank), content=column.content)
            for name, column in converted.items()
        ],
        has_layout=False,
    )


def _from_values(name: str, values: Any, format: TableFormat) -> RawColumn | Unusable:
    if isinstance(values, Unusable):
        return values
    if isinstance(values, CensoredPart):
        return replace(to_column(name, _to_arrow(values.values)), roles=values.roles)
    if isinstance(values, Labelled):
        return _with_labels(to_column(name, _to_arrow(values.codes)), values.labels, format)
    if not hasattr(values, "dtype") or values.ndim != 1 or values.dtype.kind == "c":
        return Unusable("lists, arrays or complex numbers")
    return to_column(name, _to_arrow(values))


def _to_arrow(values: Any) -> pa.ChunkedArray:
    # rdata gives a vector with names as an xarray.
    plain = values.values if hasattr(values, "dims") else values
    return pa.chunked_array([pa.array(plain, from_pandas=True)])


def _with_labels(column: RawColumn, labels: Mapping[Any, str], format: TableFormat) -> RawColumn:
    """Labels as the text, and codes as the numbers. If every code has a label, it is a category."""
    text, codes = pd.Series(np.asarray(column.text())), column.cells.to_pandas()
    words = codes.map({code: label for code, label in labels.items() if label.strip()})
    present = (
        (text != "") & ~text.isin(format.na_values or ()) & ~words.isin(format.na_values or ())
    )
    return replace(
        column,
        cells=pa.array(
            words.where(words.notna(), text).astype(str).where(present, ""), pa.string()
        ),
        stored=None if column.is_text else codes.where(present).to_numpy(float, na_value=np.nan),
        declared_text=column.is_text or bool(words[present].notna().all()),
        is_labelled=not column.is_text,
    )


def to_column(name: str, cells: pa.ChunkedArray) -> RawColumn:
    is_factor = pa.types.is_dictionary(cells.type)
    if is_factor:
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_null(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_duration(cells.type):
        cells = pa.chunked_array([cells.to_numpy() / np.timedelta64(1, "s")])
    return RawColumn(name, cells, row_number=lambda index: index + 1, declared_text=is_factor)
