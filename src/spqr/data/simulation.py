"""The paper's simulation: Y ~ Beta(10m, 10(1 − m)), m = expit(1 − 5 X₁X₂), and X₃ is noise."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special


def simulate(n_rows: int = 1000, random_state: int | None = None) -> tuple[pd.DataFrame, pd.Series]:
    """Features `x1`, `x2`, `x3`, uniform on [0, 1], and the target `y`."""
    rng = np.random.default_rng(random_state)
    X = pd.DataFrame(rng.uniform(size=(n_rows, 3)), columns=["x1", "x2", "x3"])
    return X, pd.Series(rng.beta(*_shapes(X)), name="y")


def simulation_quantiles(X: ArrayLike, tau: ArrayLike) -> np.ndarray:
    """The true conditional quantiles, (n, T)."""
    a, b = _shapes(X)
    return special.betaincinv(a[:, None], b[:, None], np.atleast_1d(tau))


def _shapes(X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x = np.asarray(X, dtype=float)
    mean = special.expit(1 - 5 * x[:, 0] * x[:, 1])
    return 10 * mean, 10 * (1 - mean)
