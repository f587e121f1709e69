"""Excel workbooks, .xlsx and .xls."""

import io
import warnings
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa

from spqr.data.names import fold_name, list_names
from spqr.errors import DataWarning, InputError
from spqr.silence import silenced
from spqr.tables.cells.unparsed import RawColumn, RawTable
from spqr.tables.formats.header_and_totals import HEAD_ROWS, Row, find_header
from spqr.tables.formats.stored_columns import DAY
from spqr.tables.options import TableFormat, cite

Sheet = list[Sequence[Any]]


def read_xlsx(data: bytes, format: TableFormat) -> RawTable:
    import openpyxl

    # Its warnings are about styles and extensions, which do not touch the values.
    with silenced(module="openpyxl"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record too small a size.
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    return _to_table(_choose(sheets, format.sheet), format)


def read_xls(data: bytes, format: TableFormat) -> RawTable:
    import xlrd
    from openpyxl.styles.numbers import is_timedelta_format

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        match cell.ctype:
            case xlrd.XL_CELL_DATE:
                shown_as = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                if is_timedelta_format(shown_as):
                    return timedelta(milliseconds=round(cell.value * DAY * 1000))
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
        return cell.value

    sheets: dict[str, Sheet] = {
        sheet.name: [list(map(value, row)) for row in sheet.get_rows()] for sheet in book.sheets()
    }
    return _to_table(_choose(sheets, format.sheet), format)


def _choose(sheets: dict[str, Sheet], wanted: str | None) -> Sheet:
    if wanted is None:
        return _only_table(sheets)
    by_position = {str(position): rows for position, rows in enumerate(sheets.values(), 1)}
    known = by_position | {fold_name(name): rows for name, rows in sheets.items()}
    if fold_name(wanted) not in known:
        raise InputError(
            f"There is no sheet {wanted!r}. "
            f"Set {cite('sheet')} to one of {list_names(list(sheets))}."
        )
    return known[fold_name(wanted)]


def _only_table(sheets: dict[str, Sheet]) -> Sheet:
    used = [name for name, rows in sheets.items() if any(map(_is_filled, rows))]
    tables = [name for name in used if not _is_notes(sheets[name])] or used
    if len(tables) > 1:
        raise InputError(
            f"The workbook has several sheets with data: {list_names(used)}. "
            f"Choose one, as in {cite('sheet', tables[0])}."
        )
    if notes := [name for name in used if name not in tables]:
        message = (
            f"Sheet {tables[0]!r} was read, and {list_names(notes)} taken for notes. "
            f"To choose, set {cite('sheet')}."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return sheets[tables[0]] if tables else []


def _is_notes(sheet: Sheet) -> bool:
    """Whether it has only lines of text, as a cover or a "Read me" does."""
    return not any(len(row.filled) > 1 or row.numeric for row in _rows(sheet))


def _rows(sheet: Sheet) -> Iterator[Row]:
    return (Row(number, list(map(_text, cells))) for number, cells in enumerate(sheet, 1))


def _to_table(sheet: Sheet, format: TableFormat) -> RawTable:
    head = islice((row for row in _rows(sheet) if row.filled), HEAD_ROWS + (format.header_row or 0))
    top = find_header(list(head), format.header_row).number
    end = next(end for end in range(len(sheet), 0, -1) if _is_filled(sheet[end - 1]))
    return RawTable([_to_column(cells, top) for cells in zip_longest(*sheet[top - 1 : end])])


def _to_column(cells: Sequence[Any], header_row: int) -> RawColumn:
    name, *values = cells
    is_duration = any(isinstance(value, timedelta) for value in values)
    return RawColumn(
        _text(name),
        pa.array(map(_text, values), pa.string()),
        row_number=lambda index: header_row + 1 + index,
        stored=np.array(list(map(_seconds if is_duration else _number, values)), float),
        dates=np.array([v if isinstance(v, date) else None for v in values], "M8[us]"),
        is_duration=is_duration,
    )


def _number(value: Any) -> float:
    return value if type(value) in (int, float) else np.nan


def _seconds(value: Any) -> float:
    """Among durations. One of under a day may be shown as a time of day."""
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    return value.total_seconds() if isinstance(value, timedelta) else np.nan


def _is_filled(row: Sequence[Any]) -> bool:
    return any(map(_text, row))


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    return str(value).removesuffix(".0").removesuffix(" 00:00:00")
