"""The rows of a forecast, and their totals. Both can be drawn together, as paths."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from scipy import special
from torch import Tensor

from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.fitted.prediction.block import LOWER, Block, Side
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.rows import Rows
from spqr.time.series.dependence import Copula
from spqr.time.series.outcome import Placement

# All totals come from these paths.
_N_PATHS, _SEED = 2000, 1_618_033_988
# The normal scores between whose quantiles a draw is interpolated.
_SCORES, _SCORE_STEP = np.linspace(-5, 5, 41, retstep=True)
_RUN_VALUES, _KEPT_VALUES = 2**20, 2**24


class Paths(Rows):
    """Rows that depend on each other."""

    @abstractmethod
    def paths(self, n_paths: int, seed: int) -> np.ndarray:
        """(n, n_paths). A row's values follow from the seed, whichever rows are beside it."""

    @abstractmethod
    def take(self, positions: slice | np.ndarray) -> "Paths": ...

    def means(self) -> np.ndarray:
        return self.collect(lambda block, _: block.mean(), (), self.integral_width)


@dataclass(eq=False)
class Steps(Paths):
    """The estimator's distributions at `codes`, placed in y's units.

    Attributes:
        places: each row's series × horizon + step, counting from 0.
        copula: of those series. It is None while it is being learned.
    """

    model: FittedModel
    codes: np.ndarray
    placement: Placement
    target: TargetScale
    places: np.ndarray
    copula: Copula | None = None

    def __post_init__(self) -> None:
        self.n_members = self.model.n_members

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, positions: slice | np.ndarray) -> "Steps":
        codes, placement = self.codes[positions], self.placement.take(positions)
        return replace(self, codes=codes, placement=placement, places=self.places[positions])

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        for rows, block in self.model.predict(self.codes)._rows.blocks(width):
            yield rows, _Placed(self.target, block, self.placement.take(rows))

    def paths(self, n_paths: int, seed: int) -> np.ndarray:
        assert self.copula
        paths = np.empty((len(self), n_paths))
        series, steps = np.divmod(self.places, len(self.copula.roots[0]))
        for rows in _runs(len(self), max(n_paths, len(_SCORES))):
            scores = self.copula.scores(series[rows], steps[rows], n_paths, seed)
            levels = special.ndtr(_SCORES)[None]
            points = self.take(rows).at(lambda block, tau: block.point(LOWER, tau), levels)
            places = (scores - _SCORES[0]) / _SCORE_STEP
            paths[rows] = self.target.from_model(_interpolate(points, places))
        return paths


@dataclass
class _Placed(Block):
    """The estimator's block, whose own target is a line, under each row's `Placement`."""

    target: TargetScale
    own: Block
    placement: Placement

    def share(self, side: Side, z: Tensor) -> Tensor:
        return self.own.share(side, self._to_own(z))

    def point(self, side: Side, share: Tensor) -> Tensor:
        u = self.own.target.from_model(self.own.point(side, share))
        return torch.from_numpy(self.placement.to_y(u.numpy()))

    def tail_index(self, side: Side) -> Tensor:
        return self.own.tail_index(side)

    def mean(self) -> Tensor:
        return super().mean() if self.target.lower is not None else self.moments()[0]

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> Tensor:
        given = None if entry is None else self._to_own(entry)
        logs = self.own.log_likelihood(self._to_own(lower), self._to_own(upper), given)
        slopes = self.placement.log_slope(lower.numpy()) - math.log(self.own.target.spread)
        return logs + torch.from_numpy(slopes).where(lower == upper, 0)

    def _to_own(self, z: Tensor) -> Tensor:
        return torch.from_numpy(self.own.target.to_model(self.placement.to_u(z.numpy())))


class Sums(Paths):
    """A row for each run of `terms`. The runs have these `sizes`."""

    def __init__(self, terms: Paths, sizes: np.ndarray) -> None:
        self.terms, self.sizes, own = terms, sizes, terms.target
        self.target = TargetScale(
            name=own.name, centre=0, spread=1, lower=None, upper=None, step=own.step
        )

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, positions: slice | np.ndarray) -> "Sums":
        sizes = self.sizes[positions]
        offsets = self.sizes.cumsum()[positions] - sizes.cumsum()
        return Sums(self.terms.take(offsets.repeat(sizes) + np.arange(sizes.sum())), sizes)

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        is_kept = len(self) * _N_PATHS <= _KEPT_VALUES
        for rows in _runs(len(self), max(width, _N_PATHS)):
            yield rows, _Drawn(self.target, self, rows, is_kept)

    def paths(self, n_paths: int, seed: int) -> np.ndarray:
        totals = np.zeros((len(self), n_paths))
        # A series' steps are drawn at once, so a run should hold all of them.
        places = self.terms.places if isinstance(self.terms, Steps) else self._segments
        order = places.argsort(kind="stable")
        for run in _runs(len(order), n_paths):
            rows = np.sort(order[run])
            present, starts = np.unique(self._segments[rows], return_index=True)
            totals[present] += np.add.reduceat(self.terms.take(rows).paths(n_paths, seed), starts)
        return self.target.snap(totals)

    def means(self) -> np.ndarray:
        return np.bincount(self._segments, self.terms.means(), len(self))

    @cached_property
    def sorted_paths(self) -> np.ndarray:
        return np.sort(self.paths(_N_PATHS, _SEED))

    @cached_property
    def _segments(self) -> np.ndarray:
        return np.arange(len(self)).repeat(self.sizes)


@dataclass
class _Drawn(Block):
    """Some totals, each with the distribution of its paths. Only their means are exact."""

    target: TargetScale
    sums: Sums
    rows: slice
    is_kept: bool

    @cached_property
    def values(self) -> Tensor:
        """Rising, (n, paths)."""
        own = self.sums.sorted_paths[self.rows] if self.is_kept else self._alone.sorted_paths
        return torch.from_numpy(own)

    def share(self, side: Side, z: Tensor) -> Tensor:
        points = z.expand(*z.shape[:-1], len(self.values))
        by_row = points.reshape(-1, len(self.values)).T.contiguous()
        counts = torch.searchsorted(self.values, by_row, right=True).T.reshape(points.shape)
        return (counts if side == LOWER else _N_PATHS - counts).double() / _N_PATHS

    def point(self, side: Side, share: Tensor) -> Tensor:
        level = share if side == LOWER else 1 - share
        ranks = (level * _N_PATHS - 1e-9).ceil().long().clamp(1, _N_PATHS) - 1
        return self.values[torch.arange(len(self.values)), ranks]

    def tail_index(self, side: Side) -> Tensor:
        return torch.tensor(math.inf)  # The paths end.

    def mean(self) -> Tensor:
        return torch.from_numpy(self._alone.means())

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.values.mean(1), self.values.std(1)

    def excess(self, side: Side, y: Tensor) -> Tensor:
        return (side * (self.values - y[:, None])).clamp_min(0).mean(1)

    def log_likelihood(self, lower: Tensor, upper: Tensor, entry: Tensor | None = None) -> NoReturn:
        raise InputError("A total has no log_prob. Use its cdf, or the log_prob of its rows.")

    @property
    def _alone(self) -> Sums:
        return self.sums.take(self.rows)


def _runs(n_rows: int, width: int) -> Iterator[slice]:
    size = max(1, _RUN_VALUES // width)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def _interpolate(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row of the table, (n, G), at its own places between 0 and G − 1, (n, k)."""
    places = places.clip(0, table.shape[1] - 1 - 1e-9)
    cells = places.astype(int)
    fractions, cells = places - cells, cells + np.arange(0, table.size, table.shape[1])[:, None]
    return table.take(cells) + fractions * np.diff(table.ravel()).take(cells)
