"""Batches in which every member of a stack has its own rows."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Batch(NamedTuple):
    """B rows for each of S members; a stack of one has no member axis.

    Attributes:
        x, y: (S, B, p) and (S, B).
        weight: the sample weight, (S, B); zero for padding.
        share: the row's coefficient in the loss, so that Σ share · NLL is the batch's mean.
        keys: as `SplineNetwork.forward` takes them.
        active: whether the member has a real row in this batch on any rank, (S,).
    """

    x: Tensor
    y: Tensor
    weight: Tensor | None = None
    share: Tensor | None = None
    keys: Tensor | None = None
    active: Tensor | None = None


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
        rank: int = 0,
        world_size: int = 1,
    ) -> None:
        self._x, self._y, self._weight = data
        self._rows, self._epoch, self._rank, self._world_size = rows, epoch, rank, world_size
        self._seeds = [(seed, zlib.crc32(member.tobytes())) for member in rows]
        self._steps = [-(-len(member) // batch_size) for member in rows]
        widest = max(-(-len(member) // n) for member, n in zip(rows, self._steps, strict=True))
        self._width = -(-widest // world_size) * world_size
        self._mean_weight = torch.stack([self._weight[member].mean() for member in rows])

    def __len__(self) -> int:
        return max(self._steps)

    def __iter__(self) -> Iterator[Batch]:
        index, keys = self._deal()
        real = keys > 0
        weight = self._weight[index] * real / self._mean_weight[:, None]
        # DDP averages the ranks' gradients, and we want their sum.
        share = weight * self._world_size / real.sum(-1, keepdim=True).clamp_min(1)
        parts = (index, self._y[index], weight, share, keys)
        mine = (part[..., self._rank :: self._world_size].squeeze(1) for part in parts)
        for rows, *rest in zip(*mine, real.any(-1), strict=True):
            yield Batch(self._x.index_select(0, rows.flatten()).unflatten(0, rows.shape), *rest)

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
