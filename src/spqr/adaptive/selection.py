"""Training each recipe on the same folds, and keeping the one that predicts held-out rows best."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from spqr.adaptive import advice
from spqr.adaptive.out_of_fold import OutOfFold
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.summary import TrainingSummary
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.training.fit import Trained, train

# In nats over all rows, what choosing a rate, an epoch and a width gains on those rows by chance.
_GAIN_BY_CHOICE = 3.0


class Selected(NamedTuple):
    """`diverged` is a mask of the model's members. If any has, there was no choice to make."""

    model: FittedModel
    summary: TrainingSummary
    diverged: np.ndarray


def train_and_select(jobs: Sequence[Job], folds: Sequence[Any] | None = None) -> Selected:
    """One stack with a member, or its draws, for each fold."""
    started = time.perf_counter()
    if len(jobs) > 1 and jobs[0].as_trial() is not jobs[0]:
        # The user's parts see one fit: that of the recipe which wins without them.
        jobs = [jobs[choose(jobs, train(jobs, folds))[0]]]
    stacks = train(jobs, folds, is_final=True)
    best, rows = choose(jobs, stacks)
    job, stack = jobs[best], stacks[best]
    if rows and job.start and job.start.may_stay:
        stack, rows = _or_the_start(job, stack, rows)
    model = model_of(job, stack, rows)
    diverged = stack.diverged.repeat(len(stack.networks))
    if rows is None:
        return Selected(model, stack.summary, diverged)

    # Cross-validation scores each fold's members alone, and a posterior's spread is its purpose.
    is_ensemble = folds is None and not job.method.posterior
    # On later rows the members err alike, so their average earns no narrower intervals.
    is_forecast = job.sample.features.time is not None
    stretch = rows.stretch_of_ensemble() if is_ensemble and not is_forecast else 1.0
    scores = rows.scores()
    summary = replace(
        stack.summary,
        **scores,
        seconds=time.perf_counter() - started,
        recipes=[job.recipe] if job.recipe else [],
        stretch=rows.widening * stretch,
        notes=advice.on_held_out_rows(rows, scores),
    )
    return Selected(replace(model, stretch=stretch), summary, diverged)


def _or_the_start(job: Job, stack: Trained, rows: OutOfFold) -> tuple[Trained, OutOfFold]:
    """What a warm start trained, if its held-out rows clearly prefer that to the earlier model."""
    assert job.start
    draws, widening, _ = job.start
    before = replace(OutOfFold.of(job.sample, draws, stack.held_out), widening=widening)
    n_rows = min(len(rows.rows), len(before.rows))
    gains, units = (
        rows.log_likelihoods[:n_rows] - before.log_likelihoods[:n_rows],
        rows.units[np.arange(n_rows)],
    )
    if units.shares @ gains > units.standard_error(gains) + _GAIN_BY_CHOICE / units.worth():
        return stack, rows
    loss = before.loss - before.units.shares @ job.sample.log_jacobian[before.rows]
    summary = replace(stack.summary, start_loss=float(loss))
    return stack._replace(networks=list(draws), summary=summary), before


def choose(
    jobs: Sequence[Job], stacks: Sequence[Trained], margin: float = 0.0
) -> tuple[int, OutOfFold | None]:
    """Which job is best once calibrated, and its held-out predictions if there are any.

    Args:
        margin: in nats a row, by which a job must beat the simpler one after it.
    """
    trials = {
        index: OutOfFold.of(job.sample, stack.networks, stack.held_out)
        for index, (job, stack) in enumerate(zip(jobs, stacks, strict=True))
        if len(stack.held_out[0]) and not stack.diverged.any()
    }
    if not trials:
        return 0, None
    best = min(trials, key=lambda index: trials[index].loss - margin * index)
    return best, trials[best]


def model_of(job: Job, stack: Trained, rows: OutOfFold | None) -> FittedModel:
    """As wide as its held-out rows ask."""
    widening = rows.widening if rows else 1.0
    return FittedModel(job.sample.features, job.sample.target, _joined(stack.networks), widening)


def _joined(draws: Sequence[SplineNetwork]) -> SplineNetwork:
    """From one draw of every member in each network, to one stack of member after member."""
    states = [network._stacked_state() for network in draws]
    weights = {k: torch.stack([s[k] for s in states], 1).flatten(0, 1) for k in states[0]}
    return draws[0]._around(weights, np.arange(draws[0].members).repeat(len(draws)))
