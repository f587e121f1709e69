"""Totals of segments of rows: independent given the model, but sharing the error of its mean."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.fitted.prediction.block import LOWER, Block, Side
from spqr.fitted.prediction.convolution import Table, Term, total
from spqr.fitted.prediction.rows import Given, Rows

# A larger segment is convolved from this many rows, each of which stands for those like it.
_MOST_TERMS = 48
_POINTS_BETWEEN_EDGES = 6
_KEPT_TABLES = 1024


def totals_of(rows: Rows, segments: np.ndarray, n_segments: int) -> Rows:
    """`segments` (n,) numbers each row's. Totals of totals go back to their rows."""
    if isinstance(rows, Given) and isinstance(rows.whole, Totals):
        raise InputError("Totals given y > after cannot be added up. Call sum before given.")
    if isinstance(rows, Totals):
        segments = segments.repeat(rows.sizes)
        rows = rows.terms
    if (segments[1:] < segments[:-1]).any():
        rows = rows.take(np.argsort(segments, kind="stable"))
    return Totals(rows, np.bincount(segments, minlength=n_segments))


class Totals(Rows):
    """A row for each run of `terms`. The runs have these `sizes`."""

    def __init__(self, terms: Rows, sizes: np.ndarray) -> None:
        self.terms, self.sizes, own = terms, sizes, terms.target
        self.target = TargetScale(
            name=own.name,
            centre=0,
            spread=1,
            lower=None,
            upper=None,
            step=own.step,
            in_days=own.in_days,
        )
        self._starts = np.r_[0, sizes.cumsum()]
        self._tables: dict[int, Table] = {}

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def tail_indices(self) -> np.ndarray:
        return self.terms.tail_indices

    def take(self, positions: slice | np.ndarray) -> Rows:
        sizes = self.sizes[positions]
        offsets = self._starts[:-1][positions] - (sizes.cumsum() - sizes)
        return Totals(self.terms.take(offsets.repeat(sizes) + np.arange(sizes.sum())), sizes)

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        for segment in range(len(self)):
            yield slice(segment, segment + 1), _Total(self, segment)

    def mean_and_deviation(self, segment: int) -> tuple[float, float]:
        (means, deviations, _), unit = self._moments[self._rows_of(segment)].T, self._unit(segment)
        variance = np.sum((deviations / unit) ** 2) + self._shared_variance(segment)
        return means.sum(), unit * math.sqrt(variance)

    def support(self, segment: int) -> tuple[float, float]:
        rows, size = self._rows_of(segment), self.sizes[segment]
        return (self._lowers[rows].sum(), size * self.terms.target.support[1]) if size else (0, 0)

    def table(self, segment: int) -> Table:
        table = self._tables.get(segment) or self._tabulated(segment)
        if len(self._tables) < _KEPT_TABLES:
            self._tables[segment] = table
        return table

    def _rows_of(self, segment: int) -> slice:
        return slice(*self._starts[segment : segment + 2])

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.terms.means_and_spreads()

    @cached_property
    def _lowers(self) -> np.ndarray:
        return self.terms.least_values()

    def _unit(self, segment: int) -> float:
        """A power of two near the spreads, in which squares neither overflow nor vanish."""
        return 2.0 ** math.frexp(self._moments[self._rows_of(segment), 2].max(initial=0))[1]

    def _shared_variance(self, segment: int) -> float:
        """In `_unit`s."""
        rows = self._rows_of(segment)
        spreads = self._moments[rows, 2] / self._unit(segment)
        return max(self.terms.take(rows).shared_variance(spreads), 0.0)

    def _tabulated(self, segment: int) -> Table:
        rows, step, unit = self._rows_of(segment), self.target.step or 0.0, self._unit(segment)
        means, _, spreads = self._moments[rows].T / unit
        if not len(means):
            return Table(np.array([-0.5, 0.5]) * step, np.array([0.0, 1.0]))
        chosen, counts = _representatives(means, spreads)
        tables = _tables_of(self.terms.take(rows.start + chosen))
        tables = [table.times(1 / unit) for table in tables]
        parts = zip(tables, means[chosen], counts, self._lowers[rows][chosen] / unit, strict=True)
        terms = [Term(*part) for part in parts]
        return total(terms, step / unit, means.sum(), self._shared_variance(segment)).times(unit)


@dataclass
class _Total(Block):
    """One segment. Its table is made only for the answers that need it."""

    totals: Totals
    segment: int

    def __post_init__(self) -> None:
        self.target = self.totals.target

    def mean(self) -> Tensor:
        return self.moments()[0]

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, deviation = torch.tensor(np.array(self.totals.mean_and_deviation(self.segment)))
        return mean[None], deviation[None]

    def share(self, side: Side, z: Tensor) -> Tensor:
        is_past_the_end = z >= self.totals.support(self.segment)[1]
        cdf = torch.as_tensor(np.interp(z, *self._table, left=0)).masked_fill(is_past_the_end, 1)
        return cdf if side == LOWER else 1 - cdf

    def point(self, side: Side, share: Tensor) -> Tensor:
        lower, upper = self.totals.support(self.segment)
        level = share if side == LOWER else 1 - share
        z = torch.as_tensor(
            np.interp(level, self._table.cdf, self._table.values).clip(lower, upper)
        )
        return z.masked_fill(share == 0, lower if side == LOWER else upper).masked_fill(
            share == 1, upper if side == LOWER else lower
        )

    def tail_index(self, side: Side) -> Tensor:
        return torch.tensor(math.inf)  # The table ends.

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        raise InputError("A total has no log_prob. Use its cdf, or the log_prob of its rows.")

    @cached_property
    def _table(self) -> Table:
        return self.totals.table(self.segment)


def _representatives(means: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for strata of like spread, and the strata's sizes.

    No stratum has much of the rows or of their variance, so a dominant row stands alone.
    """
    if (n_rows := len(means)) <= _MOST_TERMS:
        return np.arange(n_rows), np.ones(n_rows, int)
    order = np.argsort(spreads)
    variances = (spreads[order] / (spreads.max() or 1)) ** 2 + 1e-300
    sizes = (variances / variances.sum() + 1 / n_rows) / 2
    strata = ((sizes.cumsum() - sizes / 2) * _MOST_TERMS).astype(int)
    _, starts, counts = np.unique(strata, return_index=True, return_counts=True)
    chosen, owed = [], 0.0
    for start, own in zip(starts, np.split(variances, starts[1:]), strict=True):
        # What one stratum's row lacks in variance, the next makes up for.
        best = np.abs(len(own) * own - (own.sum() + owed)).argmin()
        owed += own.sum() - len(own) * own[best]
        chosen.append(start + best)
    return order[chosen], counts


def _tables_of(rows: Rows) -> list[Table]:
    """Each row's CDF at values that leave ever less of it, and evenly between those."""
    target, tables = rows.target, []
    fractions = torch.arange(_POINTS_BETWEEN_EDGES).double()[:, None, None] / _POINTS_BETWEEN_EDGES
    with torch.inference_mode():
        for _, block in rows.blocks(rows.integral_width):
            edges = block.edges()
            y = torch.cat([edges[:-1].lerp(edges[1:], fractions).flatten(0, 1), edges[-1:]])
            if target.step:
                y = (y / target.step).round() * target.step
                y, cdf = y + target.step / 2, block.share(LOWER, target.through(y))
                y, cdf = torch.cat([y[:1] - target.step, y]), torch.cat([cdf[:1] * 0, cdf])
            else:
                masses = y.new_tensor(target.masses)[:, None].expand(-1, y.shape[1])
                z = torch.cat([target.through(y), target.below(masses)])
                y, cdf = torch.cat([y, masses]), block.share(LOWER, z)
            pairs = zip(y.sort(0).values.T.numpy(), cdf.sort(0).values.T.numpy(), strict=True)
            tables += [Table.tidied(*pair) for pair in pairs]
    return tables
