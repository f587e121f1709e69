"""A data frame that R saved with saveRDS."""

import io
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from spqr.errors import InputError
from spqr.silence import silenced
from spqr.tables.cells.unparsed import RawColumn, RawTable
from spqr.tables.formats.stored_columns import (
    DAY,
    seconds_after,
    to_column,
    unusable_column,
    with_labels,
)
from spqr.tables.options import TableFormat
from spqr.tables.targets import CAUSE

_SURV_ROLES = dict.fromkeys(["time", "stop", "lower"], "target") | {
    "status": "event",
    "start": "entry",
    "upper": "upper",
}


def read_rds(data: bytes, format: TableFormat) -> RawTable:
    import rdata

    classes: dict[str | bytes, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _r_frame,
        "Date": lambda days, _: seconds_after("1970-01-01", _r_floats(days) * DAY),
        "POSIXct": _r_times,
        "integer64": _r_integer64,
        "haven_labelled": partial(_r_labelled, format.na_values or ()),
        "Surv": _r_survival,
    }
    # rdata warns of each class it passes over, and R's NA is a NaN on which arithmetic warns.
    with silenced(module="rdata"), np.errstate(invalid="ignore"):
        parsed = rdata.parser.parse_file(io.BytesIO(data), extension=".rds")
        frame = rdata.conversion.convert(
            parsed, classes, default_encoding=format.encoding or "utf-8"
        )
    if not isinstance(frame, _RFrame):
        raise InputError("The .rds file holds no data frame. In R, save as.data.frame(x).")
    return RawTable(list(_flattened(frame)), has_layout=False)


class _RFrame(NamedTuple):
    """The columns of a data frame by name. In R they may be matrices or frames themselves."""

    columns: list[tuple[str, Any]]
    n_rows: int


class _RSurvival(dict[str, np.ndarray]):
    """The columns of a censored target."""

    def roles(self, prefix: str) -> dict[str, str]:
        """The options that name them, where each column's name starts with `prefix`."""
        roles = {_SURV_ROLES[part]: prefix + part for part in self}
        has_causes = "status" in self and self["status"].dtype == object
        return roles | {"event": CAUSE + roles["event"]} if has_causes else roles


def _flattened(frame: _RFrame, prefix: str = "") -> Iterator[RawColumn]:
    """A column of several is named as R prints it: `outer.inner`."""
    for own_name, values in frame.columns:
        name = f"{prefix}{own_name}"
        if getattr(values, "ndim", 1) == 2:
            values = _r_matrix(values)
        if isinstance(values, _RFrame):
            yield from _flattened(values, f"{name}.")
        elif isinstance(values, _RSurvival):
            for part, cells in values.items():
                yield replace(to_column(f"{name}.{part}", cells), roles=values.roles(f"{name}."))
        elif isinstance(values, RawColumn):
            yield replace(values, name=name)
        elif not hasattr(values, "dtype") or values.ndim != 1 or values.dtype.kind == "c":
            yield unusable_column(name, "lists, arrays or complex numbers", frame.n_rows)
        else:
            yield to_column(name, _without_names(values))


def _r_frame(columns: Any, attributes: Any) -> _RFrame:
    """rdata keeps only the last column of a name. Repeating that one gets the name refused."""
    rows = attributes["row.names"]
    n_rows = abs(rows[1]) if np.ma.is_masked(rows) else len(rows)  # R writes 1 to n as NA, −n.
    return _RFrame([(name, columns[name]) for name in attributes.get("names", ())], n_rows)


def _r_matrix(matrix: Any) -> Any:
    if matrix.shape[1] == 1:
        return matrix[:, 0]
    is_named = hasattr(matrix, "dims") and matrix.dims[1] in matrix.coords
    names = matrix[matrix.dims[1]].values if is_named else range(1, matrix.shape[1] + 1)
    return _RFrame([(str(name), matrix[:, at]) for at, name in enumerate(names)], len(matrix))


def _without_names(vector: Any) -> Any:
    """rdata gives a vector with names as an xarray."""
    return vector.values if hasattr(vector, "dims") else vector


def _r_floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_times(seconds: Any, attributes: Any) -> Any:
    """Without a `tzone` R shows them by the clock of the machine, which the file does not tell."""
    times = seconds_after("1970-01-01", _r_floats(seconds))
    with suppress(LookupError, ValueError, OSError):
        zone = ZoneInfo(str(attributes["tzone"][0]))
        return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone.key).array
    return times


def _r_integer64(values: np.ndarray, attributes: Any) -> np.ndarray:
    """bit64 keeps its integers in the bits of doubles, with the least for NA."""
    return np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min)


def _r_labelled(na_values: Collection[str], values: Any, attributes: Any) -> RawColumn:
    """What haven made of a Stata or SPSS column."""
    missing = np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= (attributes["na_range"][0] <= values) & (values <= attributes["na_range"][1])
    column = to_column("", np.ma.masked_where(missing, values))
    if "labels" not in attributes:
        return column
    labels = {code: str(label) for label, code in attributes["labels"].to_series().items()}
    return with_labels(column, labels, na_values)


def _r_survival(matrix: Any, attributes: Any) -> Any:
    """A `Surv` column as its times and a status if it is right-censored, or else as two ends."""
    kind, parts = attributes["type"][0], _r_floats(matrix).T
    time, status = parts[0], parts[-1]
    if kind in ("mright", "mcounting"):
        states = np.array([None, "censored", *map(str, attributes["states"])], object)
        status = states[np.nan_to_num(status + 1).astype(int)]
    if kind in ("right", "mright"):
        return _RSurvival(time=time, status=status)
    if kind in ("counting", "mcounting"):
        # R marks a row that stops before it starts by a missing start, and leaves it out.
        stop = np.where(np.isnan(time), np.nan, parts[1])
        return _RSurvival(start=time, stop=stop, status=status)
    if kind not in ("left", "interval"):
        content = f"a Surv of the type {kind}, which spqr does not model"
        return unusable_column("", content, len(time))
    # Among intervals, 0 is censored on the right, 1 exact, 2 censored on the left, 3 on both.
    status = 2 - status if kind == "left" else status
    lower = np.select([status == 2, status >= 0], [-np.inf, time], np.nan)
    upper = np.select([status == 0, status == 3, status > 0], [np.inf, parts[1], time], np.nan)
    return _RSurvival(lower=lower, upper=upper)
