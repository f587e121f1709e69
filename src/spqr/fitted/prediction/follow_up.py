"""Warnings for questions that reach past the last time at which any row of the fit was seen.

The data say how many rows outlast that time, but nothing of when they end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spqr.data.target.scale import TargetScale
from spqr.errors import DataWarning, RowsWarning, warn

# With more of its probability past the follow-up, a row's mean rests on the model's guess.
_MOST_UNSEEN = 0.05
_GUESS = "The data say nothing of that stretch, so the answer is extrapolation."


@dataclass(frozen=True)
class FollowUp:
    """It ends at `last_seen`. One without an end never warns."""

    last_seen: float | None = None
    name: str = "y"
    in_days: bool = False

    @classmethod
    def of(cls, target: TargetScale) -> "FollowUp":
        return cls(target.last_seen, target.name, target.in_days)

    def check_values(self, y: np.ndarray) -> None:
        """For the values of y that were asked about."""
        if self.last_seen is not None and (past := (self.last_seen < y) & (y < np.inf)).any():
            warn(DataWarning(f"{self.name} = {y[past].min():g} lies {self._past}. {_GUESS}"))

    def check_quantiles(self, tau: np.ndarray, quantiles: np.ndarray) -> None:
        """For quantiles (n, T). It names the lowest level that reaches too far."""
        if self.last_seen is not None and (past := (quantiles > self.last_seen) & (tau < 1)).any():
            lowest = np.where(past, tau, np.inf).min()
            rows = (past & (tau == lowest)).any(1)
            _warn(f"The {lowest:g} quantile lies {self._past},", rows)

    def check_whole(self, answer: str, survival: Callable[[float], np.ndarray]) -> None:
        """For an `answer` that takes in each row's whole distribution, such as "The mean"."""
        if self.last_seen is not None and (unseen := survival(self.last_seen) > _MOST_UNSEEN).any():
            share = f"over {_MOST_UNSEEN:.0%} of the probability lies there"
            _warn(f"{answer} reaches {self._past}: {share}", unseen)

    @property
    def _past(self) -> str:
        return f"past the follow-up, which ends at {self.last_seen:g}{' days' * self.in_days}"


def _warn(fault: str, rows: np.ndarray) -> None:
    warn(RowsWarning(fault, int(rows.sum()), fault, f". {_GUESS}"))
