"""Letting one of Hydra's sweeper plugins choose a sweep's runs, a batch at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext

from spqr.cli.command import Command
from spqr.cli.composition import Combination, combine, compose, with_grid
from spqr.cli.overrides import parsed
from spqr.cli.quoting import quote
from spqr.errors import InputError
from spqr.hardware import is_one_of_several

Batch = Sequence[Sequence[str]]
Losses = Sequence[float | Exception]


def search(command: Command, root: Path, losses: Callable[[Sequence[Combination]], Losses]) -> None:
    """The sweeper sees only the swept options, so it cannot garble a path or a column's name."""
    if is_one_of_several():
        raise InputError("Each rank runs this command, and would choose other jobs. Use a grid.")
    verb, whole = command.verb, with_grid(command)
    overrides = [parsed(key, whole) for key in whole.options]
    space = [str(each.input_line) for each in overrides if each.is_sweep_override()]
    fixed = [str(each.input_line) for each in overrides if not each.is_sweep_override()]

    def run(batch: Batch) -> Losses:
        keys = [[line.partition("=")[0] for line in lines] for lines in batch]
        return losses([combine(verb, [*fixed, *a], b) for a, b in zip(batch, keys, strict=True)])

    config = compose(verb, [*fixed, f"hydra.sweep.dir={quote(str(root.absolute()))}"])
    if "maximize" in str(config.hydra.sweeper.get("direction")):
        raise InputError("A sweeper is given a loss, or minus elpd_loo. Let it minimize.")
    if config.hydra.sweeper.get("params"):
        config.hydra.sweeper.params = None  # They are in `space`.
    no_callbacks: Any = Callback()
    context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
    sweeper = Plugins.instance().instantiate_sweeper(
        hydra_context=context, task_function=run, config=config
    )
    # Hydra's own plugins keep their workings in an inner sweeper.
    inner: Any = getattr(sweeper, "sweeper", sweeper)
    if not isinstance(getattr(inner, "launcher", None), Launcher):
        raise InputError(f"{type(sweeper).__name__} has no `launcher` through which to run jobs.")
    inner.launcher = _Relay(run)
    sweeper.sweep(space)


@dataclass(frozen=True)
class _Relay:
    """In a launcher's place. It hands each batch back, to be resumed and launched as a grid is."""

    run: Callable[[Batch], Losses]

    def launch(self, job_overrides: Batch, initial_job_idx: int) -> list[JobReturn]:
        return [
            JobReturn(
                overrides,
                status=JobStatus.FAILED if isinstance(loss, Exception) else JobStatus.COMPLETED,
                _return_value=loss,
            )
            for overrides, loss in zip(job_overrides, self.run(job_overrides), strict=True)
        ]
