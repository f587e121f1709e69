"""Finding the cycles of a time, such as 12 in a count of months, or the tides in dates."""

import numpy as np
from scipy import special

from spqr.data.features.columns import phases_of
from spqr.time.axis.timeline import TimeColumn, harmonics, span_of
from spqr.time.axis.units import DAY, HOUR, MONTH, WEEK, YEAR

_MOST_PERIODS, _LEAST_CYCLES, _MOST_CELLS = 2, 3, 2**15
_FREQUENCIES_PER_CYCLE = 32
# In cycles over the span: how far to each side of a peak its background reaches, and how far the
# peak may lie from a period that is a whole number of steps.
_BACKGROUND, _NEARLY_WHOLE = 24, 0.2
# Noise passes this many times its median power once in 2²⁰ frequencies. Even that costs little.
_PROMINENCE = 20.0
_MOST_PEAKS, _MOST_ROUNDS = 20, 8
# How often noise is taken for a day of the month that stands out.
_FALSE_ALARMS = 1e-3


def cycles_in(column: TimeColumn, times: np.ndarray, z: np.ndarray) -> dict[str, tuple]:
    """The column's `periods` and `cycles`, with those that the target z shows."""
    is_date = column.kind == "date"
    periods = find_periods(times, z, is_date)
    is_monthly = is_date and _follows_the_month(times, z, periods, column.zone)
    return {"periods": periods, "cycles": (*column.cycles, *["day of month"] * is_monthly)}


def find_periods(times: np.ndarray, z: np.ndarray, is_date: bool = False) -> tuple[float, ...]:
    """Those at which the periodogram of z stands far above its neighbours, the strongest first.

    For dates, in seconds, those that the calendar gives are left out.
    """
    span = span_of(times)
    is_within = (span["first"] <= times) & (times <= span["last"])
    times, z = times[is_within], z[is_within]
    gaps = np.diff(np.unique(times))
    step = np.median(gaps)
    if is_date and step > 29 * DAY:  # Most months have 31 days, but the mean one has not.
        step = MONTH * round(step / MONTH)
    step = max(step, np.ptp(times) / _MOST_CELLS)
    cells = np.round((times - times.min()) / step).astype(int)
    counts = np.bincount(cells)
    seen = np.flatnonzero(counts)
    means = np.bincount(cells, z)[seen] / counts[seen]
    found: list[float] = []
    periods: list[float] = []
    while len(periods) < _MOST_PERIODS and len(found) < min(len(seen) / 8 - 1, _MOST_ROUNDS):
        trend = np.vander(seen / len(counts), 3)
        series = np.zeros(len(counts))
        series[seen] = _residuals(means, trend, *(harmonics(seen / period) for period in found))
        if series.std() <= 1e-9 * means.std() or (period := _prominent_period(series)) is None:
            break
        # A calendar's cycle that slowly changes its size has lesser peaks beside it.
        apart = [abs(1 / period - 1 / other) for other in found if other not in periods]
        is_beside = min(apart, default=1) * len(series) < _LEAST_CYCLES
        if not (is_date and (is_beside or _is_of_the_calendar(period * step, np.ptp(times)))):
            periods.append(period)
        found.append(period)
    return tuple(float(f"{period * step:.10g}") for period in periods)


def _prominent_period(series: np.ndarray) -> float | None:
    """In steps. A wandering level has its power at long periods, so the background is local."""
    fine = _FREQUENCIES_PER_CYCLE
    power = np.abs(np.fft.rfft(series, fine * len(series))) ** 2
    power = np.r_[power, power[-2::-1]]  # Mirrored, so that a period of two steps has neighbours.
    is_peak = (power >= np.roll(power, 1)) & (power > np.roll(power, -1))
    peaks = np.flatnonzero(is_peak[: len(power) // 2 + 1])
    peaks = peaks[peaks > (_LEAST_CYCLES - 0.5) * fine]
    for peak in peaks[np.argsort(-power[peaks])][:_MOST_PEAKS]:
        reach = min(peak, _BACKGROUND * fine)
        if power[peak] > _PROMINENCE * np.median(power[peak - reach : peak + reach]):
            period = len(series) * fine / peak
            is_whole = abs(len(series) / round(period) - peak / fine) < _NEARLY_WHOLE
            return round(period) if is_whole else period
    return None


def _is_of_the_calendar(period: float, span: float) -> bool:
    """Whether it is a harmonic of the day, the week, the month or the year, and not too high a one.

    A cycle whose shape changes over the year has more peaks, some cycles a year to each side.
    """

    def is_near(length: float, shortest: float, cycles_a_year: float = 0.0) -> bool:
        order = round(length / period)
        reach = max(2 * _NEARLY_WHOLE / span, cycles_a_year / YEAR)
        is_shown = span > 2 * length and 1 <= order <= length / shortest
        return is_shown and abs(1 / period - order / length) < reach

    # Only after some years do a holiday's many harmonics stand apart.
    of_year = is_near(YEAR, 2 * DAY if span > 4 * YEAR else 2 * MONTH - DAY, 0.1)
    of_week = is_near(DAY, 2 * HOUR, 4) or is_near(WEEK, 2 * HOUR, 4)
    return of_year or of_week or (is_near(MONTH, 2 * DAY) and span > YEAR)


def _follows_the_month(
    times: np.ndarray, z: np.ndarray, periods: tuple[float, ...], zone: str | None
) -> bool:
    """Whether some day of the month stands apart from the weeks around it, month after month."""
    phases = phases_of(times, zone)
    days = np.round(31 * phases["day of month"]).astype(int)
    months = np.round((times - times.min()) / MONTH - days / 31 + days[times.argmin()] / 31)
    # A day's rows share their luck, and so count as one.
    _, first, cells = np.unique(31 * months + days, return_index=True, return_inverse=True)
    means = np.bincount(cells, z) / np.bincount(cells)
    times, days = times[first], days[first]
    low, high = times.searchsorted([times - MONTH / 2, times + MONTH / 2])
    sums = np.r_[0, means.cumsum()]
    weekdays = np.eye(7)[np.round(7 * phases["weekday"][first]).astype(int)]
    waves = (harmonics(times / period) for period in periods)
    errors = _residuals(means - (sums[high] - sums[low]) / (high - low), weekdays, *waves)
    for own in (errors[days == day] for day in np.flatnonzero(np.bincount(days) > 2)):
        least_t = -special.stdtrit(len(own) - 1, _FALSE_ALARMS / (2 * 31))
        if abs(own.mean()) > least_t * own.std(ddof=1) / np.sqrt(len(own)) + 1e-3:
            return True
    return False


def _residuals(values: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    known = np.hstack(columns)
    return values - known @ np.linalg.lstsq(known, values, rcond=1e-9)[0]
