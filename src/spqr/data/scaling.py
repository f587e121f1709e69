"""Where a variable sits and how widely it spreads."""

from typing import Literal

import numpy as np

Scaling = Literal["minmax", "robust", "none"]

_NORMAL_90TH_PERCENTILE = 1.2816


def centre_and_spread(values: np.ndarray, scaling: Scaling) -> tuple[float, float]:
    """The (c, s) of the map (v − c) / s. The spread of a constant is zero, unless unscaled.

    The robust pair is the mean and standard deviation for normal data. It ignores up to a fifth of
    outliers, and leaves out ties at the median, so that a mostly zero variable keeps a spread.
    """
    if scaling == "none":
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    if high - low <= 8 * np.spacing(max(abs(low), abs(high))):
        return low, 0.0
    if scaling == "minmax":
        return low, high - low
    centre = float(np.median(values))
    distances = np.abs(values - centre)
    distances = distances[distances > 8 * np.spacing(abs(centre))]
    typical = np.quantile(distances, 0.8, method="lower") if len(distances) else high - low
    return centre, float(typical) / _NORMAL_90TH_PERCENTILE


def soften(standardised: np.ndarray) -> np.ndarray:
    """3 asinh(x / 3), cut at ±8: keeps the bulk of a feature as it is and pulls in its outliers."""
    return np.minimum(np.maximum(3.0 * np.arcsinh(standardised / 3.0), -8.0), 8.0)
