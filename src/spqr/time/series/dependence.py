"""How errors go together over steps and between series: a Gaussian copula of a few parts.

The normal scores of series i, a vector over the steps, are zᵢ = eᵢ + Σₚ uₚ,ₘ. The part eᵢ is its
own. It shares uₚ,ₘ with the other members of its group m under each grouping p: all series, and
those with the same value of a static column. Each part has a covariance over the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from spqr.fitted.prediction.predictive import Predictive
from spqr.options import Options
from spqr.time.series.examples import Examples
from spqr.time.series.panel import Panel

_ROWS, _LEAST_SERIES, _MOST_SERIES, _LEAST_ORIGINS, _MOST_ORIGINS = 150_000, 20, 1000, 40, 500
_MOST_SCORE = 4.0

# The distributions at the slots `targets` (m, k) from the slots `origins` (m,).
Predict = Callable[[np.ndarray, np.ndarray], Predictive]


class Dependence(Options):
    """`covariances` (H, H) are those of the own part, of all series, and of each of `groupings`."""

    groupings: tuple[str, ...]
    covariances: list[list[list[float]]]

    @classmethod
    def learn(
        cls, panel: Panel, examples: Examples, predict: Predict, rng: np.random.Generator
    ) -> Self:
        """From forecasts of some series, all from the same earlier origins."""
        n_series = np.clip(_ROWS // (_LEAST_ORIGINS * panel.horizon), _LEAST_SERIES, _MOST_SERIES)
        learned = np.unique(panel.series_of(examples.origins[examples.origins >= 0]))
        series = np.sort(rng.permutation(learned)[:n_series])
        errors = _past_errors(panel, series, _common_origins(panel, examples, len(series)), predict)
        labels = panel.labels.iloc[series]
        groupings = tuple(name for name in panel.columns.traits if _has_groups(labels[name]))
        shared = _shared(errors, _groups(labels, groupings)[1:])
        own = _nearest_covariance(errors.correlation() - sum(shared))
        own += 1e-6 * np.eye(panel.horizon)
        return cls(groupings=groupings, covariances=np.round([own, *shared], 8).tolist())

    def among(self, labels: pd.DataFrame) -> "Copula":
        """For the series with these static columns."""
        covariances = np.array(self.covariances)
        deviations = np.sqrt(covariances.sum(0).diagonal())
        roots = [_root(covariance) / deviations[:, None] for covariance in covariances]
        return Copula(roots, _groups(labels, self.groupings))


@dataclass(frozen=True)
class Copula:
    """For each part, a root of its covariance, (H, rank), and each series' group, (N,)."""

    roots: list[np.ndarray]
    groups: list[np.ndarray]

    def scores(self, series: np.ndarray, steps: np.ndarray, n_paths: int, seed: int) -> np.ndarray:
        """Standard normal draws for these rows, (n, n_paths). `steps` count from 0.

        Each group has a stream of its own, so a row's draws do not depend on the other rows.
        """
        scores = np.zeros((len(series), n_paths))
        for part, (root, groups) in enumerate(zip(self.roots, self.groups, strict=True)):
            present, places = np.unique(groups[series], return_inverse=True)
            streams = (np.random.default_rng([seed, part, group]) for group in present)
            noise = (stream.standard_normal((n_paths, root.shape[1])) for stream in streams)
            scores += np.stack([root @ each.T for each in noise])[places, steps]
        return scores


class _Errors(NamedTuple):
    """Both are (origins, series, H), and 0 where the target is missing.

    A count only shows an interval of its score. Two rows' `scores`, the means over their intervals,
    then have a product of about ρ v v′, where the `information` v is 1 less the variance within.
    """

    scores: np.ndarray
    information: np.ndarray

    def correlation(self) -> np.ndarray:
        """Between the steps of one series, (H, H)."""
        products, weights = (np.einsum("rih,rik->hk", x, x, optimize=True) for x in self)
        correlation = (products / np.maximum(weights, 1e-9)).clip(-1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation


def _common_origins(panel: Panel, examples: Examples, n_series: int) -> np.ndarray:
    """Ticks, spread as the examples' are, from which the whole horizon has been seen."""
    origins = examples.origins[examples.origins >= 0]
    ticks = origins + panel.offsets[panel.series_of(origins)]
    latest = max((panel.ends + panel.offsets).max() - panel.horizon, ticks.min())
    count = np.clip(_ROWS // (n_series * panel.horizon), _LEAST_ORIGINS, _MOST_ORIGINS)
    return np.unique(np.quantile(ticks[ticks <= latest], np.linspace(0, 1, count), method="lower"))


def _past_errors(panel: Panel, series: np.ndarray, ticks: np.ndarray, predict: Predict) -> _Errors:
    slots = ticks[:, None] - panel.offsets[series]
    is_active = (panel.starts[series] <= slots) & (slots < panel.ends[series])
    is_active[is_active] = panel.last_seen(slots[is_active]) >= 0
    scores, information = np.zeros((2, *slots.shape, panel.horizon))
    if is_active.any():
        targets = panel.ahead(slots[is_active])
        y, predicted = panel.y[targets], predict(panel.last_seen(slots[is_active]), targets)
        ends = special.ndtri(predicted._pit_range(np.nan_to_num(y.ravel())))
        means, variances = _moments_within(*ends.clip(-_MOST_SCORE, _MOST_SCORE))
        scores[is_active] = means.reshape(y.shape) * ~np.isnan(y)
        information[is_active] = (1 - variances.reshape(y.shape)) * ~np.isnan(y)
    variances = ((scores**2).sum((0, 1)) + 1e-9) / (information.sum((0, 1)) + 1e-9)
    return _Errors(scores / np.sqrt(variances), information)


def _moments_within(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal variable between a and b."""
    is_point = b - a < 1e-3
    chance = np.where(is_point, 1, special.ndtr(b) - special.ndtr(a))
    at_a, at_b = stats.norm.pdf(a) / chance, stats.norm.pdf(b) / chance
    means = np.where(is_point, a, at_a - at_b)
    return means, np.where(is_point, 0, 1 + a * at_a - b * at_b - means**2)


def _shared(errors: _Errors, groupings: list[np.ndarray]) -> list[np.ndarray]:
    """Each grouping's covariance: by least squares, from the products zᵢ zⱼᵀ of distinct series."""
    scores, information = errors.scores, errors.information.mean(-1)
    n_series, horizon = scores.shape[1:]
    together = np.array([(g[:, None] == g) & ~np.eye(n_series, dtype=bool) for g in groupings])
    pairs = together.reshape(len(groupings), -1)
    gram = (pairs * (information.T @ information).ravel()) @ pairs.T
    products = [np.tensordot(scores, each @ scores, ([0, 1], [0, 1])).ravel() for each in together]
    solution = np.linalg.lstsq(gram, np.array(products), rcond=1e-9)[0]
    return [_nearest_covariance(each.reshape(horizon, horizon)) for each in solution]


def _nearest_covariance(estimate: np.ndarray) -> np.ndarray:
    """Without negative eigenvalues, but with the same trace, so that noise adds no variance."""
    values, vectors = np.linalg.eigh(estimate)
    kept = values.clip(0)
    return (vectors * kept) @ vectors.T * (max(values.sum(), 0) / (kept.sum() or 1))


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, values > 1e-7] * np.sqrt(values[values > 1e-7])


def _groups(labels: pd.DataFrame, groupings: tuple[str, ...]) -> list[np.ndarray]:
    by_column = (pd.factorize(labels[name], use_na_sentinel=False)[0] for name in groupings)
    return [np.arange(len(labels)), np.zeros(len(labels), int), *by_column]


def _has_groups(values: pd.Series) -> bool:
    return 1 < values.nunique() <= 0.75 * len(values)
