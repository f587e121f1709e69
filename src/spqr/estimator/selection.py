"""Training each recipe on the same folds, and keeping what predicts the held-out rows best."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from spqr.fitted import advice
from spqr.fitted.model import FittedModel
from spqr.fitted.out_of_fold import OutOfFold
from spqr.fitted.summary import TrainingSummary
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.training.fit import Trained, train


class Selected(NamedTuple):
    """`diverged` is a mask of the members. If any has, there was no choice to make."""

    model: FittedModel
    summary: TrainingSummary
    diverged: np.ndarray


def train_and_select(jobs: Sequence[Job], folds: Sequence[Any] | None = None) -> Selected:
    """One stack with a member for each fold. Recipes that are best together take turns."""
    sample, stacks = jobs[0].sample, train(jobs, folds)
    seconds = sum(stack.summary.seconds for stack in stacks)
    models = {
        index: FittedModel(sample.features, sample.target, stack.network)
        for index, stack in enumerate(stacks)
        if not stack.diverged.any()
    }
    held_out = stacks[0].held_out
    if not models or not len(held_out[0]):
        network, summary, diverged, _ = stacks[0]
        return Selected(FittedModel(sample.features, sample.target, network), summary, diverged)

    sizes = range(min(len(models), jobs[0].architecture.members), 0, -1)
    blends = [blend for size in sizes for blend in combinations(models, size)]
    trials = {blend: OutOfFold.of(sample, [models[i] for i in blend], held_out) for blend in blends}
    best = min(blends, key=lambda blend: trials[blend].loss) if len(blends) > 1 else blends[0]

    network, summary = _in_turn([stacks[index] for index in best])
    rows, scores = trials[best], trials[best].scores()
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
    return Selected(model, summary, np.zeros(len(held_out), bool))


def _in_turn(stacks: Sequence[Trained]) -> tuple[SplineNetwork, TrainingSummary]:
    """Member s comes from stack s mod R."""
    if len(stacks) == 1:
        return stacks[0].network, stacks[0].summary
    turns = [(stacks[s % len(stacks)], s) for s in range(len(stacks[0].held_out))]
    network = SplineNetwork.from_members([(stack.network, s) for stack, s in turns])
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
