"""Proper scores of a predicted distribution, one per row. Lower is better."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from spqr.model.distribution import InvertibleDistribution


def pinball(quantile: Any, y: Any, tau: Any) -> Any:
    """ρ_τ(y − q) = (y − q) (τ − 1[y < q]), of tensors or of arrays; the arguments broadcast."""
    return (y - quantile) * (tau - 1 * (y < quantile))


def crps(distribution: InvertibleDistribution, y: Tensor) -> Tensor:
    """∫ (F(t) − 1[t ≥ y])² dt, for y of the distribution's batch shape."""
    return squared_distance(distribution.cdf, distribution._breakpoints(), y)


def squared_distance(
    cdf: Callable[[Tensor], Tensor], breakpoints: Tensor, y: Tensor, step: float = 0.0
) -> Tensor:
    """The CRPS of a CDF that is smooth between `breakpoints` (B, …), and 0 or 1 beyond them."""
    edges = torch.cat([breakpoints, y.expand(1, *breakpoints.shape[1:])]).sort(0).values
    above = (edges[:-1] >= y).to(y.dtype)
    terms = [weight * (cdf(t) - above) ** 2 for t, weight in quadrature(edges, step)]
    return torch.stack(terms).sum((0, 1))


def quadrature(edges: Tensor, step: float = 0.0) -> Iterator[tuple[Tensor, Tensor]]:
    """Four nodes with their weights in each stretch between rising `edges`, exact to degree 7.

    This is Gauss–Legendre. With a `step`, of which the edges are multiples, it is the Gauss rule
    for the sum over the steps' midpoints, and so exact for any function on up to four steps. The
    nodes are the roots of x⁴ − (β₁ + β₂ + β₃) x² + β₁β₃, Gram's discrete Chebyshev polynomial.
    """
    middle, width = (edges[1:] + edges[:-1]) / 2, edges.diff(dim=0)
    tiny = torch.finfo(edges.dtype).tiny
    share = step / width.clamp_min(step) if step else width.new_zeros(())
    b1, b2, b3 = (k**2 * (1 - (k * share) ** 2).clamp_min(0) / (16 * k**2 - 4) for k in (1, 2, 3))
    half_sum = (b1 + b2 + b3) / 2
    root = (half_sum**2 - b1 * b3).sqrt()
    inner = ((half_sum + root - b1) / (2 * root).clamp_min(tiny)).clamp(0, 1)
    for square, weight in ((half_sum - root, inner), (half_sum + root, 1 - inner)):
        offset, each = width * square.clamp_min(0).sqrt(), width * (weight / 2)
        yield from ((middle - offset, each), (middle + offset, each))
