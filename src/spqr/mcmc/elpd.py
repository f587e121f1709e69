"""PSIS-LOO and WAIC (Vehtari, Gelman and Gabry, 2017), a block of rows at a time."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, logsumexp, softmax


class RowScores(NamedTuple):
    """Per row: the log-likelihood under all draws, its two corrections, and the Pareto shape k."""

    fitted: np.ndarray
    loo: np.ndarray
    waic: np.ndarray
    pareto_k: np.ndarray


def score_rows(log_likelihood: np.ndarray, left_out: np.ndarray) -> RowScores:
    """From each row's log-likelihoods, and what the log posterior loses without its unit.

    Both are (rows, S). For independent rows of weight one they are the same, and WAIC's
    covariance of the two is the usual variance.
    """
    n_draws = log_likelihood.shape[1]
    log_ratios, pareto_k = _smoothed(-left_out)
    fitted = logsumexp(log_likelihood, axis=1) - math.log(n_draws)
    loo = logsumexp(log_ratios + log_likelihood, axis=1)
    own, lost = (each - each.mean(1, keepdims=True) for each in (log_likelihood, left_out))
    waic = fitted - (own * lost).sum(1) / max(n_draws - 1, 1)
    return RowScores(fitted, loo, waic, pareto_k)


def _smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log importance ratios with a Pareto tail, (rows, S), and each row's k.

    Without a tail to fit, k is infinite. ArviZ gives the same, but a row at a time, which would
    take a quarter of a fit.
    """
    n_draws, pareto_k = log_ratios.shape[1], np.full(len(log_ratios), math.inf)
    log_ratios = log_ratios - log_ratios.max(1, keepdims=True)
    if (size := int(min(n_draws / 5, 3 * math.sqrt(n_draws)))) >= 5:
        largest = log_ratios.argsort(1)[:, -size - 1 :]
        cutoff, tail = np.hsplit(np.exp(np.take_along_axis(log_ratios, largest, 1)), [1])
        with np.errstate(all="ignore"):
            k, scale = _fit_pareto(tail - cutoff)
            hazard = -np.log1p(-(np.arange(size) + 0.5) / size)
            smooth = np.log(cutoff + scale * hazard * exprel(k * hazard)).clip(max=0)
        fits = np.flatnonzero(np.isfinite(smooth).all(1) & (np.ptp(tail, axis=1) > 0))
        log_ratios[fits[:, None], largest[fits, 1:]], pareto_k[fits] = smooth[fits], k[fits, 0]
    return log_ratios - logsumexp(log_ratios, axis=1, keepdims=True), pareto_k


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The generalised Pareto's k and σ, each (rows, 1), from rising values (rows, M).

    θ = −k / σ is averaged over a grid, weighted by its profile likelihood (Zhang and Stephens,
    2009). Then k is drawn towards ½, as by ten more values.
    """
    size = excess.shape[1]
    count, quartile = 30 + math.isqrt(size), excess[:, int(size / 4 + 0.5) - 1, None]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-theta[:, None] * excess).mean(1) for theta in grid.T])
    weights = softmax(size * (np.log(-grid / shapes) - shapes - 1), axis=1)
    theta = (weights * grid).sum(1, keepdims=True)
    k = np.log1p(-theta * excess).mean(1, keepdims=True)
    return (size * k + 5) / (size + 10), -k / theta
