"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry, 2017), a block of rows at a time."""

import math
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp


class RowScores(NamedTuple):
    """Per row: the log-likelihood under all draws, its two corrections, and the Pareto shape k."""

    fitted: np.ndarray
    loo: np.ndarray
    waic: np.ndarray
    pareto_k: np.ndarray


def score_rows(log_likelihood: np.ndarray, weight: np.ndarray) -> RowScores:
    """From log-likelihoods (rows, S). Leaving out a row takes away its whole sample weight."""
    n_draws = log_likelihood.shape[1]
    log_ratios, pareto_k = zip(*map(_smooth, weight[:, None] * log_likelihood), strict=True)
    fitted = logsumexp(log_likelihood, axis=1) - math.log(n_draws)
    loo = logsumexp(np.array(log_ratios) + log_likelihood, axis=1)
    waic = fitted - weight * log_likelihood.var(axis=1, ddof=min(n_draws - 1, 1))
    return RowScores(fitted, loo, waic, np.array(pareto_k))


def _smooth(log_likelihood: np.ndarray) -> tuple[np.ndarray, float]:
    """One row's normalised log importance ratios, and k. Without a tail to fit, k is infinite."""
    try:
        with np.errstate(all="ignore"):
            log_ratios, k = array_stats.psislw(log_likelihood)
        if np.isfinite(k) and not np.isnan(log_ratios).any():
            return log_ratios, float(k)
    except (ValueError, IndexError):  # Too few draws, or a chain that stood still.
        pass
    return -log_likelihood - logsumexp(-log_likelihood), math.inf
