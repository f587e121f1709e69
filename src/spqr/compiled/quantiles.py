"""Quantiles and CDFs of equal mixtures of warped splines, with one lane per row and value.

A level above ½ is solved as the level 1 − τ of −y. Mirroring a member reverses its spline's
weights, so both tails keep their relative precision. Below, x is y or −y, and `side` is 0 or 1.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spqr.compiled.elementary64 import exp_and_expm1, log_sum
from spqr.compiled.jit import entry_point, inner
from spqr.compiled.lanes import (
    WIDTH,
    Lanes,
    absolute,
    any_lane,
    at_least,
    at_most,
    floor,
    full_like,
    gather,
    load,
    sqrt,
    store,
    where,
)
from spqr.model import ensemble
from spqr.model.distribution import InvertibleDistribution
from spqr.model.warped import TAIL_INDEX, WarpedSplineMixture

_TINY, _EPS = np.finfo(float).tiny, np.finfo(float).eps
_HUGE = 1e300
# A third-order step of this relative size leaves an error below rounding.
_LAST_STEP = 4e-6
# Enough to cross all of float64 by bisection. Most levels take three or four.
_MAX_STEPS = 2500


def mix(members: ensemble.Members) -> InvertibleDistribution:
    """`ensemble.mix` for float64 members on a CPU, without gradients."""
    if isinstance(members, WarpedSplineMixture):
        return CompiledEnsemble(members)
    return ensemble.mix(members)


def compiled(members: WarpedSplineMixture) -> "CompiledMembers":
    """The same float64 members (S, n) on a CPU, without gradients."""
    logits, ends = members.logits, (members.lower, members.upper)
    return CompiledMembers(logits, members.loc, members.scale, *ends, tails=members.tails)


class CompiledEnsemble(ensemble.Ensemble):
    """An `Ensemble` whose CDF and quantiles come from the kernel below."""

    def cdf(self, value: Tensor) -> Tensor:
        return _of_mixtures(self.members, self.batch_shape, value, inverse=False)

    def icdf(self, value: Tensor) -> Tensor:
        return _of_mixtures(self.members, self.batch_shape, value, inverse=True)


class CompiledMembers(WarpedSplineMixture):
    """Members whose own CDFs and quantiles come from the kernel, each as a mixture of one."""

    def cdf(self, value: Tensor) -> Tensor:
        return _of_mixtures(self, self.batch_shape, value, inverse=False)

    def icdf(self, value: Tensor) -> Tensor:
        return _of_mixtures(self, self.batch_shape, value, inverse=True)


class _Members(NamedTuple):
    """θ (S, n, K), then μ, s and both c (4, S, n), and the ends of the support."""

    weights: np.ndarray
    warps: np.ndarray
    lower: float
    upper: float


class _Tables(NamedTuple):
    """The members of one group of rows, and after them their mean. A case is 2 × row + side.

    Attributes:
        warps: (S + 1, cases, 2, 4), as `_warp_of` gives them.
        cubics: (S + 1, cases, K − 2, 4), the CDF on each piece, from the constant term up.
    """

    warps: np.ndarray
    cubics: np.ndarray


def _of_mixtures(
    members: WarpedSplineMixture, batch_shape: torch.Size, value: Tensor, *, inverse: bool
) -> Tensor:
    """F or F⁻¹ at `value`, mixed over the leading axes of the members that `batch_shape` lacks."""
    given = value.numpy() if isinstance(value, Tensor) else np.asarray(value)
    value_shape = given.shape[: -len(batch_shape)]
    n_rows, n_values = math.prod(batch_shape), math.prod(value_shape)
    by_row = np.empty((n_rows, n_values))
    answers = by_row.T.reshape(*value_shape, *batch_shape)
    answers[...] = given

    # A group is as many rows as fill the lanes with their values.
    size = min(max(WIDTH // n_values, 1), n_rows)
    row_of_lane = np.arange(math.ceil(size * n_values / WIDTH) * WIDTH) // float(n_values)
    arrays = _arrays_of(members, n_rows)
    n_members, _, n_knots = arrays.weights.shape
    tables = (np.empty((n_members + 1, 2 * size, length, 4)) for length in (2, n_knots - 2))
    _answer(arrays, inverse, _Tables(*tables), row_of_lane, np.empty_like(row_of_lane), by_row)
    return torch.from_numpy(answers)


def _arrays_of(members: WarpedSplineMixture, n_rows: int) -> _Members:
    weights, warps = members.weights.numpy(), np.empty((4, *members.batch_shape))
    warps[0], warps[1] = members.loc.numpy(), members.scale.numpy()
    warps[2], warps[3] = map(Tensor.numpy, members.tails) if members.tails else [TAIL_INDEX] * 2
    weights = np.ascontiguousarray(weights).reshape(-1, n_rows, weights.shape[-1])
    return _Members(weights, warps.reshape(4, -1, n_rows), *map(float, members._ends))


@entry_point
def _answer(
    members: _Members,
    inverse: bool,
    tables: _Tables,
    row_of_lane: np.ndarray,
    lanes: np.ndarray,
    values: np.ndarray,
) -> None:
    """Replace each row's `values`, (n, k), by their CDF or its inverse.

    Args:
        lanes: room for one group's values, a multiple of WIDTH long. NaN pads them.
    """
    size, ends = tables.warps.shape[1] // 2, (members.lower, members.upper)
    for first in range(0, len(values), size):
        group = values[first : first + size].ravel()
        _tabulate(members, first, 2 if inverse else 1, tables)
        for lane in range(len(lanes)):
            lanes[lane] = group[lane] if lane < len(group) else math.nan
        for chunk in range(len(lanes) // WIDTH):
            value, row = load(lanes, chunk), load(row_of_lane, chunk)
            if inverse:
                store(lanes, chunk, _quantile(tables, *ends, row, value))
            else:
                store(lanes, chunk, _cdf(tables, *ends, row, value))
        for lane in range(len(group)):
            group[lane] = lanes[lane]


@inner
def _cdf(tables: _Tables, lower: float, upper: float, row: Lanes, y: Lanes) -> Lanes:
    is_bounded = lower > -math.inf or upper < math.inf
    cdf = _evaluate(tables, is_bounded, where(y == y, 2 * row, 0.0), y, y)[0]
    return where(y <= lower, 0.0, where(y >= upper, 1.0, at_most(at_least(cdf, 0.0), 1.0)))


@inner
def _quantile(tables: _Tables, lower: float, upper: float, row: Lanes, tau: Lanes) -> Lanes:
    is_bounded = lower > -math.inf or upper < math.inf
    side, level = where(tau > 0.5, 1.0, 0.0), at_most(tau, 1 - tau)
    case = where(level > 0, 2 * row + side, 0.0)
    low, high = where(side > 0, -upper, lower), where(side > 0, -lower, upper)
    inside = where(level > 0, at_least(level, _TINY), math.nan)
    x = _solve(tables, is_bounded, case, inside, low, high)
    return (1 - 2 * side) * where(level == 0, low, x)


@inner
def _tabulate(members: _Members, first: int, n_sides: int, tables: _Tables) -> None:
    """Fill the tables from row `first` on. Of the mean's cubics, only the constant terms."""
    n_members, n_rows, _ = members.weights.shape
    (warps, cubics), share = tables, 1 / n_members
    for s in range(n_members):
        for row in range(first, min(first + warps.shape[1] // 2, n_rows)):
            sides, weights = _warp_of(members, s, row), members.weights[s, row]
            for side in range(n_sides):
                case = 2 * (row - first) + side
                for i in range(2):
                    for j in range(4):
                        warps[s, case, i, j] = value = sides[side][4 * i + j]
                        so_far = warps[n_members, case, i, j] if s else 0.0
                        warps[n_members, case, i, j] = so_far + share * value
                own, mean = cubics[s, case], cubics[n_members, case]
                _fill_cubics(weights[::-1] if side else weights, own)
                for piece in range(len(own)):
                    mean[piece, 0] = (mean[piece, 0] if s else 0.0) + share * own[piece, 0]


@inner
def _warp_of(members: _Members, s: int, row: int) -> tuple[tuple[float, ...], ...]:
    """For each side μ, 1 / s and both c; then a, log_norm, σ(a) and σ(−b).

    With g running from a to b, u = exp(log_norm) σ(g) (1 − exp(a − g)).
    """
    loc, scale, left, right = members.warps[:, s, row]
    a, below, past_a = _cut_off(members.lower - loc, scale, left, right)
    minus_b, above, past_b = _cut_off(loc - members.upper, scale, right, left)
    log_gap = math.log(-math.expm1(a + minus_b)) if a + minus_b > -math.inf else 0.0
    return (
        (loc, 1 / scale, left, right, a, past_b - log_gap, below, above),
        (-loc, 1 / scale, right, left, minus_b, past_a - log_gap, above, below),
    )


@inner
def _cut_off(offset: float, scale: float, left: float, right: float) -> tuple[float, float, float]:
    """Of a lower bound at μ + offset: its g, σ(g) and −log σ(−g)."""
    if offset == -math.inf:
        return offset, 0.0, 0.0
    c = left if offset < 0 else right
    g = c * math.asinh(offset / (c * scale))
    odds = math.exp(-abs(g))
    return g, (odds if g < 0 else 1.0) / (1 + odds), max(g, 0.0) + math.log1p(odds)


@inner
def _fill_cubics(weights: np.ndarray, cubics: np.ndarray) -> None:
    """From θ (K,), by the masses a, b and c of `splines.piece_masses`."""
    last = len(cubics) - 1
    below, a, b = 0.0, weights[0], weights[1] / 2
    for piece in range(last + 1):
        point = weights[piece + 2] / min(last + 1 - piece, 3)
        c = point if piece == last else (b + point) / 2
        cubics[piece, 0], cubics[piece, 1] = below, 3 * a
        cubics[piece, 2], cubics[piece, 3] = 3 * (b - a), a - 2 * b + c
        below, a, b = below + (a + b + c), c, point


@inner
def _solve(
    tables: _Tables, is_bounded: bool, case: Lanes, level: Lanes, low: Lanes, high: Lanes
) -> Lanes:
    """The x in [low, high] where h = log(F(x) / level) is zero. Each lane stops by itself.

    A step goes to the root of the power law that has F's value and first two derivatives: it is
    −(h / h′) expm1(b) / b, with b = h h″ / h′². That is of third order, and exact far out in a
    tail and next to a bound. Where it strays or stalls, the bracket is bisected.
    """
    start, unit = _start(tables, case, level)
    x = start = at_most(at_least(start, at_least(low, -_HUGE)), at_most(high, _HUGE))
    unsolved, last_error = where(x == x, 1.0, 0.0), full_like(x, math.inf)
    for _ in range(_MAX_STEPS):
        if not any_lane(unsolved > 0):
            break
        # Steps and derivatives are measured by this ruler, so that they never underflow.
        ruler = at_most(absolute(x - start) + unit, _HUGE)
        cdf, slope, curvature, steepest = _evaluate(tables, is_bounded, case, x, ruler)
        h = log_sum(at_least(cdf / level, _TINY), 0.0)
        low, high = where(h < 0, x, low), where(h > 0, x, high)

        newton = (0 - h) * cdf / slope
        bend = at_most(h * (curvature / slope * (cdf / slope) - 1), 2.0)
        step = newton * where(bend == 0, 1.0, exp_and_expm1(bend)[1] / bend)
        target = x + ruler * at_most(at_least(step, -3.0), 3.0)
        middle = at_least(low, x - 6 * ruler) / 2 + at_most(high, x + 6 * ruler) / 2

        error, resolution = absolute(h), 4 * _EPS * (absolute(x) + ruler / steepest)
        trusted = (low <= target) & (target <= high) & (error < last_error / 2)
        arrives = trusted & (error < _LAST_STEP) & (absolute(newton) * steepest < _LAST_STEP)
        is_root = (error <= 8 * _EPS) | (absolute(level - cdf) / slope * ruler <= resolution)
        unsolved = where(is_root | (high - low <= resolution), 0.0, unsolved)
        x = where(unsolved > 0, where(trusted, target, middle), x)
        unsolved = where(absolute(x) < math.inf, where(arrives, 0.0, unsolved), 0.0)
        last_error = where(trusted, error, math.inf)
    return x


@inner
def _start(tables: _Tables, case: Lanes, level: Lanes) -> tuple[Lanes, Lanes]:
    """The mean member's quantile, as if its CDF were linear on each piece, and its likely error."""
    mean, n_cases, n_pieces = len(tables.cubics) - 1, tables.cubics.shape[1], tables.cubics.shape[2]
    first = below = full_like(level, 0.0)
    stop, above = first + n_pieces, first + 1
    while any_lane(stop - first > 1):
        piece = floor((first + stop) / 2)
        cdf = gather(tables.cubics, mean * n_cases * n_pieces, case * n_pieces + piece)[0]
        first, below = where(cdf < level, piece, first), where(cdf < level, cdf, below)
        stop, above = where(cdf < level, stop, piece), where(cdf < level, above, cdf)
    u = (first + (level - below) / (above - below)) / n_pieces

    loc, per_scale, left, right = gather(tables.warps, mean * n_cases * 2, 2 * case)
    _, _, cut_below, cut_above = gather(tables.warps, mean * n_cases * 2 + 1, 2 * case)
    p = at_most(at_least(cut_below + (1 - cut_below - cut_above) * u, _TINY), 1 - _EPS)
    g = log_sum(p / (1 - p), 0.0)
    c = where(g < 0, left, right)
    growth = exp_and_expm1(g / c)[0]
    return loc + c * (growth - 1 / growth) / (2 * per_scale), (growth + 1 / growth) / (
        8 * per_scale
    )


@inner
def _evaluate(
    tables: _Tables, is_bounded: bool, case: Lanes, x: Lanes, ruler: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """F, F′ and F″ at x, and the largest g′ of any member. Derivatives are by x / ruler."""
    n_members, n_cases, n_pieces = len(tables.cubics) - 1, *tables.cubics.shape[1:3]
    cdf = slope = curvature = steepest = full_like(x, 0.0)
    for s in range(n_members):
        loc, per_scale, left, right = gather(tables.warps, s * n_cases * 2, 2 * case)
        is_left = x < loc
        c, sign = where(is_left, left, right), where(is_left, -1.0, 1.0)
        per_c = 1 / c
        z = at_most(absolute(x - loc) * per_scale * per_c, 1e307)
        # r = √(1 + z²), and asinh z = log1p(z + z² / (1 + r)).
        r = where(z > 1e10, z, sqrt(1 + z * z))
        g, per_r = sign * c * log_sum(z + z * (z / (1 + r)), 1.0), 1 / r
        g_slope = ruler * per_r * per_scale

        odds = exp_and_expm1(0 - absolute(g))[0]
        larger = 1 / (1 + odds)
        u, rest = where(is_left, odds * larger, larger), where(is_left, larger, odds * larger)
        # du/dg, and u″ / u′.
        u_slope, bend = u * rest, (rest - u - sign * z * per_r * per_c) * g_slope
        if is_bounded:
            end, log_norm, _, _ = gather(tables.warps, s * n_cases * 2 + 1, 2 * case)
            whole = exp_and_expm1(at_most(g, 0.0) + log_norm)[0] * larger
            decay, fall = exp_and_expm1(at_most(end - g, 0.0))
            u, u_slope = at_most(whole * (0 - fall), 1.0), whole * (rest + u * decay)

        # A NaN fails the comparison, and so it never becomes an index.
        stretched = u * n_pieces
        piece = where(stretched < n_pieces, floor(at_least(stretched, 0.0)), n_pieces - 1)
        v, v_slope = stretched - piece, u_slope * g_slope * n_pieces
        c0, c1, c2, c3 = gather(tables.cubics, s * n_cases * n_pieces, case * n_pieces + piece)
        density = at_least(c1 + v * (2 * c2 + v * (3 * c3)), 0.0)
        cdf += c0 + v * (c1 + v * (c2 + v * c3))
        slope += density * v_slope
        curvature += v_slope * ((2 * c2 + v * (6 * c3)) * v_slope + density * bend)
        steepest = at_least(steepest, g_slope)
    share = 1 / n_members
    return cdf * share, slope * share, curvature * share, steepest
