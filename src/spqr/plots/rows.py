"""The rows that a plot is about."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.inputs import as_vector
from spqr.errors import DataWarning, InputError
from spqr.explain.subject import ModelSubject
from spqr.fitted.predictor import Predictor


def one_row(model: Predictor, row: Any) -> ModelSubject:
    """From a table of one row, a series, a dict, or a flat list of values."""
    if isinstance(row, pd.Series | Mapping):
        row = pd.DataFrame([dict(row)])
    elif not hasattr(row, "columns"):
        row = np.array(row, dtype=object, ndmin=2)
    subject = ModelSubject.of(model, row)
    if len(subject.codes) != 1:
        raise InputError(
            f"This plot shows one row, but got {len(subject.codes):,}. "
            "Call it once for each, with the same ax."
        )
    return subject


def observed_rows(model: Predictor, X: Any, y: Any) -> tuple[ModelSubject, np.ndarray]:
    """The rows that have a target, and their targets."""
    subject = ModelSubject.of(model, X)
    values = as_vector(y, "y", len(subject.codes))
    known = ~np.isnan(values)
    if known.all():
        return subject, values
    if not known.any():
        raise InputError("y is missing in every row. Give rows whose target is known.")
    message = f"Left out {(~known).sum()} of {len(known)} rows, whose target is missing."
    warnings.warn(message, DataWarning, stacklevel=3)
    return subject.only(known), values[known]
