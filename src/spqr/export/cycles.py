"""A date's cycles in arithmetic alone, with its time zone and the calendar as tables."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spqr.data.features.columns import NumberColumn
from spqr.time.axis.timeline import TimeColumn

# From 1678 to 2261, which is about all that pandas can hold.
MOST_SECONDS = 9_200_000_000
_MINUTE, _DAY = 60, 86_400
_WEEKDAY_OF_DAY_ZERO = 3


class TracedDate(NumberColumn):
    """A date column that needs no pandas to read its clock."""

    def _phases(self, codes: Any) -> dict[str, Any]:
        seconds = codes.round()
        local = seconds + _look_up(seconds, *_offsets(self.zone or "UTC"))
        day = (local / _DAY).floor()
        new_years = np.arange("1678", "2264", dtype="M8[Y]").astype("M8[D]").astype(float)
        first_day = _look_up(day, new_years[1:-1], new_years[:-1])
        n_days = _look_up(day, new_years[1:-1], np.diff(new_years))
        since_monday = day + _WEEKDAY_OF_DAY_ZERO
        phases = {
            "weekday": (since_monday - 7 * (since_monday / 7).floor()) / 7,
            "season": (day - first_day) / n_days,
            "time of day": ((local - day * _DAY) / _MINUTE).floor() * _MINUTE / _DAY,
        }
        if "day of month" in self.cycles:
            phases["day of month"] = _day_of_month(day) / 31
        return {cycle: phase for cycle, phase in phases.items() if cycle in self.cycles}


class TracedTime(TracedDate, TimeColumn):
    """The same, for a date that is the model's time."""


def traced(column: NumberColumn) -> NumberColumn:
    """One that a stand-in can pass through."""
    if not column.cycles:
        return column
    return (TracedTime if isinstance(column, TimeColumn) else TracedDate)(**dict(column))


def _day_of_month(day: Tensor) -> Tensor:
    """From 0, and 30 on the last day of every month."""
    firsts = np.arange("1678", "2264", dtype="M8[M]").astype("M8[D]").astype(float)
    since = day - _look_up(day, firsts[1:-1], firsts[:-1])
    return torch.where(day + 1 == _look_up(day, firsts[1:-1], firsts[1:]), 30.0, since)


def _look_up(x: Tensor, changes: np.ndarray, values: np.ndarray) -> Tensor:
    """The step function that starts at values[0], and takes the next at each of `changes`."""
    if not len(changes):
        return torch.tensor(values[0])
    passed = (x[:, None] >= torch.from_numpy(changes)).sum(1)
    return torch.from_numpy(values).index_select(0, passed)


def _offsets(zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The seconds at which a zone's clocks change, and how far ahead of UTC they are in between."""

    def offset(seconds: np.ndarray) -> np.ndarray:
        utc = pd.DatetimeIndex(seconds.astype("M8[s]"))
        local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        return (local - utc).total_seconds().to_numpy()

    days = np.arange(-MOST_SECONDS, MOST_SECONDS, _DAY)
    daily = offset(days)
    changing = np.flatnonzero(np.diff(daily))
    before, after = days[changing], days[changing + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        unchanged = offset(middle) == daily[changing]
        before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
    return after.astype(float), np.r_[daily[0], daily[changing + 1]]
