"""From a sample to posterior draws."""

import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import cycle

import numpy as np
import pyro
import torch
from tqdm.auto import tqdm

from spqr.compiled.jit import announce_compiling
from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.posterior import PosteriorSummary
from spqr.hardware import launched_by_torchrun, torch_threads
from spqr.job import Job
from spqr.limits import check_limit
from spqr.mcmc.chain import Chain, run_chains
from spqr.mcmc.diagnostics import posterior_figures, sampler_figures
from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.recorder import Recorder
from spqr.mcmc.sampler import Posterior, State, Statistics
from spqr.model.layout import network_of
from spqr.model.network import SplineNetwork


# Pyro differentiates, whatever mode the caller is in.
@torch.inference_mode(False)
@torch.enable_grad()
def sample_posterior(
    job: Job, options: SamplerOptions, starts: Sequence[State] = ()
) -> tuple[SplineNetwork, PosteriorSummary]:
    """A float64 network whose members are the draws, chain after chain, and its summary.

    The chains take the `starts` in turn. Without any, they start at random.
    """
    started = time.perf_counter()
    device = torch.device("cuda" if job.hardware.on_gpu else "cpu")
    engine = options.engine_on(device.type)
    sample, design = job.sample, job.architecture
    data = sample.features.inputs(sample.codes), sample.intervals, sample.weight
    assert job.prior is not None
    x, y, weight = (torch.tensor(values, device=device) for values in data)
    posterior = Posterior.of(design, job.prior, x, y, weight, engine, job.likelihood_weight)

    # One thread each, so that sums do not depend on the cores. Pyro switches its validation off
    # and on as it adapts, which chains in threads could leave the wrong way round.
    with torch_threads(1), pyro.validation_enabled(False), announce_compiling(job.verbose):
        turns = cycle(starts)
        chains = [
            Chain(posterior, options, job.seed, index, next(turns, None))
            for index in range(options.chains)
        ]
        _run(chains, job, engine)

    network = network_of(design, torch.from_numpy(np.vstack([chain.weights for chain in chains])))
    model = FittedModel(sample.features, sample.target, network)
    variances = np.stack([chain.variances for chain in chains])
    of_inputs = posterior.prior.of_cells(variances)[..., 1 : 1 + design.n_features]
    names, scales = sample.features.own_scales(np.sqrt(of_inputs))
    summary = PosteriorSummary(
        **options.model_dump(include={"algorithm", "iterations", "warmup", "thin"}),
        engine=engine,
        recipe=job.recipe,
        target_accept=options.target_accept if options.step_size is None else None,
        max_steps=options.max_steps,
        input_names=names,
        input_scales=scales.astype(np.float32),
        **sampler_figures(chains, options),
        **posterior_figures(model, sample, options.chains, job.likelihood_weight),
        **job.facts(time.perf_counter() - started),
    )
    return network, summary


def check_job(job: Job, options: SamplerOptions) -> None:
    """Refuse what cannot be sampled, before any time is spent."""
    options.engine_on("cuda" if job.hardware.on_gpu else "cpu")
    if job.hardware.n_devices > 1 or launched_by_torchrun():
        raise InputError(
            "MCMC runs in one process on one device. Use devices=1, without torchrun: the chains "
            "run in parallel on n_jobs cores by themselves."
        )
    options.check_network(job.architecture, options.chains)
    cure = "Use fewer iterations or chains"
    n_weights = options.chains * options.n_draws * job.architecture.n_weights
    check_limit("network weights", n_weights, f"{cure}, a larger thin or smaller layers.")
    n_statistics = options.chains * options.iterations * len(Statistics._fields)
    check_limit("result values", n_statistics, f"{cure}.")


def _run(chains: list[Chain], job: Job, engine: str) -> None:
    with ExitStack() as stack:
        recorders = []
        if job.folder:
            writer = stack.enter_context(job.folder.writer())
            offset = len(job.sample) * (job.sample.units.shares @ job.sample.log_jacobian)
            rest = job.folder.checkpoints, writer, job.likelihood_weight, offset
            recorders = [Recorder(chain, *rest) for chain in chains]
        done = [chain.done for chain in chains]
        bar = tqdm(
            desc="Sampling",
            total=len(chains) * chains[0].options.iterations,
            initial=sum(done),
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 2,
            disable=not (job.verbose and sys.stderr),
        )
        stack.enter_context(bar)

        def after_turn(chain: Chain) -> None:
            if recorders:
                recorders[chain.index].update(chain)
            bar.update(chain.done - done[chain.index])
            done[chain.index] = chain.done

        workers = 1 if job.hardware.on_gpu else job.hardware.n_cores
        run_chains(chains, workers, engine == "compiled", after_turn)
