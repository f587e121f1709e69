"""From checked jobs to a fitted model. Each method's library is imported only once it is used."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spqr.adaptive.contradictions import contradictions
from spqr.adaptive.means import for_totals
from spqr.errors import DivergenceError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.summary import Summary
from spqr.job import Job
from spqr.model.layout import flatten

# In nats a row, by which a pilot must beat the simpler one, whose chains mix far better.
_MIXING_MARGIN = 0.02


def fit_best(jobs: Sequence[Job]) -> tuple[FittedModel, Summary]:
    """The jobs are one method's, for each of an estimator's recipes."""
    started, runs_chains, outlook = time.perf_counter(), jobs[0].method.runs_chains, None
    if jobs[0].sample.features.time is not None and not jobs[0].start:
        from spqr.time.fitting.trials import outlook_of

        outlook = outlook_of(jobs, _MIXING_MARGIN * runs_chains)
        jobs = outlook.jobs
    model, summary = _sample(jobs) if runs_chains else _train(jobs)
    if outlook:
        model, summary = outlook.applied(model, summary)
    # A chain's draws are the posterior itself, which no correction may move.
    may_shift = not (runs_chains or getattr(summary, "kept_its_start", False))
    model, notes = for_totals(model, jobs[0].sample, may_shift)
    seconds = time.perf_counter() - started
    return model, replace(summary, seconds=seconds, notes=summary.notes + notes)


def _train(jobs: Sequence[Job]) -> tuple[FittedModel, Summary]:
    from spqr.adaptive.selection import train_and_select
    from spqr.training.module import DIVERGED

    model, summary, diverged = train_and_select(jobs)
    if diverged.any():
        raise DivergenceError(DIVERGED)
    return model, summary


def _sample(jobs: Sequence[Job]) -> tuple[FittedModel, Summary]:
    """Where jobs have pilots, the best pilot's job is sampled, from a draw of each member."""
    from spqr.mcmc.fit import check_job, sample_posterior
    from spqr.mcmc.options import SamplerOptions
    from spqr.mcmc.sampler import State

    options = [SamplerOptions(**dict(job.options)) for job in jobs]
    for pair in zip(jobs, options, strict=True):
        check_job(*pair)
    best, starts, notes = 0, [], []
    if pilots := [job.pilot for job in jobs if job.pilot]:
        from spqr.adaptive.selection import choose
        from spqr.training.fit import train

        stacks = train(pilots)
        best, rows = choose(pilots, stacks, _MIXING_MARGIN)
        notes = contradictions(rows) if rows else []
        networks, _, diverged, _, variances = stacks[best]
        assert variances is not None
        starts = list(map(State, flatten(networks[0]).numpy()[~diverged], variances[~diverged]))
    elif jobs[0].start:
        starts = _states_at(jobs[0])
    network, summary = sample_posterior(jobs[best], options[best], starts)
    model = FittedModel(jobs[best].sample.features, jobs[best].sample.target, network)
    return model, replace(summary, notes=summary.notes + notes)


def _states_at(job: Job) -> list[Any]:
    """For a warm start. A model keeps no variances, so they are drawn given its weights."""
    from spqr.mcmc.sampler import State

    assert job.prior is not None
    assert job.start is not None
    prior, rng = job.prior._variances(job.architecture), np.random.default_rng(job.seed)
    weights = flatten(job.start.draws[0]).numpy()
    return [State(own, prior.draw(own, np.ones(len(prior)), rng)) for own in weights]
