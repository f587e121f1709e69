"""The LightningDataModule: scaling, the validation split and folds."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from spqr.compiled.layout import rounded
from spqr.data.folds import check_folds, validation_rows
from spqr.data.sample import Sample
from spqr.options import Count, Fraction, Options
from spqr.training.batches import Batch, Runs, StackedBatches

_ROWS_AT_ONCE = 2**15


class _Batching(Options):
    batch_size: Count
    valid_fraction: Fraction
    members: Count


class SPQRDataModule(LightningDataModule):
    """Encodes a table, and serves each member of a stack its own training and validation rows.

    Args:
        X, y, sample_weight, groups: as for `SPQR.fit`.
        normalize, y_range: as for `SPQR`.
        batch_size: the most rows in one step, over all ranks together.
        valid_fraction: the share of rows, or of groups, that each member holds out.
        members: how many networks train together; with `folds`, how many per fold.
        folds: held-out row indices to use in place of `valid_fraction`.
        seed: of the split and the order of the rows.

    Attributes:
        n_features: the network's number of inputs.
        y_scale: the unit of the scaled target, in y's own units.
        train_rows, valid_rows: per member, positions among the rows that have a target and a
            positive weight.
    """

    _valid_batch_size = 2048
    # One more input, in which the members differ, (S, n). It comes before the lookups.
    _own_inputs: np.ndarray | None = None

    def __init__(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        normalize: bool = True,
        y_range: tuple[float | None, float | None] | None = None,
        batch_size: int = 128,
        valid_fraction: float = 0.2,
        members: int = 1,
        folds: Iterable[Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        options = _Batching(batch_size=batch_size, valid_fraction=valid_fraction, members=members)
        self.batch_size, self.seed = options.batch_size, seed
        if isinstance(X, Sample):
            sample = X
        else:
            sample = Sample.prepare(
                X,
                y,
                sample_weight,
                groups,
                scaling="minmax" if normalize else "none",
                y_range=y_range,
            )
        self._features = sample.features
        self.n_features, self.y_scale = sample.features.width, sample.target.spread

        if folds is None:
            self.valid_rows = validation_rows(
                len(sample), options.valid_fraction, options.members, sample.groups, seed
            )
        else:
            held_out = check_folds(folds, sample.used)
            self.valid_rows = [rows for rows in held_out for _ in range(options.members)]
        self.train_rows = [np.delete(np.arange(len(sample)), rows) for rows in self.valid_rows]
        weight = np.maximum(sample.weight / sample.weight.max(), 1e-30)
        # As arrays, because tensors would be moved to shared memory for spawned ranks.
        self._arrays = (
            sample.features.inputs(sample.codes, np.float32),
            rounded(sample.intervals),
            weight.astype(np.float32),
        )
        lower, upper = self._arrays[1].T
        self._has_intervals = bool((lower < upper).any())
        jacobian = sample.log_jacobian
        self._is_linear = sample.target.is_linear and not self._has_intervals
        # What takes each member's mean training and validation loss to y's own units.
        self._loss_offsets = [
            np.array([-np.average(jacobian[own], weights=weight[own]) for own in rows])
            for rows in (self.train_rows, self.valid_rows)
            if len(rows[0])
        ]

    def transform(self, X: Any) -> Tensor:
        """New rows as the network's inputs, (n, n_features)."""
        inputs = self._features.inputs(self._features.codes(X), np.float32)
        return torch.from_numpy(self._features.spread_out(inputs)).to(torch.get_default_dtype())

    def train_dataloader(self) -> StackedBatches:
        return self._batches(self.train_rows, self.batch_size, seed=self.seed, epoch=self._epoch)

    def val_dataloader(self) -> list[Iterable[Batch]]:
        if not len(self.valid_rows[0]):
            return []
        return [self._batches(self.valid_rows, self._valid_batch_size)]

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's walk through the batch would cost a tenth of a step on a CPU.
        if device.type == "cpu":
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def _mean_weights(self, rows: list[np.ndarray]) -> list[float]:
        return [float(self._arrays[2][own].mean(dtype=float)) for own in rows if len(own)]

    def _batches(self, rows: list[np.ndarray], size: int, **order: Any) -> StackedBatches:
        rank, dtype, design = 0, torch.get_default_dtype(), None
        if self.trainer:
            module = self.trainer.lightning_module
            rank, order["world_size"] = self.trainer.global_rank, self.trainer.world_size
            dtype = torch.promote_types(next(module.parameters()).dtype, torch.float32)
            design = getattr(module, "_design", None)
        is_compact = design is not None and design.lookups == self._features.lookups

        def take(index: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None, Tensor]:
            x, ends, weight = (array[index] for array in self._arrays)
            if self._own_inputs is not None:
                own = self._own_inputs[np.arange(len(rows))[:, None], index]
                x = np.insert(x, x.shape[-1] - len(self._features.lookups), own, axis=-1)
            parts = x if is_compact else self._features.spread_out(x), ends, weight
            x, ends, weight = (torch.from_numpy(part).to(dtype) for part in parts)
            return x, ends[..., 0], ends[..., 1] if self._has_intervals else None, weight

        # Spread out, a row may be thousands of times as wide.
        widening = 1 if is_compact else self.n_features // self._features.compact_width
        runs = Runs(rows, size, _ROWS_AT_ONCE // widening, **order)
        n_knots = design.n_knots if design and not design.warp else None
        mean_weights = torch.tensor(self._mean_weights(rows), dtype=dtype)
        return StackedBatches(runs, take, mean_weights, n_knots, rank)
