"""The points at which a feature's effect is measured, and the rows that measure each step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spqr.data.columns import Column


@dataclass(frozen=True)
class Grid:
    """K + 1 edges, and the K steps between them.

    Attributes:
        x: the edges in the feature's own values: numbers, dates or levels, (K + 1,).
        place: where each edge lies between 0 and 1, (K + 1,).
        donors: for each edge, a row that has its value, (K + 1,).
        steps: the step that each row measures, or −1 for none, (m, n). A number measures its own
            bin (m = 1). A level measures the step to it and the step from it (m = 2).
    """

    x: np.ndarray
    place: np.ndarray
    donors: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, column: Column, codes: np.ndarray, usable: np.ndarray, n_bins: int) -> Self:
        """From the `usable` rows alone. With none, there is one edge, which is missing."""
        rows = np.flatnonzero(usable)
        if not len(rows):
            x = column.values(np.array([np.nan]))
            return cls(x, np.zeros(1), np.zeros(1, int), np.full((1, len(codes)), -1))
        distinct, first = np.unique(codes[rows], return_index=True)
        if column.kind == "category":
            edges, place = distinct, np.linspace(0, 1, len(distinct))
            level = np.searchsorted(edges, codes)
            steps = np.stack([level - 1, level])
        else:
            edges = _quantile_edges(codes[rows], n_bins)
            place = (edges - edges[0]) / (np.ptp(edges) or 1)
            steps = (np.searchsorted(edges, codes) - 1).clip(0)[None]
        steps = np.where(usable & (steps < len(edges) - 1), steps, -1)
        donors = rows[first[np.searchsorted(distinct, edges)]]
        return cls(column.values(edges), place, donors, steps)

    @property
    def n_steps(self) -> int:
        return len(self.x) - 1


def is_known(column: Column, codes: np.ndarray) -> np.ndarray:
    """Which rows hold a value: not a missing one, nor a level that training never saw."""
    return codes >= 0 if column.kind == "category" else ~np.isnan(codes)


def _quantile_edges(values: np.ndarray, n_bins: int) -> np.ndarray:
    """The minimum, and the distinct quantiles at 1/K, 2/K, …, 1 of the inverted CDF."""
    n_bins = min(n_bins, 2 * len(values))  # more would find no further value
    quantiles = np.quantile(values, np.linspace(1 / n_bins, 1, n_bins), method="inverted_cdf")
    return np.unique([values.min(), *quantiles])
