"""A time that ends by one of several causes, as the two targets of a chain.

The first is the time, censored where no cause was seen. The second is known only where one was:
the k-th of K causes is the k-th of K equal intervals of [0, 1], which any estimator can fit.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.inputs import check_length, check_order, parse_numbers, refuse_rows
from spqr.data.names import list_names
from spqr.data.target.observations import between, censored, fields_of, record_like
from spqr.errors import DataWarning, InputError

Causes = Sequence[int] | Sequence[str]

_NO_CAUSE = "0", "censor", "censored"


def competing(time: Any, cause: Any, *, entry: Any = None) -> np.ndarray:
    """A target for `JointSPQR`: when each row ended, and by which of several causes.

    Args:
        time, entry: as for `censored`.
        cause: whole numbers or names. A row with 0, or with "censored", had not ended by its time.

    Returns:
        A structured array with the fields `cause` and `time`, and `entry` if there is one. The time
        is NaN where any of them is missing.

    Example:
        >>> competing([5, 8, 3], [2, 0, 1]).tolist()
        [(2, 5.0), (0, 8.0), (1, 3.0)]
    """
    if np.ndim(cause) != 1:
        raise InputError(f"cause should be a 1d array, but has the shape {np.shape(cause)}.")
    given = pd.Series(cause)
    check_length(given, "cause", np.size(time))
    check_order(time, cause=cause)
    labels = _labels(given)
    timed = censored(time, np.where(given.isna(), np.nan, _has_ended(labels)), entry=entry)
    return record_like(time, cause=labels, **_times_of(timed))


def has_causes(y: Any) -> bool:
    """Whether y is from `competing`."""
    return "cause" in fields_of(y)


def split_causes(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A caller's target, checked: as a censored time, and as each row's label."""
    if not {"cause", "time"} <= set(fields_of(y)):
        raise InputError("The model has competing causes. Give Y as spqr.competing(time, cause).")
    check_length(y, "Y", n_rows)
    checked = competing(y["time"], y["cause"], entry=_times_of(y).get("entry"))
    labels = checked["cause"]
    return record_like(y, event=_has_ended(labels), **_times_of(checked)), labels


def learn_causes(labels: np.ndarray) -> Causes:
    """Those that occur, in order."""
    has_ended = _has_ended(labels)
    causes = np.unique(labels[has_ended]).tolist()
    if len(causes) < 2:
        raise InputError(
            f"Competing risks need at least two causes, but the rows have {causes or 'none'}. "
            "For one, use AdaptiveSPQR with spqr.censored(time, event)."
        )
    if has_ended.all() and labels.dtype.kind == "U":
        message = (
            f"No row is censored: each of {list_names(causes)} is taken for a cause. Write 0 or "
            "'censored' for a row that had not ended."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return causes


def places_of(labels: np.ndarray, causes: Causes) -> np.ndarray:
    """Each row's index into `causes`, and −1 if it is censored."""
    places = pd.Index(np.array(causes, str)).get_indexer(labels.astype(str))
    unknown = _has_ended(labels) & (places < 0)
    refuse_rows(pd.Series(labels), unknown, "cause", f"is none of the model's, {list(causes)}")
    return places


def cause_target(places: np.ndarray, n_causes: int) -> np.ndarray:
    """The second target, which a censored row lacks."""
    known = pd.Series(np.where(places < 0, np.nan, places), name="cause")
    return between(known / n_causes, (known + 1) / n_causes)


def _labels(given: pd.Series) -> np.ndarray:
    """Whole numbers, or text. A row that is censored or missing has 0, or "0"."""
    numbers, missing = parse_numbers(given), given.isna().to_numpy()
    if np.isnan(numbers[~missing]).any():
        names = given.astype(object).where(~missing & (numbers != 0), "0").astype(str).str.strip()
        refuse_rows(given, (names == "").to_numpy(), "cause", "is empty", "Write 0 if censored.")
        return np.array(names.where(~names.str.lower().isin(_NO_CAUSE), "0"), str)
    is_code = (numbers >= 0) & (numbers < 2**53) & (np.floor(numbers) == numbers)
    cure = "Number the causes from 1, and write 0 where the row is censored."
    refuse_rows(given, ~(is_code | missing), "cause", "is not 0, 1, 2, …", cure)
    return np.where(missing, 0, numbers).astype(np.int64)


def _has_ended(labels: np.ndarray) -> np.ndarray:
    return labels != labels.dtype.type(0)


def _times_of(y: np.ndarray) -> dict[str, np.ndarray]:
    return {name: y[name] for name in ("time", "entry") if name in fields_of(y)}
