"""What trial forecasts within the training rows decide for a model with a time.

Held-out blocks of time have training rows on both sides, so they cannot show how a fit goes on past
its last row. A few small fits to the earlier rows alone can: which recipe to use, how much of the
trend to carry on, and how fast errors grow.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import special

from spqr.adaptive.out_of_fold import normal_scores
from spqr.adaptive.selection import choose, model_of
from spqr.data.rows.units import Units
from spqr.data.sample import Sample
from spqr.errors import DivergenceError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.storage.summary import Summary
from spqr.job import Job
from spqr.time.fitting.advice import UNTRIED, on_series
from spqr.time.origins import origins_at, splits
from spqr.training.fit import Trained, train

# The share of the rows that each trial is fitted to, and its share of the members.
_ORIGINS, _MEMBERS = (0.6, 0.75, 0.9), 0.3
_MOST_SCORED_ROWS, _MOST_DRAWS = 1000, 12
_PERSISTENCES = np.array([0, 0.5, 1])
_GROWTHS = np.geomspace(0.1, 300, 10)
# The median of the prior on the growth, and the standard deviation of its logarithm.
_USUAL_GROWTH, _GROWTH_PRIOR = 5.0, 1.5


class _Outcome(NamedTuple):
    """Of one trial. Losses are mean negative log-likelihoods.

    Attributes:
        losses: on the later rows, (persistences, growths).
        worth: of those rows, in independent ones.
        block_loss: on its own held-out blocks.
    """

    losses: np.ndarray
    worth: float
    block_loss: float


class Outlook(NamedTuple):
    """What the trials decided.

    Attributes:
        jobs: the one that forecast best, with its time's persistence; all, if none was tried.
        growth: of a fitted model's intervals, past its last row.
        is_tried: whether any trial had a say.
    """

    jobs: list[Job]
    growth: float
    is_tried: bool

    def applied(self, model: FittedModel, summary: Summary) -> tuple[FittedModel, Summary]:
        """To what the jobs gave."""
        sample, model = self.jobs[0].sample, replace(model, growth=self.growth)
        forecasts = sample.features.timeline.describe(self.growth)
        forecasts += "; recent rows count more" if sample.halvings else ""
        notes = [] if self.is_tried else [UNTRIED]
        notes += on_series(model, sample)
        return model, replace(summary, forecasts=forecasts, notes=summary.notes + notes)


def outlook_of(jobs: Sequence[Job], margin: float = 0.0) -> Outlook:
    """`margin` is as for `choose`."""
    tried = _tried([job.pilot or job for job in jobs])
    # The later rows are few futures, so the steadier score of the blocks has half the say.
    scores = {
        index: np.mean([(each.losses.min() + each.block_loss) / 2 for each in outcomes])
        for index, outcomes in enumerate(tried)
        if outcomes
    }
    if not scores:
        return _going_on(jobs, [])
    best = min(scores, key=lambda index: scores[index] - margin * index)
    return _going_on([jobs[best]], tried[best])


def _going_on(jobs: Sequence[Job], outcomes: Sequence[_Outcome]) -> Outlook:
    """With the posterior means. The trials forecast many of the same rows, and count as one."""
    log_prior = -((np.log(_GROWTHS / _USUAL_GROWTH) / _GROWTH_PRIOR) ** 2) / 2
    misfit = sum(each.worth * each.losses / len(outcomes) for each in outcomes)
    posterior = special.softmax(np.tile(log_prior, (len(_PERSISTENCES), 1)) - misfit)
    persistence, growth = float(posterior.sum(1) @ _PERSISTENCES), posterior.sum(0) @ _GROWTHS

    def persisting(job: Job) -> Job:
        features = job.sample.features.with_timeline(persistence=persistence)
        return replace(job, sample=replace(job.sample, features=features))

    return Outlook(list(map(persisting, jobs)), float(growth), is_tried=bool(outcomes))


def _tried(jobs: Sequence[Job]) -> list[list[_Outcome]]:
    """Each job's outcome at every origin, or none if it diverged at any."""
    times, units = jobs[0].sample.times, jobs[0].sample.units.index
    origins = origins_at(times, _ORIGINS)
    # Rows that are all of one unit have none to validate on.
    cuts = [cut for cut in splits(times, origins, repeat(np.inf)) if np.ptp(units[cut.past])]
    # Jobs of one sample share each of its pasts, and so their encoded rows.
    pasts = {id(job.sample): [job.sample.past(cut.past) for cut in cuts] for job in jobs}
    trials = [_trial(job, pasts[id(job.sample)][at]) for at in range(len(cuts)) for job in jobs]
    try:
        trained = list(zip(trials, train(trials), strict=True))
    except DivergenceError:
        return [[] for _ in jobs]  # A trial must not cost the fit that it serves.
    by_job = (trained[index :: len(jobs)] for index in range(len(jobs)))
    return [
        []
        if any(stack.diverged.any() for _, stack in own)
        else [_outcome(*each, job.sample, cut.later) for each, cut in zip(own, cuts, strict=True)]
        for job, own in zip(jobs, by_job, strict=True)
    ]


def _trial(job: Job, past: Sample) -> Job:
    design = job.architecture.with_members(math.ceil(_MEMBERS * job.architecture.members))
    options = job.options.model_copy(update={"draws": _MOST_DRAWS} if job.method.posterior else {})
    name = f"{job.recipe} trial".strip()
    return replace(job, sample=past, architecture=design, options=options, folder=None, recipe=name)


def _outcome(trial: Job, stack: Trained, sample: Sample, later: np.ndarray) -> _Outcome:
    _, held_out = choose([trial], [stack])
    rows = np.random.default_rng(0).permutation(later)[:_MOST_SCORED_ROWS]
    losses, worth = _scored(model_of(trial, stack, held_out), sample, rows)
    return _Outcome(losses, worth, held_out.loss if held_out else 0.0)


def _scored(model: FittedModel, sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, float]:
    """An outcome's `losses` and `worth`."""
    codes, y = sample.codes[rows], sample.y[rows]
    blocks = Units(sample.weight).in_blocks_of(sample.times, least_times=2)[rows]
    z = sample.target.intervals(y).T[..., None]

    def forecast(persistence: float, growth: float = 0.0) -> Predictive:
        features = model.features.with_timeline(persistence=persistence)
        return replace(model, features=features, growth=growth).predict(codes)

    logs, worth = np.empty((len(_PERSISTENCES), len(_GROWTHS), len(rows))), 0.0
    for by_growth, persistence in zip(logs, _PERSISTENCES, strict=True):
        for own, growth in zip(by_growth, _GROWTHS, strict=True):
            own[:] = forecast(persistence, growth)._log_likelihoods(*z)[:, 0]
        # A bias that a whole block shares is one error, however many rows show it.
        errors = normal_scores(forecast(persistence)._pit(y))
        worth = max(worth, blocks.worth(blocks.correlation(errors, centre=0.0)))
    is_possible = np.isfinite(logs).all((0, 1))
    return -logs[..., is_possible] @ blocks.shares[is_possible], worth
