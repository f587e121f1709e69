"""Durations as values of the target, which counts them in days."""

from typing import Any

import numpy as np
import pandas as pd

from spqr.errors import InputError


def holds_durations(values: Any) -> bool:
    """Whether a value or an array is of durations, or a censored target was made from some."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.names:
        has_such_field = any(holds_durations(values[name]) for name in dtype.names)
        return has_such_field or "in_days" in (dtype.metadata or {})
    try:
        array = np.asarray(values).ravel()
    except (TypeError, ValueError, RuntimeError):  # It is no array, which its own check will say.
        return False
    return pd.api.types.infer_dtype(array) in ("timedelta", "timedelta64")


def in_days(values: Any) -> Any:
    """Durations as numbers of days, with NaN for what is missing. Anything else stays as it is."""
    if not holds_durations(values):
        return values
    array = np.asarray(values)
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise InputError("Months and years have no fixed length. Give durations in days.")
    days = (pd.to_timedelta(array.ravel()) / pd.Timedelta(days=1)).to_numpy().reshape(array.shape)
    return pd.Series(days, values.index, name=values.name) if type(values) is pd.Series else days
