"""Where a table that is laid out for the eye begins and ends: below titles, and above totals."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spqr.errors import DataWarning, InputError
from spqr.tables.cells.numbers import NumberParser, looks_numeric
from spqr.tables.cells.unparsed import RawColumn, RawTable, matches
from spqr.tables.options import TableFormat, cite

HEAD_ROWS = 200
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_LABEL = r"((grand )?totals?|sum|summe|somme|gesamt|totale|totaal):?"


class Row(NamedTuple):
    """A row of the file, with its number counted from 1."""

    number: int
    fields: list[str]

    @property
    def filled(self) -> set[int]:
        return {position for position, field in enumerate(self.fields) if field.strip()}

    @property
    def numeric(self) -> set[int]:
        return {at for at, field in enumerate(self.fields) if _NUMBER.fullmatch(field.strip())}


def find_header(head: Sequence[Row], header_row: int | None) -> Row:
    """The header among a file's first rows that are not blank."""
    if not head:
        raise InputError("The file is empty.")
    if header_row is not None:
        for row in head:
            if row.number == header_row:
                return row
        raise InputError(f"Row {header_row} has no column names. Check {cite('header_row')}.")

    counts = Counter(position for row in head for position in row.filled)
    used = sorted(at for at, count in counts.items() if count > max(1, len(head) / 2))
    start = next((index for index, row in enumerate(head) if _spans(row, used)), 0)
    header, *body = _skip_notes(head[start:], used)
    if body and _is_data(header, body[0]):
        raise InputError(
            f"Row {header.number} looks like data, not column names: {header.fields[:5]}. Add a "
            f"row of names, or if these are the names set {cite('header_row', header.number)}."
        )
    return header


def _spans(row: Row, used: list[int]) -> bool:
    """Whether a row fills most of the columns in use, as a title does not."""
    return len(row.filled.intersection(used)) > len(used) / 2 or _is_complete(row, used)


def _is_complete(row: Row, used: list[int]) -> bool:
    """Whether a row fills every column in use, but for a first one of row names."""
    return row.filled.issuperset(used[1:] or used)


def _skip_notes(rows: Sequence[Row], used: list[int]) -> Sequence[Row]:
    """Pass over wide notes, if a complete row of words with numbers under it follows them."""
    for index, (row, below) in enumerate(pairwise(rows)):
        if _is_complete(row, used) and not row.fields[0].startswith("#"):
            return rows[index:] if below.numeric - row.numeric and not row.numeric else rows
    return rows


def _is_data(row: Row, below: Row) -> bool:
    """Whether a row has numbers wherever the next does, other than years or 0, 1, 2, …"""
    if not row.numeric or not row.numeric >= below.numeric & row.filled:
        return False
    labels = [row.fields[position].strip() for position in sorted(row.numeric)]
    are_years = all(re.fullmatch(r"(19|20)\d\d", label) for label in labels)
    return not are_years and labels != [str(count) for count in range(len(labels))]


def without_totals(
    table: RawTable, format: TableFormat, whole: Callable[[int], RawColumn] | None = None
) -> RawTable:
    """Leave out a last row that is labelled as a total and is the sum of a column above it.

    Where the table is only a file's last rows, `whole` gives all of the column at a position.
    """
    last = np.flatnonzero(~table.blank_rows())[-1:]
    if not table.has_layout or not any(
        matches(column.take(last).text(), _LABEL).any() for column in table.columns
    ):
        return table
    parser = NumberParser(table, format)
    columns = (
        whole(at) if whole else column
        for at, column in enumerate(table.columns)
        if not whole or looks_numeric(column.take(last).text()).all()
    )
    if not any(_sums_to(column, last[0] - len(table), parser) for column in columns):
        return table
    row = table.columns[0].row_number(int(last[0]))
    warnings.warn(f"Row {row} holds totals, and was left out.", DataWarning, stacklevel=2)
    return table.where(np.arange(len(table)) < last[0])


def _sums_to(column: RawColumn, last: int, parser: NumberParser) -> bool:
    try:
        values = parser.parse(column)
    except InputError:
        return False
    # Loosely, because a spreadsheet rounds what it exports.
    is_sum = np.isclose(np.nansum(values[:last]), values[last], rtol=1e-3, atol=0)
    return bool(is_sum and np.count_nonzero(np.nan_to_num(values[:last])) > 1)
