"""From a sample to trained weights, by MLE, MAP or VI."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from copy import copy
from functools import partial
from inspect import signature
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Callback

from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.fitted.storage.summary import TrainingSummary, VariationalSummary
from spqr.hardware import torch_threads
from spqr.job import Job
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.noncentred import NonCentred
from spqr.options import TrainingOptions, VariationalOptions
from spqr.training.callbacks import EpochProgress, PriorScaleLogger
from spqr.training.compiled import CompiledDataModule, CompiledModule, is_for_the_kernel
from spqr.training.cores import Cores
from spqr.training.datamodule import SPQRDataModule
from spqr.training.guide import Guide
from spqr.training.lightning_side_effects import contained
from spqr.training.module import SPQRModule
from spqr.training.trainer import ranks_of, run_trainer, shows_progress


class Trained(NamedTuple):
    """What one job comes to.

    Attributes:
        networks: in float64. For VI each holds one draw of every member, and else there is one.
        diverged, held_out: a mask of the members, and each one's rows.
        variances: of the prior, (S, G); None without one.
    """

    networks: list[SplineNetwork]
    summary: TrainingSummary
    diverged: np.ndarray
    held_out: list[np.ndarray]
    variances: np.ndarray | None


@torch.inference_mode(False)
@torch.enable_grad()
def train(
    jobs: Sequence[Job], folds: Sequence[Any] | None = None, *, is_final: bool = False
) -> list[Trained]:
    """Train each job's members, or that many for each fold, as one stack, on the same split.

    Only a fit that `is_final` runs under the user's Trainer and optimiser.
    """
    jobs = jobs if is_final else [job.as_trial() for job in jobs]
    # A streamed sample's rows may fill a disk, so only one is kept at a time.
    together = groupby(jobs, lambda job: job.sample.stream and id(job.sample))
    return [stack for _, some in together for stack in _train_together(list(some), folds)]


def _train_together(jobs: Sequence[Job], folds: Sequence[Any] | None) -> list[Trained]:
    is_compiled, hardware, parts = is_for_the_kernel(jobs[0]), jobs[0].hardware, jobs[0].parts
    # Threads would spin against other jobs: one unless asked.
    threads = 1 if hardware.n_jobs is None else hardware.n_cores
    cores, shown = Cores(threads if is_compiled else 1), list[EpochProgress]()
    with ExitStack() as stack:
        fits = []
        for _, (first, *others) in groupby(jobs, lambda job: id(job.sample)):
            data = _encoded(first, folds, is_compiled)
            stack.enter_context(data._streaming(first, ranks_of(hardware, parts)))
            fits += [partial(_train, job, copy(data), cores, shown) for job in (first, *others)]
        with contained(is_users=bool(parts.trainer)), torch_threads(1 if is_compiled else threads):
            return cores.run_recipes(fits)


def _encoded(job: Job, folds: Sequence[Any] | None, is_compiled: bool) -> SPQRDataModule:
    """The rows, split and guide, which all jobs of one sample share."""
    data = (CompiledDataModule if is_compiled else SPQRDataModule)(
        job.sample,
        batch_size=job.options.batch_size,
        valid_fraction=job.options.valid_fraction,
        members=job.architecture.members,
        folds=folds,
        seed=job.seed,
    )
    if job.backbone:
        data._valid_batch_size = job.options.batch_size  # What fits in a device's memory.
    if job.options.guide:
        data._guide = Guide.fit(job.sample, data.train_rows)
    return data


def _train(job: Job, data: SPQRDataModule, cores: Cores, shown: list[EpochProgress]) -> Trained:
    started, is_compiled = time.perf_counter(), isinstance(data, CompiledDataModule)
    # A power on the likelihood moves the optimum as its inverse on the prior does.
    prior_weight = job.options.prior_weight / job.likelihood_weight
    options: TrainingOptions = job.options.model_copy(update={"prior_weight": prior_weight})
    data._passes, guide = options.passes, data._guide
    design = job.architecture.with_members(len(data.train_rows))
    network = _starting_network(job, design, guide)
    is_variational = isinstance(options, VariationalOptions)
    module = (CompiledModule if is_compiled else SPQRModule)(
        network,
        job.prior,
        optimizer=job.parts.optimizer,
        scheduler=job.parts.scheduler,
        anneal_over=options.epochs if options.anneal and job.parts.scheduler is None else None,
        variational=is_variational,
        phase_in=options.epochs // 2 if is_variational else 0,
        **options.model_dump(include=set(signature(SPQRModule).parameters)),
    )
    if backbones := network._backbones:
        # Where Lightning's callbacks for fine-tuning look. It is a child of the model already.
        vars(module)["backbone"] = backbones.copies
    if isinstance(module, CompiledModule):
        module.cores = cores
    input_names = [] if job.backbone else job.sample.features.input_names
    callbacks: list[Callback] = [PriorScaleLogger(input_names)]
    if job.verbose and not shows_progress(job.parts):
        callbacks.append(
            EpochProgress(f"Fitting, {job.recipe}" if job.recipe else "Fitting", shown)
        )
    run_trainer(module, data, job, callbacks)
    if not module.best.history:
        raise InputError("The Trainer took no step, so there is no model. Check its limits.")

    history, best_epochs = module.best.by_epoch()
    facts: dict[str, Any] = job.facts(time.perf_counter() - started) | {
        "lr": options.lr if job.parts.takes_lr else job.parts.own_lr,
        "torch_for": job.parts.own,
        "batch_size": data.batch_size,
        "max_epochs": options.epochs,
        "train_history": history[:, 0],
        "valid_history": history[:, 1],
        "best_epochs": best_epochs,
        "prior_scales": {} if job.backbone else _input_scales(module, job.sample, guide),
    }
    if isinstance(options, VariationalOptions):
        generator = torch.Generator().manual_seed(job.seed)
        count = math.ceil(options.draws / design.members)
        trained: Iterable[Any] = (module.draw_network(generator) for _ in range(count))
        summary: TrainingSummary = VariationalSummary(
            **facts,
            objective_history=history[:, 2],
            kl_weight=options.prior_weight,
            draws=count * design.members,
            steps=len(history)
            * options.passes
            * math.ceil(data._counts[True][0] / data.batch_size),
        )
    else:
        trained, summary = [module.best_network()], TrainingSummary(**facts)
    networks = _frozen(trained, design, guide)
    stacked = networks[0]._stacked_state().values()
    finite = np.all([tensor.flatten(1).isfinite().all(1) for tensor in stacked], axis=0)
    best = module.best.model
    variances = best.log_variance.double().exp().numpy() if isinstance(best, NonCentred) else None
    return Trained(networks, summary, module.best.diverged | ~finite, data.valid_rows, variances)


def _starting_network(job: Job, design: Architecture, guide: Guide | None) -> SplineNetwork:
    widened = guide.widen(design) if guide else design
    network = SplineNetwork(**widened.model_dump(), seed=job.seed).float()
    if guide and job.options.guide == "start":
        guide.start(network)
    if job.start:
        states = [draw._stacked_state() for draw in job.start.draws]
        network.load_state_dict({k: torch.stack([s[k] for s in states]).mean(0) for k in states[0]})
    network._backbones = job.backbones(design.members)
    return network


def _frozen(
    trained: Iterable[SplineNetwork], design: Architecture, guide: Guide | None
) -> list[SplineNetwork]:
    """In float64, and without the guide. Draws differ in the head alone, and share backbones."""
    networks: list[SplineNetwork] = []
    for network in trained:
        backbones = networks[0]._backbones if networks else network._backbones
        network._backbones = None
        weights = network.double()._masked_state()
        networks.append(
            SplineNetwork.from_weights(design, guide.fold(weights) if guide else weights)
        )
        networks[-1]._backbones = backbones and backbones.float()
    return networks


def _input_scales(module: SPQRModule, sample: Sample, guide: Guide | None) -> dict[str, float]:
    if not isinstance(module.best.model, NonCentred):
        return {}
    scales, width = module.best.model.scales()[0][:, 0, 1:].numpy(), sample.features.width
    own = scales[:, :width]
    if guide:  # An input also acts through the guide.
        own = np.hypot(own, scales[:, width, None] * guide.slopes)
    names, own = sample.features.own_scales(own)
    return dict(zip(names, own.mean(0).tolist(), strict=True))
