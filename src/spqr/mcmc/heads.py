"""The log density of a block of rows from the network's outputs, and its derivatives by them.

The outputs are the rows of `values` from `first` on. The derivatives go to the same rows of
`deltas`, multiplied by each row's sample weight.
"""

import numpy as np

from spqr.mcmc.elementary import exp, log
from spqr.mcmc.jit import inlined
from spqr.mcmc.lanes import Lanes, at_least, at_most, broadcast, floor, load, store, where


@inlined
def spline_head(
    values: np.ndarray, deltas: np.ndarray, first: int, n_knots: int, u: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes]:
    """log f(u) = log Σₖ Mₖ(u) exp zₖ − log Σₖ exp zₖ, and its derivative by u."""
    pieces = n_knots - 2
    piece = at_most(floor(u * pieces), pieces - 1)
    (m0, m1, m2), (d0, d1, d2) = _local_basis(piece, u * pieces - piece, pieces)

    z0 = z1 = z2 = largest = load(values, first)
    for k in range(n_knots):
        z = load(values, first + k)
        largest = at_least(largest, z)
        z0 = where(piece == k, z, z0)
        z1 = where(piece == k - 1, z, z1)
        z2 = where(piece == k - 2, z, z2)

    # The three terms have a shift of their own, as they may all be far below the largest logit.
    z0, z1, z2 = _if_present(z0, m0), _if_present(z1, m1), _if_present(z2, m2)
    shift = at_least(at_least(z0, z1), z2)
    e0, e1, e2 = exp(z0 - shift), exp(z1 - shift), exp(z2 - shift)
    density = m0 * e0 + m1 * e1 + m2 * e2

    normaliser = broadcast(0)
    for k in range(first, first + n_knots):
        term = exp(load(values, k) - largest)
        store(deltas, k, term)
        normaliser += term

    per_density, per_normaliser = 1 / density, weight / normaliser
    share = weight * per_density
    s0, s1, s2 = m0 * e0 * share, m1 * e1 * share, m2 * e2 * share
    for k in range(n_knots):
        own = where(piece == k, s0, where(piece == k - 1, s1, where(piece == k - 2, s2, 0)))
        store(deltas, first + k, own - load(deltas, first + k) * per_normaliser)
    slope = (d0 * e0 + d1 * e1 + d2 * e2) * per_density
    return shift - largest + log(density / normaliser), slope


@inlined
def _if_present(logit: Lanes, basis: Lanes) -> Lanes:
    return where(basis > 1e-25, logit, -1e38)


@inlined
def _local_basis(piece: Lanes, position: Lanes, pieces: int) -> tuple[Lanes, Lanes]:
    """The three M-splines that cover a piece, as `splines.local_basis`, and their derivatives."""
    is_first, is_last = piece < 1, piece > pieces - 2
    h0 = pieces * where(is_first, 3, where(piece < 2, 1.5, 1))
    h1 = pieces * where(is_first, 1.5, where(is_last, 1.5, 1))
    h2 = pieces * where(is_last, 3, where(piece > pieces - 3, 1.5, 1))
    rest = 1 - position
    left, right = where(is_first, 1, 0.5), where(is_last, 1, 0.5)
    falling, rising = left * rest, right * position
    # One minus the other two, in a form that does not cancel at the ends of [0, 1].
    middle = (1 - left) * rest * rest + 2 * rest * position + (1 - right) * position * position
    rate = 2 * pieces
    return (
        (h0 * falling * rest, h1 * middle, h2 * rising * position),
        (h0 * falling * -rate, h1 * (falling - rising) * rate, h2 * rising * rate),
    )
