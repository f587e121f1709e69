"""Importance: how far a feature's ALE moves a quantile (Greenwell et al., 2018)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.names import find_columns
from spqr.errors import InputError
from spqr.explain.ale import Effect, as_list, effect_of, locate_term, subject_with_enough_rows
from spqr.explain.model_and_rows import Measure
from spqr.fitted.prediction.arguments import central_levels

_FEW_EDGES = 5


@dataclass(frozen=True, eq=False)
class Importance:
    """Importance with its uncertainty, in the target's units.

    Attributes:
        estimate: the importance of the mean effect, features × tau. For a feature that does
            nothing it can lie below `interval`, as the draws' errors cancel in their mean.
        draws: the importance under each posterior draw or ensemble member, (S, features, T).
        target: the name of the target.
        posterior: whether `draws` come from MCMC or VI, so that intervals are credible intervals.
        kind: as for `ale`. For "cdf" and "survival" the units are probability and the columns t.
    """

    estimate: pd.DataFrame
    draws: np.ndarray = field(repr=False)
    target: str
    posterior: bool
    kind: Measure = "quantile"

    def interval(self, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and the upper quantile of `draws`, each shaped like `estimate`."""
        lower, upper = np.quantile(self.draws, central_levels(level, "level"), axis=0)
        labels = self.estimate.index, self.estimate.columns
        return pd.DataFrame(lower, *labels), pd.DataFrame(upper, *labels)

    def probability(self, feature: Any, other: Any) -> pd.Series:
        """The share of draws in which `feature` matters more than `other`, by level.

        Each is a name or a pair of names.
        """
        if len(self.draws) == 1:
            raise InputError("A probability needs many draws. Fit with method='vi' or 'mcmc'.")
        labels = [_label(as_list(term)) for term in (feature, other)]
        first, second = find_columns(labels, list(self.estimate.index))
        share = (self.draws[:, first] > self.draws[:, second]).mean(axis=0)
        return pd.Series(share, self.estimate.columns, name=" > ".join(labels))


def importance(
    model: Any,
    X: Any,
    tau: Any = None,
    n_bins: int = 40,
    *,
    features: Any = None,
    kind: Measure = "quantile",
) -> pd.DataFrame:
    """How much each feature moves each quantile, features × tau, in the target's units.

    It is the standard deviation of the ALE over the bin edges, or a quarter of its range where
    there are five edges or fewer. The other arguments are those of `ale`.

    Args:
        features: a list of features and pairs of features; by default every single feature,
            but for columns of arrays.
            The row of a pair is labelled "a × b".

    Example:
        >>> from spqr import simulate, simulation_quantiles
        >>> X, _ = simulate(500, random_state=0)
        >>> list(importance(simulation_quantiles, X, 0.5, features=["x3", ("x1", "x2")]).index)
        ['x3', 'x1 × x2']
    """
    return importance_draws(model, X, tau, n_bins, features=features, kind=kind).estimate


def importance_draws(
    model: Any,
    X: Any,
    tau: Any = None,
    n_bins: int = 40,
    *,
    features: Any = None,
    kind: Measure = "quantile",
) -> Importance:
    """`importance` under every draw, for intervals and for the probability of a ranking."""
    subject = subject_with_enough_rows(model, X)
    wanted = (subject.movable or [0]) if features is None else as_list(features)
    terms = [locate_term(subject, term) for term in wanted]
    if not terms:
        raise InputError("features is empty. Name at least one, or leave it out for all.")
    return importance_of(effect_of(subject, term, tau, n_bins, kind) for term in terms)


def importance_of(effects: Iterable[Effect]) -> Importance:
    """Reduce effects one by one, so that only one's draws need be in memory."""
    labels, estimates, draws = [], [], []
    for effect in effects:
        labels.append(_label(effect.features))
        estimates.append(_spread(effect.effect))
        draws.append([_spread(draw) for draw in effect.draws])
    columns = pd.Index(effect.tau, name="tau" if effect.kind == "quantile" else "t")
    columns = pd.Index(["mean"]) if effect.kind == "mean" else columns
    estimate = pd.DataFrame(estimates, pd.Index(labels, name="feature"), columns)
    return Importance(
        estimate, np.stack(draws, axis=1), effect.target, effect.posterior, effect.kind
    )


def _spread(effect: np.ndarray) -> np.ndarray:
    """(*edges, T) → (T,)."""
    values = effect.reshape(-1, effect.shape[-1])
    return values.std(axis=0, ddof=1) if len(values) > _FEW_EDGES else np.ptp(values, axis=0) / 4


def _label(names: Iterable[Any]) -> str:
    return " × ".join(map(str, names))
