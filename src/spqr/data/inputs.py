"""Checking what a caller passes as X, y, weights and groups."""

import math
import re
import warnings
from collections.abc import Iterable, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array, column_or_1d

from spqr.data.names import fold_name
from spqr.errors import DataWarning, InputError, RowError, RowWarning, warn
from spqr.limits import check_limit

_OFFSET = re.compile(r"\d[T ]\d.*[-+]")


class Table(NamedTuple):
    """Features under text labels. `named` says whether the caller chose the labels."""

    frame: pd.DataFrame
    named: bool


def as_table(X: Any) -> Table:
    """X as a pandas frame, perhaps the caller's own. An array's columns are called x0, x1, …

    One with more axes is a single column, which holds an array in each row.
    """
    if sparse.issparse(X):
        cure = "Pass categories as columns of a data frame, not as their indicators."
        check_limit("encoded values", math.prod(X.shape), cure)
        X = X.toarray()
    if hasattr(type(X), "to_pandas") and hasattr(X, "columns"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        # As objects, so that a list mixing text and numbers does not become all text.
        X = np.array(X, dtype=object) if isinstance(X, list) and not _is_deep(X) else X
        X = pd.DataFrame({0: _cells(X)} if _is_deep(X) else _as_matrix(X))
    # A named index may hold the time, which needs no other feature.
    if not len(X) or not (X.shape[1] or any(X.index.names)):
        raise InputError(f"X is empty: it has {X.shape[0]} rows and {X.shape[1]} columns.")
    labels = X.columns.tolist()
    if all(type(label) is str for label in labels):
        return Table(X, named=True)
    named = not X.columns.equals(pd.RangeIndex(X.shape[1]))
    frame = X.copy(deep=False)
    frame.columns = pd.Index([str(label) if named else f"x{label}" for label in labels])
    return Table(frame, named)


def with_index(table: Table, wanted: Iterable[Any]) -> Table:
    """With each `wanted` level of the index in front, unless a column has its name."""
    frame = table.frame
    levels = {at: str(name) for at, name in enumerate(frame.index.names) if name is not None}
    if not levels:
        return table
    lacking = {fold_name(str(name)) for name in wanted}.difference(map(fold_name, frame.columns))
    for level, name in reversed(levels.items()):
        if fold_name(name) in lacking:
            table = Table(table.frame.copy(deep=False), named=True)
            table.frame.insert(0, name, frame.index.get_level_values(level), allow_duplicates=True)
    return table


def with_columns(frame: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A copy with more columns at its end. A name that is taken gets a prime."""
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        while name in frame.columns:
            name += "'"
        frame[name] = values
    return frame


def as_vector(
    values: Any, name: str, n_rows: int | None = None, *, infinite: bool = False
) -> np.ndarray:
    """One float64 per row, NaN where a value is missing."""
    if values is None:
        raise InputError(f"This call requires {name} to be passed, but the target {name} is None.")
    if not isinstance(values, pd.Series):
        array = np.asarray(_unmasked(values))
        if array.ndim != 1 and array.shape[1:] != (1,):
            raise InputError(f"{name} should be a 1d array, but has the shape {array.shape}.")
        values = pd.Series(column_or_1d(array, warn=True))
    if values.dtype.kind in "cmM":
        cure = " Divide it by a unit, such as pd.Timedelta(days=1)." * (values.dtype.kind == "m")
        raise InputError(f"{name} must hold real numbers, not {values.dtype}.{cure}")
    check_length(values, name, n_rows)
    numbers = parse_numbers(values)
    refuse_rows(values, np.isnan(numbers) & values.notna().to_numpy(), name, "is not a number")
    refuse_rows(values, np.isinf(numbers) & (not infinite), name, "is infinite")
    return numbers


def as_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """A finite, non-negative weight per row; ones by default."""
    if sample_weight is None:
        return np.ones(n_rows)
    weight = as_vector(sample_weight, "sample_weight", n_rows)
    refuse_rows(pd.Series(weight), ~(weight >= 0), "sample_weight", "is negative or missing")
    if not weight.any():
        raise InputError("Every sample weight is zero. At least one must be positive.")
    return weight


def as_groups(groups: Any, n_rows: int) -> np.ndarray | None:
    """Group labels as a one-dimensional array with none missing."""
    if groups is None:
        return None
    labels = pd.Series(np.asarray(_unmasked(groups)).ravel())
    check_length(labels, "groups", n_rows)
    refuse_rows(labels, labels.isna().to_numpy(), "groups", "is missing")
    return labels.to_numpy()


def parse_numbers(values: pd.Series) -> np.ndarray:
    """The values as float64, with NaN for what is missing or not a number."""
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(values.astype(object), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan)


def parse_times(values: pd.Series, form: str = "ISO8601") -> pd.Series:
    """The values in UTC, with NaT for what is missing or no date. One without a zone is in UTC."""
    cells, order = values.to_numpy(object, copy=True), np.arange(len(values))
    if values.dtype.kind in "OU":
        if form == "ISO8601":
            cells[:] = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        texts = list(map(str, cells))
        # pandas reads these words off the clock, whatever the format.
        cells[[text in ("now", "today") for text in texts]] = None
        # It also gives a time without an offset that of an earlier row, so offsets go last.
        order = np.argsort([bool(_OFFSET.search(text)) for text in texts], kind="stable")
    times = pd.to_datetime(cells[order], format=form, errors="coerce", utc=True)
    return pd.Series(times.array[order.argsort()], values.index, name=values.name)


def check_order(rows: Any, **paired: Any) -> None:
    """Warn where an index holds the labels of that of `rows` in another order."""
    index = getattr(rows, "index", None)
    for name, values in paired.items():
        own = getattr(values, "index", None)
        if not (isinstance(index, pd.Index) and isinstance(own, pd.Index)) or own.equals(index):
            continue
        if len(own) == len(index) and own.isin(index).all() and index.isin(own).all():
            message = (
                f"The index of {name} has the rows' labels in another order, but rows are paired "
                f"by position. Reorder {name} with .loc, or pass {name}.to_numpy() if it is right."
            )
            warn(DataWarning(message))


def check_length(values: Sized, name: str, n_rows: int | None) -> None:
    if n_rows is not None and len(values) != n_rows:
        raise InputError(f"{name} has {len(values)} values, but there are {n_rows} rows.")


def refuse_rows(values: pd.Series, bad: np.ndarray, name: str, fault: str, cure: str = "") -> None:
    """Name the first bad row, if there is one."""
    if np.count_nonzero(bad):
        raise RowError(*_first_bad_row(values, bad, name, fault, cure))


def warn_of_rows(values: pd.Series, bad: np.ndarray, name: str, fault: str, cure: str) -> None:
    """The same, as a warning."""
    if bad.any():
        warnings.warn(RowWarning(*_first_bad_row(values, bad, name, fault, cure)), stacklevel=2)


def _first_bad_row(
    values: pd.Series, bad: np.ndarray, name: str, fault: str, cure: str
) -> tuple[str, int, str]:
    row = int(bad.argmax())
    (value,) = values.iloc[row : row + 1].tolist()
    others = f", like {bad.sum() - 1} more" if bad.sum() > 1 else ""
    return f"{name}: {value!r}", row, f"{fault}{others}. {cure}".strip()


def _unmasked(values: Any) -> Any:
    """A masked array with NaN for what is masked; anything else as it is."""
    if not np.ma.is_masked(values):
        return values
    return values.astype(float if values.dtype.kind == "f" else object).filled(np.nan)


def _is_deep(X: Any) -> bool:
    """Whether its rows have several axes."""
    if isinstance(X, list):
        return bool(X) and np.array(X[0], dtype=object).ndim > 1
    return getattr(X, "ndim", 0) > 2


def _cells(rows: Any) -> np.ndarray:
    return np.fromiter(rows, object, len(rows))


def _as_matrix(X: Any) -> np.ndarray:
    try:
        return check_array(_unmasked(X), dtype=None, ensure_all_finite=False)
    except ValueError as error:
        raise InputError(str(error)) from None
