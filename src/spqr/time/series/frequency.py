"""How far apart the rows of a series lie: the kinds of frequency, and stepping by them."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from spqr.options import Options

SECOND = 10**9
MINUTE, HOUR, DAY, WEEK = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND, 604_800 * SECOND
_UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
_UNITS |= {"millisecond": 10**6, "nanosecond": 1}
_A_MONDAY = np.datetime64("1970-01-05")
# Of a step. It lets months be written as years with three decimals.
_ROUNDING = 0.02


class _Frequency(Options):
    """Times are a `pd.Index`, of numbers or of dates in nanoseconds."""

    @property
    def unit(self) -> str:
        """The name of one step, such as "month" or "15 minutes"."""
        raise NotImplementedError

    @property
    def cycles(self) -> tuple[int, ...]:
        """The seasons that the calendar suggests, in steps."""
        return ()

    def ticks(self, times: pd.Index) -> np.ndarray:
        """The times in steps since a fixed start. They need not be whole."""
        raise NotImplementedError

    def later(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        """Each time after its own number of steps, which may be negative."""
        raise NotImplementedError

    def steps_between(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        """For each pair; NaN where no whole number of steps leads from one to the other."""
        steps = np.round(self.ticks(later) - self.ticks(earlier)).astype(int)
        return np.where(self._agree(self.later(earlier, steps), later), steps, np.nan)

    def _agree(self, times: pd.Index, others: pd.Index) -> np.ndarray:
        return times == others


class Numbered(_Frequency):
    """A time that is a plain number."""

    kind: Literal["numbered"] = "numbered"
    step: float

    @property
    def unit(self) -> str:
        return "step"

    def ticks(self, times: pd.Index) -> np.ndarray:
        return times.to_numpy(float) / self.step

    def later(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        if times.dtype.kind == "i" and self.step.is_integer():
            return times + steps * int(self.step)
        return pd.Index(np.round(times + steps * self.step, 9 - int(np.log10(self.step))))

    def _agree(self, times: pd.Index, others: pd.Index) -> np.ndarray:
        is_whole = others.dtype.kind == "i"
        return np.abs((times - others).to_numpy()) <= (0 if is_whole else _ROUNDING * self.step)


class Fixed(_Frequency):
    """A `step` in nanoseconds: of elapsed time, or else of the local clock, which may change."""

    kind: Literal["fixed"] = "fixed"
    step: int
    is_elapsed: bool

    @property
    def unit(self) -> str:
        return _name_of(self.step, _UNITS)

    @property
    def cycles(self) -> tuple[int, ...]:
        spans = (MINUTE, HOUR) if self.step < MINUTE else (DAY, WEEK, 52 * WEEK)
        whole = [span // self.step for span in spans if span > self.step and not span % self.step]
        return tuple(whole[:2])

    def ticks(self, times: pd.Index) -> np.ndarray:
        return (times if self.is_elapsed else times.tz_localize(None)).asi8 / self.step

    def later(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        shift = (steps * self.step).astype("m8[ns]")
        return times + shift if self.is_elapsed else _zoned(_local(times) + shift, times)


class Business(_Frequency):
    """`per_day` steps from the time of day `opens`, on some `weekdays`: "1111100" from Monday."""

    kind: Literal["business"] = "business"
    step: int
    weekdays: str
    opens: int
    per_day: int

    @property
    def unit(self) -> str:
        return "business day" if self.step == DAY else _name_of(self.step, _UNITS)

    @property
    def cycles(self) -> tuple[int, ...]:
        week = self.per_day * self.weekdays.count("1")
        return (self.per_day, week) if self.per_day > 1 else (week, 52 * week)

    def ticks(self, times: pd.Index) -> np.ndarray:
        days, slots, _ = self._parts(times)
        return np.busday_count(_A_MONDAY, days, self.weekdays) * self.per_day + slots

    def later(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        days, slots, rest = self._parts(times)
        n_days, slots = np.divmod(slots + steps, self.per_day)
        days = np.busday_offset(days, n_days, weekmask=self.weekdays)
        return _zoned(days + (self.opens + slots * self.step + rest).astype("m8[ns]"), times)

    def _parts(self, times: pd.Index) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last working day, the step within it, and the nanoseconds that are left."""
        days, clock = np.divmod(_local(times).astype(np.int64), DAY)
        days = np.busday_offset(days.astype("M8[D]"), 0, "backward", self.weekdays)
        return days, *np.divmod(clock - self.opens, self.step)


class Monthly(_Frequency):
    """Every `step` months, on a `day` or the month's last. A weekend may `roll` it to a weekday."""

    kind: Literal["monthly"] = "monthly"
    step: int
    day: int
    roll: Literal["forward", "backward"] | None = None

    @property
    def unit(self) -> str:
        return _name_of(self.step, {"year": 12, "quarter": 3, "month": 1})

    @property
    def cycles(self) -> tuple[int, ...]:
        return (12 // self.step,) if self.step < 12 and not 12 % self.step else ()

    def ticks(self, times: pd.Index) -> np.ndarray:
        return _local(times).astype("M8[M]").astype(int) / self.step

    def later(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        local = _local(times)
        months = local.astype("M8[M]") + steps * self.step
        last_days = (months + 1).astype("M8[D]") - 1
        days = np.minimum(months.astype("M8[D]") + self.day - 1, last_days)
        days = np.busday_offset(days, 0, self.roll) if self.roll else days
        return _zoned(days + (local - local.astype("M8[D]")), times)


Frequency = Numbered | Fixed | Business | Monthly


def _local(times: pd.Index) -> np.ndarray:
    return times.tz_localize(None).to_numpy()


def _zoned(local: Any, like: pd.Index) -> pd.Index:
    """A time that the clock shows twice is the first, and one that it skips is the next."""
    is_first = np.ones(len(local), bool)
    return pd.DatetimeIndex(local).tz_localize(like.tz, is_first, nonexistent="shift_forward")


def _name_of(step: int, units: dict[str, int]) -> str:
    name, size = next((name, size) for name, size in units.items() if not step % size)
    return name if step == size else f"{step // size} {name}s"
