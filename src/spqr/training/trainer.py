"""Assembles and runs the Trainer behind the estimators."""

import os
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from spqr.hardware import Hardware, launched_by_torchrun
from spqr.run_folder import RunFolder
from spqr.training.callbacks import AtomicCheckpointIO, KeepSigterm, PacedCheckpoint
from spqr.training.datamodule import SPQRDataModule
from spqr.training.lightning_side_effects import SpawnedDDP
from spqr.training.module import MONITOR, SPQRModule


def run_trainer(
    module: SPQRModule,
    data: SPQRDataModule,
    epochs: int,
    hardware: Hardware,
    folder: RunFolder | None,
    callbacks: Sequence[Callback] = (),
) -> None:
    """Fit `module` in place, from the folder's last checkpoint if any. Call it `contained`."""
    monitor = MONITOR if data._validates and not module.hparams["variational"] else None
    callbacks = [*callbacks, KeepSigterm()]
    if monitor:
        patience = module.best.patience
        callbacks.append(EarlyStopping(monitor, patience=patience, check_on_train_epoch_end=True))
    logger, last = None, None
    if folder:
        callbacks += _checkpoints(folder, monitor)
        logger = TensorBoardLogger(
            folder.tensorboard, "", "", default_hp_metric=False, flush_secs=5
        )
        last = next(folder.checkpoints.glob("last.ckpt"), None)

    trainer = Trainer(
        max_epochs=epochs,
        callbacks=callbacks,
        logger=logger or False,
        enable_checkpointing=folder is not None,
        enable_progress_bar=False,
        enable_model_summary=False,
        enable_autolog_hparams=False,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        **_placement(hardware),
    )
    trainer.fit(module, data, ckpt_path=last, weights_only=True)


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


def _placement(hardware: Hardware) -> dict[str, Any]:
    """One process, ranks spawned here (which works in a sweep too), or torchrun's ranks."""
    external = launched_by_torchrun()
    devices = int(os.environ["LOCAL_WORLD_SIZE"]) if external else hardware.n_devices
    world_size = hardware.world_size
    strategy = DDPStrategy(broadcast_buffers=False) if external else SpawnedDDP()
    # Named, so that Lightning does not take a Slurm job's tasks for ranks of this fit.
    environment = TorchElasticEnvironment() if external else LightningEnvironment()
    return {
        "accelerator": "cuda" if hardware.on_gpu else "cpu",
        "devices": devices,
        "num_nodes": world_size // devices,
        "strategy": strategy if world_size > 1 else "auto",
        "plugins": [AtomicCheckpointIO(), environment],
    }
