"""Rows that are known to exceed a value, to full relative precision however unlikely that was."""

import math

import torch
from torch import Tensor

from spqr.fitted.prediction.block import UPPER, Block, Side


class Tail(Block):
    """Z given Z > start, whose survival function is S(z) / S(start). `start` (n,) may be −∞."""

    def __init__(self, whole: Block, start: Tensor) -> None:
        self.target, self._whole, self._start = whole.target, whole, start
        self._chance = whole.share(UPPER, start)

    def share(self, side: Side, z: Tensor) -> Tensor:
        """Nothing lies above z in a row that cannot exceed its start."""
        above = (self._whole.share(UPPER, z) / self._chance).nan_to_num(0).clamp_max(1)
        return above if side == UPPER else 1 - above

    def point(self, side: Side, share: Tensor) -> Tensor:
        above = share if side == UPPER else 1 - share
        return self._whole.point(UPPER, above * self._chance).maximum(self._start)

    def tail_index(self, side: Side) -> Tensor:
        index = self._whole.tail_index(side)
        return index if side == UPPER else index.where(self._start.isinf(), math.inf)

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        lower, upper, start = torch.broadcast_tensors(lower, upper, self._start)
        entry = start if entry is None else entry.maximum(start)
        logs = self._whole.log_likelihood(lower.maximum(start), upper.maximum(start), entry)
        return logs.masked_fill(upper <= start, -math.inf)
