"""Split-conformal intervals, by the distance of the PIT from ½ (Chernozhukov et al., 2021)."""

import math
from typing import NamedTuple

import numpy as np

from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel

# Keeps a target that ties with the threshold inside the interval, despite rounding.
_SLACK = 1e-12


class Calibration(NamedTuple):
    """The rows' conformity scores, rising, and their `TargetScale.find_margins`."""

    scores: np.ndarray
    margins: np.ndarray


def calibrate(model: FittedModel, codes: np.ndarray, y: np.ndarray) -> Calibration:
    """A score is the least |2F − 1| over the row's z, plus its scaled distance from the support."""
    target = model.target
    y, (lower, upper) = target.snap(y), target.support
    margins = np.array(target.find_margins(y, least_rows=1 if len(y) < 100 else 2))
    below = model.cdf_at(codes, target.below(np.where(y == upper, margins[1], y)))
    through = model.cdf_at(codes, target.through(np.where(y == lower, margins[0], y)))
    inside = np.maximum(2 * below - 1, 1 - 2 * through).clip(min=0)
    outside = np.abs(y - y.clip(lower, upper)) / target.spread
    return Calibration(np.sort(inside + outside), margins)


def conformal_interval(
    model: FittedModel, codes: np.ndarray, calibration: Calibration, coverage: float
) -> np.ndarray:
    """All y whose score is at most the ⌈(m + 1) coverage⌉-th of m calibration scores, (n, 2)."""
    scores, margins = calibration
    rank = math.ceil((len(scores) + 1) * coverage - 1e-9)
    if rank > len(scores):
        raise InputError(
            f"Too few calibration rows: coverage {coverage:g} needs at least "
            f"{math.ceil(coverage / (1 - coverage) - 1e-9)}, but calibrate got {len(scores)}."
        )
    threshold = scores[max(rank, 1) - 1] + _SLACK
    inside = min(threshold, 1)
    interval = model.curves(codes, "quantile", [(1 - inside) / 2, (1 + inside) / 2])
    interval = model.target.reach_bounds(interval, margins)
    return interval + (threshold - inside) * model.target.spread * np.array([-1, 1])
