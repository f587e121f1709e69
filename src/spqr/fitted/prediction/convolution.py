"""The distribution of a sum of rows, as a table of its CDF.

The rows' characteristic functions are multiplied on a grid, so a row that stands for many costs
no more than one. The rare value that is too large for the grid is a jump of its own, since a heavy
tail's sum is then close to its largest term.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator

_GRID = 4096
# A jump is over this many standard deviations of the sum, and so rare that two hardly ever meet.
_JUMP_DEVIATIONS, _JUMP_CHANCE = 12, 0.01
# A sum whose mean is this many standard deviations from its bound hardly ever lies on it.
_CLEAR_OF_BOUND = 4
_RESOLUTION = 1e-12


class Table(NamedTuple):
    """A CDF that is straight between its points. A mass is two points at one value.

    Where y has a step, the points lie half way between its values.
    """

    values: np.ndarray
    cdf: np.ndarray

    @classmethod
    def tidied(cls, values: np.ndarray, cdf: np.ndarray) -> Self:
        """Rising from 0 to 1, without the ends at which only rounding is left."""
        cdf = np.maximum.accumulate(cdf.clip(0, 1))
        first, last = cdf.searchsorted([_RESOLUTION, cdf[-1] - _RESOLUTION])
        kept = slice(max(first - 1, 0), max(last, first, 1) + 1)
        return cls(values[kept], np.r_[0, cdf[kept][1:-1], 1])

    def times(self, factor: float) -> Self:
        return self._replace(values=self.values * factor)

    def atoms(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the probability of each stretch, once it is also split at `cuts`."""
        cuts = cuts[slice(*cuts.searchsorted(self.values[[0, -1]], "right"))]
        values = np.sort(np.r_[self.values, cuts])
        cdf = np.sort(np.r_[self.cdf, np.interp(cuts, self.values, self.cdf)])
        return (values[1:] + values[:-1]) / 2, np.diff(cdf)


class Term(NamedTuple):
    """Independent `copies` of one row, whose least possible value is `lower`."""

    table: Table
    mean: float
    copies: int
    lower: float


class _Scale(NamedTuple):
    """Where a sum lies: its centre, its spread, its least value, and its step (or 0)."""

    centre: float
    spread: float
    lower: float
    step: float

    def grid(self, reach: float) -> tuple[float, float]:
        """The first value and the spacing of a grid out to `reach` on both sides."""
        first = max(self.on_step(self.centre - reach), self.lower)
        spacing = (self.centre + reach - first) / (_GRID - 1)
        return first, math.ceil(spacing / self.step) * self.step if self.step else spacing

    def on_step(self, values: float) -> float:
        return np.round(values / self.step) * self.step if self.step else values

    def between_steps(self, values: np.ndarray) -> np.ndarray:
        return (np.floor(values / self.step + 0.25) + 0.5) * self.step if self.step else values


def total(terms: list[Term], step: float, mean: float, shared_variance: float) -> Table:
    """The sum of the terms, moved to its exact `mean`, with an error that all rows share."""
    if len(terms) == 1 and terms[0].copies == 1:
        return terms[0].table
    jump, spread = _jump_and_spread(terms)
    centre = math.fsum(term.copies * term.mean for term in terms)
    lower = math.fsum(term.copies * term.lower for term in terms)
    scale = _Scale(centre, max(spread, step / 100, 1e-12 * abs(centre)) or 1e-100, lower, step)
    independent = _convolved(terms, scale, max(jump, _JUMP_DEVIATIONS * scale.spread))
    return _with_shared_error(independent, scale, mean, math.sqrt(shared_variance))


def _jump_and_spread(terms: list[Term]) -> tuple[float, float]:
    """The distance that any row passes only by `_JUMP_CHANCE`, and the sum's spread within it."""
    atoms = [term.table.atoms(np.empty(0)) for term in terms]
    pairs = list(zip(terms, atoms, strict=True))
    distances = np.concatenate([np.abs(values - term.mean) for term, (values, _) in pairs])
    counts = np.concatenate([term.copies * chances for term, (_, chances) in pairs])
    order = np.argsort(-distances)
    jump = distances[order[counts[order].cumsum().searchsorted(_JUMP_CHANCE)]]
    # Where all claims are rarer than that, the grid must still resolve them.
    if counts[distances > jump] @ distances[distances > jump] > jump:
        jump = max(jump, np.sqrt(counts @ distances**2 / counts[distances > jump].sum()))
    return jump, jump * math.sqrt(counts @ (distances / jump).clip(max=1) ** 2) if jump else 0.0


def _convolved(terms: list[Term], scale: _Scale, jump: float) -> Table:
    """The sum of independent terms. The grid is a circle, so each may have its own origin."""
    first, spacing = scale.grid(2 * jump)
    from_bound = first == scale.lower
    transform, origin_of_sum = np.ones(_GRID // 2 + 1, complex), 0.0
    jumps, jump_counts, on_bound = [], [], 1.0
    for term in terms:
        origin = term.lower if from_bound else scale.on_step(term.mean)
        cuts = scale.between_steps(origin + spacing * np.arange(0.5 - _GRID, _GRID))
        values, chances = term.table.atoms(cuts)
        is_near = np.abs(values - term.mean) <= jump
        places = (values[is_near] - origin) / spacing
        binned = _binned(places, chances[is_near] / chances[is_near].sum(), from_bound)
        transform *= np.fft.rfft(binned) ** term.copies
        origin_of_sum += term.copies * origin
        on_bound *= chances[values == term.lower].sum() ** term.copies
        jumps.append(values[~is_near] - term.mean)
        jump_counts.append(term.copies * chances[~is_near])

    start = round((first - origin_of_sum) / spacing)
    chances = np.roll(np.fft.irfft(transform), -start % _GRID)
    edges = origin_of_sum + spacing * (start - 0.5 + np.arange(_GRID + 1))
    near = Table(edges, np.r_[0, chances.cumsum()] / chances.sum())
    table = _with_jumps(near, np.concatenate(jumps), np.concatenate(jump_counts))
    if not from_bound:
        return table
    above = table.values > scale.lower + scale.step / 2
    bound = scale.lower + np.array([-0.5, 0.5]) * scale.step
    return Table.tidied(np.r_[bound, table.values[above]], np.r_[0, on_bound, table.cdf[above]])


def _binned(places: np.ndarray, chances: np.ndarray, from_bound: bool) -> np.ndarray:
    """Each atom, shared among three grid points so that it keeps its mean and its variance.

    That holds however coarse the grid is, as it must be for a million rows.
    """
    middle = np.round(places).clip(1 if from_bound else -np.inf)
    u = places - middle
    points = (middle.astype(int) + np.array([[-1], [0], [1]])) % _GRID
    shares = np.stack([u * (u - 1) / 2, 1 - u**2, u * (u + 1) / 2])
    return np.bincount(points.ravel(), (shares * chances).ravel(), _GRID)


def _with_jumps(near: Table, jumps: np.ndarray, counts: np.ndarray) -> Table:
    """`near` is the sum given that no row jumps, and `counts` how often each jump is expected."""
    if not counts.sum():
        return Table.tidied(*near)
    chance, order = -math.expm1(-counts.sum()), np.argsort(jumps)
    landings = np.diff(near.cdf) @ (near.values[1:] + near.values[:-1]) / 2 + jumps[order]
    shares = counts[order] / counts.sum()
    outside = (landings < near.values[0]) | (landings > near.values[-1])
    values = np.union1d(near.values, landings[outside][:: 1 + outside.sum() // _GRID])
    jumped = np.interp(values, landings, shares.cumsum() - shares / 2, left=0, right=1)
    return Table.tidied(values, (1 - chance) * np.interp(values, *near) + chance * jumped)


def _with_shared_error(independent: Table, scale: _Scale, mean: float, error: float) -> Table:
    """The mixture of `independent` over a normal error of its mean.

    Above a bound the error is a factor on the distance from it, so that a mass there stays.
    """
    spacing = min(1, scale.spread / error / 2) if error else 1
    normal = np.arange(-6, 6 + spacing / 2, max(spacing, 0.005))[:, None]
    weights = np.exp(-(normal[:, 0] ** 2) / 2)

    spread = math.hypot(scale.spread, error)
    first, spacing = scale._replace(centre=mean).grid(2 * _JUMP_DEVIATIONS * spread)
    bulk = first + spacing * np.arange(0.5, _GRID)
    own = mean + (independent.values - scale.centre) * spread / scale.spread
    # The table's own points resolve it, and the grid fills the steps that their stretch skips.
    values = np.unique(scale.between_steps(np.r_[own, bulk[bulk < own[-1]]] if scale.step else own))
    values = values[values > scale.lower]

    if math.isinf(scale.lower):
        before = values - (mean - scale.centre) - error * normal
    else:
        height, own_height = max(mean - scale.lower, 1e-300), scale.centre - scale.lower
        log_variance = math.log1p((error / math.hypot(height, scale.spread)) ** 2)
        factors = np.exp(math.sqrt(log_variance) * normal - log_variance / 2)
        is_clear = own_height > _CLEAR_OF_BOUND * scale.spread
        heights = (values - scale.lower) / factors
        heights = heights + own_height - height if is_clear else heights * own_height / height
        before = scale.lower + heights

    points, cdf = independent
    last = np.r_[points[1:] > points[:-1], True]
    curve = PchipInterpolator(points[last], cdf[last]) if last.sum() > 1 else np.ones_like
    least = max(points[0], scale.lower + scale.step / 2)
    mixed = np.average(curve(before.clip(least, points[-1])), 0, weights)
    if points[0] > scale.lower:
        return Table.tidied(values, mixed)
    bound = scale.lower + np.array([-0.5, 0.5]) * scale.step
    above = values > bound[1]
    return Table.tidied(np.r_[bound, values[above]], np.r_[0, curve(np.array(least)), mixed[above]])
