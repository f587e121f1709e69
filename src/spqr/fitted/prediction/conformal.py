"""Split-conformal intervals, by the distance of the PIT from ½ (Chernozhukov et al., 2021)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spqr.data.target.scale import TargetScale
from spqr.errors import InputError

# Keeps a target that ties with the threshold inside the interval, despite rounding.
_SLACK = 1e-12


class Calibration(NamedTuple):
    """The rows' conformity scores, rising, and their `TargetScale.find_margins`.

    A score is the least |2F − 1| over the row's z, plus its scaled distance from the support.
    """

    scores: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(
        cls, target: TargetScale, cdf: Callable[[np.ndarray], np.ndarray], y: np.ndarray
    ) -> "Calibration":
        """`cdf` takes each row's own points of z, (n, k)."""
        y, (lower, upper) = target.snap(y), target.support
        margins = np.array(target.find_margins(y, least_rows=1 if len(y) < 100 else 2))
        least = target.below(np.where(y == upper, margins[1], y))
        greatest = target.through(np.where(y == lower, margins[0], y))
        below, through = cdf(np.c_[least, greatest]).T
        inside = np.maximum(2 * below - 1, 1 - 2 * through).clip(min=0)
        outside = np.abs(y - y.clip(lower, upper)) / target.spread
        return cls(np.sort(inside + outside), margins)

    def threshold(self, coverage: float) -> float:
        """The ⌈(m + 1) coverage⌉-th of m scores. The interval holds every y with no more."""
        rank = math.ceil((len(self.scores) + 1) * coverage - 1e-9)
        if rank > len(self.scores):
            raise InputError(
                f"Too few calibration rows: coverage {coverage:g} needs at least "
                f"{math.ceil(coverage / (1 - coverage) - 1e-9)}, but calibrate got "
                f"{len(self.scores)}."
            )
        return self.scores[max(rank, 1) - 1] + _SLACK
