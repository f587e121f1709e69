"""Finding a table's frequency, from the spacing of its rows or from the argument `every`."""

from collections.abc import Callable
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spqr.errors import DataWarning, InputError, warn
from spqr.time.series.frequency import (
    DAY,
    HOUR,
    WEEK,
    Business,
    Fixed,
    Frequency,
    Monthly,
    Numbered,
)

# Of all neighbours, and of a series with this many, some must lie one step apart.
_LEAST_REGULAR_SHARE, _TELLING_NEIGHBOURS = 1 / 3, 8
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}
_CURE = (
    "If the rows between are missing, name the frequency, such as every='D', or a number for a "
    "numeric time. Otherwise bring the rows to one frequency, as with resample."
)


class Neighbours(NamedTuple):
    """All pairs of successive times within a series. `name` gives a series' name for messages."""

    earlier: pd.Index
    later: pd.Index
    series: np.ndarray
    name: Callable[[int], str]

    def steps(self, frequency: Frequency) -> np.ndarray:
        """Between each pair, which must be a whole number."""
        steps = frequency.steps_between(self.earlier, self.later)
        if (is_off := ~(steps >= 1)).any():
            raise InputError(
                f"{self.describe(is_off.argmax())}, which does not fit the frequency of the "
                f"others or of the fit: one row every {_spelled(frequency)}. Correct that time, "
                "bring the rows to one frequency, as with resample, or fit with another every=."
            )
        return steps.astype(int)

    def describe(self, pair: Any) -> str:
        return f"In {self.name(self.series[pair])}, {self.later[pair]} follows {self.earlier[pair]}"


def find_frequency(pairs: Neighbours, every: Any) -> Frequency:
    """The first candidate that fits all pairs, or else the most, for `steps` to name the rest."""
    if not len(pairs.series):
        raise InputError(
            "No series has two rows, so there is no history to learn from. Check that series= "
            "names the column that tells the series apart."
        )
    candidates = _suggested(pairs) if every is None else _named(every, pairs.later)
    misfits = []
    for candidate in candidates:
        steps = candidate.steps_between(pairs.earlier, pairs.later)
        misfits.append(np.count_nonzero(~(steps >= 1)))
        if not misfits[-1]:
            break
    best = candidates[np.argmin(misfits)]
    if every is None:
        _check_clear(pairs, best)
    return best


def warn_if_sparser(pairs: Neighbours, steps: np.ndarray, frequency: Frequency) -> None:
    """Of a history that fits the frequency of the fit only with a gap after every row."""
    if (is_odd := _never_regular(pairs, steps == 1)).any():
        message = (
            f"{pairs.describe(is_odd.argmax())}, but the fit had a row every {_spelled(frequency)}."
            " The times between count as gaps. If the series has another frequency, fit it apart."
        )
        warn(DataWarning(message))


def _check_clear(pairs: Neighbours, frequency: Frequency) -> None:
    """Gaps must be the exception, or a weekly series would pass for a daily one with gaps."""
    is_regular = frequency.steps_between(pairs.earlier, pairs.later) == 1
    is_odd = _never_regular(pairs, is_regular)
    if is_regular.mean() < _LEAST_REGULAR_SHARE:
        is_odd = ~is_regular
    if is_odd.any():
        raise InputError(
            f"The frequency is unclear. {pairs.describe(is_odd.argmax())}, but other rows come "
            f"every {_spelled(frequency)}. {_CURE}"
        )


def _never_regular(pairs: Neighbours, is_regular: np.ndarray) -> np.ndarray:
    """Which pairs belong to a series that has several, and none of them one step apart."""
    counts, regular = np.bincount(pairs.series), np.bincount(pairs.series, is_regular)
    return ((counts >= _TELLING_NEIGHBOURS) & (regular == 0))[pairs.series]


def _suggested(pairs: Neighbours) -> list[Frequency]:
    earlier, later = pairs.earlier, pairs.later
    if not isinstance(later, pd.DatetimeIndex):
        gaps = (later - earlier).to_numpy(float)
        usual = gaps[np.abs(gaps / _mode(gaps) - 1) < 0.05]
        return [Numbered(step=_mode(gaps) if later.dtype.kind == "i" else usual.mean())]
    step = int(_mode(later.asi8 - earlier.asi8))
    if step < 26 * DAY:
        return [*_business(step, earlier.append(later).unique()), *_fixed(step)]
    months = round(step / (30.44 * DAY))
    return [*_monthly(months, later), *_fixed(round(step / DAY) * DAY)]


def _named(every: Any, times: pd.Index) -> list[Frequency]:
    is_number = isinstance(every, Real) and not isinstance(every, timedelta | np.timedelta64)
    if not isinstance(times, pd.DatetimeIndex):
        if not (is_number and 0 < every < np.inf):
            raise InputError(f"The time is a number, so every={every!r} must be a positive one.")
        return [Numbered(step=every)]
    try:
        offset = pd.tseries.frequencies.to_offset(every)
        letter = offset.name.removeprefix("B")[:1]
        if offset.n > 0 and letter in _MONTHS_IN:
            return _monthly(offset.n * _MONTHS_IN[letter], times)
        if offset.freqstr == "B":
            return [Business(step=DAY, weekdays="1111100", opens=0, per_day=1)]
        if offset.n > 0:
            return _fixed(offset.n * WEEK if isinstance(offset, pd.offsets.Week) else offset.nanos)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"every={every!r} is no frequency of dates that is known here. Use one such as '15min', "
        "'h', 'D', 'B', 'W', 'MS', 'ME', 'QS' or 'YS', or number the rows and use that as the time."
    )


def _fixed(step: int) -> list[Frequency]:
    """Hours run on through a change of the clocks, and days keep their time of day."""
    return [Fixed(step=step, is_elapsed=each) for each in (step <= HOUR, step > HOUR)]


def _monthly(step: int, times: pd.Index) -> list[Frequency]:
    return [
        Monthly(step=step, day=31),
        Monthly(step=step, day=_mode(times.day)),
        Monthly(step=step, day=31, roll="backward"),
        Monthly(step=step, day=1, roll="forward"),
    ]


def _business(step: int, times: pd.Index) -> list[Frequency]:
    """If over two weeks or more, some weekdays or hours of the night never have a row."""
    local = times.tz_localize(None)
    if DAY % step or np.ptp(local.asi8) < 11 * DAY:
        return []
    weekdays = "".join(str(int(day in set(local.dayofweek.unique()))) for day in range(7))
    clock = local.asi8 % DAY
    opens, per_day = int(clock.min()), int(np.ptp(clock) // step + 1)
    if per_day * step > DAY - 2 * HOUR:
        if "0" not in weekdays:
            return []
        opens, per_day = 0, DAY // step
    return [Business(step=step, weekdays=weekdays, opens=opens, per_day=per_day)]


def _mode(values: Any) -> Any:
    return pd.Series(values).mode().tolist()[0]


def _spelled(frequency: Frequency) -> str:
    return f"{frequency.step:g}" if isinstance(frequency, Numbered) else frequency.unit
