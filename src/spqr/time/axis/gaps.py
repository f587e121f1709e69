"""The parts of the calendar that training never showed, such as weekends for business days."""

import numpy as np
import pandas as pd
from scipy import special

from spqr.errors import RowsWarning, warn
from spqr.time.axis.steps import DAY, MONTH, WEEK, YEAR

# Each part's values, and the cycle that runs through them.
_PARTS = {
    "a day of the month": (range(1, 32), MONTH),
    "a month": (range(1, 13), YEAR),
    "a weekday": (range(7), WEEK),
    "an hour": (range(24), DAY),
}
_CHANCE = 1e-3

Gaps = dict[str, tuple[int, ...]]


def find_gaps(times: np.ndarray, zone: str | None) -> Gaps:
    """The values of each part that these dates skip, cycle after cycle and beyond chance."""
    gaps, times = {}, np.unique(times)
    for part, values in _parts(times, zone).items():
        possible, cycle = _PARTS[part]
        skipped, n_cycles = np.setdiff1d(possible, values), len(np.unique(times // cycle))
        share = 1 - len(skipped) / len(possible)
        n_chances = len(np.unique(np.c_[times // cycle, values], axis=0))
        chance = special.comb(len(possible), len(skipped)) * share**n_chances
        is_daily = part == "an hour" and len(skipped) == len(possible) - 1  # It means nothing then.
        if not is_daily and n_cycles > 2 and np.ptp(times) > cycle and chance < _CHANCE:
            gaps[part] = tuple(skipped.tolist())
    return gaps


def warn_of_gaps(gaps: Gaps, times: np.ndarray, zone: str | None, name: str) -> None:
    """Of the first that any of these dates falls in."""
    parts = _parts(times, zone) if gaps else {}
    for part, skipped in gaps.items():
        if count := np.isin(parts[part], skipped).sum():
            topic = f"Column {name!r} has {part} that training never had"
            cure = ". Predictions there are guesses: stamp the rows as those of training were."
            warn(RowsWarning(topic, count, topic, cure))
            return


def _parts(times: np.ndarray, zone: str | None) -> dict[str, np.ndarray]:
    """The last day of every month is the 31st."""
    dates = pd.DatetimeIndex(times.round().astype("M8[s]"), tz="UTC").tz_convert(zone)
    day = np.where(dates.day == dates.days_in_month, 31, dates.day)
    return dict(zip(_PARTS, (day, dates.month, dates.weekday, dates.hour), strict=True))
