"""The units in which people count time."""

import numpy as np

MINUTE, HOUR, DAY, WEEK, YEAR = 60, 3600, 86_400, 7 * 86_400, 365.2425 * 86_400
MONTH = YEAR / 12
# In seconds.
UNITS = {
    "year": YEAR,
    "quarter": YEAR / 4,
    "month": MONTH,
    "week": WEEK,
    "day": DAY,
    "hour": HOUR,
    "minute": MINUTE,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
}


def unit_of(seconds: float) -> str:
    """The largest of which this is about a whole number, as 31 days are one month."""
    counts = {unit: seconds / length for unit, length in UNITS.items()}
    whole = (unit for unit, count in counts.items() if abs(count - max(round(count), 1)) < 0.05)
    return next(whole, "microsecond")


def in_words(seconds: float) -> str:
    """In the largest of the everyday units of which there are two or more."""
    units = ["year", "day", "hour", "minute"]
    unit = next((unit for unit in units if seconds >= 2 * UNITS[unit]), "second")
    count = np.format_float_positional(seconds / UNITS[unit], 3, fractional=False, trim="-")
    return f"{count} {unit}s"
