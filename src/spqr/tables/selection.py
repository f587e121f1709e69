"""Which columns are no features unless they are asked for."""

import re

import pyarrow.compute as pc

from spqr.tables.grid import Column, matches
from spqr.tables.kinds import ColumnReader

# What pandas, readr and Parquet call a column that had no name.
_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__")
_FEW_ROWS = 5
_FEW_LEVELS = 20


def is_row_numbers(column: Column, position: int) -> bool:
    is_index = _is_unnamed(column) if column.name else position == 0
    return is_index and bool(matches(column.text(), r"\d+").all())


def reason_to_leave_out(column: Column, position: int, reader: ColumnReader) -> str | None:
    if is_row_numbers(column, position):
        return "row numbers"
    if reader.is_empty(column):
        return "empty"
    if _is_unnamed(column):
        return "no name in the header"
    kind = reader.detect(column)
    if kind == "date":
        return "dates"
    if kind == "category" and _is_identifier(column):
        return "identifier-like text, with most values different"
    return None


def label(column: Column, position: int) -> str:
    """A column's name or, if it has none, its place."""
    return column.name or f"column {position + 1}"


def _is_unnamed(column: Column) -> bool:
    return bool(_NO_NAME.fullmatch(column.name))


def _is_identifier(column: Column) -> bool:
    filled = column.text().filter(~column.is_blank())
    rows, levels = len(filled), len(pc.unique(filled))
    return levels == rows > _FEW_ROWS or levels > max(_FEW_LEVELS, rows / 2)
