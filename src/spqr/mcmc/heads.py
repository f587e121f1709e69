"""The log density of a block of rows from the network's outputs, and its derivatives by them.

The outputs are the rows of `values` from `first` on. The derivatives go to the same rows of
`deltas`, multiplied by each row's sample weight.
"""

import math

import numpy as np

from spqr.mcmc.elementary import exp, expm1, log, log1p, log_sigmoids
from spqr.mcmc.jit import inlined, inner
from spqr.mcmc.lanes import (
    Lanes,
    absolute,
    at_least,
    at_most,
    broadcast,
    floor,
    load,
    sqrt,
    store,
    where,
)


@inner
def spline_head(
    values: np.ndarray, deltas: np.ndarray, first: int, n_knots: int, u: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes]:
    """log f(u) = log Σₖ Mₖ(u) exp zₖ − log Σₖ exp zₖ, and its derivative by u."""
    pieces = n_knots - 2
    piece = at_most(floor(u * pieces), pieces - 1)
    (m0, m1, m2), (d0, d1, d2) = _local_basis(piece, u * pieces - piece, pieces)

    z0 = z1 = z2 = largest = load(values, first)
    largest = at_least(largest, load(values, first + 1))
    for k in range(pieces):
        here, newest = piece == k, load(values, first + k + 2)
        largest = at_least(largest, newest)
        z0 = where(here, load(values, first + k), z0)
        z1 = where(here, load(values, first + k + 1), z1)
        z2 = where(here, newest, z2)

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
    following = last = broadcast(0)
    for k in range(n_knots):
        # A row's three shares queue up at its piece, and go to that logit and the next two.
        here = piece == k
        own, following, last = where(here, s0, following), where(here, s1, last), where(here, s2, 0)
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


@inner
def warped_head(
    values: np.ndarray, deltas: np.ndarray, first: int, warp: np.ndarray, y: Lanes, weight: Lanes
) -> Lanes:
    """`WarpedSplineMixture.log_prob`: log f(u) + log (σ′(g) / (P s cosh(g / c))).

    Here σ is the sigmoid, a, g and b are the warped lower end, y and upper end, P = σ(b) − σ(a)
    and u = (σ(g) − σ(a)) / P. `warp` holds c, the least scale and the two ends.
    """
    c, min_scale, lower, upper = warp[0], warp[1], warp[2], warp[3]
    loc_unit, scale_unit = len(values) - 2, len(values) - 1
    loc = load(values, loc_unit)
    log_scale_slope, minus_softplus = log_sigmoids(load(values, scale_unit))
    scale = min_scale - minus_softplus

    g, g_below, g_above, tanh, sech = _warp(y - loc, scale, c)
    a, a_below, a_above, a_tanh, a_sech = _warp_end(lower, loc, scale, c)
    b, b_below, b_above, b_tanh, b_sech = _warp_end(upper, loc, scale, c)
    gap = 0 - expm1(a - b)
    log_mass = b_below + a_above + log(gap)
    u = at_most(at_least(exp(g_below - b_below) * (0 - expm1(a - g)) / gap, 0), 1)
    log_spline, slope = spline_head(values, deltas, first, loc_unit - first, u, weight)

    log_stretch = g_below + g_above - log_mass
    by_g = slope * exp(log_stretch) + 1 - 2 * exp(g_below)
    by_a = exp(a_below + a_above - log_mass) * (1 - slope * (1 - u))
    by_b = exp(b_below + b_above - log_mass) * (-1 - slope * u)
    by_loc = tanh * sech / c - (by_g * sech + by_a * a_sech + by_b * b_sech)
    by_scale = -c * (by_g * tanh + by_a * a_tanh + by_b * b_tanh) - sech * sech
    store(deltas, loc_unit, weight * by_loc / scale)
    store(deltas, scale_unit, weight * by_scale / scale * exp(log_scale_slope))
    return log_spline + log_stretch + log(sech / scale)


@inner
def _warp(distance: Lanes, scale: Lanes, c: float) -> tuple[Lanes, ...]:
    """g = c asinh(distance / (c s)), with log σ(g), log σ(−g), tanh(g / c) and 1 / cosh(g / c)."""
    sinh = distance / (c * scale)
    size = absolute(sinh)
    cosh = where(size < 1e9, sqrt(1 + size * size), size)
    g = where(sinh < 0, -c, c) * log1p(size + size * (size / (1 + cosh)))
    below, above = log_sigmoids(g)
    return g, below, above, sinh / cosh, 1 / cosh


@inlined
def _warp_end(end: float, loc: Lanes, scale: Lanes, c: float) -> tuple[Lanes, ...]:
    if math.isfinite(end):
        return _warp(end - loc, scale, c)
    g, zero = broadcast(end), broadcast(0)
    return g, at_most(g, 0), at_most(0 - g, 0), zero, zero
