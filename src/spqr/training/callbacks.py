"""Callbacks and plugins of the estimator's Trainer."""

import io
import signal
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm.auto import tqdm

from spqr.atomic import atomic_write
from spqr.errors import InputError
from spqr.model.noncentred import NonCentred

_MOST_INPUTS_LOGGED = 32
# What a checkpoint callback may spend: so many seconds, and this share of the time after them.
_FREE_SECONDS, _SHARE_OF_TIME = 0.2, 0.03


class EpochProgress(Callback):
    """One bar for a whole recipe. Of those that share `shown`, only the first has the line."""

    def __init__(self, title: str, shown: list["EpochProgress"]) -> None:
        self._title, self._shown = title, shown

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._shown:
            self._shown.append(self)
            self._bar = tqdm(
                desc=self._title,
                total=trainer.max_epochs,
                initial=trainer.current_epoch,
                unit="epoch",
                mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 2,
                disable=not (trainer.is_global_zero and sys.stderr),
            )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_start(trainer, pl_module)  # The line may have become free.
        if self in self._shown:
            metrics = trainer.callback_metrics.items()
            self._bar.set_postfix({k: float(v) for k, v in metrics if "/nll" in k}, refresh=False)
            self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self in self._shown:
            self._bar.total = self._bar.n
            self._shown.pop()._bar.close()

    def on_exception(self, *_: Any) -> None:
        if self in self._shown:
            self._shown.pop()._bar.close()


class PriorScaleLogger(Callback):
    """Logs σλ: each layer's mean, and the first layer's by input."""

    def __init__(self, input_names: Sequence[str]) -> None:
        self._names = input_names[:_MOST_INPUTS_LOGGED]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (isinstance(pl_module.model, NonCentred) and trainer.logger):
            return
        layers = [scale.detach()[..., 1:].mean((0, 1)) for scale in pl_module.model.scales()]
        scales = {f"prior_scale/layer_{n}": float(s.mean()) for n, s in enumerate(layers, start=1)}
        for name, scale in zip(self._names, layers[0].tolist(), strict=False):
            scales[f"prior_scale/input/{name}"] = scale
        for logger in trainer.loggers:
            logger.log_metrics(scales, step=trainer.current_epoch)


class LogSettings(Callback):
    """Tells the user's loggers, which are the first `count`, what the fit was decided to be."""

    def __init__(self, settings: dict[str, Any], count: int) -> None:
        self._settings, self._count = settings, count

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for logger in trainer.loggers[: self._count]:
            logger.log_hyperparams(self._settings)


class SeedEachEpoch(Callback):
    """Makes a backbone's own noise follow from the seed, also after a resume."""

    def __init__(self, seed: int) -> None:
        self._seed, self._undo = seed, ExitStack()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gpus = [pl_module.device] if pl_module.device.type == "cuda" else []
        self._undo.enter_context(torch.random.fork_rng(gpus))
        entropy = self._seed, trainer.current_epoch, trainer.global_rank
        seed = int(np.random.default_rng(entropy).integers(2**63))
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed(seed)

    def on_train_epoch_end(self, *_: Any) -> None:
        self._undo.close()

    def on_exception(self, *_: Any) -> None:
        self._undo.close()


class KeepFrozen(Callback):
    """Stops a fit that thaws weights which its members and their best copies share."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if any(param.requires_grad for param in pl_module.best.parameters()):
            raise InputError(
                "A callback thawed weights of the backbone that were given as frozen, which all "
                "members share. Give the backbone unfrozen, and let the callback freeze it first."
            )


class KeepLatest(Callback):
    """Makes the weights that the callbacks before it leave at the end the result of the fit."""

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.best.model.load_state_dict(pl_module.model.state_dict())
        pl_module.best.epoch[:] = len(pl_module.best.history) - 1


class KeepSigterm(Callback):
    """Gives SIGTERM back its own handler, which by default ends the process with a failure.

    Lightning's would exit with status 0, and can deadlock distributed ranks. There is little to
    save at that point: a recent epoch has left a whole checkpoint.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)
            if trainer.received_sigterm:
                signal.raise_signal(signal.SIGTERM)


class PacedCheckpoint(ModelCheckpoint):
    """Skips epochs where they are so quick that saving each would take most of the time."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        self._started, self._spent = time.monotonic(), 0.0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        now = time.monotonic()
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        has_time = self._spent < _FREE_SECONDS + _SHARE_OF_TIME * (now - self._started)
        is_known = self.monitor in (None, "step", *trainer.callback_metrics)
        if is_known and trainer.strategy.broadcast(is_last or has_time):
            super().on_train_epoch_end(trainer, pl_module)
            self._spent += time.monotonic() - now


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own save is not atomic across file systems, and hides a PermissionError."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # In memory first, because torch reports a full disk as an obscure RuntimeError.
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())
