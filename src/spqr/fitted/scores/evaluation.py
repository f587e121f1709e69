"""Scoring a fitted model on rows whose targets are known, or censored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spqr.data.target.observations import (
    ends,
    enters_late,
    entries,
    has_events,
    histories,
    is_complete,
    typical,
)
from spqr.fitted.prediction.arguments import check_points
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.scores import survival
from spqr.model.scores import pinball

UNPOOLED = "concordance", "integrated_brier", "causes"


def evaluate(
    predicted: Predictive, y: np.ndarray, weight: np.ndarray, tau: Any, coverage: float
) -> dict[str, Any]:
    """Weighted means per row, in y's units. See `Predictor.evaluate`."""
    target = predicted._rows.target
    inside = ~np.isposinf(target.intervals(y)[:, 0])
    result = likelihood_scores(-predicted._log_prob(y), inside, weight)
    if is_complete(y):
        result |= _value_scores(predicted, target.snap(ends(y)[0]), weight, tau, coverage)
    if y.dtype.names:
        result |= survival_scores(predicted, y, weight)
    return result


def likelihood_scores(nll: np.ndarray, inside: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    """From each row's negative log-likelihood, and whether it is `inside` the support."""
    return {
        "rows": len(nll),
        "outside_support": int((~inside).sum()),
        "nll": _mean(nll, weight),
        "nll_inside_support": _mean(nll[inside], weight[inside]) if inside.any() else np.nan,
    }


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


def survival_scores(predicted: Predictive, y: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    """Concordance ranks rows by their mean survival over the bulk of the rows' times.

    Under late entry that is given survival to the first of those, before which little is known.
    """
    lower, upper = ends(y)
    values = typical(lower, upper)
    at = survival.brier_times(np.zeros(1) if np.isnan(values).all() else values[~np.isnan(values)])
    since = np.full(len(y), at[0] if enters_late(y) else -np.inf)
    curves = predicted._given(since)._curves("survival", at)
    start = np.where(lower < upper, np.nextafter(lower, np.inf), lower) if has_events(y) else lower
    result = {
        "censored": int((lower < upper).sum()),
        "concordance": survival.concordance(curves.mean(1), start, upper, weight, entries(y)),
    }
    if rows := histories(y):
        watched, at, points = survival.horizons(rows)
        if enters_late(y):
            curves = predicted._given(rows.entry)._curves("survival", points)
        brier = survival.integrated_brier(curves, at, watched, rows.event, weight)
        result["integrated_brier"] = brier
    return result


def _value_scores(
    predicted: Predictive, y: np.ndarray, weight: np.ndarray, tau: Any, coverage: float
) -> dict[str, Any]:
    interval, levels = predicted.interval(coverage), check_points("quantile", tau)
    losses = pinball(predicted.quantile(levels), y[:, None], levels).T
    return {
        "crps": _mean(predicted._crps(y), weight),
        "pinball": {t: _mean(row, weight) for t, row in zip(levels.tolist(), losses, strict=True)},
        "coverage": _mean((interval[:, 0] <= y) & (y <= interval[:, 1]), weight),
        "interval_width": _mean(interval[:, 1] - interval[:, 0], weight),
    }


def _mean(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.average(values, weights=weight))
