"""The equal mixture over the members of an ensemble, or over posterior draws."""

import math

import torch
from torch import Tensor

from spqr.model.distribution import InvertibleDistribution, SplineMixture
from spqr.model.warped import WarpedSplineMixture

Members = SplineMixture | WarpedSplineMixture


def mix(members: Members) -> InvertibleDistribution:
    """The mixture over the first batch axis: (S, n) → (n,)."""
    if isinstance(members, SplineMixture):
        # The members share one basis, so their mixture has their mean weights.
        return SplineMixture(members._log_weights.logsumexp(1).mT)
    return Ensemble(members)


class Ensemble(InvertibleDistribution):
    """F(y) = (1 / S) Σₛ Fₛ(y), for members with batch shape (S, n).

    Its quantiles have no closed form. `CompiledEnsemble` solves for them.
    """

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

    def _log_mean(self, logs: Tensor) -> Tensor:
        return logs.logsumexp(-2) - math.log(self.members.batch_shape[0])

    def _for_each_member(self, value: Tensor) -> Tensor:
        return torch.atleast_1d(self._tensor(value)).unsqueeze(-2)
