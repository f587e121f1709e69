"""Why one row's answer is what it is: each feature's Shapley value, against a background."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from spqr.errors import InputError
from spqr.explain.coalitions import Coalitions, coalitions_of
from spqr.fitted.prediction.arguments import check_points

# Predictions for one row, up to which every coalition is tried.
_MOST_FOR_EXACT = 2**17
# Fewer rows would not show their own standard error.
_FEWEST_SAMPLES = 20

# (m, p) flags of the features that keep the row's own values, and the m background rows that give
# the others → the answers, (m,).
Game = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Contributions:
    """Each feature's share of each row's answer, in the target's units.

    Attributes:
        values, standard_errors: rows × features. An error is zero where the value is exact.
        baseline: the background's mean answer. For a forecaster each row has its own, (n,).
        prediction: each row's answer, which is `baseline` plus its values, (n,).
        tau: the level of the quantile, or None for the mean.
        target: its name.
    """

    values: pd.DataFrame
    standard_errors: pd.DataFrame
    baseline: Any
    prediction: np.ndarray
    tau: float | None
    target: str
    _written: Callable[[int], list[str]] = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A copy of `values`."""
        return self.values.copy()

    def __repr__(self) -> str:
        return f"Contributions to the {self._answer}\n{self.values}"

    @property
    def _answer(self) -> str:
        return f"{'mean' if self.tau is None else f'{self.tau:g} quantile'} of {self.target}"


def contributions(
    model: Any,
    X: Any,
    background: Any,
    *,
    tau: float | None = None,
    n_samples: int = 200,
    random_state: Any = 0,
    verbose: bool = True,
) -> Contributions:
    """Split each row's quantile or mean, less the background's, among the features.

    φⱼ is the mean, over all orders of the features and all background rows, of the change in the
    answer as feature j goes from that row's value to this one's, when those before it have gone.
    It is exact where 2ᵖ times the background's rows is at most 131,072, and otherwise sampled.

    Args:
        model: a fitted estimator, or a function f(X, tau) as for `ale`. For a `Forecaster`, X and
            the background are forecasts or their rows, and the features are the inputs it makes.
        background: the rows to compare with, such as 100 of the training rows.
        tau: the level of the quantile; None for the mean.
        n_samples: how many background rows to sample, each with four orders. A smaller background
            takes part whole, and more often.
        verbose: show a progress bar, if it takes over a second.

    Example:
        >>> from spqr import simulate, simulation_quantiles
        >>> X, _ = simulate(50, random_state=0)
        >>> contributions(simulation_quantiles, X[:1], X, tau=0.9).to_frame()["x3"].tolist()
        [0.0]
    """
    if tau is not None and (np.ndim(tau) or not 0 < check_points("quantile", tau)[0] < 1):
        raise InputError(f"tau must be one level strictly between 0 and 1, but got {tau!r}.")
    if not isinstance(n_samples, Integral) or n_samples < _FEWEST_SAMPLES:
        raise InputError(
            f"n_samples must be a whole number from {_FEWEST_SAMPLES}, but got {n_samples!r}."
        )
    rows = coalitions_of(model, X, background, tau)
    # One seed for every row, so that its values do not depend on which others are asked about.
    seed = np.random.default_rng(random_state).integers(2**63)
    baselines = rows.baselines()
    values, errors = np.zeros((2, len(rows.index), len(rows.names)))
    is_shown = bool(verbose and sys.stderr)
    for row in tqdm(range(len(values)), "Explaining", unit="row", delay=1, disable=not is_shown):
        moving = rows.differing(row)
        game, shape = _game(rows, row, moving), (len(moving), rows.n_background)
        if 2 ** len(moving) * rows.n_background <= _MOST_FOR_EXACT:
            values[row, moving] = _exact(game, *shape)
        else:
            total = rows.predictions[row] - np.broadcast_to(baselines, len(values))[row]
            walks = _walks(game, *shape, int(n_samples), np.random.default_rng(seed))
            values[row, moving], errors[row, moving] = _estimate(walks, total, rows.n_background)
    frames = (pd.DataFrame(each, rows.index, rows.names) for each in (values, errors))
    return Contributions(*frames, baselines, rows.predictions, tau, rows.target, rows.written)


def _game(rows: Coalitions, row: int, moving: np.ndarray) -> Game:
    """Among the `moving` features alone. Any other has one value throughout, and so no share."""

    def game(kept: np.ndarray, others: np.ndarray) -> np.ndarray:
        flags = np.ones((len(kept), len(rows.names)), bool)
        flags[:, moving] = kept
        return rows.answers(row, flags, others)

    return game


def _exact(game: Game, p: int, n_background: int) -> np.ndarray:
    """φⱼ = Σ over the coalitions S without j of (v(S ∪ j) − v(S)) / (p C(p − 1, |S|)), (p,)."""
    flags = (np.arange(2**p)[:, None] >> np.arange(p)) & 1 > 0
    others = np.tile(np.arange(n_background), len(flags))
    worth = game(flags.repeat(n_background, axis=0), others).reshape(len(flags), -1).mean(1)
    weights = np.array([1 / (p * math.comb(p - 1, size)) for size in range(p)])
    values = np.empty(p)
    for j in range(p):
        without = np.flatnonzero(~flags[:, j])
        values[j] = weights[flags[without].sum(1)] @ (worth[without + 2**j] - worth[without])
    return values


def _walks(
    game: Game, p: int, n_background: int, n_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Each feature's change in R walks from each of K background rows, (K, R, p).

    A walk is the mean of a random order and its reverse, which is exact for pairwise interactions.
    """
    others = rng.permutation(n_background)[:n_samples]
    shape = len(others), max(2, math.ceil(n_samples / len(others)))
    places = rng.random((*shape, p)).argsort(-1)
    places = np.stack([places, p - 1 - places], axis=2)
    flags = places[..., None, :] < np.arange(p + 1)[:, None]
    answers = game(flags.reshape(-1, p), others.repeat(flags[0].size // p))
    changes = np.diff(answers.reshape(flags.shape[:-1]))
    return np.take_along_axis(changes, places, axis=-1).mean(2)


def _estimate(walks: np.ndarray, total: float, n_background: int) -> tuple[np.ndarray, np.ndarray]:
    """The values, which add up to `total`, and their standard errors as of a two-stage sample.

    The rows' own totals are a control variate, since their mean over the background is known.
    """
    (n_rows, n_walks, _), by_row = walks.shape, walks.mean(1)
    sampled, sums = n_rows / n_background, by_row.sum(1)
    variance = sampled * walks.var(1, ddof=1).mean(0) / n_walks
    if sampled < 1:
        spread = sums - sums.mean()
        is_telling = spread @ spread > 0
        slopes = spread @ by_row / (spread @ spread) if is_telling else 1 / by_row.shape[1]
        by_row = by_row - (sums - total)[:, None] * slopes
        variance += (1 - sampled) * by_row.var(0, ddof=2)
    return by_row.mean(0), np.sqrt(variance / n_rows)
