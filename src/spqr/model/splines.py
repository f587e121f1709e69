"""Quadratic M-splines on [0, 1] and their integrals, the I-splines (Ramsay, 1988).

K basis functions divide [0, 1] into K − 2 equal pieces. On piece j only functions j, j + 1 and
j + 2 are non-zero. The basis axis comes first here, so that sums over it vectorise along rows.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

# From the starting point below, this many steps reach double precision for any piece.
_NEWTON_STEPS = 7


def knot_vector(n_knots: int, like: Tensor) -> Tensor:
    """The K + 3 knots t = (0, 0, 0, h, 2h, …, 1, 1, 1), where h = 1 / (K − 2)."""
    steps = torch.arange(-2, n_knots + 1, dtype=like.dtype, device=like.device)
    return (steps / (n_knots - 2)).clamp(0, 1)


def heights(n_knots: int, like: Tensor) -> Tensor:
    """The factors 3 / (tₖ₊₃ − tₖ) that turn B-splines into densities, (K,)."""
    rank = torch.arange(1, n_knots + 1, dtype=like.dtype, device=like.device)
    spans = torch.minimum(rank, rank.flip(0)).clamp_max(3)
    return torch.full_like(spans, 3 * (n_knots - 2)) / spans


@cache
def moments(n_knots: int) -> tuple[np.ndarray, np.ndarray]:
    """Each Mₖ's mean, that of its four knots, and its variance, a fifth of theirs, (K,)."""
    knots = knot_vector(n_knots, torch.from_numpy(np.empty(0))).unfold(0, 4, 1).numpy()
    return knots.mean(1), knots.var(1) / 5


def locate(y: Tensor, n_knots: int) -> tuple[Tensor, Tensor]:
    """The piece that holds each y in [0, 1], and y's position in it, from 0 to 1."""
    stretched = y * (n_knots - 2)
    # Clamped as an integer, so that a NaN gives a NaN position instead of a wild index.
    piece = stretched.long().clamp(0, n_knots - 3)
    return piece, stretched - piece


def local_basis(y: Tensor, n_knots: int) -> tuple[Tensor, Tensor]:
    """The indices k and values Mₖ(y) of the three M-splines that cover y, each (3, *y.shape)."""
    piece, position = locate(y, n_knots)
    return _on_piece(piece, (1 - position).square(), position.square(), n_knots)


def _on_piece(
    piece: Tensor, falling: Tensor, rising: Tensor, n_knots: int
) -> tuple[Tensor, Tensor]:
    """A piece's three M-splines, from (1 − u)² and u², in which they are linear."""
    index = torch.stack([piece, piece + 1, piece + 2])
    falling = falling.where(piece == 0, falling / 2)
    rising = rising.where(piece == n_knots - 3, rising / 2)
    b_splines = torch.stack([falling, 1 - falling - rising, rising])
    return index, b_splines * heights(n_knots, rising).take(index)


def log_basis(y: Tensor, n_knots: int) -> tuple[Tensor, Tensor]:
    """`local_basis` with log Mₖ(y), for any y: −∞ outside [0, 1]."""
    inside = y.clamp(0, 1)
    index, values = local_basis(inside, n_knots)
    # The relu passes no gradient back from log(0), which would be NaN.
    return index, values.masked_fill((y - inside).abs() > 0, 0).relu().log()


def mean_basis(lower: Tensor, upper: Tensor, n_knots: int) -> Tensor:
    """The mean of each Mₖ over [lower, upper] in [0, 1], (K, *shape); its value where they meet.

    It adds up the piece of each end and the whole pieces between, and subtracts no integrals.
    """
    # A sliver across a knot counts as its midpoint: its two parts' gradients would cancel.
    sliver = upper - lower < torch.finfo(lower.dtype).eps ** 0.5
    sliver = sliver & (locate(lower, n_knots)[0] != locate(upper, n_knots)[0])
    middle = (lower + upper) / 2
    first, start = locate(middle.where(sliver, lower), n_knots)
    last, stop = locate(middle.where(sliver, upper), n_knots)
    apart = first < last

    # The three Bernstein masses of a piece sum to its integral.
    each = torch.eye(n_knots, dtype=lower.dtype, device=lower.device)
    through = piece_masses(each).sum(0).cumsum(0) * (n_knots - 2)
    total = (through[(last - 1).maximum(first)] - through[first]).movedim(-1, 0)
    head, tail = (1 - start).where(apart, 1), stop.where(apart, 0)
    for piece, a, b, share in (
        (first, start, stop.where(~apart, 1), head),
        (last, torch.zeros_like(stop), stop, tail),
    ):
        index, means = _on_piece(piece, _mean_square(1 - a, 1 - b), _mean_square(a, b), n_knots)
        total = total.scatter_add(0, index, means * share)
    return total / (head + tail + (last - first - 1).clamp_min(0))


def _mean_square(a: Tensor, b: Tensor) -> Tensor:
    return (a * a + a * b + b * b) / 3


def piece_masses(weights: Tensor) -> Tensor:
    """The density Σ θₖ Mₖ on each piece, as Bernstein coefficients scaled to be masses.

    On a piece with masses (a, b, c), the probability up to position u is
    G(u) = a (1 − (1 − u)³) + b (3u² − 2u³) + c u³, and the whole piece holds a + b + c.

    Shapes: θ (K, …) → (3, K − 2, …).
    """
    n_knots = len(weights)
    scale = heights(n_knots, weights) / (3 * (n_knots - 2))
    control = weights * scale.view(-1, *[1] * (weights.ndim - 1))
    joints = torch.cat([control[:1], (control[1:-2] + control[2:-1]) / 2, control[-1:]])
    return torch.stack([joints[:-1], control[1:-1], joints[1:]])


def piece_cdf(masses: Tensor, position: Tensor) -> Tensor:
    """G(u) of `piece_masses`, for masses (3, …) and positions u (…)."""
    a, b, c = masses
    return position * (3 * a + position * (3 * (b - a) + position * (a - 2 * b + c)))


def piece_quantile(masses: Tensor, probability: Tensor) -> Tensor:
    """The position u in [0, 1] where G(u) = probability, for masses (3, …).

    The cubic is solved from the nearer end of the piece. On that half, each term of G is within
    a factor two of its leading power, so the smallest of their three roots is a start from which
    Newton's method converges, however small a mass is.
    """
    a, b, c = masses
    tiny = torch.finfo(masses.dtype).tiny
    mirrored = probability > (7 * a + 4 * b + c) / 8
    target = torch.where(mirrored, a + b + c - probability, probability).clamp_min(tiny)
    a, c = torch.where(mirrored, c, a), torch.where(mirrored, a, c)

    linear, square, cube = 3 * a, 3 * (b - a), a - 2 * b + c
    u = torch.minimum(target / linear, (target / (3 * b)).sqrt())
    u = torch.minimum(u, (target / c).log().div(3).exp()).clamp_max(0.5)
    for _ in range(_NEWTON_STEPS):
        inner = square.addcmul(cube, u)
        outer = linear.addcmul(inner, u)
        slope = outer.addcmul(inner.addcmul(cube, u), u).clamp_min(tiny)
        u = u.addcdiv(target.addcmul(outer, u, value=-1), slope).clamp(0, 0.5)
    return torch.where(mirrored, 1 - u, u)
