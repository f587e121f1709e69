"""The mean, variance and CRPS of y = h(z), as integrals of the CDF over y.

Where y has a step, the integrals are sums over its values, which the same rule gives.
"""

import math

import numpy as np
import torch
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.fitted.prediction.tail import Tail
from spqr.model import scores
from spqr.model.distribution import InvertibleDistribution
from spqr.model.ensemble import Members, mix
from spqr.model.warped import TAIL_INDEX, WarpedSplineMixture

# The log odds of the levels between which a tail's survival function is close to a cubic.
_LOG_ODDS = np.r_[-28:-8:2.5, -8:-4, -4:4:0.5, 4:10, 10:20:1.5, 20:33:3]


def mean(target: TargetScale, members: Members) -> Tensor:
    """Of the mixture over the members (S, n), in y's units, (n,)."""
    if target.is_linear:
        return target.from_model(mix(members).mean)
    centre, first = _moments(target, members, 1)
    return (centre + _unit(target) * first).mean(0).clamp(*target.support)


def mean_of(target: TargetScale, tail: Tail) -> Tensor:
    """m + ∫ₘ S(y) dy, where m is the least value that the tail takes, (n,)."""
    shares = torch.from_numpy(-_LOG_ODDS).sigmoid()[:, None]
    edges = _with_kinks(target, target.from_model(tail.inverse_survival(shares)))
    nodes = scores.quadrature(edges, target.step or 0.0)
    area = sum((weight * tail.survival(target.to_model(y))).sum(0) for y, weight in nodes)
    # Past the last edge h is a line, and the tail falls as a power.
    rest = shares[-1] * (edges[-1] - edges[0]) / (tail.index - 1) if target.upper is None else 0.0
    return (edges[0] + area + rest).clamp(*target.support)


def std(target: TargetScale, members: Members) -> Tensor:
    """Infinite where a tail is too heavy to have a variance."""
    if target.is_linear:
        return target.spread * mix(members).variance.sqrt()
    (centre, first, second), unit = _moments(target, members, 2), _unit(target)
    means, variances = centre / unit + first, (second - first**2).clamp_min(0)
    return unit * (variances.mean(0) + means.var(0, correction=0)).sqrt()


def crps(target: TargetScale, mixture: InvertibleDistribution, y: Tensor) -> Tensor:
    if target.is_linear:
        return target.spread * scores.crps(mixture, target.to_model(y))

    def cdf(values: Tensor) -> Tensor:
        z = target.to_model(values).masked_fill(values < target.support[0], -math.inf)
        return mixture.cdf(z.masked_fill(values > target.support[1], math.inf))

    edges = _with_kinks(target, target.from_model(mixture._breakpoints()))
    if not target.step:
        return scores.squared_distance(cdf, edges, y)
    # Between two steps the score is linear in y.
    floor = (y / target.step).floor() * target.step
    slope = 2 * cdf(floor + target.step / 2) - 1
    return scores.squared_distance(cdf, edges, floor, target.step) + (y - floor) * slope


def _unit(target: TargetScale) -> float:
    """A length of y by which squares are measured, so that they neither overflow nor vanish."""
    return target.spread / (float(target.curve.slope(target.curve.knee)) if target.curve else 1)


def _moments(target: TargetScale, members: Members, highest: int) -> list[Tensor]:
    """Each member's central value m, and then its moments about m in `_unit`s, from the first up.

    E (Y − m)ᵏ = ∫ₘ k (y − m)ᵏ⁻¹ S − ∫ᵐ k (y − m)ᵏ⁻¹ F. Both halves go side by side, (…, 2, S, n).
    """
    assert isinstance(members, WarpedSplineMixture)
    mirrored, unit = members.mirrored(), _unit(target)
    z = torch.stack([members._lower_half(), -mirrored._lower_half()], dim=1)
    outwards = target.from_model(z)
    centre = outwards[0, 0]
    edges = _with_kinks(target, torch.cat([centre.expand_as(z[:1]), outwards[1:]]))
    y, weight = map(torch.cat, zip(*scores.quadrature(edges, target.step or 0.0), strict=True))
    points = torch.cat([target.to_model(y), z[-1:]])

    moments = [torch.zeros_like(centre)] * highest
    halves = (-1, members, target.lower), (1, mirrored, target.upper)
    for side, (sign, half, bound) in enumerate(halves):
        beyond = half.cdf(-sign * points[:, side])
        area = weight[:, side] / unit * beyond[:-1]
        for k in range(1, highest + 1):
            terms = area if k == 1 else k * ((y[:, side] - centre) / unit) ** (k - 1) * area
            moment = moments[k - 1] + sign * terms.sum(0)
            if bound is None:
                # Past the last edge h is a line, and the tail falls as a power.
                c = torch.as_tensor(TAIL_INDEX if half.tails is None else half.tails[0])
                reach = (outwards[-1, side] - centre) / unit
                moment = moment + (k * beyond[-1] * reach**k / (c - k)).where(c > k, math.inf)
            moments[k - 1] = moment
    return [centre, *moments]


def _with_kinks(target: TargetScale, edges: Tensor) -> Tensor:
    """Values of y (B, …), sorted, with those between them at which the CDF is not smooth."""
    kinks = [*target.masses, *([target.curve.knee] if target.curve else [])]
    extra = edges.new_tensor(kinks).view(-1, *[1] * (edges.ndim - 1))
    if target.step:
        extra = (extra / target.step).round() * target.step
    return torch.cat([edges, extra.clamp(*edges.aminmax(dim=0))]).sort(0).values
