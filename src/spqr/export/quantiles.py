"""An ensemble's quantiles from its CDF alone, in few steps.

In ONNX Runtime a node costs more than the arithmetic of a row. So this is quicker than
Newton's method, which needs the density too.
"""

import torch
from torch import Tensor

from spqr.export.tracing import Tracer
from spqr.model.ensemble import Ensemble
from spqr.model.warped import WarpedSplineMixture

# A third-order step of this relative size leaves an error of about its cube.
_LAST_STEP = 1e-3
# Of the differences, as a share of the length on which the CDF bends.
_SPACING = 1e-4
_TINY = 1e-300
# Most levels take two or three.
_MOST_STEPS = 500


def ensemble_quantiles(tracer: Tracer, members: WarpedSplineMixture, tau: Tensor) -> Tensor:
    """The y (T, n) where F(y) = τ, for members (S, n) and levels (T, 1) strictly within (0, 1).

    Halley's step is d / (1 + d F″ / 2F′), where d = (τ − F) / F′, with central differences for the
    derivatives. It goes at most half way across the bracket, so at worst it bisects.
    """
    mixture, (low, start, high) = Ensemble(members), _bracket(members, tau)
    spacing = _spacing(members, start)
    offsets = tau.new_tensor([-1, 0, 1]).view(-1, 1, 1) * spacing
    small_step, small_error = _LAST_STEP / _SPACING * spacing, _LAST_STEP * tau.minimum(1 - tau)

    def improve(low: Tensor, y: Tensor, high: Tensor) -> tuple[Tensor, ...]:
        cdf = mixture.cdf(y + offsets)
        before, here, after = cdf[0], cdf[1], cdf[2]
        error, rise, next_rise = tau - here, here - before, after - here
        slope = ((rise + next_rise) / 2).clamp_min(_TINY)
        newton = error / slope
        halley = newton / (1 + newton * (next_rise - rise) / (2 * slope)).clamp(0.5, 2)
        low, high = y.where(error > 0, low), high.where(error > 0, y)
        step = (spacing * halley).clamp((low - y) / 2, (high - y) / 2)
        distance = (step / small_step).abs().maximum((error / small_error).abs())
        # Counted, since the largest distance may be a bad row's NaN, which would stop all rows.
        return (distance > 1).sum((0, 1)) > 0, low, y + step, high

    return tracer.repeat(improve, [low, start, high], _MOST_STEPS)[1]


def _bracket(members: WarpedSplineMixture, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A point below the root, one near it and one above it, each (T, n).

    No spline's density exceeds 3 (K − 2), which keeps its quantiles away from 0 and 1. The middle
    point is the mean of the members' quantiles, as if their CDFs were linear on each piece.
    """
    spline, tau = members._spline, tau[..., None]
    steepest = 3 * (spline.n_knots - 2)
    least, most = tau / steepest, 1 - (1 - tau) / steepest
    passed = (tau[..., None] - spline._mass_below) / spline._masses.sum(0).clamp_min(_TINY)
    u = passed.clamp(0, 1).mean(1).clamp(least, most)
    u = torch.stack([least.expand_as(u), u, most.expand_as(u)])
    y = members.loc + members.scale * members._from_unit(u, 1 - u)
    return y[0].amin(1), y[1].mean(1), y[2].amax(1)


def _spacing(members: WarpedSplineMixture, y: Tensor) -> Tensor:
    """It follows the least scale, but grows far out in a tail and shrinks next to a bound."""
    spacing = _SPACING * (members.scale.amin(0) + 1e-3 * y.abs())
    for bound in members.lower, members.upper:
        if bound is not None:
            spacing = spacing.minimum(1e-2 * (y - bound).abs() + 1e-13)
    return spacing
