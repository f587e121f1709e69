"""Dates and times. One with an offset or a time zone keeps it."""

from contextlib import suppress
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.arrays import DatetimeArray

from spqr.data.features.zones import OFFSET, zone_of
from spqr.data.inputs import parse_times
from spqr.errors import DataWarning, InputError, warn
from spqr.tables.cells.missing import text_of_values
from spqr.tables.cells.stored import is_listed, stored_dates, stores_dates
from spqr.tables.cells.unparsed import RawColumn, matches
from spqr.tables.options import TableFormat, cite

# The whole days that nanoseconds reach.
_FIRST_DAY, _LAST_DAY = np.datetime64("1677-09-22"), np.datetime64("2262-04-10")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR = r"(?:\d{4}|\d\d)"
_ISO = r"\d{4}-\d\d-\d\d([T ].*)?"
# A date only where one is asked for, since 2011-12 may also name a school year.
_ISO_MONTH = r"\d{4}-\d\d"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        rf"\d\d?[-/]\d\d?[-/]{_YEAR}",
        r"\d\d?\.\d\d?\.\d{4}|\d\d\.\d\d\.\d\d",
        rf"\d\d?[- ]?{_MONTH}[- ]?{_YEAR}",
        rf"{_MONTH} \d\d?,? \d{{4}}",
    ]
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:am|pm|z|utc|[-+]\d\d:?(?:\d\d)?)?"
_DATE = rf"(?P<day>{_DAY})(?:(?:T|,? +)(?P<time>{_TIME}))?"
_DAY_FORMATS = [
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "-/." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "-/" for year in ("%Y", "%y")),
    *(f"%d{mark}%b{mark}{year}" for mark in ("-", " ", "") for year in ("%Y", "%y")),
    *("%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
]


def looks_like_date(text: pa.Array, date_format: str | None) -> np.ndarray:
    """Whether each cell has the shape of a date, in whatever order of day and month."""
    found = matches(text, _DATE)
    return found | _convert(text.to_pandas(), date_format).notna() if date_format else found


def date_traits(text: pa.Array) -> pa.Array:
    """All that one cell tells of its column's format: its offset, and its day but the year."""
    days = pc.struct_field(pc.extract_regex(text, f"(?i)^{_DATE}$"), "day").fill_null("")
    for year, mask in ((r"\d{4}", "yyyy"), (r"\d\d$", "yy")):
        days = pc.replace_substring_regex(days, year, mask)
    days = pc.if_else(matches(text, _ISO), pa.scalar("ISO", days.type), days)
    offsets = pc.struct_field(pc.extract_regex(text, f"(?i){OFFSET}"), "offset").fill_null("")
    return pc.binary_join_element_wise(days, offsets, pa.scalar(" ", days.type))


def parse_dates(column: RawColumn, format: TableFormat, cure: str = "") -> DatetimeArray:
    """The column in any zone it has; NaT where missing. `cure` ends the message for a word."""
    dates = _stored_dates(column, format)
    if stores_dates(column):
        return _on_clock(dates, getattr(column.cells.type, "tz", None), format)
    text, is_written = text_of_values(column, format.na_values), np.isnat(dates)
    written = _written_dates(column, pc.if_else(is_written, text, None), format, cure)
    dates = np.where(is_written, written, dates)
    cells = pc.unique(text).drop_null()
    if 0 < len(bare := cells.filter(~matches(cells, f".*{OFFSET}"))) < len(cells):
        message = (
            f"Column {column.name!r} has times with a zone, and others without one, such as "
            f"{bare[0].as_py()!r}. Those are taken as UTC, which may shift the day."
        )
        warn(DataWarning(message))
    instants = pd.Series(dates[np.asarray(pc.index_in(cells, text))]).dt.tz_localize("UTC")
    return _on_clock(dates, zone_of(cells.to_pandas(), instants), format)


def _on_clock(dates: np.ndarray, zone: tzinfo | str | None, format: TableFormat) -> DatetimeArray:
    """Where there is a `zone`, the dates are in UTC. They stay so if it is unknown here."""
    if zone is None:
        return pd.array(dates)
    instants = pd.array(dates).tz_localize("UTC")
    with suppress(LookupError):
        return instants.tz_convert(format.time_zone or zone)
    return instants


def _written_dates(column: RawColumn, text: pa.Array, format: TableFormat, cure: str) -> np.ndarray:
    """Those of the column's `text`, in UTC."""
    distinct = pc.unique(text)
    index = np.asarray(pc.index_in(text, distinct))
    cells = distinct.to_pandas()
    # ISO 8601 needs no format, and a format is meant for the columns that do.
    if any(matches(distinct.drop_null(), shape).all() for shape in (_ISO, _ISO_MONTH)):
        dates = _convert(cells, "ISO8601")
        if format.date_format:
            dates = _convert(cells, format.date_format).fillna(dates)
        elif dates.count() < cells.count():  # The time may end in PM or UTC.
            dates = dates.fillna(_detect(column, cells, index))
    elif format.date_format:
        dates = _convert(cells, format.date_format)
    else:
        dates = _detect(column, cells, index)
    stray = (cells.notna() & dates.isna()).to_numpy()
    if stray.any():
        column.refuse(
            stray[index],
            "is not a date in this column's format, from 1678 to 2261. "
            f"Correct it, or set {cite('date_format')} or {cite('na_values')}.{cure}",
        )
    return dates.to_numpy()[index]


def _stored_dates(column: RawColumn, format: TableFormat) -> np.ndarray:
    missing = is_listed(column, format.na_values or ())
    dates = np.where(missing, np.datetime64("NaT", "D"), stored_dates(column))
    days = dates.astype("datetime64[D]")
    if (stray := (days < _FIRST_DAY) | (days > _LAST_DAY)).any():
        cure = f"Correct it, or if it marks a missing value add it to {cite('na_values')}."
        column.refuse(stray, f"is not a date from 1678 to 2261. {cure}")
    return dates.astype("datetime64[ns]")


def _detect(column: RawColumn, cells: pd.Series, index: np.ndarray) -> pd.Series:
    """The dates in the format that fits most cells. `index` maps rows to the distinct `cells`."""
    parts = cells.str.extract(f"(?i)^{_DATE}$")
    days = parts["day"].drop_duplicates()
    fits = {form: _convert(days, form).count() for form in _DAY_FORMATS}
    best, *rivals = (form for form in fits if fits[form] == max(fits.values()))
    dates = _convert(parts["day"], best)
    times = _convert("1970-01-01 " + parts["time"].fillna("00:00"), "mixed") - pd.Timestamp(0)
    for rival in rivals:
        other = _convert(parts["day"], rival)
        differs = (dates.notna() & other.notna() & (dates != other)).to_numpy()
        if differs.any():
            clock = ", with the time if there is one" if parts["time"].notna().any() else ""
            column.refuse(
                differs[index],
                "may have the day or the month first. "
                f"Set {cite('date_format', best, rival)}{clock}.",
            )
    return dates + times


def _convert(cells: pd.Series, form: str) -> pd.Series:
    """Dates in one format, with NaT for cells that do not fit it."""
    try:
        dates = parse_times(cells, form).dt.tz_localize(None)
    except ValueError as error:
        raise InputError(f"Cannot use {cite('date_format', form)}: {error}.") from None
    return dates.where(dates.between(pd.Timestamp.min, pd.Timestamp.max)).dt.as_unit("ns")
