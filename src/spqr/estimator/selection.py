"""Training each recipe on the same folds, and keeping what predicts the held-out rows best."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch

from spqr.fitted import advice
from spqr.fitted.model import FittedModel
from spqr.fitted.out_of_fold import OutOfFold
from spqr.fitted.summary import TrainingSummary, VariationalSummary
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.training.fit import Trained, train

_DRAWS_SCORED = 16
# By how much a posterior must beat the simpler one after it, whose chains mix far better.
_MARGIN = 1.02


class Selected(NamedTuple):
    """`diverged` is a mask of the model's members. If any has, there was no choice to make."""

    model: FittedModel
    summary: TrainingSummary
    diverged: np.ndarray


def train_and_select(jobs: Sequence[Job], folds: Sequence[Any] | None = None) -> Selected:
    """One stack with a member, or its draws, for each fold."""
    stacks = train(jobs, folds)
    best, rows = choose(jobs, stacks)
    sample, first = jobs[best[0]].sample, stacks[best[0]]
    network, summary = _in_turn([stacks[index] for index in best])
    diverged = first.diverged.repeat(len(first.networks))
    if rows is None:
        return Selected(FittedModel(sample.features, sample.target, network), summary, diverged)

    scores, seconds = rows.scores(), sum(stack.summary.seconds for stack in stacks)
    # Cross-validation scores each fold's members alone.
    stretch = rows.stretch_of_ensemble() if folds is None else rows.stretch
    summary = replace(
        summary,
        **scores,
        seconds=seconds,
        recipes=[jobs[index].recipe for index in best if jobs[index].recipe],
        stretch=stretch,
        notes=advice.on_held_out_rows(rows, scores),
    )
    model = FittedModel(sample.features, sample.target, network, stretch)
    return Selected(model, summary, diverged)


def choose(
    jobs: Sequence[Job], stacks: Sequence[Trained]
) -> tuple[tuple[int, ...], OutOfFold | None]:
    """The recipes that are best together, and their held-out predictions if there are any.

    Only an ensemble may blend recipes. A posterior is that of one model.
    """
    models = {
        index: [
            FittedModel(job.sample.features, job.sample.target, network)
            for network in stack.networks[:_DRAWS_SCORED]
        ]
        for index, (job, stack) in enumerate(zip(jobs, stacks, strict=True))
        if not stack.diverged.any()
    }
    held_out = stacks[0].held_out
    if not models or not len(held_out[0]):
        return (0,), None
    is_posterior = isinstance(stacks[0].summary, VariationalSummary)
    sizes = range(1 if is_posterior else min(len(models), jobs[0].architecture.members), 0, -1)
    trials = {
        blend: OutOfFold.of(jobs[0].sample, [m for i in blend for m in models[i]], held_out)
        for size in sizes
        for blend in combinations(models, size)
    }
    best, *others = trials
    for blend in others:
        if trials[blend].loss < trials[best].loss * (_MARGIN if is_posterior else 1):
            best = blend
    return best, trials[best]


def _in_turn(stacks: Sequence[Trained]) -> tuple[SplineNetwork, TrainingSummary]:
    """Member s, with all its draws, comes from stack s mod R."""
    if len(stacks) == 1:
        states = [network.state_dict() for network in stacks[0].networks]
        weights = {k: torch.stack([s[k] for s in states], 1).flatten(0, 1) for k in states[0]}
        design = stacks[0].networks[0].architecture
        return SplineNetwork.from_weights(design, weights), stacks[0].summary
    turns = [(stacks[s % len(stacks)], s) for s in range(len(stacks[0].held_out))]
    network = SplineNetwork.from_members([(stack.networks[0], s) for stack, s in turns])
    summaries = [stack.summary for stack in stacks]
    histories = np.full((2, max(summary.epochs for summary in summaries), len(turns)), np.nan)
    for (_, own, *_), s in turns:
        histories[:, : own.epochs, s] = own.train_history[:, s], own.valid_history[:, s]
    return network, replace(
        summaries[0],
        layers=list(network.architecture.widths),
        train_history=histories[0],
        valid_history=histories[1],
        best_epochs=np.array([stack.summary.best_epochs[s] for stack, s in turns]),
        prior_scales={
            name: float(np.mean([summary.prior_scales[name] for summary in summaries]))
            for name in summaries[0].prior_scales
        },
    )
