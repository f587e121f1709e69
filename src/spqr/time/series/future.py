"""Putting the known covariates of the next steps into a panel."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.names import list_names
from spqr.errors import DataWarning, InputError, warn
from spqr.time.series.columns import select
from spqr.time.series.panel import Panel, check_kind_of_time

_CURE = "future_frame(history) gives the rows that it needs."


def with_future(panel: Panel, future: Any) -> Panel:
    """`future` may be in any order, and have more rows and columns than are needed."""
    columns = panel.columns
    if not columns.known:
        if future is not None and (unused := [name for name in columns.past if name in future]):
            message = f"future is not used. To use {list_names(unused)}, fit with them in known=."
            warn(DataWarning(message))
        return panel
    if future is None:
        raise InputError(f"future must give the known columns {list_names(columns.known)}. {_CURE}")
    frame = select(future, [*columns.series, columns.time, *columns.known], "future")
    slots, rows = panel.ahead(panel.ends).ravel(), _rows_of_steps(panel, frame)
    covariates = dict(panel.covariates)
    for name in columns.known:
        past = covariates[name]
        if name in columns.numbers:
            values, filled = columns.values(frame, name)[rows], past.copy()
        else:
            values = frame[name].to_numpy(object)[rows]
            new = pd.Index(values).dropna().unique().difference(past.categories, sort=False)
            filled = past.add_categories(new)
        # Where the history has missing values too, they may have a meaning, such as "no event".
        if not pd.isna(past[panel.rows >= 0]).any():
            _refuse(panel, pd.isna(values), f"no value of {name!r}", "Fill it in.")
        filled[slots] = values
        covariates[name] = filled
    return replace(panel, covariates=covariates)


def _rows_of_steps(panel: Panel, frame: pd.DataFrame) -> np.ndarray:
    """The frame's row for each series and step, (N × horizon,)."""
    series, times = _series_of(panel, frame), panel.columns.times(frame)
    check_kind_of_time(times, panel.frequency, panel.columns, "future")
    if isinstance(times, pd.DatetimeIndex):
        if (times.tz is None) != (panel.last_times.tz is None):
            raise InputError(
                f"The times of future have the zone {times.tz}, but those of the history have "
                f"{panel.last_times.tz}. Give both the same one, with tz_localize."
            )
        times = times.tz_convert(panel.last_times.tz) if times.tz else times
    steps = panel.frequency.steps_between(panel.last_times[series], times)
    rows = np.flatnonzero((series >= 0) & (steps >= 1) & (steps <= panel.horizon))
    places = series[rows] * panel.horizon + steps[rows].astype(int) - 1
    counts = np.bincount(places, minlength=len(panel) * panel.horizon)
    _refuse(panel, counts == 0, "no row", _CURE)
    _refuse(panel, counts > 1, "two rows", "Drop one.")
    if (series < 0).any():
        name = panel.columns.name_series(frame, series.argmin())
        message = f"There is no forecast for {name}, which is in future but not in the history."
        cure = "Give a new series one row there, with a missing target, before its first step."
        warn(DataWarning(f"{message} {cure}"))
    return rows[places.argsort()]


def _series_of(panel: Panel, frame: pd.DataFrame) -> np.ndarray:
    """Each row's number in the panel, or −1."""
    if not (keys := list(panel.columns.series)):
        return np.zeros(len(frame), int)
    own, given = (pd.MultiIndex.from_frame(each[keys]) for each in (panel.labels, frame))
    return own.get_indexer(given)


def _refuse(panel: Panel, is_bad: np.ndarray, fault: str, cure: str) -> None:
    if is_bad.any():
        slot = panel.ahead(panel.ends).ravel()[[is_bad.argmax()]]
        others = f", like {is_bad.sum() - 1:,} more" * bool(is_bad.sum() > 1)
        raise InputError(
            f"future has {fault} for {panel.name(panel.series_of(slot)[0])} at "
            f"{panel.times(slot)[0]}{others}. {cure}"
        )
