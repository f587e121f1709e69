"""Assembles and runs the Trainer behind the estimators, from our arguments and the user's."""

import copy
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    Checkpoint,
    EarlyStopping,
    ModelCheckpoint,
    ModelSummary,
    ProgressBar,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from spqr.errors import InputError
from spqr.hardware import Hardware, Ranks, launched_by_torchrun
from spqr.job import Job
from spqr.own_parts import OwnParts
from spqr.run_folder import RunFolder
from spqr.training.callbacks import (
    AtomicCheckpointIO,
    KeepFrozen,
    KeepLatest,
    KeepSigterm,
    LogSettings,
    PacedCheckpoint,
    SeedEachEpoch,
)
from spqr.training.datamodule import SPQRDataModule
from spqr.training.lightning_side_effects import SpawnedDDP, contained, quiet
from spqr.training.module import MONITOR, SPQRModule

# Why the user cannot switch each of these on.
_OURS = {
    "use_distributed_sampler": "the fit deals the rows among the ranks itself, with none twice",
    "overfit_batches": "the held-out rows calibrate the model, and must not be training rows",
    "barebones": "it turns off the logging by which the fit stops",
}


def run_trainer(
    module: SPQRModule, data: SPQRDataModule, job: Job, callbacks: Sequence[Callback]
) -> None:
    """Fit `module` in place, from the folder's last checkpoint if any. Call it `contained`."""
    own, folder = dict(job.parts.trainer or {}), job.folder
    is_validated = data._validates and own.get("limit_val_batches") != 0
    monitor = MONITOR if is_validated and not module.hparams["variational"] else None
    callbacks = [*_listed(own.pop("callbacks", None)), *callbacks, KeepSigterm()]
    for callback in callbacks:
        _forget_earlier_fits(callback)
    callbacks += _stopping(callbacks, module, monitor, job.options.epochs)
    if job.backbone:
        callbacks += [SeedEachEpoch(job.seed), KeepFrozen()]

    logger = own.pop("logger", None)
    loggers = [_default_logger(own)] if logger is True and not folder else _listed(logger)
    if loggers:
        callbacks.append(LogSettings(job.settings(), len(loggers)))
    if folder:
        if own.get("enable_checkpointing") is False:
            raise InputError("save_path needs checkpoints to resume. Drop enable_checkpointing.")
        callbacks += _checkpoints(folder, monitor)
        loggers += [] if logger is False else [_tensorboard(folder)]

    own |= {"max_epochs": job.options.epochs, "callbacks": callbacks, "logger": loggers or False}
    last = next(folder.checkpoints.glob("last.ckpt"), None) if folder else None
    try:
        with quiet(is_users=bool(job.parts.trainer)):  # A recipe may have a thread of its own.
            trainer = _trainer(job.hardware, job.parts, own)
            trainer.fit(module, data, ckpt_path=last, weights_only=True)
    finally:
        for bar in (each for each in callbacks if isinstance(each, ProgressBar)):
            bar._trainer = None  # Or the estimator's arguments would hold the training rows.


def ranks_of(hardware: Hardware, parts: OwnParts) -> Ranks:
    """Those that a fit will have. It also checks the user's Trainer, before any time is spent."""
    if not parts.trainer:
        return hardware.ranks
    with contained():
        trainer = _trainer(hardware, parts, parts.trainer)
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(
            f"precision={trainer.precision!r} would round the target itself to about three digits. "
            f"Use {trainer.precision.replace('true', 'mixed')!r}."
        )
    first, launcher = trainer.global_rank, trainer.strategy.launcher
    n_own = trainer.num_devices if isinstance(launcher, _MultiProcessingLauncher) else 1
    return Ranks(range(first, first + n_own), trainer.world_size)


def shows_progress(parts: OwnParts) -> bool:
    """Whether the user's Trainer has a bar of its own."""
    own = parts.trainer or {}
    return own.get("enable_progress_bar") or _has(ProgressBar, _listed(own.get("callbacks")))


def _trainer(hardware: Hardware, parts: OwnParts, own: Mapping[str, Any]) -> Trainer:
    _check_arguments(own)
    callbacks = _listed(own.get("callbacks"))
    quiet: dict[str, Any] = {
        "enable_checkpointing": _has(Checkpoint, callbacks),
        "enable_progress_bar": _has(ProgressBar, callbacks),
        "enable_model_summary": _has(ModelSummary, callbacks),
        "enable_autolog_hparams": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
    }
    given = {name: value for name, value in own.items() if value is not None}
    arguments: dict[str, Any] = quiet | given | _placement(hardware, parts)
    arguments["callbacks"] = callbacks
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refused the arguments in trainer: {error}") from error


def _check_arguments(own: Mapping[str, Any]) -> None:
    known = inspect.signature(Trainer).parameters
    for name, value in own.items():
        if name not in known:
            hint = "".join(f" Did you mean {n}?" for n in get_close_matches(str(name), known, n=1))
            raise InputError(f"Lightning's Trainer has no argument {name!r}.{hint}")
        if name in _OURS and value:
            raise InputError(f"trainer cannot set {name}, since {_OURS[name]}.")
    for name, kind in {"callbacks": Callback, "logger": Logger}.items():
        if strays := [each for each in _listed(own.get(name)) if not isinstance(each, kind)]:
            raise InputError(
                f"trainer's {name} must be instances of lightning.pytorch's {kind.__name__}, but "
                f"got {strays[0]!r}."
            )


def _placement(hardware: Hardware, parts: OwnParts) -> dict[str, Any]:
    """One process, ranks spawned here (which works in a sweep too), or torchrun's ranks.

    With a strategy or several nodes in the user's Trainer, Lightning finds the cluster itself.
    """
    own, external = parts.trainer or {}, launched_by_torchrun()
    devices = int(os.environ["LOCAL_WORLD_SIZE"]) if external else hardware.n_devices
    placement = {
        "accelerator": own.get("accelerator", "cuda" if hardware.on_gpu else "cpu"),
        "devices": own.get("devices", devices),
        "num_nodes": own.get("num_nodes", hardware.ranks.world_size // devices),
        # A Trainer takes its strategy over, so the next one needs another.
        "strategy": copy.copy(own.get("strategy") or "auto"),
        "plugins": _listed(own.get("plugins")),
    }
    if not _has(CheckpointIO, placement["plugins"]):
        placement["plugins"].append(AtomicCheckpointIO())
    if placement["strategy"] not in ("auto", "ddp_spawn") or own.get("num_nodes", 1) > 1:
        return placement
    if hardware.ranks.world_size > 1 or len(_listed(own.get("devices"))) > 1:
        ddp: dict[str, Any] = {"broadcast_buffers": False}
        ddp["find_unused_parameters"] = parts.backbone is not None
        placement["strategy"] = DDPStrategy(**ddp) if external else SpawnedDDP(parts, **ddp)
    # Named, so that Lightning does not take a Slurm job's tasks for ranks of this fit.
    environment = TorchElasticEnvironment() if external else LightningEnvironment()
    return placement | {"plugins": [environment, *placement["plugins"]]}


def _stopping(
    own: Sequence[Callback], module: SPQRModule, monitor: str | None, epochs: int
) -> list[Callback]:
    """Our callbacks that end the fit, unless the user's do. The members then wait for those."""
    waits = [each.patience for each in own if isinstance(each, EarlyStopping)]
    is_averaged = _has(StochasticWeightAveraging | WeightAveraging, own)
    if not module.hparams["variational"]:
        module.best.patience = max([module.best.patience, *waits, epochs * is_averaged])
    if is_averaged:
        return [KeepLatest()]
    if waits or not monitor:
        return []
    return [EarlyStopping(monitor, patience=module.best.patience, strict=False)]


def _forget_earlier_fits(callback: Callback) -> None:
    """A best score of other rows would stop this fit, or keep it from being saved."""
    fresh: Callback
    if isinstance(callback, EarlyStopping):
        fresh = EarlyStopping(callback.monitor, patience=callback.patience, mode=callback.mode)
    elif isinstance(callback, ModelCheckpoint):
        fresh = ModelCheckpoint(callback.dirpath, monitor=callback.monitor, mode=callback.mode)
    else:
        return
    callback.load_state_dict(callback.state_dict() | fresh.state_dict())


def _checkpoints(folder: RunFolder, monitor: str | None) -> list[Callback]:
    """The best epoch, and the last: a monitored callback's own `save_last` would lag behind."""
    common: dict[str, Any] = {"enable_version_counter": False, "save_on_train_epoch_end": True}
    return [
        # Without validation, the latest epoch is the best.
        PacedCheckpoint(
            folder.checkpoints,
            "best",
            monitor=monitor or "step",
            mode="min" if monitor else "max",
            **common,
        ),
        PacedCheckpoint(folder.checkpoints, "last", **common),
    ]


def _tensorboard(folder: RunFolder) -> Logger:
    return TensorBoardLogger(folder.tensorboard, "", "", default_hp_metric=False, flush_secs=5)


def _default_logger(own: Mapping[str, Any]) -> Logger:
    return TensorBoardLogger(own.get("default_root_dir") or ".")


def _listed(parts: Any) -> list[Any]:
    """From one, several or none."""
    if isinstance(parts, Mapping):
        return list(parts.values())
    if isinstance(parts, Iterable) and not isinstance(parts, str):
        return list(parts)
    return [] if parts is None or isinstance(parts, bool) else [parts]


def _has(kind: Any, parts: Iterable[Any]) -> bool:
    return any(isinstance(part, kind) for part in parts)
