"""What a forecast has to beat: a series will be as it was a season before.

A frame of rows has `series`, a number from 0, and `time`, `y` and `weight`. Where the rows are
series, it also has `tick`: the time in whole steps.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spqr.time.axis.periods import find_periods
from spqr.time.axis.steps import DAY, WEEK, YEAR, Step

# Four weeks of days, so that every weekday counts alike.
_RECENT_TIMES = 28


class Baseline(NamedTuple):
    """For m later rows.

    Attributes:
        quantiles: (m, T).
        scale: the mean absolute change of the row's series over a season, by which MASE divides.
    """

    quantiles: np.ndarray
    scale: np.ndarray


def baseline_of_table(past: pd.DataFrame, later: pd.DataFrame, levels: np.ndarray) -> Baseline:
    """For rows without ticks, which may or may not be series."""
    times = pd.Index(past["time"])
    if not (step := Step.of(times, past["series"].to_numpy())).is_regular:
        return Baseline(_recent_values(past, later, levels), np.full(len(later), np.nan))
    past, later = (it.assign(tick=step.ticks(pd.Index(it["time"]), times)) for it in (past, later))
    return seasonal_naive(past, later, levels, _season(past, step))


def seasonal_naive(
    past: pd.DataFrame, later: pd.DataFrame, levels: np.ndarray, season: int
) -> Baseline:
    """Normal about the last value at the row's place in the season, and not below 0 if no row is.

    A series that is too short for that has its last value, and a new one the values of the others.
    """
    centre, spread, scale = _naive(past, later, season)
    if season > 1 and (is_short := np.isnan(centre + spread)).any():
        centre[is_short], spread[is_short], scale[is_short] = _naive(past, later[is_short], 1)
    quantiles = centre[:, None] + spread[:, None] * special.ndtri(levels)
    if (is_new := np.isnan(centre + spread)).any():
        quantiles[is_new] = _recent_values(past, later[is_new], levels)
    return Baseline(quantiles.clip(0 if past["y"].min() >= 0 else -np.inf), scale)


def _season(past: pd.DataFrame, step: Step) -> int:
    """In steps: the calendar's shortest if the past has room for it, or else one that y shows."""
    ticks = past["tick"].to_numpy()
    if past["time"].dtype.kind == "M":
        cycle = DAY if step.length < DAY else WEEK if step.length < WEEK else YEAR
        season = cycle / step.length
        if 2 <= season <= np.ptp(ticks) / 1.5 and (step.length >= WEEK or season.is_integer()):
            return round(season)
    by_series = past.groupby("series")["y"]
    z = ((past["y"] - by_series.transform("mean")) / by_series.transform("std")).fillna(0)
    periods = find_periods(ticks, z.to_numpy()) if np.ptp(ticks) else ()
    return round(periods[0]) if periods else 1


def _naive(past: pd.DataFrame, later: pd.DataFrame, season: int) -> tuple[np.ndarray, ...]:
    """Each later row's centre, spread and scale; NaN where its series does not tell.

    The spread is that of the series' own changes over as many seasons. The textbook's, which
    grows with their root, would be needlessly wide for a series that keeps its level.
    """
    known = past.groupby(["series", "tick"])["y"].mean().reset_index()
    last = known.assign(place=known["tick"] % season).groupby(["series", "place"]).last()
    last = last.reindex(pd.MultiIndex.from_arrays([later["series"], later["tick"] % season]))
    seasons = ((later["tick"].to_numpy() - last["tick"].to_numpy()) / season).clip(1)
    series, start = later["series"].to_numpy(), known["tick"].min()
    keys = pd.Index(known["series"] * 2**40 + (known["tick"] - start))

    def changes(lag: int) -> pd.api.typing.SeriesGroupBy:
        before = np.append(known["y"], np.nan)[keys.get_indexer(keys - lag)]
        return ((known["y"] - before) ** 2).groupby(known["series"])

    first = changes(season)
    scale = np.sqrt(first.obj).groupby(known["series"]).mean().reindex(series).to_numpy()
    lower = first.mean().where(first.count() > 1).reindex(series).to_numpy()
    variance, span = lower, 1
    # Measured at 1, 2, 4, … seasons while the past is long enough, and linear in between.
    while (seasons > span).any():
        own = changes(2 * span * season)
        upper = own.mean().where(own.count() > span * season).reindex(series).to_numpy()
        upper = np.where(np.isnan(upper), 2 * lower, upper)
        between = lower + (upper - lower) * (seasons / span - 1)
        variance, lower, span = np.where(seasons > span, between, variance), upper, 2 * span
    return last["y"].to_numpy(copy=True), np.sqrt(variance), scale.copy()


def _recent_values(past: pd.DataFrame, later: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
    """The quantiles of the values at the last 28 times that are like the row's.

    Those are of its own series if that has any, and at its own hour if days have several.
    """
    has_hours = past["time"].dtype.kind == "M" and Step.of(pd.Index(past["time"])).length < DAY
    past, later = (it.assign(hour=it["time"].dt.hour if has_hours else 0) for it in (past, later))
    quantiles, left = np.full((len(later), len(levels)), np.nan), np.arange(len(later))
    for keys in (["series", "hour"], ["series"], ["hour"]):
        known = past.groupby(keys).indices
        for key, rows in later.iloc[left].groupby(keys).indices.items():
            if key in known:
                quantiles[left[rows]] = _latest(past.iloc[known[key]], levels)
        left = np.flatnonzero(np.isnan(quantiles[:, 0]))
    quantiles[left] = _latest(past, levels)
    return quantiles


def _latest(rows: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
    recent = rows[rows["time"].rank(method="dense", ascending=False) <= _RECENT_TIMES]
    return np.quantile(recent["y"], levels, weights=recent["weight"], method="inverted_cdf")
