"""Batches in which every member of a stack has its own rows."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spqr.model import splines

_ROWS_AT_ONCE = 2**15


class Batch(NamedTuple):
    """B rows for each of S members; a stack of one has no member axis.

    Attributes:
        x, y: (S, B, p) and (S, B).
        weight: the sample weight, (S, B); zero for padding.
        share: the row's coefficient in the loss, so that Σ share · NLL is the batch's mean.
        keys: as `SplineNetwork.forward` takes them.
        active: whether the member has a real row in this batch on any rank, (S,).
        basis: `splines.log_basis` of y, (3, S, B) twice, where the network cannot change it.
    """

    x: Tensor
    y: Tensor
    weight: Tensor | None = None
    share: Tensor | None = None
    keys: Tensor | None = None
    active: Tensor | None = None
    basis: tuple[Tensor, Tensor] | None = None


class StackedBatches:
    """Slices in-memory tensors by index, which costs far less than a `DataLoader`.

    A member's rows are dealt into as few nearly equal batches of at most `batch_size` as will
    hold them, in an order that depends on the seed, the epoch and those rows alone. So a member
    sees the same batches in any stack, on any number of ranks, and after a resume. A member
    with fewer rows than the others gets padding.

    Args:
        data: x (n, p), y (n,) and weight (n,).
        rows: each member's row indices.
        epoch: gives the current epoch; None keeps the rows in order.
        n_knots: for the batches' `basis`, which is cheaper for a whole epoch than step by step.
        rank, world_size: this process takes its part of every batch.
    """

    def __init__(
        self,
        data: tuple[Tensor, Tensor, Tensor],
        rows: Sequence[np.ndarray],
        batch_size: int,
        *,
        seed: int = 0,
        epoch: Callable[[], int] | None = None,
        n_knots: int | None = None,
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        self._x, self._y, self._weight = data
        self._n_knots = n_knots
        self._rows, self._epoch, self._rank, self._world_size = rows, epoch, rank, world_size
        self._seeds = [(seed, zlib.crc32(member.tobytes())) for member in rows]
        self._steps = [-(-len(member) // batch_size) for member in rows]
        widest = max(-(-len(member) // n) for member, n in zip(rows, self._steps, strict=True))
        self._width = -(-widest // world_size) * world_size
        self._mean_weight = torch.stack([self._weight[member].mean() for member in rows])

    def __len__(self) -> int:
        return max(self._steps)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._in_order) if self._epoch is None else self._batches()

    @cached_property
    def _in_order(self) -> list[Batch]:
        return list(self._batches())

    def _batches(self) -> Iterator[Batch]:
        index, keys = self._deal()
        run = max(1, _ROWS_AT_ONCE // index[0].numel())
        for part in zip(index.split(run), keys.split(run), strict=True):
            yield from self._gather(*part)

    def _gather(self, index: Tensor, keys: Tensor) -> Iterator[Batch]:
        """A run of steps, prepared together so that a step costs only its views."""
        real = keys > 0
        weight = self._weight[index] * real / self._mean_weight[:, None]
        # DDP averages the ranks' gradients, and we want their sum.
        share = weight * self._world_size / real.sum(-1, keepdim=True).clamp_min(1)
        index, weight, share, keys = (
            part[..., self._rank :: self._world_size] for part in (index, weight, share, keys)
        )
        x, y = self._x.index_select(0, index.flatten()).unflatten(0, index.shape), self._y[index]
        columns = [part.squeeze(1) for part in (x, y, weight, share, keys)] + [real.any(-1)]
        if self._n_knots is None:
            return map(Batch, *columns)
        basis = (part.unbind(1) for part in splines.log_basis(y, self._n_knots))
        return map(Batch, *columns, zip(*basis, strict=True))

    def _deal(self) -> tuple[Tensor, Tensor]:
        """Row indices and keys, (steps, S, width)."""
        index = np.empty((len(self), len(self._rows), self._width), dtype=np.int64)
        keys = np.zeros_like(index)
        for member, rows in enumerate(self._rows):
            column, step = np.divmod(np.arange(len(rows)), self._steps[member])
            # Padding repeats a row of the member's own, so that it is as finite as they are.
            index[:, member] = rows[0]
            if self._epoch is None:
                index[step, member, column], keys[step, member, column] = rows, 1
            else:
                rng = np.random.default_rng([*self._seeds[member], self._epoch()])
                index[step, member, column] = rng.permutation(rows)
                keys[step, member, column] = rng.integers(1, 2**62, len(rows))
        return torch.from_numpy(index), torch.from_numpy(keys)
