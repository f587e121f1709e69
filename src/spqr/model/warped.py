"""The adaptive model's distribution: a spline mixture moved and stretched over the line."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from spqr.model import splines
from spqr.model.distribution import InvertibleDistribution, SplineMixture

TAIL_INDEX = 8.0


class WarpedSplineMixture(InvertibleDistribution):
    """F(y) = Σₖ θₖ Iₖ(u), with u = logistic(g), g = c asinh(t / c), t = (y − μ) / s and c = 8.

    Near μ, g ≈ t. Far from it the tails fall as |t|⁻ᶜ, so an outlier costs a logarithm and not
    its distance, while the mean and the variance stay finite. With bounds, u is rescaled to run
    from 0 at `lower` to 1 at `upper`, so all the mass lies between them.

    Args:
        logits: (*batch_shape, K).
        loc, scale: μ and s > 0, each (*batch_shape,).
        lower, upper: the ends of the support; `None` for an open end.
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
    ) -> None:
        self.logits, self.loc, self.scale = logits, loc, scale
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
        nodes, masses = self._quadrature()
        return self.loc + self.scale * (masses * nodes).sum(0)

    @property
    def variance(self) -> Tensor:
        nodes, masses = self._quadrature()
        return self.scale**2 * (masses * (nodes - (masses * nodes).sum(0)) ** 2).sum(0)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "WarpedSplineMixture":
        loc, scale = self.loc.expand(*batch_shape), self.scale.expand(*batch_shape)
        logits = self.logits.expand(*batch_shape, -1)
        return WarpedSplineMixture(logits, loc, scale, self.lower, self.upper)

    def log_prob(self, value: Tensor) -> Tensor:
        """log f(u) + log du/dy, where du/dy = logistic′(g) / (s cosh(g / c)) without bounds."""
        value = self._tensor(value)
        inside = value.clamp(*self._ends) if self._bounded else value
        g = self._warp(inside)
        log_slope = logsigmoid(g) + logsigmoid(-g) - (self.scale * (g / TAIL_INDEX).cosh()).log()
        log_density = self._spline.log_prob(self._to_unit(g)) + log_slope
        if not self._bounded:
            return log_density
        a, b = self._warped_ends()
        log_mass = logsigmoid(b) + logsigmoid(-a) + (-(a - b).expm1()).log()
        return (log_density - log_mass).masked_fill((value - inside).abs() > 0, -math.inf)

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

    def _warp(self, y: Tensor | float) -> Tensor:
        return TAIL_INDEX * ((y - self.loc) / (TAIL_INDEX * self.scale)).asinh()

    def _warped_ends(self) -> tuple[Tensor, Tensor]:
        a, b = (self._warp(end) if math.isfinite(end) else self._tensor(end) for end in self._ends)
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
        a, b = self._warped_ends()
        odds = (rest * a.sigmoid() + u * b.sigmoid()) / (rest * (-a).sigmoid() + u * (-b).sigmoid())
        return TAIL_INDEX * (odds.log() / TAIL_INDEX).sinh()

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        """Points t and their probabilities, (Q, *batch_shape): Gauss–Legendre on each piece."""
        n_knots = self._spline.n_knots
        u, rest, width = map(self._tensor, _unit_rule(n_knots - 2))
        index, values = splines.local_basis(u, n_knots)
        basis = u.new_zeros(n_knots, len(u)).scatter(0, index, values * width)
        column = (-1, *[1] * len(self.batch_shape))
        nodes = self._from_unit(u.view(column), rest.view(column))
        return nodes, (self.weights @ basis).movedim(-1, 0)


def _unit_rule(n_pieces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes u, 1 − u and weights on [0, 1]. In the end pieces u ∝ vᶜ makes the tails smooth."""
    v, end_weights = _gauss_legendre(20)
    end, end_weights = v**TAIL_INDEX, end_weights * TAIL_INDEX * v ** (TAIL_INDEX - 1)
    v, inner_weights = _gauss_legendre(7)
    inner = (np.arange(1, n_pieces - 1)[:, None] + v).ravel()
    u = np.concatenate([end, inner, n_pieces - end[::-1]]) / n_pieces
    weights = [end_weights, np.tile(inner_weights, n_pieces - 2), end_weights[::-1]]
    return u, u[::-1].copy(), np.concatenate(weights) / n_pieces


def _gauss_legendre(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (nodes + 1) / 2, weights / 2
