"""The compiled engine: the same module, whose every step runs many batches in numba.

The Trainer still owns the epochs, validation, callbacks, logging and checkpoints. The weights and
the optimiser's state stay in their tensors, so either engine resumes the other's checkpoint.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spqr.compiled import descent
from spqr.compiled.layout import Layout
from spqr.hardware import Hardware, launched_by_torchrun
from spqr.model.network import Architecture
from spqr.model.noncentred import NonCentred
from spqr.training.batches import Batch, Run
from spqr.training.datamodule import SPQRDataModule
from spqr.training.module import SPQRModule

# A call lasts about a second at most, which is how long Ctrl-C may have to wait.
_ROWS_AT_ONCE = 2**19


def obstacle(design: Architecture, hardware: Hardware) -> str | None:
    """Why the compiled engine cannot train this network here, if it cannot."""
    if hardware.on_gpu:
        return "runs on a CPU only"
    if hardware.n_devices > 1 or launched_by_torchrun():
        return "runs in one process only"
    return "has no batch normalisation" if design.batchnorm else None


class CompiledDataModule(SPQRDataModule):
    """Serves the indices of many batches at once."""

    def _batches(self, learning: bool) -> Any:
        return self._runs(learning, _ROWS_AT_ONCE)

    def tensors_to_score(self) -> Any:
        """The first validation batch, as the torch engine gets it."""
        return next(iter(super()._batches(learning=False)))


class CompiledModule(SPQRModule):
    """Trains a `SplineNetwork` on a `CompiledDataModule`. A stopped member costs nothing."""

    _threads = 1
    _map: Callable = map

    def on_train_start(self) -> None:
        super().on_train_start()
        self._data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        assert self._design is not None
        self._layout, self._most_rows = Layout(self._design), 0
        self._laid_out: np.ndarray | None = None
        self._totals = {True: np.zeros((1, self.members, 2))}
        self._totals[False] = np.zeros((len(self._widenings), self.members, 2))

    @contextmanager
    def threaded(self, threads: int) -> Iterator[None]:
        """Within it, this many members train at once. Each is on its own, whatever the number."""
        self._threads = threads
        with ThreadPoolExecutor(threads, "spqr-member") as pool:
            self._map = pool.map if threads > 1 else map
            yield

    def training_step(self, batch: Any) -> None:  # type: ignore[override]
        """Takes its own steps, and leaves the optimiser no gradient to step on."""
        weights = self._optimizer.flat_weights()
        self._run(batch, weights, learning=True)
        self._optimizer.set_weights(weights)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        optimizer = self._optimizer
        weights = optimizer.flat_weights() if self.average is None else optimizer.moments["average"]
        self._run(batch, weights, learning=False)
        if self._is_time_to_score(batch_index):
            self._score(self._data.tensors_to_score())

    def on_validation_model_eval(self) -> None:
        """The kernel is told whether it learns, and switching every layer's mode takes time."""

    def on_validation_model_zero_grad(self) -> None:
        """There are no gradients to free."""

    def _score(self, batch: Batch) -> None:
        self.eval()  # Lightning restores the modes after validation.
        super()._score(batch)

    def _log(self, values: Mapping[str, float]) -> None:
        # There is nothing to reduce, and `log` would cost a third of a small table's epoch.
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in values.items()})
        if self.logger:
            self.logger.log_metrics(dict(values), self.current_epoch)

    def _prepare_for(self, run: Run) -> None:
        """Lay out its window if that is a new one, and make room for its batches."""
        x, ends, weight, own_inputs, *_ = run.window
        if x is not self._laid_out:
            self._laid_out, self._own_inputs = x, np.empty((self.members, 0), np.float32)
            if own_inputs is not None:
                self._own_inputs = own_inputs
                x = np.insert(x, x.shape[1] - len(self._data._features.lookups), 0, axis=1)
            self._table = self._layout.table(x, ends, weight)
        if run.rows.shape[-1] > self._most_rows:
            self._most_rows = run.rows.shape[-1]
            self._spaces: SimpleQueue[descent.Workspace] = SimpleQueue()
            for _ in range(min(self._threads, self.members)):
                self._spaces.put(descent.workspace(self.model, self._layout, self._most_rows))  # type: ignore[arg-type]

    def _run(self, run: Run, weights: Tensor, learning: bool) -> None:
        self._prepare_for(run)
        optimizer = self._optimizer
        moments = (optimizer.moments[name] for name in ("mean", "square", "average", "seen"))
        state = [weights.numpy(), *(moment.numpy() for moment in moments)]
        limit = optimizer.max_grad_norm or math.inf
        constants = optimizer.rates.numpy(), float(optimizer.lr), optimizer.epsilon, float(limit)

        prior_weight = self._prior_weight * isinstance(self.model, NonCentred)

        def run_member(member: int) -> None:
            adam = descent.Adam._make([*(part[member] for part in state), *constants])
            rows = descent.Rows(
                self._table,
                self._own_inputs[member],
                np.ascontiguousarray(run.rows[member]),
                np.ascontiguousarray(run.keys[member]),
                self._data._mean_weights[learning][member],
                prior_weight / self._n_rows[member],
            )
            space = self._spaces.get()
            try:
                for totals, widening in zip(self._totals[learning], self._widenings, strict=False):
                    totals[member] += descent.run_batches(space, adam, rows, widening, learning)
            finally:
                self._spaces.put(space)

        list(self._map(run_member, np.flatnonzero(self.best.running)))

    def _take_loss(self, learning: bool) -> np.ndarray | None:
        loss, weight = self._totals[learning].reshape(-1, 2).T.copy()
        self._totals[learning][:] = 0
        with np.errstate(invalid="ignore"):
            return loss / weight if weight.any() else None
