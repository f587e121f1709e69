"""Files that store typed columns: Parquet, R's .rds, Stata's .dta and SPSS's .sav."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.errors import InputError
from spqr.tables.format import TableFormat
from spqr.tables.raw import RawColumn, RawTable

_DAY = 86_400
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")


class _Labelled(NamedTuple):
    """Codes, and the words for some or all of them."""

    codes: Any
    labels: Mapping[Any, str]


class _CensoredPart(NamedTuple):
    values: np.ndarray
    roles: dict[str, str]


class _Unusable(NamedTuple):
    """A column that is refused only if it is used."""

    content: str


def read_parquet(data: bytes, format: TableFormat) -> RawTable:
    import pyarrow.parquet

    stored = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    return RawTable(list(map(to_column, stored.column_names, stored.columns)), has_layout=False)


def read_rds(data: bytes, format: TableFormat) -> RawTable:
    import rdata

    classes: dict[str | bytes, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _RFrame(columns),
        "Date": lambda days, _: _after("1970-01-01", _r_floats(days) * _DAY),
        "POSIXct": lambda seconds, _: _after("1970-01-01", _r_floats(seconds)),
        "integer64": _r_integer64,
        "haven_labelled": _r_labelled,
        "Surv": _r_survival,
    }
    # rdata warns of each class it passes over, and R's NA is a NaN on which arithmetic warns.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_file(io.BytesIO(data), extension=".rds")
        frame = rdata.conversion.convert(
            parsed, classes, default_encoding=format.encoding or "utf-8"
        )
    if not isinstance(frame, _RFrame):
        raise InputError("The .rds file holds no data frame. In R, save as.data.frame(x).")
    return _to_table(dict(_flattened(frame)), format)


def read_stata(data: bytes, format: TableFormat) -> RawTable:
    import pyreadstat

    if data.startswith(b"<") and b"</stata_dta>" not in data[-64:]:
        raise EOFError("its end is missing")  # The library would only drop the value labels.
    return _read_stat(pyreadstat.read_dta, _stata_dates, data, format)


def read_spss(data: bytes, format: TableFormat) -> RawTable:
    import pyreadstat

    return _read_stat(pyreadstat.read_sav, _spss_dates, data, format)


def _read_stat(
    read: Callable[..., Any], dates: Callable[[Any, str], Any], data: bytes, format: TableFormat
) -> RawTable:
    """Codes that the file declares missing arrive as NaN."""
    # The library would convert only the commonest display formats, and leave the rest as counts.
    frame, about = read(
        io.BytesIO(data), encoding=format.encoding, disable_datetime_conversion=True
    )
    columns = {}
    for name, values in frame.items():
        labels = about.variable_value_labels.get(name)
        shown_as = about.original_variable_types.get(name) or ""
        columns[name] = _Labelled(values, labels) if labels else dates(values, shown_as)
    return _to_table(columns, format)


def _stata_dates(values: pd.Series, shown_as: str) -> Any:
    """Stata counts from 1960. A week, month, quarter or half-year becomes its first day."""
    if not (found := re.match(r"%-?(?:t([cCdwmqh])|d)", shown_as)):
        return values
    unit, counts = found[1] or "d", values.to_numpy(float, na_value=np.nan)
    if unit in "cC":
        return _after("1960-01-01", counts / 1000)
    if unit == "d":
        return _after("1960-01-01", counts * _DAY)
    if unit == "w":  # Its years have 52 weeks, the last one long.
        months, days = counts // 52 * 12, counts % 52 * 7
    else:
        months, days = counts * _STATA_MONTHS[unit], np.zeros(len(counts))
    start = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return (start + days.astype("timedelta64[D]")).astype("datetime64[s]")


def _spss_dates(values: pd.Series, shown_as: str) -> Any:
    """SPSS counts seconds from the eve of the Gregorian calendar."""
    is_date = _SPSS_DATE.fullmatch(shown_as)
    return _after("1582-10-14", values.to_numpy(float, na_value=np.nan)) if is_date else values


def _after(origin: str, seconds: np.ndarray) -> np.ndarray:
    whole, fraction = np.divmod(seconds, 1)
    micro = (fraction * 1e6).round().astype("timedelta64[us]")
    return np.datetime64(origin) + whole.astype("timedelta64[s]") + micro


class _RFrame(dict[str, Any]):
    """The columns of a data frame, which in R may be matrices or frames themselves."""


class _RSurvival(_RFrame):
    """The two columns of a censored target."""


def _flattened(frame: _RFrame, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A column of several is named as R prints it: `outer.inner`."""
    for name, values in frame.items():
        if getattr(values, "ndim", 1) == 2:
            values = _r_matrix(values)
        if isinstance(values, _RSurvival):
            first, second = (f"{prefix}{name}.{part}" for part in values)
            roles = {"target": first, "event" if "status" in values else "upper": second}
            parts = (_CensoredPart(part, roles) for part in values.values())
            yield from zip((first, second), parts, strict=True)
        elif isinstance(values, _RFrame):
            yield from _flattened(values, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", values


def _r_matrix(matrix: Any) -> Any:
    if matrix.shape[1] == 1:
        return matrix[:, 0]
    is_named = hasattr(matrix, "dims") and matrix.dims[1] in matrix.coords
    names = matrix[matrix.dims[1]].values if is_named else range(1, matrix.shape[1] + 1)
    return _RFrame({str(name): matrix[:, at] for at, name in enumerate(names)})


def _r_floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_integer64(values: np.ndarray, attributes: Any) -> np.ndarray:
    """bit64 keeps its integers in the bits of doubles, with the least for NA."""
    return np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min)


def _r_labelled(values: Any, attributes: Any) -> Any:
    """What haven made of a Stata or SPSS column."""
    missing = np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= (attributes["na_range"][0] <= values) & (values <= attributes["na_range"][1])
    values, labels = np.ma.masked_where(missing, values), attributes.get("labels")
    return (
        values
        if labels is None
        else _Labelled(values, {code: str(label) for label, code in labels.to_series().items()})
    )


def _r_survival(matrix: Any, attributes: Any) -> Any:
    """A `Surv` column as a time and a status if it is right-censored, or else as two ends."""
    kind, parts = attributes["type"][0], _r_floats(matrix).T
    time, status = parts[0], parts[-1]
    if kind == "right":
        return _RSurvival(time=time, status=status)
    if kind not in ("left", "interval"):
        return _Unusable("a Surv with late entry or competing events, which spqr does not model")
    # Among intervals, 0 is censored on the right, 1 exact, 2 censored on the left, 3 on both.
    status = 2 - status if kind == "left" else status
    lower = np.select([status == 2, status >= 0], [-np.inf, time], np.nan)
    upper = np.select([status == 0, status == 3, status > 0], [np.inf, parts[1], time], np.nan)
    return _RSurvival(lower=lower, upper=upper)


def _to_table(columns: Mapping[str, Any], format: TableFormat) -> RawTable:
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


def _from_values(name: str, values: Any, format: TableFormat) -> RawColumn | _Unusable:
    if isinstance(values, _Unusable):
        return values
    if isinstance(values, _CensoredPart):
        return replace(to_column(name, _to_arrow(values.values)), roles=values.roles)
    if isinstance(values, _Labelled):
        return _with_labels(to_column(name, _to_arrow(values.codes)), values.labels, format)
    if not hasattr(values, "dtype") or values.ndim != 1 or values.dtype.kind == "c":
        return _Unusable("lists, arrays or complex numbers")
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
