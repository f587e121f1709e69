"""The LightningDataModule: scaling, the validation split and folds."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from spqr.compiled.layout import rounded
from spqr.data.folds import check_folds
from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.hardware import Ranks
from spqr.job import Job
from spqr.options import Count, Fraction, Options
from spqr.training.batches import Batch, Facts, Runs, StackedBatches, Window
from spqr.training.guide import Guide
from spqr.training.spool import Spool

_ROWS_AT_ONCE = 2**15


class _Batching(Options):
    batch_size: Count
    valid_fraction: Fraction
    members: Count


class SPQRDataModule(LightningDataModule):
    """Encodes a table, and serves each member of a stack its own training and validation rows.

    `trainer.test` gets the validation rows, and `trainer.predict` all the rows in their order.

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
    _guide: Guide | None = None
    _passes = 1
    # The rows of a large table. `train_rows` and `valid_rows` are then those of its sample.
    _spool: Spool | None = None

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
            split = options.valid_fraction, options.members, seed
            self.valid_rows = sample.units.validation_rows(*split)
        else:
            held_out = check_folds(folds, sample.used)
            self.valid_rows = [rows for rows in held_out for _ in range(options.members)]
        self.train_rows = [np.delete(np.arange(len(sample)), rows) for rows in self.valid_rows]
        self._seeds = [(seed, zlib.crc32(own.data)) for own in self.train_rows]
        self._validates = len(self.valid_rows[0]) > 0
        self._greatest_weight = sample.weight.max()
        # As arrays, because tensors would be moved to shared memory for spawned ranks.
        self._arrays = self._encoded(sample)
        lower, upper, *entry = self._arrays[1].T
        self._has_intervals = bool(entry or (lower < upper).any())
        self._is_linear = sample.target.is_linear and not self._has_intervals
        self._sum_up(self._terms(sample))

    def transform(self, X: Any) -> Tensor:
        """New rows as the network's inputs, (n, n_features)."""
        inputs = self._features.inputs(self._features.codes(X), np.float32)
        return torch.from_numpy(self._features.spread_out(inputs)).to(torch.get_default_dtype())

    def train_dataloader(self) -> StackedBatches:
        return self._batches(learning=True)

    def val_dataloader(self) -> list[Iterable[Batch]]:
        return [self._batches(learning=False)] if self._validates else []

    def test_dataloader(self) -> StackedBatches:
        if not self._validates:
            raise InputError(
                "No rows are held out to test on. Set valid_fraction, or pass a loader."
            )
        return self._batches(learning=False)

    def predict_dataloader(self) -> DataLoader:
        def spread_out(rows: list[tuple[Tensor]]) -> Tensor:
            inputs = torch.stack([row for (row,) in rows]).numpy()
            return torch.from_numpy(self._features.spread_out(inputs))

        rows = TensorDataset(torch.from_numpy(self._arrays[0]))
        return DataLoader(rows, batch_size=self._valid_batch_size, collate_fn=spread_out)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's walk through the batch would cost a tenth of a step on a CPU.
        if device.type == "cpu":
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    @contextmanager
    def _streaming(self, job: Job, ranks: Ranks) -> Iterator[None]:
        """Within it, the rows are all of the table that the job's sample stands for."""
        if (stream := job.sample.stream) is None:
            yield
            return
        totals = np.zeros((3, len(job.sample)))

        def encoded() -> Iterator[np.ndarray]:
            for piece, leaders, places in job.sample.pieces():
                totals[:] += [np.bincount(leaders, t, totals.shape[1]) for t in self._terms(piece)]
                # A float32 holds the positions in a sample exactly.
                yield np.column_stack([*self._encoded(piece), leaders, places]).astype(np.float32)

        shape = stream.n_weighted, self._features.compact_width + self._arrays[1].shape[1] + 3
        folder = job.folder.root if job.folder else None
        with closing(Spool(shape, ranks.own, ranks.world_size, folder)) as self._spool:
            self._spool.write(encoded(), self.seed)
            self._sum_up(totals)
            yield

    def _encoded(self, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inputs = self._features.rows(sample.codes, np.float32)
        return inputs, rounded(sample.intervals), self._weights(sample).astype(np.float32)

    def _weights(self, sample: Sample) -> np.ndarray:
        return np.maximum(sample.weight / self._greatest_weight, 1e-30)

    def _terms(self, sample: Sample) -> np.ndarray:
        weight = self._weights(sample)
        return np.stack([np.ones(len(weight)), weight, weight * sample.log_jacobian])

    def _sum_up(self, terms: np.ndarray) -> None:
        """From the `_terms` of each of the sample's rows, and of any that follow it."""
        self._counts: dict[bool, list[int]] = {}
        self._mean_weights: dict[bool, list[float]] = {}
        offsets = []
        for learning, rows in ((True, self.train_rows), (False, self.valid_rows)):
            if len(rows[0]):
                count, weight, jacobian = np.array([[t[own].sum() for own in rows] for t in terms])
                self._counts[learning] = count.astype(int).tolist()
                self._mean_weights[learning] = (weight / count).tolist()
                offsets.append(-jacobian / weight)
        n_rows = self._counts[True]
        self._facts = Facts(n_rows, self.y_scale, offsets, self._is_linear, self._validates)

    def _epoch(self) -> int:
        return self.trainer.current_epoch if self.trainer else 0

    def _windows(self, learning: bool, epoch: int) -> Iterator[Window]:
        """Each member's training or validation rows."""
        rows, guide = self.train_rows if learning else self.valid_rows, self._guide
        if self._spool is None:
            yield Window(*self._arrays, guide.predictions if guide else None, rows, self._seeds)
            return
        is_own = np.zeros((len(rows), len(self._arrays[0])), bool)
        for mask, own in zip(is_own, rows, strict=True):
            mask[own] = True
        rank = self.trainer.global_rank if self.trainer else 0
        for number, stored in enumerate(self._spool.windows(rank, [self.seed, epoch])):
            width = self._features.compact_width
            x, ends, weight = stored[:, :width], stored[:, width:-3], stored[:, -3]
            leaders, places = stored[:, -2:].T.astype(int)
            yield Window(
                x,
                ends,
                weight,
                guide.predict(self._features, x, places) if guide else None,
                [np.flatnonzero(mask[leaders]) for mask in is_own],
                [(*seed, rank, number) for seed in self._seeds],
            )

    def _runs(self, learning: bool, rows_at_once: int, is_noisy: bool = True) -> Runs:
        return Runs(
            partial(self._windows, learning),
            self._spool.n_windows if self._spool else 1,
            self._counts[learning],
            self.batch_size if learning else self._valid_batch_size,
            rows_at_once,
            epoch=self._epoch if learning else None,
            passes=self._passes if learning else 1,
            is_noisy=is_noisy,
            world_size=self.trainer.world_size if self.trainer and not self._spool else 1,
        )

    def _batches(self, learning: bool) -> StackedBatches:
        rank, dtype, design = 0, torch.get_default_dtype(), None
        if self.trainer:
            module = self.trainer.lightning_module
            rank = 0 if self._spool else self.trainer.global_rank
            dtype = torch.promote_types(next(module.parameters()).dtype, torch.float32)
            design = getattr(module, "_design", None)
        is_compact = design is not None and design.lookups == self._features.lookups
        features = self._features

        def take(window: Window, index: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
            x, ends, weight = window.x[index], window.ends[index], window.weight[index]
            if window.own_inputs is not None:
                own = window.own_inputs[np.arange(len(window.rows))[:, None], index]
                x = np.insert(x, x.shape[-1] - len(features.lookups), own, axis=-1)
            parts = x if is_compact else features.spread_out(x), ends, weight
            x, ends, weight = (torch.from_numpy(part).to(dtype) for part in parts)
            return x, ends if self._has_intervals else ends[..., :1], weight

        # Spread out, a row may be thousands of times as wide.
        widening = 1 if is_compact else self.n_features // max(features.compact_width, 1)
        runs = self._runs(learning, _ROWS_AT_ONCE // max(widening, features.array_size // 64, 1))
        mean_weights = torch.tensor(self._mean_weights[learning], dtype=dtype)
        return StackedBatches(runs, take, mean_weights, rank)
