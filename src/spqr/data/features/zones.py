"""The time zone of a column of dates, whose clock gives their weekday and their time of day."""

import re
from contextlib import suppress
from datetime import timedelta, tzinfo
from itertools import islice, product
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd
import pyarrow as pa

from spqr.data.inputs import parse_times

_TIME_OF_DAY = r"(?:\d:\d\d|^\s*\d{4}-?\d\d-?\d\d[t ]\d+)(?:\.\d+)?(?: ?[ap]m)?"
# The end of a time that says how far its clock is ahead of UTC. Only a year may follow.
OFFSET = _TIME_OF_DAY + r" ?(?P<offset>z|utc|[-+]\d\d?:?(?:\d\d)?)(?: \d{4})?\s*$"
# Many zones change their clocks together. These stand for the others.
_USUAL_ZONES = (
    "UTC",
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    "Australia/Sydney",
)
_ODD_DAYS = 0.02


def as_dates(values: pd.Series) -> pd.Series:
    """Dates, objects or ISO text in pandas' own type and in their zone. NaT is what is no date."""
    if isinstance(values.array, pd.arrays.DatetimeArray):
        return values
    instants = parse_times(values)
    present = instants.notna().to_numpy()
    return instants.dt.tz_convert(zone_of(values[present], instants[present]))


def zone_of(cells: pd.Series, instants: pd.Series) -> tzinfo | str | None:
    """The one that all cells have, or else one that has their offsets at those `instants`.

    A few odd cells do not count. It is UTC if no zone fits, and None if most cells have no offset.
    """
    probes = cells.iloc[:: 1 + len(cells) // 8]
    if not any(re.search(OFFSET, str(cell), re.IGNORECASE) for cell in probes):
        return None
    own = getattr(cells.iloc[0], "tzinfo", None)
    if own and all(str(getattr(cell, "tzinfo", None)) == str(own) for cell in cells):
        return own
    written = cells.astype(str).str.extract(OFFSET, re.IGNORECASE)["offset"].str.upper()
    if (is_bare := written.isna().to_numpy()).mean() >= 0.5:
        return None
    # pandas takes the word UTC for the machine's own zone, where that has the same name.
    written, instants = written[~is_bare].replace("UTC", "Z"), instants[~is_bare]
    zones = {text: pd.Timestamp(f"2000-01-01 00:00{text}").tz for text in written.unique()}
    if len(set(zones.values())) == 1:
        return zones[written.iloc[0]]
    offsets = {text: zone.utcoffset(None) for text, zone in zones.items()}
    days = pd.DataFrame({"day": instants.array.floor("D"), "offset": written.array})
    shown = instants.set_axis(written.map(offsets))[~days.duplicated().to_numpy()]
    names = (*_USUAL_ZONES, *sorted(name for name in available_timezones() if "/" in name))
    trials = product((0, round(len(shown) * _ODD_DAYS)), names)
    return next((name for odd, name in trials if _has_offsets(ZoneInfo(name), shown, odd)), "UTC")


def name_of_zone(zone: tzinfo) -> str:
    """One that can be saved, whichever library made the zone."""
    for name_of in (lambda: pa.scalar(pd.Timestamp(0, tz=zone)).type.tz), (lambda: str(zone)):
        with suppress(ValueError, LookupError, AttributeError):
            name = str(pd.Timestamp(0, tz=name_of() or "?").tz)
            pd.Timestamp(0, tz=name)
            return name
    return "UTC"


def misses_clock_change(zone: str, when: float, dates: pd.Series) -> bool:
    """Whether `zone` is a bare offset, which the dates' clock had at `when` but has since left."""
    if not zone.startswith("UTC") or (own := name_of_zone(dates.dt.tz)) in (zone, "UTC"):
        return False
    then, own_then = (pd.Timestamp(when, unit="s", tz=each).utcoffset() for each in (zone, own))
    shift = (dates.dt.tz_localize(None) - dates.dt.tz_convert(None) - then).abs()
    has_shifted = shift.between(timedelta(), timedelta(hours=1), inclusive="right").any()
    return has_shifted and (own.startswith("UTC") or own_then == then)


def _has_offsets(zone: ZoneInfo, instants: pd.Series, n_odd: int) -> bool:
    """Whether at each instant, but for `n_odd`, it has the offset that is that one's label."""
    misses = (1 for offset, time in instants.items() if time.astimezone(zone).utcoffset() != offset)
    return not any(islice(misses, n_odd, None))
