"""The log-likelihood of a block of rows from the network's outputs, and its derivatives by them.

A row's target is an interval (lower, upper], or a point where the two are equal. Its likelihood is
the spline's mean density over the interval, times the interval's length on the spline's scale. So
no CDFs are subtracted, and a narrow interval tends to a point.

The outputs are the rows of `values` from `first` on. The derivatives go to the same rows of
`deltas`, multiplied by each row's sample weight.
"""

import math

import numpy as np

from spqr.compiled.elementary import clip, exp, expm1, log, log1p, log_sigmoids
from spqr.compiled.jit import inlined, inner
from spqr.compiled.lanes import (
    Lanes,
    absolute,
    any_lane,
    at_least,
    at_most,
    broadcast,
    floor,
    load,
    sqrt,
    store,
    total,
    where,
)

# g = c asinh(t / c), then log σ(g), log σ(−g), tanh(g / c), 1 / cosh(g / c) and c.
Warped = tuple[Lanes, ...]
# Derivatives by μ / s, by log s, and by the logarithms of the left and the right tail index.
Slopes = tuple[Lanes, ...]

# Below this difference of g / c, rounding costs more than taking g's slope to be log-linear.
_NARROW = 0.003


@inner
def spline_head(
    values: np.ndarray,
    deltas: np.ndarray,
    first: int,
    n_knots: int,
    lower: Lanes,
    upper: Lanes,
    weight: Lanes,
) -> Lanes:
    """`SplineMixture.log_likelihood`."""
    is_interval = lower < upper
    if not any_lane(is_interval):
        return _at_points(values, deltas, first, n_knots, lower, weight)[0]
    lower, upper = clip(lower, 0.0, 1.0), clip(upper, 0.0, 1.0)
    log_mean = _over_intervals(values, deltas, first, n_knots, lower, upper, weight)[0]
    return log_mean + where(is_interval, log(upper - lower), 0)


@inner
def warped_head(
    values: np.ndarray,
    deltas: np.ndarray,
    first: int,
    n_knots: int,
    lower: Lanes,
    upper: Lanes,
    weight: Lanes,
    warp: tuple[float, float, float],
    tails: tuple[float, float],
    widening: float,
) -> tuple[Lanes, float, float]:
    """`WarpedSplineMixture.log_likelihood`, and its weighted sum's slopes by the log tail indices.

    With σ the sigmoid, and a and b the warped ends of the support, P = σ(b) − σ(a) and
    u = (σ(g) − σ(a)) / P. `warp` holds the least scale and those two ends.
    """
    min_scale, least, most = warp
    loc = load(values, first + n_knots)
    log_scale_slope, minus_softplus = log_sigmoids(load(values, first + n_knots + 1))
    scale, zero = widening * (min_scale - minus_softplus), broadcast(0)
    is_interval, slopes = lower < upper, (zero, zero, zero, zero)
    lower, upper = clip(lower, least, most), clip(upper, least, most)
    has_intervals, is_bounded = any_lane(is_interval), math.isfinite(least) or math.isfinite(most)

    low = _warp(lower - loc, scale, tails)
    high = _warp(upper - loc, scale, tails) if has_intervals else low
    a, b, log_mass = low, high, zero
    u, v = exp(low[1]), exp(high[1])
    by_low, by_high = 0 - u, 1 - v
    if is_bounded:
        a, b = _warp(least - loc, scale, tails), _warp(most - loc, scale, tails)
        gap = 0 - expm1(a[0] - b[0])
        log_mass = b[1] + a[2] + log(gap)
        u = _to_unit(low, a, b, gap)
        v = _to_unit(high, a, b, gap) if has_intervals else u

    if has_intervals:
        log_spline, by_u, by_v = _over_intervals(values, deltas, first, n_knots, u, v, weight)
        log_gap, by_gap, by_log_slopes = _gap(low, high, (upper - lower) / scale, is_interval)
        log_gap -= where(is_interval, 0, log(scale))
        by_high += by_gap + by_v * exp(high[1] + high[2] - log_mass)
        slopes = _add_slopes(slopes, high, by_high, by_log_slopes)
        by_low -= by_gap
    else:
        log_spline, by_u = _at_points(values, deltas, first, n_knots, u, weight)
        log_gap, by_v, by_log_slopes = log(low[4] / scale), zero, zero + 1
        by_low += by_high
    by_low += by_u * exp(low[1] + low[2] - log_mass)
    slopes = _add_slopes(slopes, low, by_low, by_log_slopes)
    if is_bounded:
        by_a = exp(a[1] + a[2] - log_mass) * (1 - by_u * (1 - u) - by_v * (1 - v))
        by_b = exp(b[1] + b[2] - log_mass) * (-1 - by_u * u - by_v * v)
        slopes = _add_slopes(_add_slopes(slopes, a, by_a, zero), b, by_b, zero)

    by_loc, by_log_scale, by_left, by_right = slopes
    per_scale = weight / scale
    store(deltas, first + n_knots, per_scale * by_loc)
    store(deltas, first + n_knots + 1, widening * per_scale * by_log_scale * exp(log_scale_slope))
    log_likelihood = log_spline + high[1] + low[2] + log_gap - log_mass
    return log_likelihood, total(weight * by_left), total(weight * by_right)


@inner
def _warp(distance: Lanes, scale: Lanes, tails: tuple[float, float]) -> Warped:
    c = where(distance < 0, tails[0], tails[1])
    # An infinite end becomes one so far out that no mass lies beyond it.
    sinh = clip(distance / (c * scale), -1e30, 1e30)
    size = absolute(sinh)
    cosh = where(size < 1e9, sqrt(1 + size * size), size)
    g = where(sinh < 0, 0 - c, c) * log1p(size + size * (size / (1 + cosh)))
    below, above = log_sigmoids(g)
    return g, below, above, sinh / cosh, 1 / cosh, c


@inlined
def _to_unit(point: Warped, a: Warped, b: Warped, gap: Lanes) -> Lanes:
    return clip(exp(point[1] - b[1]) * (0 - expm1(a[0] - point[0])) / gap, 0.0, 1.0)


@inlined
def _gap(low: Warped, high: Warped, length: Lanes, is_interval: Lanes) -> tuple[Lanes, ...]:
    """log(1 − e⁻ᴰ) for the difference D of the two g, and at a point log dg/dt in its place.

    Also its derivatives: by D, or where D is found from dg/dt, by the log of that at each end.
    """
    is_narrow = high[0] - low[0] < _NARROW * at_most(low[5], high[5])
    slope = sqrt(low[4]) * sqrt(high[4])
    difference = where(is_narrow, length * slope, high[0] - low[0])
    gap = 0 - expm1(0 - difference)
    by_difference = exp(0 - difference) / gap
    share = where(difference > 1e-20, difference * by_difference, 1) / 2
    log_gap = log(where(is_interval, gap, slope))
    return log_gap, where(is_narrow, 0, by_difference), where(is_narrow, share, 0)


@inlined
def _add_slopes(slopes: Slopes, point: Warped, by_g: Lanes, by_log_slope: Lanes) -> Slopes:
    """The chain rule, from a point's g and its log dg/dy = −log(s cosh(g / c))."""
    g, _, _, tanh, sech, c = point
    by_tail = by_g * (g - c * tanh) + by_log_slope * tanh * tanh
    return (
        slopes[0] + sech * (by_log_slope * tanh / c - by_g),
        slopes[1] - by_g * c * tanh - by_log_slope * sech * sech,
        slopes[2] + where(g < 0, by_tail, 0),
        slopes[3] + where(g < 0, 0, by_tail),
    )


@inner
def _at_points(
    values: np.ndarray, deltas: np.ndarray, first: int, n_knots: int, u: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes]:
    """log f(u) = log Σₖ Mₖ(u) exp zₖ − log Σₖ exp zₖ, and its derivative by u."""
    pieces = n_knots - 2
    piece, position = _locate(u, pieces)
    (m0, m1, m2), (d0, d1, d2) = _local_basis(piece, position, position, pieces)
    z0, z1, z2, largest = _local_logits(values, first, piece, pieces)

    # The three terms have a shift of their own, as they may all be far below the largest logit.
    z0, z1, z2 = _if_present(z0, m0), _if_present(z1, m1), _if_present(z2, m2)
    shift = at_least(at_least(z0, z1), z2)
    e0, e1, e2 = exp(z0 - shift), exp(z1 - shift), exp(z2 - shift)
    density = m0 * e0 + m1 * e1 + m2 * e2
    normaliser = _exponentiate(values, first, n_knots, largest)

    per_density, per_normaliser = 1 / density, weight / normaliser
    share = weight * per_density
    s0, s1, s2 = m0 * e0 * share, m1 * e1 * share, m2 * e2 * share
    following = last = broadcast(0)
    for k in range(n_knots):
        # A row's three shares queue up at its piece, and go to that logit and the next two.
        here = piece == k
        own, following, last = where(here, s0, following), where(here, s1, last), where(here, s2, 0)
        store(deltas, first + k, own - load(values, first + k) * per_normaliser)
    slope = (d0 * e0 + d1 * e1 + d2 * e2) * per_density
    return shift - largest + log(density / normaliser), slope


@inner
def _over_intervals(
    values: np.ndarray,
    deltas: np.ndarray,
    first: int,
    n_knots: int,
    u: Lanes,
    v: Lanes,
    weight: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """The log of the mean of f from u to v, and its derivatives by u and by v."""
    pieces, v = n_knots - 2, at_least(v, u)
    (low_piece, low), (high_piece, high) = _locate(u, pieces), _locate(v, pieces)
    in_one_piece = low_piece == high_piece
    per_length = 1 / ((high_piece - low_piece - low) + high)

    following = last = broadcast(0)
    shift = largest = broadcast(-1e38)
    for k in range(n_knots):
        start, end = where(low_piece == k, low, 0), where(high_piece == k, high, 1)
        overlap = where(in_one_piece, 1, (end - start) * per_length)
        overlap = where((low_piece <= k) & (high_piece >= k), overlap, 0)
        (m0, m1, m2), _ = _local_basis(broadcast(k), start, end, pieces)
        mean, following, last = following + overlap * m0, last + overlap * m1, overlap * m2
        store(deltas, first + k, mean)
        logit = load(values, first + k)
        shift, largest = at_least(shift, _if_present(logit, mean)), at_least(largest, logit)

    density = broadcast(0)
    for k in range(first, first + n_knots):
        mean = load(deltas, k)
        term = mean * exp(_if_present(load(values, k), mean) - shift)
        store(deltas, k, term)
        density += term

    # Within a piece, moving an end changes the mean by half the slope a third of the way in.
    inwards = where(in_one_piece, (high - low) / 3, 0)
    at_u, slope_u = _density_at(values, first, low_piece, low + inwards, pieces, shift)
    at_v, slope_v = _density_at(values, first, high_piece, high - inwards, pieces, shift)
    by_u = where(in_one_piece, slope_u / 2, (density - at_u) * per_length * pieces)
    by_v = where(in_one_piece, slope_v / 2, (at_v - density) * per_length * pieces)

    normaliser = _exponentiate(values, first, n_knots, largest)
    per_density, per_normaliser = weight / density, weight / normaliser
    for k in range(first, first + n_knots):
        store(deltas, k, load(deltas, k) * per_density - load(values, k) * per_normaliser)
    return shift - largest + log(density / normaliser), by_u / density, by_v / density


@inner
def _density_at(
    values: np.ndarray, first: int, piece: Lanes, position: Lanes, pieces: int, shift: Lanes
) -> tuple[Lanes, Lanes]:
    """Σₖ Mₖ(u) exp(zₖ − shift), and its derivative by u."""
    (m0, m1, m2), (d0, d1, d2) = _local_basis(piece, position, position, pieces)
    z0, z1, z2, _ = _local_logits(values, first, piece, pieces)
    z0, z1, z2 = _if_present(z0, m0), _if_present(z1, m1), _if_present(z2, m2)
    e0, e1, e2 = exp(z0 - shift), exp(z1 - shift), exp(z2 - shift)
    return m0 * e0 + m1 * e1 + m2 * e2, d0 * e0 + d1 * e1 + d2 * e2


@inlined
def _locate(u: Lanes, pieces: int) -> tuple[Lanes, Lanes]:
    piece = at_most(floor(u * pieces), pieces - 1)
    return piece, clip(u * pieces - piece, 0.0, 1.0)


@inlined
def _local_logits(values: np.ndarray, first: int, piece: Lanes, pieces: int) -> tuple[Lanes, ...]:
    """The three logits that cover a piece, and the largest of all."""
    z0 = z1 = z2 = load(values, first)
    largest = at_least(z0, load(values, first + 1))
    for k in range(pieces):
        here, newest = piece == k, load(values, first + k + 2)
        largest = at_least(largest, newest)
        z0 = where(here, load(values, first + k), z0)
        z1 = where(here, load(values, first + k + 1), z1)
        z2 = where(here, newest, z2)
    return z0, z1, z2, largest


@inlined
def _exponentiate(values: np.ndarray, first: int, n_knots: int, largest: Lanes) -> Lanes:
    """Replace each logit z by exp(z − largest), and return their sum."""
    normaliser = broadcast(0)
    for k in range(first, first + n_knots):
        term = exp(load(values, k) - largest)
        store(values, k, term)
        normaliser += term
    return normaliser


@inlined
def _if_present(logit: Lanes, basis: Lanes) -> Lanes:
    return where(basis > 1e-25, logit, -1e38)


@inlined
def _local_basis(piece: Lanes, start: Lanes, end: Lanes, pieces: int) -> tuple[Lanes, Lanes]:
    """The means of a piece's three M-splines between two positions, and their slopes at `start`."""
    is_first, is_last = piece < 1, piece > pieces - 2
    h0 = pieces * where(is_first, 3, where(piece < 2, 1.5, 1))
    h1 = pieces * where(is_first | is_last, 1.5, 1)
    h2 = pieces * where(is_last, 3, where(piece > pieces - 3, 1.5, 1))
    left, right = where(is_first, 1, 0.5), where(is_last, 1, 0.5)
    # The means of (1 − p)², p² and 2p(1 − p), in forms that do not cancel at the ends of [0, 1].
    spread = (end - start) * (end - start) * (1 / 3)
    falling, rising = (1 - start) * (1 - end) + spread, start * end + spread
    mixed = start * (1 - end) + end * (1 - start) - 2 * spread
    middle = (1 - left) * falling + mixed + (1 - right) * rising
    fall, rise = left * (1 - start) * (2 * pieces), right * start * (2 * pieces)
    return (
        (h0 * left * falling, h1 * middle, h2 * right * rising),
        (0 - h0 * fall, h1 * (fall - rise), h2 * rise),
    )
