"""Where a `Predictive` gets its distributions, a block at a time so that memory stays flat."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.data.target.steps import next_multiple
from spqr.fitted.prediction.block import Block
from spqr.fitted.prediction.tail import Tail
from spqr.limits import check_limit

INTEGRAL_COST, _LINEAR_INTEGRAL_COST = 128, 48


class Rows(ABC):
    """n distributions of one target.

    Attributes:
        n_members: how many distributions are mixed in each.
        member_axis: (S,) if every member answers for itself, on a last axis.
        after: what each row is known to exceed, (n,).
    """

    target: TargetScale
    n_members: int = 1
    member_axis: tuple[int, ...] = ()
    after: np.ndarray | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        """Runs of rows, for a caller who will compute `width` values for each row."""

    def take(self, positions: slice | np.ndarray) -> "Rows":
        raise NotImplementedError

    def shared_variance(self, spreads: np.ndarray) -> float:
        """What the errors of the rows' means add to their total's variance. See `mean_error`."""
        raise NotImplementedError

    def least_values(self) -> np.ndarray:
        """What each row is at least, (n,)."""
        if self.after is None:
            return np.broadcast_to(self.target.support[0], len(self))
        after = next_multiple(self.after, self.target.step) if self.target.step else self.after
        return np.maximum(after, self.target.support[0])

    def means_and_spreads(self) -> np.ndarray:
        """`Block.means_and_spreads`, (n, 3)."""
        return self.collect(lambda block, _: block.means_and_spreads(), (3,), self.integral_width)

    @property
    def tail_indices(self) -> np.ndarray:
        """Those of `MeanError`."""
        return np.full(2, np.inf)

    @property
    def integral_width(self) -> int:
        """About how many values of each row an integral holds at once."""
        is_cheap = self.target.is_linear and self.after is None
        cost = _LINEAR_INTEGRAL_COST if is_cheap else INTEGRAL_COST
        return cost * self.n_members * math.prod(self.member_axis)

    def collect(
        self, compute: Callable[[Block, slice], Tensor], shape: tuple[int, ...], width: int
    ) -> np.ndarray:
        """An array (n, *shape), from each block's `compute(block, rows)`, (*shape, rows)."""
        cure = "Ask for fewer rows or points at a time."
        check_limit("result values", len(self) * math.prod(shape), cure)
        result = np.empty((len(self), *shape))
        with torch.inference_mode():
            for rows, block in self.blocks(width):
                result[rows] = compute(block, rows).movedim(-1, 0).numpy()
        return result

    def at(self, compute: Callable[..., Tensor], *points: np.ndarray, cost: int = 1) -> np.ndarray:
        """`compute(block, *points)` for points that are shared, (1, k), or a row's own, (n, k).

        The result is (n, k, *member_axis). A point takes `cost` values of each row.
        """
        shape = points[0].shape[1], *self.member_axis

        def columns(values: np.ndarray, rows: slice) -> Tensor:
            own = values if len(values) == 1 else values[rows]
            return torch.tensor(own.T.reshape(shape[0], *[1] * len(self.member_axis), len(own)))

        def of_block(block: Block, rows: slice) -> Tensor:
            return compute(block, *(columns(each, rows) for each in points))

        return self.collect(of_block, shape, cost * math.prod(shape))


@dataclass(eq=False)
class Given(Rows):
    """The `whole` rows given y > after."""

    whole: Rows
    after: np.ndarray

    def __post_init__(self) -> None:
        self.target, self.n_members = self.whole.target, self.whole.n_members

    def __len__(self) -> int:
        return len(self.whole)

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        starts = torch.from_numpy(self.target.past(self.after))
        for rows, block in self.whole.blocks(width):
            yield rows, Tail(block, starts[rows])

    def take(self, positions: slice | np.ndarray) -> Rows:
        return Given(self.whole.take(positions), self.after[positions])

    def shared_variance(self, spreads: np.ndarray) -> float:
        return self.whole.shared_variance(spreads)

    @property
    def tail_indices(self) -> np.ndarray:
        lower, upper = self.whole.tail_indices
        return np.array([lower if np.isinf(self.after).any() else np.inf, upper])
