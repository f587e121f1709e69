"""Quantiles of an equal mixture of warped spline mixtures, with one lane per row and level.

A level above ½ is solved as the level 1 − τ of −y. Mirroring a member reverses its spline's
weights, so both tails keep their relative precision. Below, x is y or −y, and `side` is 0 or 1.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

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
from spqr.model import ensemble, splines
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


class CompiledEnsemble(ensemble.Ensemble):
    """An `Ensemble` whose quantiles come from the kernel below."""

    def icdf(self, value: Tensor) -> Tensor:
        members, (n_rows,) = self.members, self.batch_shape
        value = self._tensor(value)
        shape = np.broadcast_shapes(value.shape, (n_rows,))
        n_levels = math.prod(shape[:-1])
        # A group is as many rows as fill the lanes with their levels. NaN pads it.
        size = min(max(WIDTH // n_levels, 1), n_rows)
        n_groups, used = math.ceil(n_rows / size), size * n_levels
        levels = np.full((n_groups * size, n_levels), np.nan)
        levels[:n_rows] = value.expand(shape).reshape(n_levels, n_rows).T.numpy()
        groups = np.full((n_groups, math.ceil(used / WIDTH) * WIDTH), np.nan)
        groups[:, :used] = levels.reshape(n_groups, used)
        row_of_lane = np.arange(float(groups.shape[1])) // n_levels

        weights = members.logits.mT.softmax(-2)
        n_members, n_knots, _ = weights.shape
        heights = splines.heights(n_knots, weights) / (3 * (n_knots - 2))
        control = (weights * heights[:, None]).contiguous().numpy()
        tables = (np.empty((n_members + 1, 2 * size, length, 4)) for length in (2, n_knots - 2))
        ends = map(float, members._ends)
        _solve_groups(control, _parameters(members), *ends, _Tables(*tables), row_of_lane, groups)
        return torch.from_numpy(groups[:, :used].reshape(-1, n_levels)[:n_rows]).T.reshape(shape)


class _Tables(NamedTuple):
    """The members of one group of rows, and after them their mean. A case is 2 × row + side.

    Attributes:
        warps: (S + 1, cases, 2, 4), as `_parameters` gives them.
        cubics: (S + 1, cases, K − 2, 4), the CDF on each piece, from the constant term up.
    """

    warps: np.ndarray
    cubics: np.ndarray


def _parameters(members: WarpedSplineMixture) -> np.ndarray:
    """μ, 1 / s and both c; then a, log_norm, σ(a) and σ(−b). The shape is (side, 2, 4, S, n).

    With g running from a to b, u = exp(log_norm) σ(g) (1 − exp(a − g)).
    """
    a, b = members._warped_ends()
    left, right = members.tails or (TAIL_INDEX, TAIL_INDEX)
    loc, per_scale, log_gap = members.loc, 1 / members.scale, (-(a - b).expm1()).log()
    below, above = a.sigmoid(), (-b).sigmoid()
    columns = [
        *(loc, per_scale, left, right, a, -logsigmoid(b) - log_gap, below, above),
        *(-loc, per_scale, right, left, -b, -logsigmoid(-a) - log_gap, above, below),
    ]
    parameters = np.empty((len(columns), *members.batch_shape))
    for index, column in enumerate(columns):
        parameters[index] = column
    return parameters.reshape(2, 2, 4, *members.batch_shape)


@entry_point
def _solve_groups(
    control: np.ndarray,
    parameters: np.ndarray,
    lower: float,
    upper: float,
    tables: _Tables,
    row_of_lane: np.ndarray,
    groups: np.ndarray,
) -> None:
    """Replace the levels in `groups`, (groups, a multiple of WIDTH), by their quantiles."""
    size, n_chunks = tables.warps.shape[1] // 2, groups.shape[1] // WIDTH
    is_bounded = lower > -math.inf or upper < math.inf
    for group in range(len(groups)):
        _tabulate(control, parameters, group * size, tables)
        for chunk in range(n_chunks):
            tau = load(groups, group * n_chunks + chunk)
            side, level = where(tau > 0.5, 1.0, 0.0), at_most(tau, 1 - tau)
            case = where(level > 0, 2 * load(row_of_lane, chunk) + side, 0.0)
            low, high = where(side > 0, -upper, lower), where(side > 0, -lower, upper)
            inside = where(level > 0, at_least(level, _TINY), math.nan)
            x = _solve(tables, is_bounded, case, inside, low, high)
            store(groups, group * n_chunks + chunk, (1 - 2 * side) * where(level == 0, low, x))


@inner
def _tabulate(control: np.ndarray, parameters: np.ndarray, first: int, tables: _Tables) -> None:
    """Fill the tables from row `first` on. `control` is as in `splines.piece_masses`, (S, K, n).

    Of the mean member's cubics, only the constant terms are filled in.
    """
    n_members, n_knots, n_rows = control.shape
    (warps, cubics), last, share = tables, n_knots - 3, 1 / n_members
    for s in range(n_members):
        for case in range(min(warps.shape[1], 2 * (n_rows - first))):
            row, side = first + case // 2, case % 2
            for i in range(2):
                for j in range(4):
                    warps[s, case, i, j] = value = parameters[side, i, j, s, row]
                    so_far = warps[n_members, case, i, j] if s else 0.0
                    warps[n_members, case, i, j] = so_far + share * value
            points = control[s, ::-1, row] if side else control[s, :, row]
            own, mean = cubics[s, case], cubics[n_members, case]
            below, a, b = 0.0, points[0], points[1]
            for piece in range(last + 1):
                point = points[piece + 2]
                c = point if piece == last else (b + point) / 2
                own[piece, 0], own[piece, 1] = below, 3 * a
                own[piece, 2], own[piece, 3] = 3 * (b - a), a - 2 * b + c
                mean[piece, 0] = (mean[piece, 0] if s else 0.0) + share * below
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
