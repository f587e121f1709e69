"""What a fitted model predicts: the equal mixture over its members.

The mean, variance and CRPS of y = h(z) are integrals of the CDF over y. Where y has a step, they
are sums over its values, which the same rule gives.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from spqr.compiled.quantiles import mix
from spqr.data.target.scale import TargetScale
from spqr.fitted.prediction.block import LOWER, UPPER, Block, Side, power_tail, with_kinks
from spqr.model import scores
from spqr.model.distribution import InvertibleDistribution
from spqr.model.ensemble import Members
from spqr.model.warped import TAIL_INDEX, WarpedSplineMixture


class Mixture(Block):
    """Of members with batch shape (S, n). The upper side is the lower one of their mirror image."""

    def __init__(self, target: TargetScale, members: Members) -> None:
        self.target, self.members = target, members
        self._pivot = 0.0 if isinstance(members, WarpedSplineMixture) else 1.0

    def share(self, side: Side, z: Tensor) -> Tensor:
        return self._plain.cdf(z) if side == LOWER else self._mirrored.cdf(self._pivot - z)

    def point(self, side: Side, share: Tensor) -> Tensor:
        if side == LOWER:
            return self._plain.icdf(share)
        return self._pivot - self._mirrored.icdf(share)

    def tail_index(self, side: Side) -> Tensor:
        """That of the heaviest member."""
        return _tail_index(self.members, side).expand(self.members.batch_shape).amin(0)

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        if entry is None and torch.equal(lower, upper):
            return self._plain.log_prob(lower)  # the same, and quicker
        return self._plain._log_observed(lower, upper, entry)

    def mean(self) -> Tensor:
        if self.target.is_linear:
            return self.target.from_model(self._plain.mean)
        centre, first = self._moments_of_members(1)
        return (centre + self._unit * first).mean(0).clamp(*self.target.support)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The standard deviation is infinite where a tail is too heavy to have a variance."""
        target, unit = self.target, self._unit
        if target.is_linear:
            means, variances = self.members._mean_and_variance()
            mean = target.from_model(means.mean(0))
        else:
            centre, first, second = self._moments_of_members(2)
            means, variances = centre / unit + first, (second - first**2).clamp_min(0)
            mean = (unit * means.mean(0)).clamp(*target.support)
        return mean, unit * (variances.mean(0) + means.var(0, correction=0)).sqrt()

    def crps(self, y: Tensor) -> Tensor:
        target, mixture = self.target, self._plain
        if target.is_linear:
            return target.spread * scores.crps(mixture, target.to_model(y))

        def cdf(values: Tensor) -> Tensor:
            z = target.to_model(values).masked_fill(values < target.support[0], -math.inf)
            return mixture.cdf(z.masked_fill(values > target.support[1], math.inf))

        edges = with_kinks(target, target.from_model(mixture._breakpoints()))
        if not target.step:
            return scores.squared_distance(cdf, edges, y)
        # Between two steps the score is linear in y.
        floor = (y / target.step).floor() * target.step
        slope = 2 * cdf(floor + target.step / 2) - 1
        return scores.squared_distance(cdf, edges, floor, target.step) + (y - floor) * slope

    def _joined(self, members: Members) -> InvertibleDistribution:
        return mix(members)

    @cached_property
    def _plain(self) -> InvertibleDistribution:
        return self._joined(self.members)

    @cached_property
    def _mirrored(self) -> InvertibleDistribution:
        return self._joined(self.members.mirrored())

    @property
    def _unit(self) -> float:
        """A length of y by which squares are measured, so that they neither overflow nor vanish."""
        curve = self.target.curve
        return self.target.spread / (float(curve.slope(curve.knee)) if curve else 1)

    def _moments_of_members(self, highest: int) -> list[Tensor]:
        """Each one's central value m, and then its moments about m in `_unit`s, from the first up.

        E (Y − m)ᵏ = ∫ₘ k (y − m)ᵏ⁻¹ S − ∫ᵐ k (y − m)ᵏ⁻¹ F. The halves go together, (…, 2, S, n).
        """
        target, members, unit = self.target, self.members, self._unit
        assert isinstance(members, WarpedSplineMixture)
        mirrored = members.mirrored()
        z = torch.stack([members._lower_half(), -mirrored._lower_half()], dim=1)
        outwards = target.from_model(z)
        centre = outwards[0, 0]
        edges = with_kinks(target, torch.cat([centre.expand_as(z[:1]), outwards[1:]]))
        y, weight = map(torch.cat, zip(*scores.quadrature(edges, target.step or 0.0), strict=True))
        points = torch.cat([target.to_model(y), z[-1:]])

        moments = [torch.zeros_like(centre)] * highest
        halves = (LOWER, members, target.lower), (UPPER, mirrored, target.upper)
        for place, (side, half, bound) in enumerate(halves):
            beyond = half.cdf(-side * points[:, place])
            area = weight[:, place] / unit * beyond[:-1]
            for k in range(1, highest + 1):
                terms = area if k == 1 else k * ((y[:, place] - centre) / unit) ** (k - 1) * area
                moment = moments[k - 1] + side * terms.sum(0)
                if bound is None:
                    reach = (outwards[-1, place] - centre) / unit
                    moment = moment + power_tail(k, _tail_index(members, side), beyond[-1], reach)
                moments[k - 1] = moment
        return [centre, *moments]


class Apart(Mixture):
    """Each member's own means, shares, points and likelihoods, which have the shape (…, S, n)."""

    def mean(self) -> Tensor:
        if self.target.is_linear:
            return super().mean()
        centre, first = self._moments_of_members(1)
        return centre + self._unit * first

    def _joined(self, members: Members) -> InvertibleDistribution:
        return members


def _tail_index(members: Members, side: Side) -> Tensor:
    """Of each member. It broadcasts to their batch shape."""
    if not isinstance(members, WarpedSplineMixture) or math.isfinite(members._ends[side == UPPER]):
        return torch.tensor(math.inf)
    return torch.tensor(TAIL_INDEX) if members.tails is None else members.tails[side == UPPER]
