"""Ridge regression at every penalty at once, scored on rows that it leaves out."""

from functools import cached_property

import numpy as np
from scipy import linalg

from spqr.data.rows.units import Units

PENALTIES = np.logspace(-5, 4, 28)
_FOLDS = 5


class Ridge:
    """Minimises Σ wᵢ (zᵢ − b − xᵢ·β)² + λ |β|². One decomposition of x (n, p) serves any z (n,).

    λ is the greater of the one that best predicts units left out, and the one of the greatest
    marginal likelihood. The first alone barely minds how large the slopes are, and so gives twin
    columns huge opposite ones whenever their difference fits some noise. The second alone takes
    the rows as independent. And λ is at least `least_penalty`.

    Attributes:
        shares: the weights, scaled to sum to one.
    """

    def __init__(self, x: np.ndarray, units: Units, least_penalty: float = 0.0) -> None:
        self._least = int(PENALTIES.searchsorted(least_penalty))
        self._x, self.shares = x, units.shares
        weight = len(x) * self.shares
        self._whole = _Path(x, weight)
        self._folds = []
        # Single rows are left out by the closed form.
        if units.count > 1 and not units.are_rows:
            for held_out in units.folds(min(_FOLDS, units.count), seed=0):
                kept = ~np.isin(np.arange(len(x)), held_out)
                self._folds.append((kept, _Path(x[kept], weight[kept])))

    def left_out(self, z: np.ndarray) -> tuple[np.ndarray, int]:
        """Each row's prediction without its unit, (n,), and the index of the penalty."""
        residuals = np.empty((len(PENALTIES), len(z)))
        for kept, path in self._folds:
            slopes, intercepts = path.coefficients(z[kept])
            residuals[:, ~kept] = z[~kept] - slopes @ self._x[~kept].T - intercepts[:, None]
        if not self._folds:
            residuals = self._whole.one_out_residuals(z)
        by_error, by_evidence = (
            (residuals**2 @ self.shares).argmin(),
            self._whole.evidence(z).argmax(),
        )
        best = int(max(by_error, by_evidence, self._least))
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
        self._inverses = 1 / (self._squares + PENALTIES[:, None])

    def coefficients(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(penalties, p) and (penalties,)."""
        slopes = self._inverses * (self._centred(z) @ self._basis) @ self._basis.T @ self._x
        return slopes, self._shares @ z - slopes @ self._centre

    def evidence(self, z: np.ndarray) -> np.ndarray:
        """The log marginal likelihood under β ~ N(0, σ² / λ), at the best σ, (penalties,).

        Up to a constant it is −½ ((n − 1) log RSS + Σₖ log(1 + dₖ² / λ)), where RSS includes the
        penalty and d are the singular values.
        """
        centred = self._centred(z)
        along = centred @ self._basis
        across = centred - self._basis @ along
        squares = across @ across + PENALTIES * (self._inverses @ along**2)
        complexity = np.log1p(self._squares / PENALTIES[:, None]).sum(1)
        return -((len(z) - 1) * np.log(np.maximum(squares, 1e-300)) + complexity) / 2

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
