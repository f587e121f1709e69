"""The compiled engine: the same module, whose every step runs many batches in numba.

The Trainer still owns the epochs, callbacks, logging and checkpoints. The weights and the
optimiser's state stay in their tensors, so either engine resumes the other's checkpoint.
"""

import math
import warnings
from collections.abc import Mapping
from queue import SimpleQueue
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import nn

from spqr.compiled import descent
from spqr.compiled.layout import Layout
from spqr.hardware import launched_by_torchrun
from spqr.job import Job
from spqr.model.noncentred import NonCentred
from spqr.training.average import RunningAverage
from spqr.training.batches import Run
from spqr.training.cores import Cores
from spqr.training.datamodule import SPQRDataModule
from spqr.training.members import flatten, views
from spqr.training.module import SPQRModule
from spqr.training.optimizer import StackedAdam

# A call lasts about a second at most, which is how long Ctrl-C may have to wait.
_ROWS_AT_ONCE = 2**19


def is_for_the_kernel(job: Job) -> bool:
    """Whether this engine trains the job. Whoever asks for it in vain is told why."""
    if job.parts.own:
        obstacle = f"cannot serve your {' and '.join(job.parts.own)}"
    elif job.hardware.on_gpu:
        obstacle = "runs on a CPU only"
    elif job.hardware.n_devices > 1 or launched_by_torchrun():
        obstacle = "runs in one process only"
    elif job.architecture.batchnorm:
        obstacle = "has no batch normalisation"
    else:
        return job.options.engine != "torch"
    if job.options.engine == "compiled":
        warnings.warn(f"The compiled engine {obstacle}, so torch trains this fit.", stacklevel=2)
    return False


class CompiledDataModule(SPQRDataModule):
    """Serves the indices of many batches at once."""

    def train_dataloader(self) -> Any:
        module = self.trainer.lightning_module  # type: ignore[union-attr]
        is_noisy = module.hparams["variational"] or any(module.hparams["network"]["dropout"])
        return self._runs(True, _ROWS_AT_ONCE, is_noisy)


class CompiledModule(SPQRModule):
    """Trains a `SplineNetwork` on a `CompiledDataModule`. A stopped member costs nothing."""

    cores = Cores(1)
    # The Trainer's validation loop costs more than a small table's rows. The last step validates.
    validation_step = LightningModule.validation_step  # type: ignore[assignment]

    def on_train_start(self) -> None:
        super().on_train_start()
        self._data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        self._held_out = self._data._runs(False, _ROWS_AT_ONCE) if self._data._validates else []
        assert self._design is not None
        self._layout, self._most_rows = Layout(self._design), 0
        self._laid_out: np.ndarray | None = None
        self._totals = {True: np.zeros((self.members, 2))}
        self._totals[False] = np.zeros((self.members, len(self._widenings) + 1))

        self._adam = cast(StackedAdam, self.trainer.optimizers[0])
        moments = self._adam.moments(self._adam.param_groups[0])
        latest, average = self._as_vectors(self.model), self.average
        candidate = latest if average is None else self._as_vectors(average.model)
        seen = moments["seen"].new_ones(self.members, 3)
        seen[:, :2], moments["seen"] = moments["seen"], seen[:, :2]
        if average is not None:
            seen[:, 2], average.seen = average.seen, seen[:, 2]
        averages = latest.copy() if average is None else candidate
        state = moments["mean"].numpy(), moments["square"].numpy(), averages, seen.numpy()
        self._vectors = {True: list(zip(latest, *state, strict=True))}
        self._vectors[False] = list(zip(candidate, *state, strict=True))
        self.eval()  # Only scoring runs the torch modules.

    @torch.no_grad()
    def _as_vectors(self, model: nn.Module) -> np.ndarray:
        """Make the parameters views of one array, (S, d), which follow the kernel's steps."""
        params: list[Any] = list(model.parameters())
        flat = flatten(params, self.members)
        for param, view in zip(params, views(flat, params), strict=True):
            param.data = view
        return flat.numpy()

    def _follow_steps(self, average: RunningAverage) -> None:
        """The kernel moves it."""

    def training_step(self, batch: Any) -> None:  # type: ignore[override]
        """Takes its own steps, and leaves the optimiser no gradient to step on."""
        self._run(batch, learning=True)
        if self._held_out and self.trainer.is_last_batch:
            self._validate()

    @torch.no_grad()
    def _validate(self) -> None:
        for run in self._held_out:
            self._run(run, learning=False)
        if self._is_time_to_score:
            batch = next(iter(self._data._batches(learning=False)))
            self._score(self._distribution(self._candidate, batch.x), batch)
        self.on_validation_epoch_end()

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
            for _ in range(min(self.cores.count, self.members)):
                self._spaces.put(descent.workspace(self.model, self._layout, self._most_rows))  # type: ignore[arg-type]

    def _run(self, run: Run, learning: bool) -> None:
        self._prepare_for(run)
        (group,), limit = self._adam.param_groups, self.hparams["max_grad_norm"] or math.inf
        rates = np.array([*(1 - beta for beta in group["betas"]), self.hparams["averaging"]], "f")
        constants = rates, float(group["lr"]), self._adam.epsilon, float(limit)
        prior_weight = self._prior_weight * isinstance(self.model, NonCentred)
        widenings, totals = np.array(self._widenings), self._totals[learning]

        def run_member(member: int) -> None:
            adam = descent.Adam._make(self._vectors[learning][member] + constants)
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
                descent.run_batches(space, adam, rows, widenings, totals[member], learning)
            finally:
                self._spaces.put(space)

        self.cores.run_members(run_member, np.flatnonzero(self.best.running).tolist())

    def _take_loss(self, learning: bool) -> np.ndarray | None:
        *sums, weight = self._totals[learning].T.copy()
        self._totals[learning][:] = 0
        with np.errstate(invalid="ignore"):
            return -(sums / weight).ravel() if weight.any() else None
