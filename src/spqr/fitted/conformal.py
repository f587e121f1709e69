"""Split-conformal intervals, by the distance of the PIT from ½ (Chernozhukov et al., 2021)."""

import math

import numpy as np

from spqr.errors import InputError
from spqr.fitted.model import FittedModel

# Keeps a target that ties with the threshold inside the interval, despite rounding.
_SLACK = 1e-12


def conformity_scores(model: FittedModel, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """|2F(y) − 1|, plus the scaled distance of y from the support, in rising order, (n,)."""
    outside = np.abs(y - y.clip(*model.target.support)) / model.target.spread
    return np.sort(np.abs(2 * model.pit(codes, y) - 1) + outside)


def conformal_interval(
    model: FittedModel, codes: np.ndarray, scores: np.ndarray, coverage: float
) -> np.ndarray:
    """All y whose score is at most the ⌈(m + 1) coverage⌉-th of m calibration scores, (n, 2)."""
    rank = math.ceil((len(scores) + 1) * coverage - 1e-9)
    if rank > len(scores):
        raise InputError(
            f"Too few calibration rows: coverage {coverage:g} needs at least "
            f"{math.ceil(coverage / (1 - coverage) - 1e-9)}, but calibrate got {len(scores)}."
        )
    threshold = scores[max(rank, 1) - 1] + _SLACK
    inside = min(threshold, 1)
    interval = model.curves(codes, "quantile", [(1 - inside) / 2, (1 + inside) / 2])
    return interval + (threshold - inside) * model.target.spread * np.array([-1, 1])
