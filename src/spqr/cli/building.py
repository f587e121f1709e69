"""A run's estimator: a new one from its settings, or one from a file."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import spqr
from spqr.cli import schema
from spqr.cli.parts import make, make_collection, make_function
from spqr.cli.settings import CLASSES, Settings, is_timed, model_file, under
from spqr.errors import InputError
from spqr.options import HardwareOptions

Model: TypeAlias = "spqr.SPQR | spqr.JointSPQR"

# The Trainer's arguments that say where it runs.
PLACEMENT = "accelerator", "devices", "num_nodes", "strategy", "plugins"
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
        return links_of(load_model(settings))[0].set_params(**arguments, warm_start=True)
    return getattr(spqr, CLASSES[settings["model.name"]])(**arguments, **_backbone(settings))


def build_joint(link: "spqr.SPQR", settings: Settings) -> "spqr.JointSPQR":
    """With a copy of `link` for each target."""
    model = load_model(settings) if "fitted" in settings else spqr.JointSPQR()
    return model.set_params(estimator=link)


def load_model(settings: Settings) -> Any:
    """Its backbone is made from the command's settings, and never from the file."""
    return spqr.load(model_file(settings), **_backbone(settings))


def links_of(model: Model) -> Sequence["spqr.SPQR"]:
    """Its estimator for each target."""
    return model.estimators_ if isinstance(model, spqr.JointSPQR) else [model]


def as_rank(settings: Settings) -> AbstractContextManager[None]:
    """Within it only rank zero writes and prints, also where Lightning finds the ranks itself."""
    if not settings.keys() & {"trainer.num_nodes", "trainer.strategy"}:
        return nullcontext()
    from spqr.estimator.plan import as_rank_of

    keys = "model.name", "method.name", *(f"trainer.{name}" for name in PLACEMENT)
    return as_rank_of(build_estimator({key: settings[key] for key in keys if key in settings}))


def hardware_of(settings: Settings) -> HardwareOptions:
    """What a launcher must provide."""
    own = {key: value for key, value in settings.items() if not _is_for_trainer(key, value)}
    if isinstance(devices := settings.get("trainer.devices"), list):
        own["trainer.devices"] = len(devices)
    return HardwareOptions.pick(under("trainer", own))


def _parts(settings: Settings, folder: Path) -> dict[str, Any]:
    """Any `trainer` selects the slower engine, so an empty one is None."""
    parts = {
        "trainer": _trainer(settings, folder) or None,
        "scheduler": make_function("scheduler", settings.get("scheduler", {}), folder),
    }
    optimizer = make_function("optimizer", settings.get("optimizer", {}), folder)
    return parts | {"optimizer": optimizer} if optimizer else parts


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
    strategy = str(trainer.get("strategy", "auto"))
    if strategy == "auto" and trainer.get("num_nodes", 1) != 1:
        strategy = "ddp"  # As Lightning would choose.
    if strategy in _SPAWNING_TWINS and not _has_ranks():
        trainer["strategy"] = _SPAWNING_TWINS[strategy]
    return trainer


def _has_ranks() -> bool:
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
