"""Files that store typed columns: Parquet and R's .rds."""

import io
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.errors import InputError
from spqr.tables.format import TableFormat
from spqr.tables.raw import RawColumn, RawTable


def read_parquet(data: bytes, format: TableFormat) -> RawTable:
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    return RawTable(list(map(_to_column, stored.column_names, stored.columns)), has_layout=False)


def read_rds(data: bytes, format: TableFormat) -> RawTable:
    import rdata

    classes: dict[str | bytes, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": partial(_r_dates, seconds=86_400),
        "POSIXct": partial(_r_dates, seconds=1),
    }
    with warnings.catch_warnings():
        # It warns of each class it passes over, such as a tibble's on the way to data.frame.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_file(io.BytesIO(data), extension=".rds")
        frame = rdata.conversion.convert(
            parsed, classes, default_encoding=format.encoding or "utf-8"
        )
    if not isinstance(frame, pd.DataFrame):
        raise InputError("The .rds file holds no data frame. In R, save as.data.frame(x).")
    columns = [_to_column(str(name), _to_arrow(values)) for name, values in frame.items()]
    return RawTable(columns, has_layout=False)


def _r_dates(counts: Any, attributes: Any, seconds: int) -> pd.DatetimeIndex:
    """R counts days or seconds since 1970."""
    # R's NA is a signalling NaN, on which arithmetic warns.
    with np.errstate(invalid="ignore"):
        elapsed = np.ma.filled(counts * float(seconds), np.nan)
    return pd.to_datetime(elapsed, unit="s").round("us")


def _to_arrow(values: pd.Series) -> pa.ChunkedArray:
    try:
        return pa.chunked_array([pa.array(values, from_pandas=True)])
    except pa.ArrowException:
        # A list column is refused only if it is used.
        return pa.chunked_array([pa.array([[]] * len(values), pa.list_(pa.null()))])


def _to_column(name: str, cells: pa.ChunkedArray) -> RawColumn:
    is_factor = pa.types.is_dictionary(cells.type)
    if is_factor:
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_null(cells.type) or pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.string())
    if pa.types.is_duration(cells.type):
        cells = pa.chunked_array([cells.to_numpy() / np.timedelta64(1, "s")])
    return RawColumn(name, cells, row_number=lambda index: index + 1, declared_text=is_factor)
