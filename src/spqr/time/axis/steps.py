"""How far apart a table's times lie, in the units in which people count them."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

MINUTE, HOUR, DAY, WEEK, YEAR = 60, 3600, 86_400, 7 * 86_400, 365.2425 * 86_400
MONTH = YEAR / 12
# In seconds.
_UNITS = {"year": YEAR, "quarter": YEAR / 4, "month": MONTH, "week": WEEK, "day": DAY}
_UNITS |= {"hour": HOUR, "minute": MINUTE, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6}


class Step(NamedTuple):
    """The usual gap between the rows of a series. Unlike a frequency, it need not be exact.

    Attributes:
        length: for dates, in seconds.
        name: such as "month" or "15 minutes"; "step" for a time that is a number.
        is_regular: whether most rows follow their series' last by about one step.
    """

    length: float
    name: str
    is_regular: bool

    @classmethod
    def of(cls, times: pd.Index, series: Any = 0) -> Self:
        rows = pd.DataFrame({"at": on_the_clock(times), "series": series}).sort_values("at")
        gaps = rows.groupby("series")["at"].diff().dropna().to_numpy()
        usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        is_regular = 2 * int(np.sum(np.abs(gaps / usual - 1) < 0.25)) > len(gaps)
        if times.dtype.kind != "M":
            return cls(usual, "step", is_regular)
        for unit, length in _UNITS.items():
            count = round(usual / length) if is_regular else int(usual >= length)
            if count and (abs(usual / length - count) < 0.05 or not is_regular):
                return cls(count * length, unit if count == 1 else f"{count} {unit}s", is_regular)
        return cls(usual, "step", is_regular)

    def within(self, spans: pd.Index) -> np.ndarray:
        """Differences of times in whole steps, and at least one."""
        lengths = spans.total_seconds() if spans.dtype.kind == "m" else spans
        return np.round(lengths.to_numpy() / self.length).clip(1).astype(int)

    def ticks(self, times: pd.Index, like: pd.Index) -> np.ndarray:
        """The number of the nearest step, on the grid that best fits the times `like`."""
        turns = np.exp(2j * np.pi * on_the_clock(like) / self.length)
        offset = np.angle(turns.mean()) / (2 * np.pi)
        return np.round(on_the_clock(times) / self.length - offset).astype(int)


def on_the_clock(times: pd.Index) -> np.ndarray:
    """Dates in seconds by their own clock, and numbers as they are."""
    if isinstance(times, pd.DatetimeIndex):
        return (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return times.to_numpy(float)


def in_words(seconds: float) -> str:
    """In the largest of the everyday units of which there are two or more."""
    units = ["year", "day", "hour", "minute"]
    unit = next((unit for unit in units if seconds >= 2 * _UNITS[unit]), "second")
    count = np.format_float_positional(seconds / _UNITS[unit], 3, fractional=False, trim="-")
    return f"{count} {unit}s"
