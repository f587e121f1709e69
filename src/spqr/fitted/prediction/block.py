"""The distributions of a run of rows, and the integrals that follow from their two tails.

A block speaks of the network's variable z, where nothing jumps, and its `target` maps z to y.
Points and results are tensors with the rows on their last axis.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.model.scores import quadrature

Side = Literal[-1, 1]
LOWER: Side = -1
UPPER: Side = 1

# The log odds of the levels between which a tail's survival function is close to a cubic.
_LOG_ODDS = np.r_[-28:-8:2.5, -8:-4, -4:4:0.5, 4:10, 10:20:1.5, 20:33:3]
_SHARES = torch.from_numpy(-_LOG_ODDS).sigmoid()[:, None]
# With these, a spread is about the standard deviation of a tail that only just has one.
_FAR_SHARE, _SPREADS_BETWEEN_FAR_VALUES = 1e-4, 30


class Block(ABC):
    """n distributions. Each side is exact on its own, so nothing is subtracted from one."""

    target: TargetScale

    @abstractmethod
    def share(self, side: Side, z: Tensor) -> Tensor:
        """P(Z ≤ z) for the lower side, and P(Z > z) for the upper."""

    @abstractmethod
    def point(self, side: Side, share: Tensor) -> Tensor:
        """The z that leaves this `share` on that side."""

    @abstractmethod
    def tail_index(self, side: Side) -> Tensor:
        """The c for which that side's share falls as |z|⁻ᶜ in the end; ∞ if it falls faster."""

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        """Of rows with these `TargetScale.intervals`."""
        raise NotImplementedError

    def crps(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def mean(self) -> Tensor:
        """m + ∫ₘ S(y) dy, where m is the least value that a row takes, (n,)."""
        edges = self._outwards(UPPER, 1.0)
        return (edges[0] + self._moments_beyond(UPPER, edges, 1)[0]).clamp(*self.target.support)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, each (n,), from both sides of the median."""
        median = self.target.from_model(self.point(UPPER, _SHARES.new_full((1, 1), 0.5)))[0]
        (down, down_squared), (up, up_squared) = (
            self._moments_beyond(side, self._edges_beyond(side, median), 2)
            for side in (LOWER, UPPER)
        )
        variance = (down_squared + up_squared - (up - down) ** 2).clamp_min(0)
        return median + up - down, variance.sqrt()

    def excess(self, side: Side, y: Tensor) -> Tensor:
        """E (Y − y)₊ for the upper side, and E (y − Y)₊ for the lower, at finite y, (n,)."""
        return self._moments_beyond(side, self._edges_beyond(side, y), 1)[0]

    def shortfall(self, side: Side, share: Tensor) -> Tensor:
        """The mean of the quantiles that leave less than `share` (1 or n,) on that side, (n,).

        That is q ± E (±(Y − q))₊ / share, which is exact also where q has a mass.
        """
        is_whole, is_end = share == 1, share == 0
        q = self.target.from_model(self.point(side, share.masked_fill(is_whole, 0.5)[None]))[0]
        excess = self.excess(side, q.nan_to_num(posinf=0, neginf=0))
        shortfall = (q + side * excess / share).clamp(*self.target.support).where(~is_end, q)
        return self.mean().where(is_whole, shortfall) if is_whole.any() else shortfall

    def means_and_spreads(self) -> Tensor:
        """The mean, the standard deviation, and a finite spread to stand for it, (3, n)."""
        mean, deviation = self.moments()
        if deviation.isfinite().all():
            return torch.stack([mean, deviation, deviation])
        far = mean.new_full((1, 1), _FAR_SHARE)
        low, high = (self.target.from_model(self.point(side, far))[0] for side in (LOWER, UPPER))
        spread = ((high - low) / _SPREADS_BETWEEN_FAR_VALUES).where(high > low, (mean - low).abs())
        return torch.stack([mean, deviation, deviation.where(deviation.isfinite(), spread)])

    def edges(self) -> Tensor:
        """Rising values of y, from end to end, between which the CDF is smooth, (B, n).

        They start anew above the least value, whose mass may take nearly all levels.
        """
        whole = self._outwards(UPPER, 1.0)
        if self.target.is_mass(self.target.support[0]):
            whole = torch.cat([whole[:1], self._edges_beyond(UPPER, whole[0])])
        return with_kinks(self.target, whole)

    def _outwards(self, side: Side, share: Tensor | float) -> Tensor:
        """Values of y that leave ever less of `share` on that side, (B, n)."""
        return self.target.from_model(self.point(side, share * _SHARES))

    def _edges_beyond(self, side: Side, y: Tensor) -> Tensor:
        """y, and the values `_outwards` from it. Those out of the reach of rounding stay at y."""
        z = self.target.through(y) if side == UPPER else self.target.below(y)
        edges = self._outwards(side, self.share(side, z))
        return torch.cat([y[None], edges.where(edges.isfinite() & (side * (edges - y) > 0), y)])

    def _moments_beyond(self, side: Side, edges: Tensor, highest: int) -> list[Tensor]:
        """∫ k |y − m|ᵏ⁻¹ G(y) dy outwards from m = edges[0], for k from 1, where G is `share`.

        Where y has a step, the integral is a sum over its values, which the same rule gives.
        """
        target = self.target
        nodes = quadrature(with_kinks(target, edges), target.step or 0.0)
        y, weight = map(torch.cat, zip(*nodes, strict=True))
        beyond = self.share(side, target.to_model(torch.cat([y, edges[-1:]])))
        is_open = math.isinf(target.support[side == UPPER])
        moments = []
        for k in range(1, highest + 1):
            moment = (k * (y - edges[0]).abs() ** (k - 1) * weight * beyond[:-1]).sum(0)
            if is_open:
                reach = (edges[-1] - edges[0]).abs()
                moment = moment + power_tail(k, self.tail_index(side), beyond[-1], reach)
            moments.append(moment)
        return moments


def power_tail(k: int, c: Tensor, share: Tensor, reach: Tensor) -> Tensor:
    """What the `share` past a last edge at `reach` adds to the k-th moment.

    There the outcome map is a line, and the tail falls as the power c.
    """
    return (k * share * reach**k / (c - k)).where(c > k, math.inf)


def with_kinks(target: TargetScale, edges: Tensor) -> Tensor:
    """Values of y (B, …), sorted, with those between them at which the CDF is not smooth."""
    kinks = [*target.masses, *([target.curve.knee] if target.curve else [])]
    extra = edges.new_tensor(kinks).view(-1, *[1] * (edges.ndim - 1))
    if target.step:
        extra = (extra / target.step).round() * target.step
    return torch.cat([edges, extra.clamp(*edges.aminmax(dim=0))]).sort(0).values
