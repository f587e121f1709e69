"""How far a model's mean may be off. Rows share that error, so it stays in their total."""

from typing import NamedTuple, Self

import numpy as np


class MeanError(NamedTuple):
    """The mean of a row with spread σ is off by σ xᵀ L ε, where all rows share ε ~ N(0, I).

    x is a 1, followed by some of the row's encoded inputs.

    Attributes:
        inputs: the positions of those k inputs.
        factor: L, (k + 1, k + 1).
        tail_indices: the powers by which the training rows' lower and upper tails seemed to fall.
            A tail has a mean only if its index is over 1.
    """

    inputs: np.ndarray
    factor: np.ndarray
    tail_indices: np.ndarray

    @classmethod
    def of_independent_rows(cls, n_rows: float) -> Self:
        """For a model of which only the number of training rows is known."""
        return cls(np.empty(0, int), np.full((1, 1), n_rows**-0.5), np.full(2, np.inf))

    def loadings(self, chosen_inputs: np.ndarray) -> np.ndarray:
        """xᵀ L for each row, (n, k) → (n, k + 1)."""
        return self.factor[0] + chosen_inputs @ self.factor[1:]
