"""From a sample to trained weights, by MLE or MAP."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from spqr.data.sample import Sample
from spqr.fitted.summary import TrainingSummary
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.model.noncentred import NonCentred
from spqr.options import TrainingOptions
from spqr.training.callbacks import EpochProgress, PriorScaleLogger
from spqr.training.datamodule import SPQRDataModule
from spqr.training.module import SPQRModule
from spqr.training.trainer import run_trainer


def train(
    job: Job, options: TrainingOptions, folds: Sequence[Any] | None = None
) -> tuple[SplineNetwork, TrainingSummary, np.ndarray]:
    """Train the job's members, or that many for each fold, as one stack.

    Returns:
        The best weights in float64, the summary, and a mask of the members that diverged.
    """
    started = time.perf_counter()
    data = SPQRDataModule(
        job.sample,
        batch_size=options.batch_size,
        valid_fraction=options.valid_fraction,
        members=job.architecture.members,
        folds=folds,
        seed=job.seed,
    )
    stack = job.architecture.with_members(len(data.train_rows))
    module = SPQRModule(
        SplineNetwork(**stack.model_dump(), seed=job.seed),
        job.prior,
        **options.model_dump(exclude={"epochs", "batch_size", "valid_fraction", "engine"}),
    )
    callbacks: list[Callback] = [PriorScaleLogger(job.sample.features.input_names)]
    if job.verbose:
        callbacks.append(EpochProgress())
    run_trainer(
        module,
        data,
        epochs=options.epochs,
        hardware=job.hardware,
        folder=job.folder,
        callbacks=callbacks,
    )

    history = np.array(module.best.history)
    summary = TrainingSummary(
        **job.facts(time.perf_counter() - started),
        lr=options.lr,
        batch_size=options.batch_size,
        max_epochs=options.epochs,
        train_history=history[:, 0],
        valid_history=history[:, 1],
        best_epochs=module.best.epoch.numpy(),
        prior_scales=_input_scales(module, job.sample),
    )
    network = SplineNetwork.from_weights(stack, module.best_network().double().state_dict())
    finite = np.all([p.flatten(1).isfinite().all(1) for p in network.parameters()], axis=0)
    return network, summary, module.best.diverged.numpy() | ~finite


def _input_scales(module: SPQRModule, sample: Sample) -> dict[str, float]:
    if not isinstance(module.best.model, NonCentred):
        return {}
    scales = module.best.model.scales()[0][:, 1:].mean(0).tolist()
    return dict(zip(sample.features.input_names, scales, strict=False))
