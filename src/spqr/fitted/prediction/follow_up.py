"""Warnings for questions that reach past the last time at which any row of the fit was seen.

The data say how many rows outlast that time, but nothing of when they end.
"""

import warnings

import numpy as np

from spqr.data.target.scale import TargetScale
from spqr.errors import DataWarning, RowsWarning
from spqr.fitted.prediction.survivors import Survivors

# With more of its probability past the follow-up, a row's mean rests on the model's guess.
_MOST_UNSEEN = 0.05
_GUESS = "The data say nothing of that stretch, so the answer is extrapolation."


def check_values(target: TargetScale, y: np.ndarray) -> None:
    """For the values of y that were asked about."""
    if target.last_seen is not None and (past := (target.last_seen < y) & (y < np.inf)).any():
        message = f"{target.name} = {y[past].min():g} lies {_past(target)}. {_GUESS}"
        warnings.warn(message, DataWarning, stacklevel=4)


def check_quantiles(target: TargetScale, tau: np.ndarray, quantiles: np.ndarray) -> None:
    """For quantiles (n, T). It names the lowest level that reaches too far."""
    if target.last_seen is None:
        return
    past = (quantiles > target.last_seen) & (tau < 1)
    if past.any():
        lowest = np.where(past.any(0), tau, np.inf).argmin()
        _warn(f"The {tau[lowest]:g} quantile lies {_past(target)},", past[:, lowest])


def check_whole(rows: Survivors, answer: str) -> None:
    """For an `answer` that takes in each row's whole distribution, such as "The mean"."""
    target = rows.model.target
    if target.last_seen is None:
        return
    if (unseen := rows.survival(np.array([target.last_seen])) > _MOST_UNSEEN).any():
        share = f"over {_MOST_UNSEEN:.0%} of the probability lies there"
        _warn(f"{answer} reaches {_past(target)}: {share}", unseen)


def _past(target: TargetScale) -> str:
    return f"past the follow-up, which ends at {target.last_seen:g}{' days' * target.in_days}"


def _warn(fault: str, rows: np.ndarray) -> None:
    warnings.warn(RowsWarning(fault, int(rows.sum()), fault, f". {_GUESS}"), stacklevel=4)
