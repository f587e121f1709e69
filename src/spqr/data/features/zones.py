"""The time zone of a column of dates, whose clock gives their weekday and their time of day."""

import re
from contextlib import suppress
from datetime import timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd
import pyarrow as pa

from spqr.data.inputs import parse_times

_TIME_OF_DAY = r"(?:\d:\d\d|^\s*\d{4}-?\d\d-?\d\d[t ]\d+)(?:\.\d+)?(?: ?[ap]m)?"
# The end of a time that says how far its clock is ahead of UTC. Only a year may follow.
OFFSET = _TIME_OF_DAY + r" ?(?P<offset>z|utc|[-+]\d\d?:?(?:\d\d)?)(?: \d{4})?\s*$"
# Many zones change their clocks together. These stand for the others.
_USUAL_ZONES = (
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    "Australia/Sydney",
)


def as_dates(values: pd.Series) -> pd.Series:
    """Dates, objects or ISO text in pandas' own type and in their zone. NaT is what is no date."""
    if isinstance(values.array, pd.arrays.DatetimeArray):
        return values
    instants = parse_times(values)
    present = instants.notna().to_numpy()
    return instants.dt.tz_convert(zone_of(values[present], instants[present]))


def zone_of(cells: pd.Series, instants: pd.Series) -> tzinfo | str | None:
    """The one that all cells have, or else one that has their offsets at those `instants`.

    It is UTC if no zone has them, and None if a cell has no offset.
    """
    if not len(cells) or not re.search(OFFSET, str(cells.iloc[0]), re.IGNORECASE):
        return None
    own = getattr(cells.iloc[0], "tzinfo", None)
    if own and all(str(getattr(cell, "tzinfo", None)) == str(own) for cell in cells):
        return own
    written = cells.astype(str).str.extract(OFFSET, re.IGNORECASE)["offset"].str.upper()
    if written.isna().any():
        return None
    zones = {text: pd.Timestamp(f"2000-01-01 00:00{text}").tz for text in written.unique()}
    if len(set(zones.values())) == 1:
        return zones[written.iloc[0]]
    offsets = {text: zone.utcoffset(None) for text, zone in zones.items()}
    days = pd.DataFrame({"day": instants.array.floor("D"), "offset": written.array})
    shown = instants.set_axis(written.map(offsets))[~days.duplicated().to_numpy()]
    names = (*_USUAL_ZONES, *sorted(name for name in available_timezones() if "/" in name))
    return next((name for name in names if _has_offsets(ZoneInfo(name), shown)), "UTC")


def name_of_zone(zone: tzinfo) -> str:
    """One that can be saved, whichever library made the zone."""
    with suppress(ValueError, LookupError):
        return str(pd.Timestamp(0, tz=pa.scalar(pd.Timestamp(0, tz=zone)).type.tz).tz)
    return "UTC"


def misses_clock_change(zone: str, when: float, dates: pd.Series) -> bool:
    """Whether `zone` is a bare offset, which the dates' clock had at `when` but has since left."""
    if not zone.startswith("UTC") or (own := name_of_zone(dates.dt.tz)) in (zone, "UTC"):
        return False
    then, own_then = (pd.Timestamp(when, unit="s", tz=each).utcoffset() for each in (zone, own))
    shift = (dates.dt.tz_localize(None) - dates.dt.tz_convert(None) - then).abs()
    has_shifted = shift.between(timedelta(), timedelta(hours=1), inclusive="right").any()
    return has_shifted and (own.startswith("UTC") or own_then == then)


def _has_offsets(zone: ZoneInfo, instants: pd.Series) -> bool:
    """Whether at each instant it has the offset that is that one's label."""
    return all(time.astimezone(zone).utcoffset() == offset for offset, time in instants.items())
