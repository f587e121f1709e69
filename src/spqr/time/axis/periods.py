"""Finding the seasons of a time that is a plain number, such as 12 for a count of months."""

import numpy as np

from spqr.time.axis.timeline import harmonics, span_of

_MOST_PERIODS, _LEAST_CYCLES, _MOST_CELLS = 2, 3, 2**15
_FREQUENCIES_PER_CYCLE = 32
# In cycles over the span: how far to each side of a peak its background reaches, and how far the
# peak may lie from a period that is a whole number of steps.
_BACKGROUND, _NEARLY_WHOLE = 24, 0.2
# Noise passes this many times its median power once in 2²⁰ frequencies. Even that costs little.
_PROMINENCE = 20.0
_MOST_PEAKS = 20


def find_periods(times: np.ndarray, z: np.ndarray) -> tuple[float, ...]:
    """Those at which the periodogram of z stands far above its neighbours, the strongest first."""
    span = span_of(times)
    is_within = (span["first"] <= times) & (times <= span["last"])
    times, z = times[is_within], z[is_within]
    step = max(np.median(np.diff(np.unique(times))), np.ptp(times) / _MOST_CELLS)
    cells = np.round((times - times.min()) / step).astype(int)
    counts = np.bincount(cells)
    seen = np.flatnonzero(counts)
    means = np.bincount(cells, z)[seen] / counts[seen]
    periods: list[float] = []
    while len(periods) < _MOST_PERIODS and len(seen) > 8 * (len(periods) + 1):
        trend = np.vander(seen / len(counts), 3)
        known = np.hstack([trend, *(harmonics(seen / period) for period in periods)])
        series = np.zeros(len(counts))
        series[seen] = means - known @ np.linalg.lstsq(known, means, rcond=1e-9)[0]
        if series.std() <= 1e-9 * means.std() or (period := _prominent_period(series)) is None:
            break
        periods.append(period)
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
