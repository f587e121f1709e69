"""Handing jobs to one of Hydra's launchers, with the cores and GPUs that they use."""

import os
import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import filelock
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig

from spqr.cli import console
from spqr.cli.building import hardware_of
from spqr.cli.composition import compose
from spqr.cli.jobs import SweepJob
from spqr.cli.quoting import escape, quote
from spqr.errors import InputError
from spqr.hardware import launched_by_torchrun
from spqr.options import HardwareOptions


def launch(jobs: Sequence[SweepJob], root: Path) -> None:
    """Run the jobs, in turn or as their launcher places them."""
    overrides = [*jobs[0].run.overrides, f"hydra.sweep.dir={quote(str(root.absolute()))}"]
    config = compose(jobs[0].verb, overrides)
    name, request = config.hydra.runtime.choices["hydra/launcher"], config.hydra.launcher
    if name == "basic":
        for number, job in enumerate(jobs, start=1):
            job.execute(f"{number} of {len(jobs)}", shares_machine=False)
        return
    if launched_by_torchrun():
        raise InputError("torchrun has already placed the processes. Leave the launcher out.")
    if folder := request.get("submitit_folder"):
        request.submitit_folder = escape(escape(folder))  # Hydra resolves these settings twice.
    needs = [hardware_of(job.run.settings) for job in jobs]
    shares = () if name == "submitit_slurm" else _gpu_shares(needs)
    if name == "submitit_slurm":
        _ask_slurm(request, needs)
    elif shares and name == "joblib" and request.n_jobs == -1:
        request.n_jobs = len(shares)
    no_callbacks: Any = Callback()
    context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
    # On this machine's own disk, as a cluster's shared one may have no locks.
    claims = tempfile.TemporaryDirectory(prefix="spqr-gpus-")
    task = partial(_task, jobs, shares, Path(claims.name), os.getpid())
    launcher = Plugins.instance().instantiate_launcher(context, task, config)
    try:
        with claims, _sigterm_as_exit():
            launcher.launch([job.run.overrides for job in jobs], initial_job_idx=0)
    except Exception as error:
        # A worker that was killed, or a scheduler's refusal. What finished is still ranked.
        cause = str(error).strip().partition("\n")[0]
        for job in jobs:
            if not job.finished and not job.error_file.exists():
                job.record_failure(f"The launcher stopped: {cause}", str(error))


def _task(
    jobs: Sequence[SweepJob], shares: tuple[str, ...], claims: Path, parent: int, _: DictConfig
) -> None:
    """What a launcher calls, as a rule in a process of its own."""
    number = HydraConfig.get().job.num
    if shares and os.getpid() != parent:
        _claim_gpus(shares, claims)
    with console.plain_output():
        jobs[number].execute(f"{number + 1} of {len(jobs)}", shares_machine=True)


def _ranks(need: HardwareOptions) -> int:
    return max(need.devices, 1) if isinstance(need.devices, int) else 1


def _ask_slurm(request: DictConfig, needs: Sequence[HardwareOptions]) -> None:
    """What the largest job uses, since an array has one request. The user's own requests stand."""
    if not (request.cpus_per_task or request.cpus_per_gpu):
        if any((need.n_jobs or 1) < 0 for need in needs):
            request.additional_parameters = {"exclusive": True, **request.additional_parameters}
        else:
            request.cpus_per_task = max((need.n_jobs or 1) * _ranks(need) for need in needs)
    gpus = [_ranks(need) for need in needs if need.accelerator in ("gpu", "cuda")]
    in_words = "gpu" in f"{request.gres} {request.additional_parameters}"
    if gpus and not (request.gpus_per_node or request.gpus_per_task or in_words):
        request.gpus_per_node = max(gpus)


def _gpu_shares(needs: Sequence[HardwareOptions]) -> tuple[str, ...]:
    """This machine's GPUs, in sets that serve one job each, as values of CUDA_VISIBLE_DEVICES."""
    total, visible = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    sizes = [
        total if need.devices in (-1, "auto") else _ranks(need)
        for need in needs
        if need.accelerator != "cpu"
    ]
    if not (total and sizes):
        return ()
    names, size = visible.split(",") if visible else list(map(str, range(total))), max(sizes)
    return tuple(",".join(names[at : at + size]) for at in range(0, total - size + 1, size))


@cache
def _claim_gpus(shares: tuple[str, ...], claims: Path) -> filelock.BaseFileLock:
    """Take the first free place, for life: a worker cannot change GPUs once CUDA has started."""
    place = 0
    while True:
        lock = filelock.FileLock(claims / f"worker{place}.lock", timeout=0)
        with suppress(filelock.Timeout):
            lock.acquire()
            os.environ["CUDA_VISIBLE_DEVICES"] = shares[place % len(shares)]
            return lock
        place += 1


@contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """Dying at once would leave joblib's workers running, where an exception makes it end them."""

    def stop(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
