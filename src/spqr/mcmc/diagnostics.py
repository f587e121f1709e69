"""From finished chains to the figures of a `PosteriorSummary`."""

import math
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from spqr.data.sample import Sample
from spqr.fitted.model import FittedModel
from spqr.mcmc.chain import Chain
from spqr.mcmc.elpd import RowScores, log_likelihood_blocks, score_rows
from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.sampler import Statistics

_PROBE_ROWS = 8
_PROBE_LEVELS = 0.1, 0.5, 0.9


def sampler_figures(chains: list[Chain], options: SamplerOptions) -> dict[str, Any]:
    """The rates count every iteration after the warm-up, also those that thinning drops."""
    columns = np.stack([chain.statistics.T for chain in chains], axis=1)
    sampling = Statistics(*columns[..., options.warmup :])._asdict()
    kept = Statistics(*columns[..., options.kept])._asdict()
    return {
        "accept_rate": float(sampling["accept_prob"].mean()),
        "divergences": int(sampling["diverged"].sum()),
        "saturation": float(np.mean(sampling["n_steps"] == options.max_steps)),
        "step_sizes": sampling["step_size"][:, -1].copy(),
        "accept_prob": kept["accept_prob"].astype(np.float32),
        "n_steps": kept["n_steps"].astype(np.int32),
        "diverged": kept["diverged"].astype(bool),
    }


def posterior_figures(model: FittedModel, sample: Sample, chains: int) -> dict[str, Any]:
    weight = sample.weight / sample.weight.max()
    weight /= weight.mean()
    totals, table = np.zeros(model.n_members), np.empty((len(RowScores._fields), len(sample)))
    for rows, block in log_likelihood_blocks(model, sample.codes, sample.y):
        totals += (weight[rows, None] * block).sum(0)
        table[:, rows] = score_rows(block, weight[rows])
    scores = RowScores(*table)

    probes = np.linspace(0, len(sample) - 1, min(_PROBE_ROWS, len(sample))).astype(int)
    quantiles = model.draws(sample.codes[probes], "quantile", _PROBE_LEVELS)
    series = np.vstack([totals, quantiles.reshape(len(totals), -1).T])
    rhat, ess = convergence(series.reshape(len(series), chains, -1))
    return {
        "elpd_loo": float(weight @ scores.loo),
        "elpd_loo_se": _standard_error(scores.loo, weight),
        "p_loo": float(weight @ (scores.fitted - scores.loo)),
        "elpd_waic": float(weight @ scores.waic),
        "pareto_k": scores.pareto_k.astype(np.float32),
        "log_likelihood": totals.reshape(chains, -1),
        "rhat": float(rhat.max()),
        "ess": float(ess.min()),
    }


def convergence(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS of (…, chains, draws); NaN with too few draws."""
    *batch, chains, draws = series.shape
    if draws < 8:
        return np.full(batch, np.nan), np.full(batch, np.nan)
    # ArviZ compares at least two chains, so a single one is compared with itself, in halves.
    halves = series[..., draws % 2 :].reshape(*batch, 2, -1) if chains == 1 else series
    with np.errstate(all="ignore"):
        rhat, ess = array_stats.rhat(halves), array_stats.ess(series)
    # ArviZ counts every draw of a constant series as effective.
    stuck = (np.ptp(series, axis=-1) == 0).all(-1)
    return np.where(stuck, np.inf, rhat), np.where(stuck, chains, ess)


def _standard_error(scores: np.ndarray, weight: np.ndarray) -> float:
    """Of the weighted sum of the rows' scores."""
    deviations = weight * (scores - np.average(scores, weights=weight))
    return math.sqrt(len(scores) * deviations.var(ddof=1))
