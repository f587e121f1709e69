"""Proper scores of a predicted distribution, one per row. Lower is better."""

import numpy as np
import torch
from torch import Tensor

from spqr.model.distribution import InvertibleDistribution


def pinball(quantile: Tensor, y: Tensor, tau: Tensor) -> Tensor:
    """ρ_τ(y − q) = (y − q) (τ − 1[y < q]); the arguments broadcast."""
    return (y - quantile) * (tau - (y < quantile).to(y.dtype))


def crps(distribution: InvertibleDistribution, y: Tensor) -> Tensor:
    """∫ (F(t) − 1[t ≥ y])² dt, for y of the distribution's batch shape.

    Four Gauss–Legendre nodes between breakpoints are exact for a piecewise cubic F.
    """
    breakpoints = distribution._breakpoints()
    edges = torch.cat([breakpoints, y.expand(1, *breakpoints.shape[1:])]).sort(0).values
    middle, half_width = (edges[1:] + edges[:-1]) / 2, edges.diff(dim=0) / 2
    step = (middle >= y).to(y.dtype)
    total = torch.zeros_like(middle)
    for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
        total += weight * (distribution.cdf(middle + node * half_width) - step) ** 2
    return (total * half_width).sum(0)
