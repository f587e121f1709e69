"""From a sample to trained weights, by MLE or MAP."""

import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback

from spqr.compiled.jit import announce_compiling
from spqr.data.sample import Sample
from spqr.fitted.summary import TrainingSummary
from spqr.hardware import torch_threads
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.model.noncentred import NonCentred
from spqr.options import TrainingOptions
from spqr.training.callbacks import EpochProgress, PriorScaleLogger
from spqr.training.compiled import CompiledDataModule, CompiledModule, obstacle
from spqr.training.datamodule import SPQRDataModule
from spqr.training.module import SPQRModule
from spqr.training.trainer import run_trainer


@torch.inference_mode(False)
@torch.enable_grad()
def train(
    job: Job, options: TrainingOptions, folds: Sequence[Any] | None = None
) -> tuple[SplineNetwork, TrainingSummary, np.ndarray]:
    """Train the job's members, or that many for each fold, as one stack.

    Returns:
        The best weights in float64, the summary, and a mask of the members that diverged.
    """
    started = time.perf_counter()
    is_compiled = _is_compiled(job, options.engine)
    data = (CompiledDataModule if is_compiled else SPQRDataModule)(
        job.sample,
        batch_size=options.batch_size,
        valid_fraction=options.valid_fraction,
        members=job.architecture.members,
        folds=folds,
        seed=job.seed,
    )
    design = job.architecture.with_members(len(data.train_rows))
    module = (CompiledModule if is_compiled else SPQRModule)(
        SplineNetwork(**design.model_dump(), seed=job.seed).float(),
        job.prior,
        **options.model_dump(exclude={"epochs", "batch_size", "valid_fraction", "engine"}),
    )
    callbacks: list[Callback] = [PriorScaleLogger(job.sample.features.input_names)]
    if job.verbose:
        callbacks.append(EpochProgress())
    # Threads would spin against other jobs: one unless asked.
    threads = 1 if job.hardware.n_jobs is None else job.hardware.n_cores
    with ExitStack() as stack:
        stack.enter_context(torch_threads(1 if is_compiled else threads))
        if isinstance(module, CompiledModule):
            stack.enter_context(module.threaded(threads))
            stack.enter_context(announce_compiling(job.verbose))
        run_trainer(module, data, options.epochs, job.hardware, job.folder, callbacks)

    history = np.array(module.best.history)
    summary = TrainingSummary(
        **job.facts(time.perf_counter() - started),
        lr=options.lr,
        batch_size=options.batch_size,
        max_epochs=options.epochs,
        train_history=history[:, 0],
        valid_history=history[:, 1],
        best_epochs=module.best.epoch,
        prior_scales=_input_scales(module, job.sample),
    )
    network = SplineNetwork.from_weights(design, module.best_network().double().state_dict())
    finite = np.all([p.flatten(1).isfinite().all(1) for p in network.parameters()], axis=0)
    return network, summary, module.best.diverged | ~finite


def _is_compiled(job: Job, engine: str) -> bool:
    reason = obstacle(job.architecture, job.hardware)
    if reason and engine == "compiled":
        warnings.warn(f"The compiled engine {reason}, so torch trains this fit.", stacklevel=2)
    return engine != "torch" and not reason


def _input_scales(module: SPQRModule, sample: Sample) -> dict[str, float]:
    if not isinstance(module.best.model, NonCentred):
        return {}
    scales = module.best.model.scales()[0][:, 1:].mean(0).tolist()
    return dict(zip(sample.features.input_names, scales, strict=False))
