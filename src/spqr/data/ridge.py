"""Ridge regression at every penalty at once, scored on rows that it leaves out."""

from functools import cached_property

import numpy as np
from scipy import linalg

_PENALTIES = np.logspace(-5, 4, 28)
_GROUP_FOLDS = 5


class Ridge:
    """Minimises Σ wᵢ (zᵢ − b − xᵢ·β)² + λ |β|², at the λ that best predicts rows left out.

    A row is left out alone, by the closed form, or with all of its group. One decomposition of
    x (n, p) serves any number of targets z (n,).

    Attributes:
        shares: the weights, scaled to sum to one.
    """

    def __init__(self, x: np.ndarray, weight: np.ndarray, groups: np.ndarray | None) -> None:
        self._x, self._weight = x, weight / weight.mean()
        self.shares = weight / weight.sum()
        self._whole = _Path(x, self._weight)
        labels = None if groups is None else np.unique(groups, return_inverse=True)[1]
        self._folds = []
        if labels is not None and 0 < labels.max() < len(x) - 1:
            for fold in range(min(_GROUP_FOLDS, labels.max() + 1)):
                kept = labels % _GROUP_FOLDS != fold
                self._folds.append((kept, _Path(x[kept], self._weight[kept])))

    def left_out(self, z: np.ndarray) -> tuple[np.ndarray, int]:
        """Each row's prediction without it, (n,), and the index of the penalty."""
        residuals = np.empty((len(_PENALTIES), len(z)))
        for kept, path in self._folds:
            slopes, intercepts = path.coefficients(z[kept])
            residuals[:, ~kept] = z[~kept] - slopes @ self._x[~kept].T - intercepts[:, None]
        if not self._folds:
            residuals = self._whole.one_out_residuals(z)
        best = int((residuals**2 @ self._weight).argmin())
        return z - residuals[best], best

    def coefficients(self, z: np.ndarray, penalty: int) -> tuple[np.ndarray, float]:
        """β and b, from all rows."""
        slopes, intercepts = self._whole.coefficients(z)
        return slopes[penalty], float(intercepts[penalty])


class _Path:
    """The singular vectors of the weighted, centred x, from the smaller of its Gram matrices."""

    def __init__(self, x: np.ndarray, weight: np.ndarray) -> None:
        self._shares, self._root = weight / weight.sum(), np.sqrt(weight)
        self._centre = self._shares @ x
        self._x = x = (x - self._centre) * self._root[:, None]
        is_tall = len(x) > x.shape[1]
        squares, vectors = linalg.eigh(x.T @ x if is_tall else x @ x.T)
        is_real = squares > 1e-12 * squares.max(initial=0)
        self._squares, vectors = squares[is_real], vectors[:, is_real]
        self._basis = x @ (vectors / np.sqrt(self._squares)) if is_tall else vectors
        self._inverses = 1 / (self._squares + _PENALTIES[:, None])

    def coefficients(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(penalties, p) and (penalties,)."""
        slopes = self._inverses * (self._centred(z) @ self._basis) @ self._basis.T @ self._x
        return slopes, self._shares @ z - slopes @ self._centre

    def one_out_residuals(self, z: np.ndarray) -> np.ndarray:
        """eᵢ / (1 − hᵢ), (penalties, n)."""
        centred = self._centred(z)
        fits = self._squares * self._inverses * (centred @ self._basis) @ self._basis.T
        return (centred - fits) * self._inflation

    @cached_property
    def _inflation(self) -> np.ndarray:
        leverage = self._shares + self._squares * self._inverses @ self._basis.T**2
        return 1 / (self._root * np.maximum(1 - leverage, 1e-12))

    def _centred(self, z: np.ndarray) -> np.ndarray:
        return (z - self._shares @ z) * self._root
