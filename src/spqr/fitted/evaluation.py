"""Scoring a fitted model on rows whose targets are known."""

from typing import Any

import numpy as np
import torch

from spqr.fitted.model import FittedModel, check_points
from spqr.model import scores


def evaluate(
    model: FittedModel,
    codes: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    tau: Any,
    interval: np.ndarray,
) -> dict[str, Any]:
    """Weighted means per row, in y's units. See `Predictor.evaluate`."""
    levels = check_points("quantile", tau)
    quantiles = torch.from_numpy(model.curves(codes, "quantile", tau))
    pinball = scores.pinball(quantiles, torch.from_numpy(y)[:, None], levels).numpy()
    crps = model.at_targets(codes, y, scores.crps, width=32) * model.target.spread
    nll = -model.log_prob(codes, y)
    inside = y == y.clip(*model.target.support)

    def mean(values: np.ndarray, rows: Any = slice(None)) -> float:
        return float(np.average(values[rows], weights=weight[rows]))

    return {
        "rows": len(y),
        "outside_support": int((~inside).sum()),
        "nll": mean(nll),
        "nll_inside_support": mean(nll, inside) if inside.any() else np.nan,
        "crps": mean(crps),
        "pinball": {t: mean(loss) for t, loss in zip(levels.tolist(), pinball.T, strict=True)},
        "coverage": mean((interval[:, 0] <= y) & (y <= interval[:, 1])),
        "interval_width": mean(interval[:, 1] - interval[:, 0]),
    }
