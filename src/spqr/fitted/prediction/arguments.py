"""Checking the levels, values and rows that a caller asks about."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from spqr.data.inputs import as_vector, check_length, refuse_rows
from spqr.data.target.durations import holds_durations
from spqr.errors import InputError

Kind = Literal["quantile", "pdf", "cdf", "survival"]


def check_points(kind: str, at: Any) -> np.ndarray:
    """Quantile levels, or values of y, as a float64 vector."""
    if kind not in get_args(Kind):
        raise InputError(f"kind must be 'quantile', 'pdf', 'cdf' or 'survival', but got {kind!r}.")
    name = "tau" if kind == "quantile" else "y"
    points = np.atleast_1d(_as_numbers(at, name))
    if points.ndim != 1 or not len(points) or np.isnan(points).any():
        raise InputError(f"{name} must be one number or a flat, non-empty list, with no NaN.")
    if kind == "quantile" and len(outside := points[(points < 0) | (points > 1)]):
        raise InputError(f"tau must lie in [0, 1], but got {outside[0]:g}.")
    return points


def as_levels(tau: Any, n_rows: int, method: str) -> np.ndarray:
    """Shared by the rows, (1, T), unless a 2-D argument gives each its own, (n, T)."""
    levels = _as_numbers(tau, "tau")
    if levels.ndim < 2:
        return check_points("quantile", levels)[None]
    check_points("quantile", _as_table(levels, "tau", n_rows, method).ravel())
    return levels


def as_values(y: Any, n_rows: int, method: str) -> np.ndarray:
    """One for all rows, (1, 1), one for each, (n, 1), or a 2-D argument, (1 or n, G)."""
    if np.ndim(y) != 1:
        values = _as_table(np.atleast_2d(_as_numbers(y, "y")), "y", n_rows, method)
    elif len(y) == n_rows:
        values = as_vector(y, "y", infinite=True)[:, None]
    else:
        raise InputError(
            f"y has {len(y)} values, but there are {n_rows} rows. Give one number, or one for each "
            f"row. To ask every row about each, add an axis: {method}(np.asarray(y)[None, :])."
        )
    if (is_missing := np.isnan(values).any(1)).any():
        refuse_rows(pd.Series(np.nan, range(len(values))), is_missing, "y", "is missing (NaN)")
    return values


def as_positions(rows: Any, n_rows: int) -> slice | np.ndarray:
    """From a slice, a mask, positions, or one position."""
    if isinstance(rows, slice):
        return rows
    chosen = np.atleast_1d(rows)
    if chosen.ndim == 1 and chosen.dtype == bool:
        check_length(chosen, "The mask", n_rows)
        return np.flatnonzero(chosen)
    if (
        isinstance(rows, tuple)
        or chosen.ndim != 1
        or (len(chosen) and chosen.dtype.kind not in "iu")
    ):
        raise InputError(
            "A prediction takes a slice, a mask without gaps, or positions. For labels, use "
            "d[d.index.isin(labels)]."
        )
    if len(outside := chosen[(chosen >= n_rows) | (chosen.astype(int) < -n_rows)]):
        raise IndexError(f"There is no row {outside[0]}: the prediction has {n_rows} rows.")
    return chosen.astype(int)


def names_columns(by: Any, frame: pd.DataFrame) -> bool:
    """A list is one of names if all are columns, or if it is too short to be labels."""
    if not (isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)):
        return isinstance(by, str)
    return len(by) != len(frame) or set(by) <= set(frame)


def as_segments(by: Any, n_rows: int) -> tuple[np.ndarray, pd.Index]:
    """Each row's segment, and their labels as they first appear. A missing label is one too."""
    if by is None:
        return np.zeros(n_rows, int), pd.Index(["total"])
    call = f"sum(by=X[{by if isinstance(by, str) else 'region'!r}])"
    if isinstance(by, pd.DataFrame) and by.shape[1]:
        by = by.iloc[:, 0] if by.shape[1] == 1 else pd.MultiIndex.from_frame(by)
    is_flat = pd.api.types.is_list_like(by, allow_sets=False) and getattr(by, "ndim", 1) == 1
    is_nested = isinstance(by, list | tuple) and not all(map(pd.api.types.is_hashable, by))
    if not is_flat or is_nested or isinstance(by, Mapping):
        raise InputError(f"by must hold a label for each row, as in {call}.")
    labels = by if isinstance(by, pd.Index) else pd.Index(by, name=getattr(by, "name", None))
    if len(labels) != n_rows:
        raise InputError(
            f"by has {len(labels)} labels, but there are {n_rows} rows. Give one for each row, as "
            f"in {call}."
        )
    parts = labels.to_frame(index=False, name=range(labels.nlevels) if labels.nlevels > 1 else 0)
    grouped = parts.groupby(list(parts), sort=False, dropna=False, observed=True)
    segments = pd.factorize(grouped.ngroup())[0]
    return segments, labels[np.unique(segments, return_index=True)[1]]


def central_levels(probability: float, name: str) -> tuple[float, float]:
    """The two quantile levels that enclose `probability` with equal tails."""
    if not isinstance(probability, int | float | np.floating) or not 0 < probability < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, but got {probability!r}.")
    return (1 - probability) / 2, (1 + probability) / 2


def _as_numbers(values: Any, name: str) -> np.ndarray:
    if holds_durations(values) or getattr(getattr(values, "dtype", None), "kind", "") == "M":
        raise InputError(f"{name} must hold plain numbers here, and not dates or durations.")
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        message = f"{name} must be a number or a list of numbers, but got {values!r}."
        raise InputError(message) from None


def _as_table(points: np.ndarray, name: str, n_rows: int, method: str) -> np.ndarray:
    if points.ndim > 2 or len(points) not in (1, n_rows) or not points.shape[1]:
        raise InputError(
            f"{name} has the shape {points.shape}, but there are {n_rows} rows. {method} takes "
            f"({n_rows}, k) for each row's own points, or (1, k) for shared ones, as in "
            f"{method}(np.ravel({name})[None, :])."
        )
    return points
