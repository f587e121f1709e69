"""Numbers as people write them, parsed to the nearest float64."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.tables.cells.missing import text_of_values
from spqr.tables.cells.stored import is_listed_number, stores_numbers, to_floats
from spqr.tables.cells.unparsed import RawColumn, RawTable, matches
from spqr.tables.options import TableFormat, cite

_OTHER = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_GROUPINGS = {" ": _SPACES, "'": "'’", ",": ",", ".": "."}
_MINUSES = "−–‐‑‒－"
# As East Asian keyboards type them. Unicode's own folding would also make 102 of 10².
_FULL_WIDTH = dict(zip("０１２３４５６７８９．", "0123456789.", strict=True))
_UNITS = "[%$€£¥₹]"
TRUE, FALSE = "true|wahr|vrai", "false|falsch|faux"
# 1,234 and 1.234 are numbers under either decimal mark.
_TWO_WAYS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# The first rows, in which one column may settle the decimal mark for another.
MARK_ROWS = 5000


def looks_numeric(text: pa.Array) -> np.ndarray:
    """Whether each cell is a number in some convention, or a boolean."""
    return matches(_plain(text), f"{_pattern('.')}|{_pattern(',')}|{TRUE}|{FALSE}")


def looks_measured(text: pa.Array) -> np.ndarray:
    """Whether each cell is a number, perhaps with a unit or a limit: 12 kg, <0.5, EUR 3, 5 CR."""
    number = f"({_pattern('.')}|{_pattern(',')})"
    return matches(_plain(text), rf"([<>≤≥~≈]=? ?|(?-i:[A-Z]{{3}}) )?{number} ?[\pL°/²³*+]{{0,8}}")


def number_traits(text: pa.Array) -> list[np.ndarray]:
    """All that `NumberParser` lets one cell tell it about the others of its column."""
    plain = _plain(text)
    return [
        *(matches(plain, pattern) for pattern in (_pattern("."), _pattern(","), _TWO_WAYS)),
        *(matches(text, pattern) for pattern in (f"{TRUE}|{FALSE}", "(?s).*,.*")),
        *(matches(text, f"(?s).*[{unit}].*") for unit in _UNITS[1:-1]),
    ]


def bare_number_traits(text: pa.Array) -> list[np.ndarray] | None:
    """As telling as `number_traits` and far quicker, if every cell is a plain number."""
    try:
        to_floats(text)
    except pa.ArrowInvalid:
        return None
    return [matches(text, _TWO_WAYS), np.asarray(pc.match_substring(text, ".").fill_null(False))]


@dataclass(frozen=True)
class NumberParser:
    """Parses one file's columns, of which one may settle the decimal mark for another."""

    table: RawTable
    format: TableFormat

    def parse(self, column: RawColumn, cure: str = "") -> np.ndarray:
        """The column as float64, with NaN where missing. `cure` ends the message for a word."""
        if stores_numbers(column):
            values = to_floats(column.cells)
        else:
            values = self._parse_text(column, cure)
            if column.is_duration:
                self._refuse_plain_numbers(column, values)
        if column.stored is not None:
            values = np.where(np.isnan(column.stored), values, column.stored)
        is_code = is_listed_number(values, self.format.na_values or (), column.cells.type)
        return np.where(is_code, np.nan, values)

    def _refuse_plain_numbers(self, column: RawColumn, values: np.ndarray) -> None:
        """Among durations, any but 0 could count days as well as hours or seconds."""
        is_code = is_listed_number(values, self.format.na_values or ())
        if (is_plain := (np.abs(values) > 0) & ~is_code).any():
            column.refuse(is_plain, "is a plain number among durations. Format it as they are.")

    def _parse_text(self, column: RawColumn, cure: str) -> np.ndarray:
        text = self._text(column)
        with suppress(pa.ArrowInvalid):
            if (values := self._parse_bare(text)) is not None:
                return values
        present = np.asarray(text.is_valid())
        if matches(text, f"{TRUE}|{FALSE}").sum() == present.sum():
            return np.where(present, matches(text, TRUE), np.nan)

        plain = _plain(text)
        decimal = self._given_mark or self._detect_mark(column, plain)
        stray = present & ~matches(plain, _pattern(decimal, self.format.thousands))
        if stray.any():
            _refuse_stray(column, stray, decimal, cure)
        plain = pc.replace_substring_regex(plain, f"[{_OTHER[decimal]}{_SPACES}'’]", "")
        plain = pc.replace_substring(plain, decimal, ".")
        if _common_unit(column, text) == "%":
            # Dividing by 100 would round twice.
            plain = pc.replace_substring_regex(plain, r"^([-+\d.]+)$", r"\1e-2")
            return to_floats(plain) / np.where(matches(text, r".*\de.*"), 100, 1)
        return to_floats(plain)

    def _parse_bare(self, text: pa.Array) -> np.ndarray | None:
        """The quick way, for numbers with no sign of unit or grouping, once their mark is known."""
        sample = text[:MARK_ROWS]
        decimal = self._given_mark or _only(_marks_shown(sample))
        if not decimal and _contains(text, ".") and matches(sample, _TWO_WAYS).any():
            # Only a point is taken on trust: a later cell such as 0.5 would overrule a comma.
            decimal = "." if self._mark_of_file(text) == "." else None
        if decimal == ".":
            return to_floats(text)
        if _contains(text, "."):
            return None
        return to_floats(pc.replace_substring(text, ",", ".") if decimal else text)

    def _text(self, column: RawColumn) -> pa.Array:
        text = text_of_values(column, self.format.na_values)
        return text if column.stored is None else pc.if_else(np.isnan(column.stored), text, None)

    @property
    def _given_mark(self) -> str | None:
        if self.format.decimal:
            return self.format.decimal
        return _OTHER.get(self.format.thousands or "")

    def _detect_mark(self, column: RawColumn, plain: pa.Array) -> str:
        """The mark that fits more of the column, or else that of the file."""
        point, comma = (matches(plain, _pattern(mark)).sum() for mark in ".,")
        two_ways = matches(plain, _TWO_WAYS)
        if point != comma or not two_ways.any():
            return "." if point >= comma else ","
        decimal = self._mark_of_file(plain)
        if decimal is None:
            column.refuse(
                two_ways,
                "has either a decimal mark or a thousands separator, and the file does not settle "
                f"which. Set {cite('decimal', '.', ',')}.",
            )
        return decimal

    def _mark_of_file(self, text: pa.Array) -> str | None:
        """The mark that other columns show. Failing that, 1.234 in a comma file is as it seems."""
        is_ordinary = self.table.sep in (",", " ", None) and not _contains(text, ",")
        return _only(self._marks_in_file) or ("." if is_ordinary else None)

    @cached_property
    def _marks_in_file(self) -> set[str]:
        columns = (self.table.head or self.table).columns
        texts = (self._text(column)[:MARK_ROWS] for column in columns if column.is_text)
        return set().union(*(_marks_shown(_plain(text)) for text in texts))


def _pattern(decimal: str, thousands: str | None = None) -> str:
    marks = _GROUPINGS[thousands] if thousands else f"{_OTHER[decimal]}{_SPACES}'’"
    # The groups of two are India's 12,34,567.
    whole = rf"(\d+|[1-9]\d{{0,2}}([{marks}]\d{{3}})+|[1-9]\d?([{marks}]\d\d)+[{marks}]\d{{3}})"
    point = re.escape(decimal)
    return rf"[-+]?(({whole}({point}\d*)?|{point}\d+)(e[-+]?\d+)?|inf|infinity)"


def _plain(text: pa.Array) -> pa.Array:
    """In ASCII digits, without a currency or percent sign, and with a leading "-" if negative."""
    if not pc.any(pc.match_substring_regex(text, f"{_UNITS}|[({_MINUSES}０-９]|-$|- ")).as_py():
        return text
    for wide, narrow in _FULL_WIDTH.items():
        text = pc.replace_substring(text, wide, narrow)
    # Not from among the digits, where it would make 1250 of 12€50.
    unit = f"[{_SPACES}]?{_UNITS}[{_SPACES}]?"
    text = pc.replace_substring_regex(text, rf"^(\D*?){unit}|{unit}(\D*)$", r"\1\2")
    text = pc.replace_substring_regex(text, f"[{_MINUSES}]", "-")
    # Accountants write (5), and their programs 5- or - 5.
    for negative in (r"^\((.+)\)$", f"^(.*[\\d.,])[{_SPACES}]?-$", f"^-[{_SPACES}]+(.+)$"):
        text = pc.replace_substring_regex(text, negative, r"-\1")
    return text


def _marks_shown(text: pa.Array) -> set[str]:
    """The decimal mark under which every cell is a number, if just one will do."""
    marks = {mark for mark in ".," if matches(text.drop_null(), _pattern(mark)).all()}
    return marks if len(marks) == 1 else set()


def _common_unit(column: RawColumn, text: pa.Array) -> str:
    """The currency or percent sign of a column, if any. It must be that of every cell."""
    signs = pc.struct_field(pc.extract_regex(text, f"(?P<unit>{_UNITS})"), "unit").drop_null()
    if not len(signs):
        return ""
    unit = signs[0].as_py()
    differs = pc.invert(pc.match_substring(text, unit)).fill_null(False)
    if pc.any(differs).as_py():
        column.refuse(differs, f"lacks the {unit} of other rows. Give the column one unit.")
    return unit


def _refuse_stray(column: RawColumn, stray: np.ndarray, decimal: str, cure: str) -> NoReturn:
    if re.fullmatch(r"[-+\d\s.,'’]*\d", column.text()[int(stray.argmax())].as_py()):
        column.refuse(
            stray,
            f"is not a number with the decimal mark {decimal!r}. "
            f"Correct it, or set {cite('decimal')} or {cite('thousands')}.{cure}",
        )
    others = f" ({stray.sum():,} cells are not)" if stray.sum() > 1 else ""
    column.refuse(
        stray,
        f"is not a number{others}. "
        f"Correct it, or if it marks a missing value add it to {cite('na_values')}.{cure}",
    )


def _only(marks: set[str]) -> str | None:
    return min(marks) if len(marks) == 1 else None


def _contains(text: pa.Array, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark)).as_py())
