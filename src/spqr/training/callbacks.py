"""Callbacks and plugins of the estimator's Trainer."""

import io
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm.auto import tqdm

from spqr.atomic import atomic_write
from spqr.model.noncentred import NonCentred

_MOST_INPUTS_LOGGED = 32


class EpochProgress(Callback):
    """One bar for the whole fit."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="Fitting",
            total=trainer.max_epochs,
            initial=trainer.current_epoch,
            unit="epoch",
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 2,
            disable=not (trainer.is_global_zero and sys.stderr),
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        losses = {k: float(v) for k, v in trainer.callback_metrics.items() if k.endswith("/nll")}
        self._bar.set_postfix(losses, refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.total = self._bar.n
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()


class PriorScaleLogger(Callback):
    """Logs σλ: each layer's mean, and the first layer's by input."""

    def __init__(self, input_names: Sequence[str]) -> None:
        self._names = input_names[:_MOST_INPUTS_LOGGED]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (isinstance(pl_module.model, NonCentred) and trainer.logger):
            return
        layers = [scale.detach()[:, 1:].mean(0) for scale in pl_module.model.scales()]
        scales = {f"prior_scale/layer_{n}": float(s.mean()) for n, s in enumerate(layers, start=1)}
        for name, scale in zip(self._names, layers[0].tolist(), strict=False):
            scales[f"prior_scale/input/{name}"] = scale
        trainer.logger.log_metrics(scales, step=trainer.current_epoch)


class KeepSigterm(Callback):
    """Gives SIGTERM back its own handler, which by default ends the process with a failure.

    Lightning's would exit with status 0, and can deadlock distributed ranks. There is nothing to
    save at that point: every epoch has already left a whole checkpoint.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)
            if trainer.received_sigterm:
                signal.raise_signal(signal.SIGTERM)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own save is not atomic across file systems, and hides a PermissionError."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # In memory first, because torch reports a full disk as an obscure RuntimeError.
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())
