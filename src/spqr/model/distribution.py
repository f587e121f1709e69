"""The paper's conditional distribution: a mixture of M-splines on [0, 1]."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from spqr.model import splines
from spqr.options import MIN_KNOTS


class InvertibleDistribution(Distribution):
    """A distribution on the line with an exact quantile function, which also draws its samples."""

    def __init__(self, like: Tensor, batch_shape: torch.Size) -> None:
        self._like = like
        super().__init__(batch_shape, validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniform = self._like.new_empty(self._extended_shape(torch.Size(sample_shape))).uniform_()
        # A draw of exactly zero would be −∞ where the support has no lower end.
        return self.icdf(uniform.clamp_min(torch.finfo(uniform.dtype).eps / 4))

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The log density where lower = upper, and log P(lower < Y ≤ upper) elsewhere.

        An end may be infinite, or lie beyond the support. No CDFs are subtracted, so the value and
        its gradient hold for narrow intervals and far into the tails.
        """
        raise NotImplementedError

    def log_survival(self, value: Tensor) -> Tensor:
        """log P(Y > value), accurate far into the tail."""
        value = self._tensor(value)
        return self.log_likelihood(value, torch.full_like(value, math.inf))

    def _mean_and_variance(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance

    def _log_observed(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        """`log_likelihood` of a row that is only seen if Y > entry: less log P(Y > entry)."""
        log_likelihood = self.log_likelihood(lower, upper)
        return log_likelihood if entry is None else log_likelihood - self.log_survival(entry)

    def _tensor(self, value: object) -> Tensor:
        return torch.as_tensor(value, dtype=self._like.dtype, device=self._like.device)

    def _breakpoints(self) -> Tensor:
        """Rising points between which the CDF is close to a cubic, (B, *batch_shape)."""
        levels = self._tensor([-16, -12, -9, -7, *torch.linspace(-5, 5, 21), 7, 9, 12, 16])
        return self.icdf(levels.sigmoid().view(-1, *[1] * len(self.batch_shape)))


class SplineMixture(InvertibleDistribution):
    """The density f(y) = Σₖ θₖ Mₖ(y) on [0, 1], with θ = softmax(logits).

    Its CDF is F(y) = Σₖ θₖ Iₖ(y). Outside [0, 1] the density is 0 and the CDF 0 or 1.

    Args:
        logits: (*batch_shape, K), with K ≥ 5.

    Example:
        >>> SplineMixture(torch.zeros(10)).icdf(torch.tensor([0.0, 0.5, 1.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    arg_constraints = {"logits": constraints.real_vector}  # noqa: RUF012
    support = constraints.unit_interval

    def __init__(self, logits: Tensor) -> None:
        self.logits = logits
        self.n_knots = logits.shape[-1]
        if self.n_knots < MIN_KNOTS:
            raise ValueError(f"The last axis needs at least {MIN_KNOTS} logits: {logits.shape}.")
        super().__init__(logits, logits.shape[:-1])

    @lazy_property
    def weights(self) -> Tensor:
        """θ, (*batch_shape, K)."""
        return self._log_weights.exp().movedim(0, -1)

    @property
    def mean(self) -> Tensor:
        """Σ θₖ mₖ, where mₖ is the mean of Mₖ."""
        return self.weights @ self._tensor(splines.moments(self.n_knots)[0])

    @property
    def variance(self) -> Tensor:
        """Σ θₖ (vₖ + (mₖ − mean)²), where vₖ is the variance of Mₖ."""
        centre, spread = map(self._tensor, splines.moments(self.n_knots))
        return (self.weights * (spread + (centre - self.mean[..., None]) ** 2)).sum(-1)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "SplineMixture":
        return SplineMixture(self.logits.expand(*batch_shape, -1))

    def mirrored(self) -> "SplineMixture":
        """The distribution of 1 − Y, whose CDF is accurate where this one's is close to 1."""
        return SplineMixture(self.logits.flip(-1))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_prob(*splines.log_basis(self._broadcast(value), self.n_knots))

    def _log_prob(self, index: Tensor, log_basis: Tensor) -> Tensor:
        return (_gather(self._log_weights, index) + log_basis).logsumexp(0)

    def log_likelihood(self, lower: Tensor, upper: Tensor) -> Tensor:
        lower, upper = self._tensor(lower), self._tensor(upper)
        a, b, point, impossible = clip_interval(lower, upper, 0, 1)
        log_width = (b - a).masked_fill(point | impossible, 1).log()
        return (self._log_mean_density(a, b) + log_width).masked_fill(impossible, -math.inf)

    def _log_mean_density(self, lower: Tensor, upper: Tensor) -> Tensor:
        """log Σₖ θₖ M̄ₖ, where M̄ₖ is the mean of Mₖ over [lower, upper]."""
        # The relu passes no gradient back from log(0), which would be NaN.
        log_basis = splines.mean_basis(lower, upper, self.n_knots).relu().log()
        return (self._log_weights.movedim(0, -1) + log_basis.movedim(0, -1)).logsumexp(-1)

    def cdf(self, value: Tensor) -> Tensor:
        value = self._broadcast(value)
        piece, position = splines.locate(value.clamp(0, 1), self.n_knots)
        below, masses = self._select(piece)
        return (below + splines.piece_cdf(masses, position)).clamp(0, 1).masked_fill(value >= 1, 1)

    @torch.no_grad()
    def icdf(self, value: Tensor) -> Tensor:
        """The exact quantile: find the piece, then solve its cubic. NaN outside [0, 1]."""
        value = self._broadcast(value)
        piece = torch.zeros_like(value, dtype=torch.long)
        for start in self._mass_below[1:]:
            piece += value > start
        below, masses = self._select(piece)
        quantile = (piece + splines.piece_quantile(masses, value - below)) / (self.n_knots - 2)
        at_an_end = value.where((value == 0) | (value == 1), math.nan)
        return quantile.where((value > 0) & (value < 1), at_an_end)

    @lazy_property
    def _log_weights(self) -> Tensor:
        if self.logits.ndim == 1:
            return self.logits.log_softmax(0)
        # A network keeps rows on the last axis of memory, where the softmax is many times faster.
        return self.logits.mT.log_softmax(-2).movedim(-2, 0)

    @lazy_property
    def _masses(self) -> Tensor:
        return splines.piece_masses(self._log_weights.exp())

    @lazy_property
    def _mass_below(self) -> Tensor:
        totals = self._masses.sum(0)
        return torch.cat([torch.zeros_like(totals[:1]), totals[:-1].cumsum(0)])

    def _select(self, piece: Tensor) -> tuple[Tensor, Tensor]:
        masses = torch.cat([_gather(mass, piece[None]) for mass in self._masses])
        return _gather(self._mass_below, piece[None])[0], masses

    def _broadcast(self, value: Tensor) -> Tensor:
        value = self._tensor(value)
        if value.shape == self.batch_shape:
            return value
        return value.expand(np.broadcast_shapes(value.shape, self.batch_shape))

    def _breakpoints(self) -> Tensor:
        knots = splines.knot_vector(self.n_knots, self.logits)[2:-2]
        return knots.expand(*self.batch_shape, -1).movedim(-1, 0)


def clip_interval(
    lower: Tensor, upper: Tensor, low: float, high: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The ends within a support [low, high], which rows are points, and which miss the support."""
    lower, upper = torch.broadcast_tensors(lower, upper)
    a, b, point = lower.clamp(low, high), upper.clamp(low, high), lower == upper
    return a, b, point, torch.where(point, (a != lower) | lower.isinf(), a >= b)


def _gather(table: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (m, *shape) of `table` (K, *batch), whose batch broadcasts to that shape."""
    if table.shape[1:] != index.shape[1:]:
        table = table.movedim(0, -1).expand(*index.shape[1:], -1).movedim(-1, 0)
    return table.gather(0, index)
