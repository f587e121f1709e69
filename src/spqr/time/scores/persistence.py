"""The persistence ensemble, a forecaster's plain baseline: a series will be as it lately was."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spqr.time.scores.forecasts import usual_step

# Four weeks of days, so that every weekday counts alike.
_RECENT_TIMES = 28


def persistence(
    past: pd.DataFrame, later: pd.DataFrame, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The later rows' quantiles (m, len(levels)) and CRPS (m,).

    Both frames have `time`, `series`, `y` and `weight`. A row's forecast is the distribution of
    its series' values at its last 28 times, or of all series' if it is new. Where dates are under
    half a day apart, only those at the row's hour of the day count.
    """
    quantiles, crps = np.empty((len(later), len(levels))), np.empty(len(later))
    for rows, own in _with_own_past(past, later):
        recent = own[own["time"].rank(method="dense", ascending=False) <= _RECENT_TIMES]
        values, weight = recent["y"].to_numpy(), recent["weight"].to_numpy()
        quantiles[rows] = np.quantile(values, levels, weights=weight, method="inverted_cdf")
        crps[rows] = _crps(values, weight, later["y"].to_numpy()[rows])
    return quantiles, crps


def _with_own_past(
    past: pd.DataFrame, later: pd.DataFrame
) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """The positions of later rows that are alike, with the past rows that are like them."""
    by_hour = past["time"].dtype.kind == "M" and usual_step(pd.Index(past["time"])) < 0.5

    def alike(rows: pd.DataFrame) -> dict:
        return rows.groupby(["series", rows["time"].dt.hour] if by_hour else "series").indices

    known, new = alike(past), []
    for key, rows in alike(later).items():
        if key in known:
            yield rows, past.iloc[known[key]]
        else:
            new.append(rows)
    if new:
        yield np.concatenate(new), past


def _crps(values: np.ndarray, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
    """∫ (F(t) − 1[t ≥ y])² dt for each y, where F is the CDF of the weighted values."""
    order = values.argsort()
    values, below = values[order], weight[order].cumsum()[:-1] / weight.sum()
    gaps = np.diff(values)
    # ∫ F² up to each value and ∫ (1 − F)² beyond it. Their sum is linear between the values.
    under = np.r_[0, np.cumsum(gaps * below**2)]
    over = np.r_[np.cumsum((gaps * (1 - below) ** 2)[::-1])[::-1], 0]
    return np.interp(y, values, under + over) + np.abs(y - y.clip(values[0], values[-1]))
