"""torchmetrics for predicted distributions. They are exact over unequal distributed shards."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from spqr.model import scores


class RowMean(Metric):
    """The weighted mean of per-row values (…, n), kept apart for each of `members`."""

    full_state_update = False
    total: Tensor
    weight: Tensor

    def __init__(self, members: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.zeros(members), dist_reduce_fx="sum")
        self.add_state("weight", torch.zeros(members), dist_reduce_fx="sum")

    def update(self, values: Tensor, weight: Tensor | None = None) -> None:
        self._add(values, weight)

    def compute(self) -> Tensor:
        return self.total / self.weight

    def _add(self, values: Tensor, weight: Tensor | None) -> None:
        weight = torch.ones_like(values) if weight is None else weight
        weighted = (values.detach() * weight).masked_fill_(weight == 0, 0)
        # Not in place, so that the sums take the values' precision. Some devices lack float64.
        precision = torch.promote_types(weighted.dtype, self.total.dtype)
        self.total = self.total + weighted.sum(-1, dtype=precision)
        self.weight = self.weight + weight.sum(-1, dtype=precision)


class _Score(RowMean):
    """`update(distribution, y, weight=None)`, for a batch shape (n,) or (members, n)."""

    higher_is_better: bool | None = False

    @torch.no_grad()
    def update(self, distribution: Any, y: Tensor, weight: Tensor | None = None) -> None:  # type: ignore[override]
        self._add(self._score(distribution, y), weight)

    def _score(self, distribution: Any, y: Tensor) -> Tensor:
        raise NotImplementedError


class NegativeLogLikelihood(_Score):
    """The mean of −log f(y)."""

    def _score(self, distribution: Any, y: Tensor) -> Tensor:
        return -distribution.log_prob(y)


class CRPS(_Score):
    """The mean of ∫ (F(t) − 1[t ≥ y])² dt, by quadrature and not from samples."""

    def _score(self, distribution: Any, y: Tensor) -> Tensor:
        return scores.crps(distribution, y)


class PinballLoss(_Score):
    """The mean over rows and levels `tau` of (y − q) (τ − 1[y < q])."""

    def __init__(self, tau: float | Sequence[float] = (0.1, 0.5, 0.9), **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.tau = tau

    def _score(self, distribution: Any, y: Tensor) -> Tensor:
        tau = _levels(self.tau, distribution, y)
        return scores.pinball(distribution.icdf(tau), y, tau).mean(0)


class IntervalCoverage(_Score):
    """The share of rows inside the central interval of probability `coverage`."""

    higher_is_better = None

    def __init__(self, coverage: float = 0.9, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.coverage = coverage

    def _score(self, distribution: Any, y: Tensor) -> Tensor:
        tails = (1 - self.coverage) / 2, (1 + self.coverage) / 2
        lower, upper = distribution.icdf(_levels(tails, distribution, y))
        return ((lower <= y) & (y <= upper)).to(y.dtype)


def _levels(tau: float | Sequence[float], distribution: Any, y: Tensor) -> Tensor:
    return y.new_tensor(tau).view(-1, *[1] * len(distribution.batch_shape))
