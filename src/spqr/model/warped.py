"""The adaptive model's distribution: a spline mixture moved and stretched over the line."""

import copy
import math
from collections.abc import Sequence
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from spqr.model import splines
from spqr.model.distribution import InvertibleDistribution, SplineMixture, clip_interval

TAIL_INDEX = 8.0

# Under learned tails, quadrature stops at this v of `_unit_rule`, and a formula takes over.
_TAIL_CUT = 0.03


class WarpedSplineMixture(InvertibleDistribution):
    """F(y) = Σₖ θₖ Iₖ(u), with u = logistic(g), g = c asinh(t / c) and t = (y − μ) / s.

    Near μ, g ≈ t. Far from it the tails fall as |t|⁻ᶜ, so an outlier costs a logarithm and not
    its distance. The variance is finite for c > 2. With bounds, u is rescaled to run
    from 0 at `lower` to 1 at `upper`, so all the mass lies between them.

    Args:
        logits: (*batch_shape, K).
        loc, scale: μ and s > 0, each (*batch_shape,).
        lower, upper: the ends of the support; `None` for an open end.
        tails: c > 1 for t < 0 and for t > 0, each broadcastable to `batch_shape`; `None` for 8.
    """

    arg_constraints = {  # noqa: RUF012
        "logits": constraints.real_vector,
        "loc": constraints.real,
        "scale": constraints.positive,
    }

    def __init__(
        self,
        logits: Tensor,
        loc: Tensor,
        scale: Tensor,
        lower: float | None = None,
        upper: float | None = None,
        *,
        tails: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.logits, self.loc, self.scale, self.tails = logits, loc, scale, tails
        self.lower, self.upper = lower, upper
        self._ends = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        self._bounded = lower is not None or upper is not None
        self._spline = SplineMixture(logits)
        super().__init__(logits, logits.shape[:-1])

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self._ends) if self._bounded else constraints.real

    @property
    def weights(self) -> Tensor:
        """θ, (*batch_shape, K)."""
        return self._spline.weights

    @property
    def mean(self) -> Tensor:
        nodes, masses, _ = self._quadrature()
        return self.loc + self.scale * (masses * nodes).sum(0)

    @property
    def variance(self) -> Tensor:
        return self._mean_and_variance()[1]

    def _mean_and_variance(self) -> tuple[Tensor, Tensor]:
        nodes, masses, stretches = self._quadrature()
        centre = (masses * nodes).sum(0)
        between = (masses * (nodes - centre) ** 2).sum(0)
        within = sum(
            (mass * _variance_beyond(t, c)).where(c > 2, math.inf) for mass, t, c in stretches
        )
        return self.loc + self.scale * centre, self.scale**2 * (between + within)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "WarpedSplineMixture":
        loc, scale = self.loc.expand(*batch_shape), self.scale.expand(*batch_shape)
        logits = self.logits.expand(*batch_shape, -1)
        return WarpedSplineMixture(logits, loc, scale, self.lower, self.upper, tails=self.tails)

    def _stretched(self, factor: float) -> Self:
        """For a batch (S, n): each distance from the mean of a row's S medians, times `factor`."""
        if factor == 1:
            return self
        centre = self.icdf(self.loc.new_full((), 0.5)).mean(0)
        return self._moved(centre.lerp(self.loc, factor), factor * self.scale)

    def _only(self, members: np.ndarray | None) -> Self:
        """For a batch (S, n): these of the S members, or with None all."""
        if members is None:
            return self
        logits, loc, scale = self.logits[members], self.loc[members], self.scale[members]
        tails = self.tails and (self.tails[0][members], self.tails[1][members])
        return type(self)(logits, loc, scale, self.lower, self.upper, tails=tails)

    def _widened(self, factor: float) -> Self:
        """With s times `factor`."""
        return self._moved(self.loc, factor * self.scale)

    def _spread_by(self, factor: float | Tensor) -> Self:
        """With s times `factor`, about the y at the spline's mean u, which μ may be far from.

        That point is taken without the bounds, so its distance from μ does not depend on μ.
        """
        if not isinstance(factor, Tensor) and factor == 1:
            return self
        g = self._spline.mean.logit()
        c = self._tail_index(g)
        offset = self.scale * c * (g / c).sinh()
        return self._moved(self.loc + (1 - factor) * offset, factor * self.scale)

    def _moved(self, loc: Tensor, scale: Tensor) -> Self:
        moved = copy.copy(self)
        moved.loc, moved.scale = loc, scale
        return moved

    def log_prob(self, value: Tensor) -> Tensor:
        """log f(u) + log du/dy, where du/dy = logistic′(g) / (s cosh(g / c)) without bounds."""
        value = self._tensor(value)
        inside = value.clamp(*self._ends) if self._bounded else value
        g = self._warp(inside)
        log_slope = logsigmoid(g) + logsigmoid(-g) - self._log_stretch(g)
        log_density = self._spline.log_prob(self._to_unit(g)) + log_slope
        if not self._bounded:
            return log_density
        a, b = self._warped_ends()
        log_mass = logsigmoid(b) + logsigmoid(-a) + (-(a - b).expm1()).log()
        return (log_density - log_mass).masked_fill((value - inside).abs() > 0, -math.inf)

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        """log Δu + log Σₖ θₖ M̄ₖ, where M̄ₖ is the mean of Mₖ over the interval's u."""
        a, b, point, impossible = clip_interval(
            self._tensor(lower), self._tensor(upper), *self._ends
        )
        # Any possible point will do in place of what is impossible: its result is masked.
        stand_in = min(max(0.0, self._ends[0]), self._ends[1])
        a, b = a.masked_fill(impossible, stand_in), b.masked_fill(impossible, stand_in)
        g_a, g_b, log_width = self._warp_interval(a, b, point | impossible)
        if self._bounded:
            low, high = (self.loc.new_full((), end) for end in self._ends)
            log_width = log_width - self._warp_interval(low, high, low == high)[2]
        log_density = self._spline._log_mean_density(self._to_unit(g_a), self._to_unit(g_b))
        return (log_density + log_width).masked_fill(impossible, -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        value = self._tensor(value)
        probability = self._spline.cdf(self._to_unit(self._warp(value.clamp(*self._ends))))
        lower, upper = self._ends
        return probability.masked_fill(value <= lower, 0).masked_fill(value >= upper, 1)

    @torch.no_grad()
    def icdf(self, value: Tensor) -> Tensor:
        value = self._tensor(value)
        # Rounding must not carry a level below one to an infinite quantile.
        u = self._spline.icdf(value).clamp_max(1 - torch.finfo(value.dtype).eps / 2)
        quantile = (self.loc + self.scale * self._from_unit(u, 1 - u)).clamp(*self._ends)
        lower, upper = self._ends
        return quantile.masked_fill(value == 0, lower).masked_fill(value == 1, upper)

    def mirrored(self) -> Self:
        """The distribution of −Y, whose CDF is accurate where this one's is close to 1."""
        lower, upper = (None if end is None else -end for end in (self.upper, self.lower))
        tails = self.tails and (self.tails[1], self.tails[0])
        logits = self.logits.flip(-1)
        return type(self)(logits, -self.loc, self.scale, lower, upper, tails=tails)

    def _lower_half(self) -> Tensor:
        """Falling points between which the CDF is smooth, from u = ½ far into the tail, (B, …)."""
        u = _falling_points(self._spline.n_knots - 2)
        column = self._tensor(u).view(-1, *[1] * len(self.batch_shape))
        return self.loc + self.scale * self._from_unit(column, 1 - column)

    def _warp(self, y: Tensor | float) -> Tensor:
        offset = y - self.loc
        c = self._tail_index(offset)
        return c * (offset / (c * self.scale)).asinh()

    def _tail_index(self, side: Tensor) -> Tensor | float:
        """c, on the side of μ that the sign of `side` gives."""
        return TAIL_INDEX if self.tails is None else torch.where(side < 0, *self.tails)

    def _log_stretch(self, g: Tensor) -> Tensor:
        """log dy/dg."""
        return (self.scale * (g / self._tail_index(g)).cosh()).log()

    def _warp_interval(self, a: Tensor, b: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """g at both ends, and log (σ(g_b) − σ(g_a)), or at a point log dσ(g)/dy.

        σ(g_b) − σ(g_a) = σ(g_b) σ(−g_a) (1 − exp(g_a − g_b)).
        """
        open_a, open_b = a.isinf(), b.isinf()
        a, b = a.masked_fill(open_a, 0), b.masked_fill(open_b, 0)
        g_a, g_b = self._warp(a), self._warp(b)
        no_gap = point | open_a | open_b
        gap = self._gap(a, b.where(~no_gap, a), g_b - g_a).masked_fill(no_gap, math.inf)
        log_rest = torch.where(point, -self._log_stretch(g_a), (-(-gap).expm1()).log())
        g_a, g_b = g_a.masked_fill(open_a, -math.inf), g_b.masked_fill(open_b, math.inf)
        return g_a, g_b, logsigmoid(g_b) + logsigmoid(-g_a) + log_rest

    def _gap(self, a: Tensor, b: Tensor, plain: Tensor) -> Tensor:
        """g_b − g_a for finite a ≤ b. The `plain` difference cancels unless μ lies well between.

        asinh(x + d) − asinh x = log1p(d (1 + (2x + d) / (r(x) + r(x + d))) / (x + r(x))), where
        r(x) = √(1 + x²) and x is the end nearer to μ.
        """
        side = b - self.loc
        c = self._tail_index(side)
        d = (b - a) / (c * self.scale)
        x = torch.where(side < 0, -side, a - self.loc) / (c * self.scale)
        across = (x < 0) & (d > torch.finfo(d.dtype).eps ** 0.5)
        x, one = x.masked_fill(across, 0), d.new_ones(())
        near, far = x.hypot(one), (x + d).hypot(one)
        return plain.where(across, c * (d * (1 + (2 * x + d) / (near + far)) / (x + near)).log1p())

    def _warped_ends(self) -> tuple[Tensor, Tensor]:
        a, b = (
            self._warp(end) if math.isfinite(end) else self.loc.new_full((), end)
            for end in self._ends
        )
        return a, b

    def _to_unit(self, g: Tensor) -> Tensor:
        """u = (logistic(g) − logistic(a)) / (logistic(b) − logistic(a)), without cancellation."""
        if not self._bounded:
            return g.sigmoid()
        a, b = self._warped_ends()
        u = (logsigmoid(g) - logsigmoid(b)).exp()
        return (u if self.lower is None else u * (a - g).expm1() / (a - b).expm1()).clamp(0, 1)

    def _from_unit(self, u: Tensor, rest: Tensor) -> Tensor:
        """The t at u; `rest` is 1 − u, which the caller may know more exactly."""
        if self._bounded:
            a, b = self._warped_ends()
            u, rest = (
                rest * a.sigmoid() + u * b.sigmoid(),
                rest * (-a).sigmoid() + u * (-b).sigmoid(),
            )
        g = (u / rest).log()
        c = self._tail_index(g)
        return c * (g / c).sinh()

    def _quadrature(self) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor, Tensor]]]:
        """Points t and their probabilities, (Q, *batch_shape): Gauss–Legendre on each piece.

        A learned tail may be too heavy for any rule. Its last stretch becomes one point, at its
        mean. The third result has each such stretch's mass, the |t| where it starts, and its c.
        """
        n_knots, cut = self._spline.n_knots, 0.0 if self.tails is None else _TAIL_CUT
        u, rest, basis = map(self._tensor, _basis_rule(n_knots, cut))
        column = (-1, *[1] * len(self.batch_shape))
        nodes = self._from_unit(u.view(column), rest.view(column))
        masses = (self.weights @ basis).movedim(-1, 0)
        if self.tails is None:
            return nodes, masses, []
        ends, stretches = [nodes[:1], nodes[-1:]], []
        for end, c, bound in zip((0, -1), self.tails, (self.lower, self.upper), strict=True):
            if bound is None:
                stretches.append((masses[end], start := nodes[end].abs(), c))
                ends[end] = _mean_beyond(start, c).copysign(ends[end])
        return torch.cat([ends[0], nodes[1:-1], ends[1]]), masses, stretches


def _mean_beyond(t: Tensor, c: Tensor) -> Tensor:
    """E (T | T > t), where g is exponential past t."""
    return (t + (1 + (t / c) ** 2).sqrt()) / (1 - c**-2)


def _variance_beyond(t: Tensor, c: Tensor) -> Tensor:
    """Var (T | T > t), for c > 2."""
    square = (t**2 + 2 * t * (1 + (t / c) ** 2).sqrt() + 2) / (1 - 4 * c**-2).where(c > 2, 1)
    return square - _mean_beyond(t, c) ** 2


@cache
def _falling_points(n_pieces: int) -> np.ndarray:
    """The u of `_lower_half`: ½, the knots below it, and then ever deeper into the first piece."""
    depths = np.r_[0.5:2:0.5, 2:10, 10:20:1.5, 20:33:3]
    knots = np.arange((n_pieces - 1) // 2, 0, -1)
    return np.r_[0.5, knots / n_pieces, np.exp(-depths) / n_pieces]


@cache
def _basis_rule(n_knots: int, cut: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The u and 1 − u of `_unit_rule`, (Q,), and the mass that each M-spline gives them, (K, Q)."""
    u, rest, width = _unit_rule(n_knots - 2, cut)
    index, values = splines.local_basis(torch.from_numpy(u), n_knots)
    basis = np.zeros((n_knots, len(u)))
    np.put_along_axis(basis, index.numpy(), values.numpy() * width, axis=0)
    return u, rest, basis


def _unit_rule(n_pieces: int, cut: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes u, 1 − u and weights on [0, 1]. In the end pieces u ∝ v⁸ makes the tails smooth.

    One node at v = cut stands for all that lies beyond it.
    """
    v, end_weights = _gauss_legendre(20)
    v, end_weights = cut + (1 - cut) * v, (1 - cut) * end_weights
    end, end_weights = v**8, end_weights * 8 * v**7
    if cut:
        end, end_weights = np.r_[cut**8, end], np.r_[cut**8, end_weights]
    v, inner_weights = _gauss_legendre(7)
    inner = (np.arange(1, n_pieces - 1)[:, None] + v).ravel()
    u = np.concatenate([end, inner, n_pieces - end[::-1]]) / n_pieces
    weights = [end_weights, np.tile(inner_weights, n_pieces - 2), end_weights[::-1]]
    return u, u[::-1].copy(), np.concatenate(weights) / n_pieces


def _gauss_legendre(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2
