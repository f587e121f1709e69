"""Handing jobs to one of Hydra's launchers."""

import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from spqr.cli import console
from spqr.cli.composition import compose
from spqr.cli.grid import Grid
from spqr.cli.jobs import Job
from spqr.cli.quoting import escape, quote
from spqr.errors import InputError
from spqr.hardware import launched_by_torchrun


def launch(grid: Grid, jobs: Sequence[Job], root: Path) -> None:
    """Run the jobs, in turn or as the grid's launcher places them."""
    config = compose(grid.verb, [*grid.fixed, f"hydra.sweep.dir={quote(str(root.absolute()))}"])
    in_turn = config.hydra.runtime.choices["hydra/launcher"] == "basic"
    if in_turn:
        for number in range(len(jobs)):
            _run(jobs, number, shares_machine=False)
        return
    if launched_by_torchrun():
        raise InputError("torchrun has already placed the processes. Leave the launcher out.")
    if folder := config.hydra.launcher.get("submitit_folder"):
        # Hydra resolves a launcher's settings twice.
        config.hydra.launcher.submitit_folder = escape(escape(folder))
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))
    launcher = Plugins.instance().instantiate_launcher(context, partial(_task, jobs), config)
    try:
        with _sigterm_as_exit():
            launcher.launch([job.point.overrides for job in jobs], initial_job_idx=0)
    except Exception as error:
        # A worker that was killed, or a scheduler's refusal. What finished is still ranked.
        cause = str(error).strip().partition("\n")[0]
        for job in jobs:
            if not job.finished and not job.error():
                job.record_failure(f"The launcher stopped: {cause}", str(error))


def _task(jobs: Sequence[Job], _: DictConfig) -> None:
    """What a launcher calls, in a process of its own."""
    with console.plain_warnings():
        _run(jobs, HydraConfig.get().job.num, shares_machine=True)


def _run(jobs: Sequence[Job], number: int, shares_machine: bool) -> None:
    job = jobs[number]
    if job.point.settings.get("verbose"):
        console.note(f"Job {number + 1} of {len(jobs)}: {job.label}")
    job.run(shares_machine)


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
