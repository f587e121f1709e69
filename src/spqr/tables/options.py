"""The options that settle what a file leaves open."""

from typing import Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import ConfigDict, field_validator, model_validator

from spqr.options import Count, Options, option


class TableFormat(Options):
    """How a table is written. Whatever is None is detected."""

    model_config = ConfigDict(coerce_numbers_to_str=True)
    section, title = "data", "The file's format, detected unless set"

    sep: str | None = option(None, "the character between fields, or tab")
    decimal: Literal[".", ","] | None = option(None, "the decimal mark")
    thousands: Literal[",", ".", " ", "'"] | None = option(
        None, "the mark between groups of digits"
    )
    encoding: str | None = option(None, "of the text, such as cp1250")
    header_row: Count | None = option(None, "the row with the column names, counted from 1")
    sheet: str | None = option(None, "a workbook's sheet, by name or counted from 1")
    na_values: tuple[str, ...] | None = option(
        None,
        "spellings of a missing value, such as [-999,lost]. They add to the usual ones among "
        "numbers and dates, and replace them in columns of text",
    )
    date_format: str | None = option(None, "as for strptime, such as %d/%m/%Y")
    time_zone: str | None = option(
        None,
        "such as Europe/Berlin, whose clock is then that of all times with an offset or a zone",
    )

    @field_validator("sep")
    @classmethod
    def _one_character(cls, sep: str | None) -> str | None:
        if sep in ("tab", r"\t"):
            return "\t"
        if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0'):
            raise ValueError(f"sep should be one character, such as ';', or 'tab', not {sep!r}.")
        return sep

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}. Try one like 'cp1252'.") from None
        return encoding

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in available_timezones():
            raise ValueError(f"There is no time zone {zone!r}. Try one like 'Europe/Berlin'.")
        return zone

    @field_validator("na_values", mode="before")
    @classmethod
    def _one_or_many(cls, values: Any) -> Any:
        return [values] if isinstance(values, str | int | float) else values

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if self.decimal and self.decimal == self.thousands:
            raise ValueError(f"decimal and thousands cannot both be {self.decimal!r}.")
        return self


DETECT = TableFormat()


def cite(name: str, *choices: object) -> str:
    """An option as a message names it, for Python and for the command line."""
    settings = " or ".join(f"{name}={choice!r}" for choice in choices) or name
    return f"{settings} (data.{name} on the command line)"
