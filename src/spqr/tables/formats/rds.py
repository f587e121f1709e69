"""A data frame that R saved with saveRDS."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from spqr.errors import InputError
from spqr.tables.cells.unparsed import RawTable
from spqr.tables.formats.stored_columns import (
    DAY,
    CensoredPart,
    Labelled,
    Unusable,
    seconds_after,
    to_table,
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
        "data.frame": lambda columns, _: _RFrame(columns),
        "Date": lambda days, _: seconds_after("1970-01-01", _r_floats(days) * DAY),
        "POSIXct": lambda seconds, _: seconds_after("1970-01-01", _r_floats(seconds)),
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
    return to_table(dict(_flattened(frame)), format)


class _RFrame(dict[str, Any]):
    """The columns of a data frame, which in R may be matrices or frames themselves."""


class _RSurvival(_RFrame):
    """The columns of a censored target."""

    def roles(self, prefix: str) -> dict[str, str]:
        """The options that name them, where each column's name starts with `prefix`."""
        roles = {_SURV_ROLES[part]: prefix + part for part in self}
        has_causes = "status" in self and self["status"].dtype == object
        return roles | {"event": CAUSE + roles["event"]} if has_causes else roles


def _flattened(frame: _RFrame, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A column of several is named as R prints it: `outer.inner`."""
    for name, values in frame.items():
        if getattr(values, "ndim", 1) == 2:
            values = _r_matrix(values)
        if isinstance(values, _RSurvival):
            roles = values.roles(f"{prefix}{name}.")
            for part, cells in values.items():
                yield f"{prefix}{name}.{part}", CensoredPart(cells, roles)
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
        else Labelled(values, {code: str(label) for label, code in labels.to_series().items()})
    )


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
        return Unusable(f"a Surv of the type {kind}, which spqr does not model")
    # Among intervals, 0 is censored on the right, 1 exact, 2 censored on the left, 3 on both.
    status = 2 - status if kind == "left" else status
    lower = np.select([status == 2, status >= 0], [-np.inf, time], np.nan)
    upper = np.select([status == 0, status == 3, status > 0], [np.inf, parts[1], time], np.nan)
    return _RSurvival(lower=lower, upper=upper)
