"""How a model goes on past its last time, learned from trial forecasts within the training rows.

Held-out blocks of time have training rows on both sides, so they cannot show it. A few small fits
to the earlier rows alone can: how much of the trend to carry on, and how fast errors grow.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import special

from spqr.adaptive.out_of_fold import normal_scores
from spqr.adaptive.selection import choose, model_of
from spqr.compiled.quantiles import mix
from spqr.data.features import FeatureEncoding
from spqr.data.sample import Sample
from spqr.errors import DivergenceError
from spqr.fitted.model import FittedModel, log_likelihood, widened
from spqr.job import Job
from spqr.training.fit import train

# The share of the rows that each trial is fitted to.
_ORIGINS = 0.6, 0.75, 0.9
_LEAST_ROWS, _MOST_SCORED_ROWS, _MOST_DRAWS = 20, 1000, 12
_PERSISTENCES = np.array([0, 0.5, 1])
_GROWTHS = np.geomspace(0.1, 300, 10)
# The median of the prior on the growth, and the standard deviation of its logarithm.
_USUAL_GROWTH, _GROWTH_PRIOR = 5.0, 1.5


def for_later_rows(job: Job) -> FeatureEncoding:
    """The job's encoding, with the posterior means of its time's persistence and growth."""
    log_prior = -((np.log(_GROWTHS / _USUAL_GROWTH) / _GROWTH_PRIOR) ** 2) / 2
    # The trials forecast many of the same rows, so together they count as one.
    evidence = list(_trials(job.pilot or job)) or [np.zeros((len(_PERSISTENCES), 1))]
    posterior = special.softmax(log_prior + np.mean(evidence, axis=0))
    return job.sample.features.with_timeline(
        persistence=float(posterior.sum(1) @ _PERSISTENCES),
        growth=float(posterior.sum(0) @ _GROWTHS),
    )


def _trials(job: Job) -> Iterator[np.ndarray]:
    """The `_evidence` of the same job with a third of its members, up to each origin."""
    design = job.architecture.with_members(math.ceil(0.3 * job.architecture.members))
    options = job.options.model_copy(update={"draws": _MOST_DRAWS} if job.method.posterior else {})
    small = replace(job, architecture=design, options=options, folder=None, recipe="trial")
    trials = [replace(small, sample=past) for past in _pasts(job.sample)]
    try:
        stacks = train(trials)
    except DivergenceError:
        return  # A trial must not cost the fit that it serves.
    for trial, stack in zip(trials, stacks, strict=True):
        if not stack.diverged.any():
            model = model_of(trial, stack, choose([trial], [stack])[1])
            later = np.flatnonzero(job.sample.times > trial.sample.times.max())
            rows = np.random.default_rng(0).permutation(later)[:_MOST_SCORED_ROWS]
            yield _evidence(model, job.sample, rows)


def _pasts(sample: Sample) -> list[Sample]:
    """The rows up to each origin. They have two times or more, and another follows."""
    distinct = np.unique(sample.times)
    if len(distinct) < 3:
        return []
    origins = np.quantile(sample.times, _ORIGINS, method="lower").clip(distinct[1], distinct[-2])
    pasts = map(sample.until, np.unique(origins))
    return [past for past in pasts if len(past) >= _LEAST_ROWS and past.units.count > 1]


def _evidence(model: FittedModel, sample: Sample, rows: np.ndarray) -> np.ndarray:
    """The log-likelihood of later rows, tempered to their worth, (persistences, growths)."""
    codes, times, units = sample.codes[rows], sample.times[rows], sample.units[rows]
    y, timeline = sample.y[rows], model.features.timeline
    z = torch.from_numpy(sample.target.intervals(y))
    factors = [timeline.model_copy(update={"growth": g}).widening(times) for g in _GROWTHS]
    logs, worth = np.empty((len(_PERSISTENCES), len(_GROWTHS), len(rows))), 0.0
    for by_growth, persistence in zip(logs, _PERSISTENCES, strict=True):
        model = replace(model, features=model.features.with_timeline(persistence=persistence))
        for block, members in model.blocks(codes):
            for own, factor in zip(by_growth, factors, strict=True):
                mixture = mix(widened(members, torch.from_numpy(factor[block])))
                own[block] = log_likelihood(mixture, *z[block].T)
        # A bias that a whole block shares is one error, however many rows show it.
        errors = normal_scores(model.pit(codes, y))
        worth = max(worth, units.worth(units.correlation(errors, centre=0.0)))
    return worth * logs @ units.shares
