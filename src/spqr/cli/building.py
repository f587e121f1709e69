"""A run's estimator: a new one from its settings, or one from a file."""

import os
from pathlib import Path
from typing import Any

import spqr
from spqr.cli import schema
from spqr.cli.parts import make, make_collection, make_function
from spqr.cli.settings import CLASSES, Settings, is_timed, model_file, under
from spqr.errors import InputError
from spqr.options import HardwareOptions

# These start the script again for each rank, which would then run the whole command.
_SPAWNING_TWINS = {
    "ddp": "ddp_spawn",
    "ddp_find_unused_parameters_true": "ddp_spawn_find_unused_parameters_true",
    "ddp_find_unused_parameters_false": "ddp_spawn_find_unused_parameters_false",
}


def build_estimator(settings: Settings, folder: Path | None = None) -> "spqr.SPQR":
    arguments = {
        schema.options()[key].name: tuple(value) if isinstance(value, list) else value
        for key, value in settings.items()
        if schema.is_argument(key) and not _is_for_trainer(key, value)
    }
    if is_timed(settings):
        arguments["time"] = settings["data.time"]
    arguments |= _parts(settings, folder or Path()) | {
        "method": settings["method.name"],
        "random_state": settings.get("seed"),
        "verbose": settings.get("verbose", False),
        "save_path": folder,
    }
    if "fitted" in settings:
        return load_model(settings).set_params(**arguments, warm_start=True)
    return getattr(spqr, CLASSES[settings["model.name"]])(**arguments, **_backbone(settings))


def load_model(settings: Settings) -> Any:
    """Its backbone is made from the command's settings, and never from the file."""
    return spqr.load(model_file(settings), **_backbone(settings))


def hardware_of(settings: Settings) -> HardwareOptions:
    """What a launcher must provide."""
    own = {key: value for key, value in settings.items() if not _is_for_trainer(key, value)}
    if isinstance(devices := settings.get("trainer.devices"), list):
        own["trainer.devices"] = len(devices)
    return HardwareOptions.pick(under("trainer", own))


def _parts(settings: Settings, folder: Path) -> dict[str, Any]:
    """Only those that are set, since any `trainer` selects the slower engine."""
    parts = {
        group: make_function(group, settings[group], folder)
        for group in ("optimizer", "scheduler")
        if group in settings
    }
    return {k: v for k, v in (parts | {"trainer": _trainer(settings, folder)}).items() if v}


def _trainer(settings: Settings, folder: Path) -> dict[str, Any]:
    trainer = {
        key.removeprefix("trainer."): make(key, value, folder)
        for key, value in settings.items()
        if _is_for_trainer(key, value)
    }
    # Files that were written for other Hydra applications name the class.
    if str(trainer.get("_target_")).endswith("pytorch.trainer.Trainer"):
        del trainer["_target_"]
    for group in schema.COLLECTIONS:
        if group in settings and group in trainer:
            raise InputError(f"Both {group} and trainer.{group} are set. Keep one.")
        if group in settings:
            trainer[group] = make_collection(group, settings, folder)
    if str(trainer.get("strategy")) in _SPAWNING_TWINS and not _has_ranks(trainer):
        trainer["strategy"] = _SPAWNING_TWINS[trainer["strategy"]]
    return trainer


def _has_ranks(trainer: dict[str, Any]) -> bool:
    """Whether torchrun or srun has started a process for each."""
    from spqr.hardware import launched_by_torchrun

    return launched_by_torchrun() or int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1


def _is_for_trainer(key: str, value: Any) -> bool:
    """The estimator's own accelerator and devices take fewer values than Lightning's."""
    if key in ("trainer.accelerator", "trainer.devices"):
        return isinstance(value, list | dict) or value in ("mps", "tpu")
    return key.startswith("trainer.") and schema.is_open(key)


def _backbone(settings: Settings) -> dict[str, Any]:
    """As an argument. A module draws its first weights under the run's seed."""
    if "backbone" not in settings:
        return {}
    import torch

    from spqr.estimator.plan import seed_of

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed_of(settings.get("seed")))
        return {"backbone": make("backbone", settings["backbone"], Path())}
