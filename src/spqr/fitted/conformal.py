"""Split-conformal intervals, by the distance of the PIT from ½ (Chernozhukov et al., 2021)."""

import math
from typing import NamedTuple

import numpy as np

from spqr.data.target import TargetScale
from spqr.errors import InputError
from spqr.fitted.model import FittedModel

# Keeps a target that ties with the threshold inside the interval, despite rounding.
_SLACK = 1e-12
# In z, about as close to a bound as a density can pack the rows that lie on it.
_LEAST_MARGIN = 0.05


class Calibration(NamedTuple):
    """The rows' conformity scores, rising, and the y up to which each end of the support reaches.

    A density has F = 0 on its bound, so rows piled there would all get the worst score. Such a
    bound stands for every value out to its margin, as a mass would. Otherwise the two are equal.
    """

    scores: np.ndarray
    margins: np.ndarray


def calibrate(model: FittedModel, codes: np.ndarray, y: np.ndarray) -> Calibration:
    """A score is the least |2F − 1| over the row's z, plus its scaled distance from the support."""
    target = model.target
    y, (lower, upper) = target.snap(y), target.support
    margins = np.array([_margin(target, y, lower, 1), _margin(target, y, upper, -1)])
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
    inside, outwards = min(threshold, 1), np.array([-1, 1])
    interval = model.curves(codes, "quantile", [(1 - inside) / 2, (1 + inside) / 2])
    interval = np.where(interval * outwards >= margins * outwards, model.target.support, interval)
    return interval + (threshold - inside) * model.target.spread * outwards


def _margin(target: TargetScale, y: np.ndarray, bound: float, inwards: int) -> float:
    """Half way to the nearest other value, or `_LEAST_MARGIN` if that is further."""
    on_it = np.sum(y == bound)
    if (on_it < 2 and on_it <= len(y) / 100) or target.is_mass(bound):
        return bound
    z = target.to_model(bound)
    distances = (target.to_model(y) - z) * inwards
    nearest = distances[distances > 0].min() if (distances > 0).any() else 0.0
    return float(target.from_model(z + inwards * max(nearest / 2, _LEAST_MARGIN)))
