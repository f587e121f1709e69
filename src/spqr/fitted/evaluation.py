"""Scoring a fitted model on rows whose targets are known, or censored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spqr.data.observations import ends, has_events, is_censored, time_and_event, typical
from spqr.fitted import survival
from spqr.fitted.model import FittedModel, check_points
from spqr.model import scores

UNPOOLED = "concordance", "integrated_brier"


def evaluate(
    model: FittedModel,
    codes: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    tau: Any,
    interval: np.ndarray | None,
) -> dict[str, Any]:
    """Weighted means per row, in y's units. See `Predictor.evaluate`.

    Censored rows need no `interval`: nothing tells whether it holds them.
    """
    nll = -model.log_prob(codes, y)
    inside = ~np.isposinf(model.target.intervals(y)[:, 0])
    result = {
        "rows": len(y),
        "outside_support": int((~inside).sum()),
        "nll": _mean(nll, weight),
        "nll_inside_support": _mean(nll[inside], weight[inside]) if inside.any() else np.nan,
    }
    if not is_censored(y):
        assert interval is not None
        result |= _value_scores(model, codes, model.target.snap(ends(y)[0]), weight, tau, interval)
    if y.dtype.names:
        result |= survival_scores(model, codes, y, weight)
    return result


class Part(NamedTuple):
    """The scores of some rows, and the weight of those rows and of the ones inside the support."""

    scores: dict[str, Any]
    weight: float
    weight_inside: float


def pooled(parts: Sequence[Part]) -> dict[str, Any]:
    """The scores of all the parts' rows, as far as every part has them.

    Those in `UNPOOLED` compare rows with each other, and are no means: take them from a sample.
    """

    def pool(name: str, values: list[Any]) -> Any:
        if isinstance(values[0], Mapping):
            shared = (key for key in values[0] if all(key in each for each in values))
            return {key: pool(key, [each[key] for each in values]) for key in shared}
        if name in ("rows", "outside_support", "censored"):
            return sum(values)
        inside = name == "nll_inside_support"
        weight = np.array([part.weight_inside if inside else part.weight for part in parts])
        return _mean(np.array(values)[weight > 0], weight[weight > 0]) if weight.any() else np.nan

    return pool("", [part.scores for part in parts]) if len(parts) > 1 else parts[0].scores


def survival_scores(
    model: FittedModel, codes: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> dict[str, Any]:
    """Concordance ranks rows by their mean survival over the times of the Brier score."""
    lower, upper = ends(y)
    values = typical(lower, upper)
    at = survival.brier_times(np.zeros(1) if np.isnan(values).all() else values[~np.isnan(values)])
    curves = 1 - model.curves(codes, "cdf", at)
    start = np.where(lower < upper, np.nextafter(lower, np.inf), lower) if has_events(y) else lower
    result = {
        "censored": int((lower < upper).sum()),
        "concordance": survival.concordance(curves.mean(1), start, upper, weight),
    }
    if right_censored := time_and_event(y):
        result["integrated_brier"] = survival.integrated_brier(curves, at, *right_censored, weight)
    return result


def _value_scores(
    model: FittedModel,
    codes: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    tau: Any,
    interval: np.ndarray,
) -> dict[str, Any]:
    levels = check_points("quantile", tau)
    quantiles = torch.from_numpy(model.curves(codes, "quantile", tau))
    pinball = scores.pinball(quantiles, torch.tensor(y)[:, None], levels).numpy().T
    return {
        "crps": _mean(model.crps(codes, y), weight),
        "pinball": {t: _mean(row, weight) for t, row in zip(levels.tolist(), pinball, strict=True)},
        "coverage": _mean((interval[:, 0] <= y) & (y <= interval[:, 1]), weight),
        "interval_width": _mean(interval[:, 1] - interval[:, 0], weight),
    }


def _mean(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.average(values, weights=weight))
