"""How far a model's mean may be off. Rows share that error, so it stays in their total.

A *shared variance* is Σᵢ≠ⱼ Cov(δᵢ, δⱼ) of the errors δ of the rows' means. A row's own error is
already in its spread σ.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from spqr.data.features.columns import CategoryColumn
from spqr.data.features.encoding import FeatureEncoding

_RUN = 2**13


class MeanError(NamedTuple):
    """The mean of a row is off by σ (xᵀ L ε + Σ (e − ē)), with standard normal ε.

    x is a 1, followed by some of the row's encoded inputs. The sum is over the categories: e is the
    error of the row's level, and ē the training rows' mean of e, which the 1 already stands for.

    Attributes:
        inputs: the positions of those k inputs.
        factor: L, (k + 1, k + 1).
        levels: for each of `level_slots`, its share of the training rows and e's variance, (2, m).
        tail_indices: the powers by which the training rows' lower and upper tails seemed to fall.
            A tail has a mean only if its index is over 1.
    """

    inputs: np.ndarray
    factor: np.ndarray
    levels: np.ndarray
    tail_indices: np.ndarray

    @classmethod
    def of_independent_rows(cls, n_rows: float) -> Self:
        """For a model of which only the number of training rows is known."""
        factor = np.full((1, 1), n_rows**-0.5)
        return cls(np.empty(0, int), factor, np.empty((2, 0)), np.full(2, np.inf))

    def shared_variance(
        self, features: FeatureEncoding, codes: np.ndarray, spreads: np.ndarray
    ) -> float:
        shared, own = np.zeros(len(self.factor)), 0.0
        for start in range(0, len(codes), _RUN):
            rows = slice(start, start + _RUN)
            x = features.inputs_at(features.inputs(codes[rows]), self.inputs)
            errors = spreads[rows, None] * (self.factor[0] + x @ self.factor[1:])
            shared, own = shared + errors.sum(0), own + np.vdot(errors, errors)
        return float(shared @ shared - own + self._of_levels(features, codes, spreads))

    def _of_levels(
        self, features: FeatureEncoding, codes: np.ndarray, spreads: np.ndarray
    ) -> float:
        total, start = 0.0, 0
        for _, slots, size in level_slots(features, codes) if self.levels.size else ():
            shares, variances = self.levels[:, start : start + size]
            exposures = np.bincount(slots, spreads, size) - spreads.sum() * shares
            total += variances @ (exposures**2 - np.bincount(slots, spreads**2, size))
            start += size
        return total


def level_slots(
    features: FeatureEncoding, codes: np.ndarray
) -> Iterator[tuple[int, np.ndarray, int]]:
    """Each category's position, rows' slots and number of slots: unseen, each level, missing."""
    for at, column in enumerate(features.columns):
        if isinstance(column, CategoryColumn):
            n_levels = len(column.levels)
            yield at, np.nan_to_num(codes[:, at], nan=n_levels).astype(int) + 1, n_levels + 2


def shared_drift(widenings: np.ndarray, spreads: np.ndarray) -> float:
    """The shared variance of a level that wanders, for which the rows were widened by w.

    As in a random walk, two rows share the smaller of their w² − 1, in units of σ / w.
    """
    order = np.argsort(widenings)
    excess, units = widenings[order].clip(1) ** 2 - 1, (spreads / widenings)[order]
    return float(np.diff(excess, prepend=0) @ units[::-1].cumsum()[::-1] ** 2 - excess @ units**2)
