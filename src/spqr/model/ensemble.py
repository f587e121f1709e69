"""The equal mixture over the members of an ensemble, or over posterior draws."""

import math

import torch
from torch import Tensor

from spqr.model.distribution import InvertibleDistribution, SplineMixture
from spqr.model.warped import WarpedSplineMixture

Members = SplineMixture | WarpedSplineMixture

_MAX_STEPS = 200


def mix(members: Members) -> InvertibleDistribution:
    """The mixture over the first batch axis: (S, n) → (n,)."""
    if isinstance(members, SplineMixture):
        # The members share one basis, so their mixture has their mean weights.
        return SplineMixture(members._log_weights.logsumexp(1).mT)
    return Ensemble(members)


class Ensemble(InvertibleDistribution):
    """F(y) = (1 / S) Σₛ Fₛ(y), for members with batch shape (S, n)."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, members: WarpedSplineMixture) -> None:
        self.members = members
        super().__init__(members.logits, members.batch_shape[1:])

    @property
    def mean(self) -> Tensor:
        return self.members.mean.mean(0)

    @property
    def variance(self) -> Tensor:
        return self.members.variance.mean(0) + self.members.mean.var(0, correction=0)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_mean(self.members.log_prob(self._for_each_member(value)))

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        ends = self._for_each_member(lower), self._for_each_member(upper)
        return self._log_mean(self.members.log_likelihood(*ends))

    def cdf(self, value: Tensor) -> Tensor:
        return self.members.cdf(self._for_each_member(value)).mean(-2)

    @torch.no_grad()
    def icdf(self, value: Tensor) -> Tensor:
        """Solve F(y) = τ by Newton's method, bisecting where it strays or stalls.

        The root lies between the members' own quantiles. Each entry stops by itself, so a row's
        answer does not depend on the other rows.
        """
        quantiles = self.members.icdf(self._for_each_member(value))
        low, high = quantiles.aminmax(dim=-2)
        y = quantiles.median(-2).values
        tau = self._tensor(value).expand_as(y)
        tolerance = 16 * torch.finfo(y.dtype).eps
        unsolved, last_error = low < high, torch.full_like(y, math.inf)
        for _ in range(_MAX_STEPS):
            error = self.cdf(y) - tau
            low, high = y.where(error < 0, low), y.where(error > 0, high)
            newton = y - error / self.log_prob(y).exp()
            resolution = tolerance * y.abs()
            unsolved &= (error.abs() > tolerance * tau) & (high - low > resolution)
            unsolved &= (newton - y).abs() > resolution
            if not unsolved.any():
                break
            trusted = (low < newton) & (newton < high) & (error.abs() < last_error / 2)
            y = newton.where(trusted, (low + high) / 2).where(unsolved, y)
            last_error = error.abs().where(trusted, math.inf)
        return y

    def _log_mean(self, logs: Tensor) -> Tensor:
        return logs.logsumexp(-2) - math.log(self.members.batch_shape[0])

    def _for_each_member(self, value: Tensor) -> Tensor:
        return torch.atleast_1d(self._tensor(value)).unsqueeze(-2)
