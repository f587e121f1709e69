"""Which rows are independent of each other, and all that depends on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold

from spqr.errors import InputError

_BLOCKS = 64


@dataclass(frozen=True)
class Units:
    """Weighted rows, in units that are independent: each row alone, groups, or blocks of time.

    Whatever holds rows out, resamples them or counts them asks this object, so that no unit is
    ever split, or counted for more than it is worth.

    Attributes:
        weight: of each row. It is positive, and only its ratios count, (n,).
        groups: each row's group, numbered in order of first appearance; None if rows stand alone.
    """

    weight: np.ndarray
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, weight: np.ndarray, labels: np.ndarray | None) -> Self:
        """Rows that share a label are one unit."""
        return cls(weight, None if labels is None else pd.factorize(labels)[0])

    def in_blocks_of(self, times: np.ndarray, least_times: int = 8) -> Self:
        """Runs of these units in time, since neighbours share their noise. No time is split.

        A group lies at its mean time. With under `least_times`, or with most rows at one time, a
        block would be too much of the table to hold out, and none are made.
        """
        if self.groups is not None:
            ranks = pd.Series(times).rank().groupby(self.groups).transform("mean").to_numpy()
            times = ranks + self.groups / self.count / len(ranks)  # Groups that tie stay apart.
        _, counts = np.unique(times, return_counts=True)
        if len(counts) < least_times or 2 * counts.max() > len(times):
            return self
        return self.of(
            self.weight, (pd.Series(times).rank() - 1).to_numpy() * _BLOCKS // len(times)
        )

    def __getitem__(self, rows: np.ndarray) -> Self:
        """Those of some distinct rows."""
        return self.of(self.weight[rows], None if self.groups is None else self.groups[rows])

    @cached_property
    def index(self) -> np.ndarray:
        """Each row's unit, (n,)."""
        return np.arange(len(self.weight)) if self.groups is None else self.groups

    @property
    def count(self) -> int:
        return int(self.index.max()) + 1

    @property
    def kind(self) -> str:
        """What messages call them."""
        return "rows" if self.groups is None else "groups"

    @property
    def are_rows(self) -> bool:
        return self.count == len(self.weight)

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights, scaled to sum to one, (n,)."""
        relative = self.weight / self.weight.max()  # Their own sum may overflow.
        return relative / relative.sum()

    def worth(self, correlation: float = 1.0, sampled: float = 1.0) -> float:
        """How many independent rows of equal weight would give a mean as precise as these do.

        That is 1 / (Σᵢ sᵢ² + ρ Σᵢ≠ⱼ sᵢ sⱼ), where s are the `shares` and the pairs lie within
        units. Equal groups of m rows give Kish's n / (1 + (m − 1) ρ).

        Args:
            correlation: ρ, between two rows of one unit.
            sampled: the share of a larger table's rows that these are, to give that table's worth.
        """
        alone, paired = self._products(np.ones(len(self.weight)))
        return 1 / (sampled * alone + correlation * paired)

    def correlation(self, residuals: np.ndarray, centre: float | None = None) -> float:
        """The ρ that these residuals show, (n,), about their mean or `centre`, within [0, 1]."""
        centred = residuals - (self.shares @ residuals if centre is None else centre)
        _, paired = self._products(centred)
        _, most = self._products(np.full(len(centred), math.sqrt(self.shares @ centred**2)))
        return float(np.clip(paired / most, 0, 1)) if most > 0 else 0.0

    def standard_error(self, values: np.ndarray) -> float:
        """Of the weighted mean of one value for each row. NaN if there is only one unit."""
        variance = sum(self._products(values - self.shares @ values))
        return math.sqrt(variance * self.count / (self.count - 1)) if self.count > 1 else math.nan

    def validation_rows(self, fraction: float, members: int, seed: int) -> list[np.ndarray]:
        """The rows that each member holds out. They overlap as little as they can."""
        if not fraction:
            return [np.empty(0, dtype=int)] * members
        if (count := self.count) < 2:
            raise InputError(
                "All rows are in one group, so none can validate. Use valid_fraction=0."
            )
        size = int(np.clip(round(fraction * count), 1, count - 1))
        rank = np.random.default_rng(seed).permutation(count)[self.index]
        return [np.flatnonzero((rank - member * size) % count < size) for member in range(members)]

    def folds(
        self, n_folds: int, seed: int | None, stratify_by: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Deal the units at random into folds, and give each fold's rows.

        Args:
            stratify_by: keys that sort the rows, the last key first. Every fold gets its share of
                each part of that order.
        """
        if not isinstance(n_folds, Integral) or not 2 <= n_folds <= self.count:
            raise InputError(
                f"The number of folds must be a whole number from 2 to {self.count}, the number of "
                f"{self.kind}, but got {n_folds!r}."
            )
        rng, n_rows = np.random.default_rng(seed), len(self.weight)
        order = np.lexsort((rng.random(n_rows), *stratify_by))
        if self.groups is None and stratify_by:
            return _dealt_in_rounds(order, n_folds, rng)
        splitter = (
            KFold if self.groups is None else StratifiedGroupKFold if stratify_by else GroupKFold
        )
        strata = order.argsort() * min(5, n_rows // n_folds) // n_rows
        splits = splitter(n_folds, shuffle=True, random_state=int(rng.integers(2**32)))
        return [held_out for _, held_out in splits.split(order, strata, self.groups)]

    def bootstrap(self, rows: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """These rows' factors in a Bayesian bootstrap, (draws, rows): an exponential for each unit.

        A unit gets the same ones in every call, so the rows can be taken a few at a time.
        """
        units, places = np.unique(self.index[rows], return_inverse=True)
        own = [np.random.default_rng([seed, unit]).exponential(size=draws) for unit in units]
        return np.transpose(own)[:, places]

    def _products(self, values: np.ndarray) -> tuple[float, float]:
        """With tᵢ = sᵢ valuesᵢ: Σᵢ tᵢ², and Σᵢ≠ⱼ tᵢ tⱼ over the pairs within units."""
        terms = self.shares * values
        by_unit = np.bincount(self.index, terms) ** 2 - np.bincount(self.index, terms**2)
        return float(terms @ terms), float(by_unit.sum())


def _dealt_in_rounds(order: np.ndarray, n_folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Hand each run of `n_folds` neighbours in `order` to different folds."""
    rounds = np.tile(np.arange(n_folds), (-(-len(order) // n_folds), 1))
    fold = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return [np.sort(order[fold == number]) for number in range(n_folds)]
