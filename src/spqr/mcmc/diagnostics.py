"""From finished chains to the figures of a `PosteriorSummary`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from spqr.data.sample import Sample
from spqr.fitted.prediction.block import LOWER
from spqr.fitted.prediction.model import FittedModel
from spqr.mcmc.chain import Chain
from spqr.mcmc.elpd import RowScores, score_rows
from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.sampler import Statistics

_PROBE_ROWS, _BAND_ROWS = 8, 40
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


def posterior_figures(
    model: FittedModel, sample: Sample, chains: int, likelihood_weight: float
) -> dict[str, Any]:
    weight = len(sample) * sample.units.shares
    totals, scores = _leave_units_out(model, sample, likelihood_weight * weight)
    totals /= likelihood_weight

    def probed(n_rows: int) -> np.ndarray:
        rows = np.linspace(0, len(sample) - 1, min(n_rows, len(sample))).astype(int)
        series = np.vstack([*_predictions(model, sample.codes[rows])])
        return series.reshape(len(series), chains, -1)

    rhat, ess = convergence(np.vstack([totals.reshape(1, chains, -1), probed(_PROBE_ROWS)]))
    return {
        "elpd_loo": float(weight @ scores.loo),
        "elpd_loo_se": len(sample) * sample.units.standard_error(scores.loo),
        "p_loo": float(weight @ (scores.fitted - scores.loo)),
        "elpd_waic": float(weight @ scores.waic),
        "pareto_k": scores.pareto_k.astype(np.float32),
        "log_likelihood": totals.reshape(chains, -1),
        "rhat": float(rhat.max()),
        "ess": float(ess.min()),
        "band_shift": band_shift(probed(_BAND_ROWS)),
    }


def _leave_units_out(
    model: FittedModel, sample: Sample, weight: np.ndarray
) -> tuple[np.ndarray, RowScores]:
    """Each draw's weighted log-likelihood, (S,), and each row's scores without all of its unit."""

    def blocks() -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        for rows, block in model.member_log_probs(sample.codes, sample.y):
            yield rows, block, weight[rows, None] * block

    units, by_group = sample.units, None
    if not units.are_rows:
        by_group = np.zeros((units.count, model.n_members))
        for rows, _, weighted in blocks():
            np.add.at(by_group, units.index[rows], weighted)
    totals, table = np.zeros(model.n_members), np.empty((len(RowScores._fields), len(sample)))
    for rows, block, weighted in blocks():
        totals += weighted.sum(0)
        left_out = weighted if by_group is None else by_group[units.index[rows]]
        table[:, rows] = score_rows(block, left_out)
    return totals, RowScores(*table)


def _predictions(model: FittedModel, codes: np.ndarray) -> Iterator[np.ndarray]:
    """For each row and level a series over the draws, (S,), which moves whenever the chain does.

    That is the quantile of z. But where the posterior's quantile of y is a mass or a step, the data
    say nothing of z within it, and y's own quantile may never move. There it is the CDF at its end.
    """
    levels, target = np.array([_PROBE_LEVELS]), model.target
    y, draws = model.predict(codes).quantile(levels), model.predict(codes, by_member=True)
    end = np.where(np.isinf(target.through(y)), target.below(y), target.through(y))
    for rows, run in draws._in_runs(levels.size):
        z = run._rows.at(lambda block, tau: block.point(LOWER, tau), levels)
        series = np.where(target.is_mass(y[rows, :, None]), run._cdf_of_z(end[rows]), z)
        yield from series.reshape(-1, model.n_members)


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


def band_shift(series: np.ndarray) -> float:
    """How far the ends of a 95% band would move in another run, over its width.

    It is the root mean square over the series, (…, chains, draws), and comes from a jackknife that
    leaves out one chain at a time. So it needs no chain to have mixed, only to be independent of
    the others. Under four chains are cut into pieces, which understates it if they mix slowly.
    """
    *batch, chains, draws = series.shape
    pieces = math.ceil(4 / chains)
    if draws < 8:
        return math.nan
    series = series[..., draws % pieces :].reshape(*batch, count := chains * pieces, -1)

    def ends(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, [0.025, 0.975], axis=(-2, -1))

    without = np.array([ends(np.delete(series, chain, axis=-2)) for chain in range(count)])
    lower, upper = ends(series)
    # Two runs differ by twice the variance of one.
    squares = 2 * (count - 1) * without.var(0).mean(0)
    relative = np.divide(squares, (upper - lower) ** 2, np.ones_like(lower), where=upper > lower)
    return math.sqrt(relative.mean())
