"""Predictions for rows that are known to exceed a value: the distribution of y given y > after."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spqr.data.target.steps import next_multiple
from spqr.fitted.prediction import integrals
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.tail import Tail


@dataclass(frozen=True)
class Survivors:
    """The rows `codes`, each with its own `after`, (n,), which may be −∞.

    Points and levels are shared, (k,), or each row's own, (n, k). Results are values of y.
    """

    model: FittedModel
    codes: np.ndarray
    after: np.ndarray

    def chance(self) -> np.ndarray:
        """P(Y > after) before that was known, (n,)."""
        return self._collect((), lambda tail, _: tail.chance)

    def survival(self, y: np.ndarray) -> np.ndarray:
        """P(Y > y | Y > after), (n, k)."""
        return self.share_above(self.model.target.through(y))

    def share_above(self, z: np.ndarray) -> np.ndarray:
        """The same, for points on the network's scale."""
        points = self._for_each_row(z)
        return self._collect(z.shape[-1:], lambda tail, rows: tail.survival(points[rows].T).T)

    def quantiles(self, tau: np.ndarray) -> np.ndarray:
        """(n, k). They never cross."""
        target, levels = self.model.target, self._for_each_row(tau)

        def of_block(tail: Tail, rows: slice) -> Tensor:
            # The running maximum only removes rounding, between levels a few ulps apart.
            rising, order = levels[rows].sort()
            return tail.inverse_survival(1 - rising.T).T.cummax(1).values.gather(1, order.argsort())

        values = target.from_model(self._collect(tau.shape[-1:], of_block))
        # Nor may rounding give a value that has been outlived.
        least = next_multiple(self.after, target.step) if target.step else self.after
        return np.maximum(values, least[:, None])

    def mean(self) -> np.ndarray:
        """(n,)."""
        return self._collect((), lambda tail, _: integrals.mean_of(self.model.target, tail), 32)

    def _for_each_row(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values).expand(len(self.codes), -1)

    def _collect(
        self, shape: tuple[int, ...], compute: Callable[[Tail, slice], Tensor], width: int = 1
    ) -> np.ndarray:
        starts = torch.from_numpy(self.model.target.past(self.after))
        return self.model.collect(
            self.codes,
            shape,
            lambda members, rows: compute(Tail(members, starts[rows]), rows),
            width * math.prod(shape),
        )
