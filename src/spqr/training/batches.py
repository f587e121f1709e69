"""Batches in which every member of a stack has its own rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from spqr.errors import InputError
from spqr.model.distribution import InvertibleDistribution


class Facts(NamedTuple):
    """What a loss must know of the rows behind its batches. The defaults are for plain loaders.

    Attributes:
        n_rows: that each member trains on.
        y_scale: the unit of the scaled target, in y's own units.
        offsets: what takes each member's mean training and validation loss to y's own units.
        is_linear: whether the targets are plain values, on a scale that is linear in y.
    """

    n_rows: Sequence[int] = ()
    y_scale: float = 1.0
    offsets: Sequence[Any] = (0.0,)
    is_linear: bool = True
    validates: bool = True


class Window(NamedTuple):
    """The n rows that are in memory at once: all of a small table, or some of a large one.

    Attributes:
        x, ends, weight: compact inputs, the targets' two ends, and weights, in float32.
        own_inputs: one more input, in which the members differ, (S, n), or None. It comes before
            the lookups.
        rows: each member's row indices.
        seeds: each member's, for the order in which it trains on them.
    """

    x: np.ndarray
    ends: np.ndarray
    weight: np.ndarray
    own_inputs: np.ndarray | None
    rows: Sequence[np.ndarray]
    seeds: Sequence[Sequence[int]]


class Run(NamedTuple):
    """Some consecutive batches, by their rows in a window and their keys, each (S, steps, B).

    A key is as `SplineNetwork.forward` takes it. Padding, whose key is zero, ends a batch.
    """

    window: Window
    rows: np.ndarray
    keys: np.ndarray


class Runs:
    """An epoch's batches, in runs of about `rows_at_once` rows over all members.

    A member's rows are dealt into as few nearly equal batches of at most `batch_size` as will
    hold them, in an order that depends on its seed and the epoch alone. So a member sees the same
    batches in any stack, with either engine, on any number of ranks, and after a resume. A member
    with fewer rows than the others gets padding.

    Every window has the same number of steps, so that ranks with windows of their own keep in step.
    Where there are several, `batch_size` is therefore the limit on average.

    Args:
        windows: gives the `n_windows` of an epoch.
        counts: each member's rows, over all windows and ranks.
        epoch: gives the current epoch; None keeps the rows in order.
        passes: how many times an epoch deals each row.
        is_noisy: whether a step draws noise from its keys. If not, every real row's key is one.
        world_size: of the ranks that share each window. Batches are padded to a multiple of it.
    """

    def __init__(
        self,
        windows: Callable[[int], Iterator[Window]],
        n_windows: int,
        counts: Sequence[int],
        batch_size: int,
        rows_at_once: int,
        *,
        epoch: Callable[[], int] | None = None,
        passes: int = 1,
        is_noisy: bool = True,
        world_size: int = 1,
    ) -> None:
        self._windows, self._n_windows = windows, n_windows
        self._epoch, self._passes, self.world_size = epoch, passes, world_size
        self._is_noisy = is_noisy
        counts = [passes * count for count in counts]
        self._steps = [-(-count // (n_windows * batch_size)) for count in counts]
        self.n_batches = n_windows * max(self._steps)
        width = self._width([-(-count // n_windows) for count in counts])
        self._length = max(1, rows_at_once // (len(counts) * width))

    def __len__(self) -> int:
        return self._n_windows * -(-max(self._steps) // self._length)

    def __iter__(self) -> Iterator[Run]:
        is_fixed = self._epoch is None and self._n_windows == 1
        for window, rows, keys in self._in_order if is_fixed else self._dealt():
            for start in range(0, max(self._steps), self._length):
                steps = slice(start, start + self._length)
                yield Run(window, rows[:, steps], keys[:, steps])

    @cached_property
    def _in_order(self) -> list[Run]:
        return list(self._dealt())

    def _dealt(self) -> Iterator[Run]:
        epoch = self._epoch() if self._epoch else 0
        return (self._deal(window, epoch) for window in self._windows(epoch))

    def _width(self, counts: Sequence[int]) -> int:
        widest = max(-(-count // steps) for count, steps in zip(counts, self._steps, strict=True))
        return -(-max(widest, 1) // self.world_size) * self.world_size

    def _deal(self, window: Window, epoch: int) -> Run:
        dealt = [np.tile(rows, self._passes) for rows in window.rows]
        width = self._width([len(rows) for rows in dealt])
        run = Run(window, *np.zeros((2, len(self._steps), max(self._steps), width), np.int64))
        for member, (rows, steps) in enumerate(zip(dealt, self._steps, strict=True)):
            order, keys = np.zeros((2, width * steps), np.int64)
            # Padding repeats a row of the member's own, so that it is as finite as they are.
            run.rows[member] = order[:] = rows[0] if len(rows) else 0
            if self._epoch is None:
                order[: len(rows)], keys[: len(rows)] = rows, 1
            else:
                rng = np.random.default_rng([*window.seeds[member], epoch])
                order[: len(rows)] = rng.permutation(rows)
                keys[: len(rows)] = rng.integers(1, 2**62, len(rows)) if self._is_noisy else 1
            run.rows[member, :steps] = order.reshape(-1, steps).T
            run.keys[member, :steps] = keys.reshape(-1, steps).T
        return run


class Batch(NamedTuple):
    """B rows for each of S members; a stack of one has no member axis.

    Attributes:
        x, y: (S, B, p) and (S, B).
        weight: the sample weight, (S, B); zero for padding.
        share: the row's coefficient in the loss, so that Σ share · NLL is the batch's mean.
        keys: as `SplineNetwork.forward` takes them.
        active: whether the member has a real row in this batch on any rank, (S,).
        key: that of the member's first row on any rank, which fixes the step's noise, (S,).
        upper: where some targets are intervals, their upper ends, and y holds the lower.
        entry: with `upper`, under late entry: what each y had to exceed to be seen.
    """

    x: Tensor
    y: Tensor
    weight: Tensor | None = None
    share: Tensor | None = None
    keys: Tensor | None = None
    active: Tensor | None = None
    key: Tensor | None = None
    upper: Tensor | None = None
    entry: Tensor | None = None

    @classmethod
    def of(cls, batch: Sequence[Any]) -> Self:
        """From any loader's. A column of targets, (B, 1), would broadcast against the rows."""
        if isinstance(batch, cls):
            return batch
        x, *others = batch
        return cls(x, *(part.squeeze(1) if part.shape[1:] == (1,) else part for part in others))

    def check_against(self, distribution: Distribution) -> None:
        """For rows that `SPQRDataModule` has not shaped and scaled."""
        if distribution.batch_shape[-1:] != self.y.shape[-1:]:
            raise InputError(
                f"The network must give a distribution for each of the batch's {len(self.y)} "
                f"targets, but its batch shape is {tuple(distribution.batch_shape)}."
            )
        is_ours = isinstance(distribution, InvertibleDistribution)
        if is_ours and not (is_inside := distribution.support.check(self.y)).all():  # type: ignore[union-attr]
            raise InputError(
                f"A batch has y = {self.y[~is_inside][0]:g}, outside the network's support, which "
                "for spline logits is [0, 1]. Scale y, as SPQRDataModule does, or use a "
                "SplineNetwork with warp={}."
            )


class StackedBatches:
    """The tensors of `runs`, sliced from memory, which costs far less than a `DataLoader`.

    Args:
        take: gives the x, targets and weight of a window's rows. The targets' last axis holds
            `Batch`'s y, and then its upper and entry where there are any.
        mean_weights: over each member's rows, (S,).
        rank: among those that share each window. It takes its part of every batch.
    """

    def __init__(
        self,
        runs: Runs,
        take: Callable[[Window, np.ndarray], tuple[Tensor, Tensor, Tensor]],
        mean_weights: Tensor,
        rank: int = 0,
    ) -> None:
        self._runs, self._take, self._mean_weights = runs, take, mean_weights
        self._own = slice(rank, None, runs.world_size)

    def __len__(self) -> int:
        return self._runs.n_batches

    def __iter__(self) -> Iterator[Batch]:
        for run in self._runs:
            yield from self._gather(run)

    def _gather(self, run: Run) -> Iterator[Batch]:
        """A run's steps are prepared together, so that each costs only its views."""
        keys = torch.from_numpy(run.keys).transpose(0, 1)
        counts, first, keys = (keys > 0).sum(-1, keepdim=True), keys[..., 0], keys[..., self._own]
        x, targets, weight = self._take(run.window, run.rows.swapaxes(0, 1)[..., self._own])
        y, *others = targets.unbind(-1)
        weight = weight * (keys > 0) / self._mean_weights[:, None]
        # DDP averages the ranks' gradients, and we want their sum.
        share = weight * self._runs.world_size / counts.clamp_min(1)
        columns = [part.squeeze(1) for part in (x, y, weight, share, keys)]
        ends = (part.squeeze(1) for part in others)
        return map(Batch, *columns, counts[..., 0] > 0, first, *ends)
