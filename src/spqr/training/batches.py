"""Batches in which every member of a stack has its own rows."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spqr.model import splines


class Run(NamedTuple):
    """Some consecutive batches, by their row indices and their keys, each (S, steps, B).

    A key is as `SplineNetwork.forward` takes it. Padding, whose key is zero, ends a batch.
    """

    rows: np.ndarray
    keys: np.ndarray


class Runs:
    """An epoch's batches, in runs of about `rows_at_once` rows over all members.

    A member's rows are dealt into as few nearly equal batches of at most `batch_size` as will
    hold them, in an order that depends on the seed, the epoch and those rows alone. So a member
    sees the same batches in any stack, with either engine, on any number of ranks, and after a
    resume. A member with fewer rows than the others gets padding.

    Args:
        rows: each member's row indices.
        epoch: gives the current epoch; None keeps the rows in order.
        world_size: batches are padded to a multiple of it.
    """

    def __init__(
        self,
        rows: Sequence[np.ndarray],
        batch_size: int,
        rows_at_once: int,
        *,
        seed: int = 0,
        epoch: Callable[[], int] | None = None,
        world_size: int = 1,
    ) -> None:
        self.rows, self.epoch, self.world_size = rows, epoch, world_size
        self._seeds = [(seed, zlib.crc32(member.tobytes())) for member in rows]
        self._steps = [-(-len(member) // batch_size) for member in rows]
        widest = max(-(-len(member) // n) for member, n in zip(rows, self._steps, strict=True))
        self.n_batches, self.width = max(self._steps), -(-widest // world_size) * world_size
        self._length = max(1, rows_at_once // (len(rows) * self.width))

    def __len__(self) -> int:
        return -(-self.n_batches // self._length)

    def __iter__(self) -> Iterator[Run]:
        rows, keys = self._in_order if self.epoch is None else self._deal()
        for start in range(0, self.n_batches, self._length):
            steps = slice(start, start + self._length)
            yield Run(rows[:, steps], keys[:, steps])

    @cached_property
    def _in_order(self) -> Run:
        return self._deal()

    def _deal(self) -> Run:
        epoch = Run(*np.zeros((2, len(self.rows), self.n_batches, self.width), np.int64))
        for member, (rows, steps) in enumerate(zip(self.rows, self._steps, strict=True)):
            order, keys = np.zeros((2, self.width * steps), np.int64)
            # Padding repeats a row of the member's own, so that it is as finite as they are.
            epoch.rows[member] = order[:] = rows[0]
            if self.epoch is None:
                order[: len(rows)], keys[: len(rows)] = rows, 1
            else:
                rng = np.random.default_rng([*self._seeds[member], self.epoch()])
                order[: len(rows)] = rng.permutation(rows)
                keys[: len(rows)] = rng.integers(1, 2**62, len(rows))
            epoch.rows[member, :steps] = order.reshape(-1, steps).T
            epoch.keys[member, :steps] = keys.reshape(-1, steps).T
        return epoch


class Batch(NamedTuple):
    """B rows for each of S members; a stack of one has no member axis.

    Attributes:
        x, y: (S, B, p) and (S, B).
        weight: the sample weight, (S, B); zero for padding.
        share: the row's coefficient in the loss, so that Σ share · NLL is the batch's mean.
        keys: as `SplineNetwork.forward` takes them.
        active: whether the member has a real row in this batch on any rank, (S,).
        basis: `splines.log_basis` of y, (3, S, B) twice, where the network cannot change it.
        upper: where some targets are intervals, their upper ends, and y holds the lower.
    """

    x: Tensor
    y: Tensor
    weight: Tensor | None = None
    share: Tensor | None = None
    keys: Tensor | None = None
    active: Tensor | None = None
    basis: tuple[Tensor, Tensor] | None = None
    upper: Tensor | None = None


class StackedBatches:
    """The tensors of `runs`, sliced from memory, which costs far less than a `DataLoader`.

    Args:
        take: gives the x, y, upper and weight of an array of row indices, as `Batch` has them.
        mean_weights: over each member's rows, (S,).
        n_knots: for the batches' `basis`, which is cheaper for a whole run than step by step.
        rank: this process takes its part of every batch.
    """

    def __init__(
        self,
        runs: Runs,
        take: Callable[[np.ndarray], tuple[Tensor, Tensor, Tensor | None, Tensor]],
        mean_weights: Tensor,
        n_knots: int | None = None,
        rank: int = 0,
    ) -> None:
        self._runs, self._take, self._mean_weights = runs, take, mean_weights
        self._n_knots, self._own = n_knots, slice(rank, None, runs.world_size)

    def __len__(self) -> int:
        return self._runs.n_batches

    def __iter__(self) -> Iterator[Batch]:
        for run in self._runs:
            yield from self._gather(run)

    def _gather(self, run: Run) -> Iterator[Batch]:
        """A run's steps are prepared together, so that each costs only its views."""
        keys = torch.from_numpy(run.keys).transpose(0, 1)
        counts, keys = (keys > 0).sum(-1, keepdim=True), keys[..., self._own]
        x, y, upper, weight = self._take(run.rows.swapaxes(0, 1)[..., self._own])
        weight = weight * (keys > 0) / self._mean_weights[:, None]
        # DDP averages the ranks' gradients, and we want their sum.
        share = weight * self._runs.world_size / counts.clamp_min(1)
        columns = [part.squeeze(1) for part in (x, y, weight, share, keys)] + [counts[..., 0] > 0]
        if upper is not None:
            return map(Batch, *columns, repeat(None), upper.squeeze(1))
        if self._n_knots is None:
            return map(Batch, *columns)
        basis = (part.unbind(1) for part in splines.log_basis(y, self._n_knots))
        return map(Batch, *columns, zip(*basis, strict=True))
