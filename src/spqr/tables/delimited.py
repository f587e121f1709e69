"""CSV and its kin. Arrow splits a regular file; Python's reader mends or refuses the rest."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spqr.errors import InputError
from spqr.tables.decoding import NOT_A_TABLE, to_utf8
from spqr.tables.format import TableFormat, option
from spqr.tables.grid import Column, Grid
from spqr.tables.header import HEAD_ROWS, Row, find_header
from spqr.tables.separator import NO_SEPARATOR, find_separator, first_rows, split_rows, usual_width

_BLOCK_BYTES = 1 << 24
_BLOCK_ROWS = 10_000
_OTHER_TEXT = re.compile(rb'\s*(<\?xml|<!doctype|<html|<table|%PDF|\[?\s*\{\s*")', re.IGNORECASE)


def read_delimited(data: bytes, format: TableFormat) -> Grid:
    data = to_utf8(data, format.encoding)
    if _OTHER_TEXT.match(data):
        raise InputError(f"{NOT_A_TABLE} It looks like HTML, XML, JSON or PDF.")
    sep = format.sep or find_separator(data)
    head = first_rows(data, sep, HEAD_ROWS + (format.header_row or 0))
    header = find_header(head, format.header_row)
    names = _names(header, [row for row in head if row.number > header.number], sep)
    if len(names) == 1:
        data = data.rstrip()  # Empty lines at the end are not missing values.
    body = _Body(data, sep, header.number, len(names))
    cells = body.split()
    _refuse_open_quote(data, sep, cells)
    columns = [Column(*column, body.row_number) for column in zip(names, cells, strict=True)]
    return Grid(columns, sep=None if sep == NO_SEPARATOR else sep)


def _names(header: Row, body: list[Row], sep: str) -> list[str]:
    """The header's fields, with a blank for row numbers that R's write.table leaves unnamed."""
    names, width = header.fields, usual_width(body)
    if width == len(names) + 1 and any(width - 1 in row.filled for row in body):
        labels = [row.fields[0] for row in body]
        counts_up = labels == [str(count + 1) for count in range(len(body))]
        are_distinct = len(set(filter(str.isdigit, labels))) == len(labels)
        # Between commas the extra field may come from a decimal comma, so ask for more proof.
        if len(names) > 1 and (counts_up if sep == "," else are_distinct):
            return ["", *names]
    return names[: max(width, max(header.filled) + 1)]


@dataclass(frozen=True)
class _Body:
    """The rows under the header."""

    data: bytes
    sep: str
    header_row: int
    width: int

    def split(self) -> list[pa.ChunkedArray]:
        """The cells of each column, as text."""
        # Arrow neither merges spaces nor sees a quote that follows one.
        if self.width > 1 and self.sep != " " and f'{self.sep} "'.encode() not in self.data:
            with suppress(pa.ArrowInvalid):
                return self._split_regular()
        return self._split_irregular()

    def row_number(self, index: int) -> int:
        return next(islice(self._rows(), index, None)).number

    def _rows(self) -> Iterator[Row]:
        """In a file of one column an empty line is a missing value. Elsewhere it is no row."""
        for row in split_rows(self.data, self.sep):
            is_row = self.width in (1, len(row.fields)) or row.filled
            if row.number > self.header_row and is_row:
                yield row

    def _split_regular(self) -> list[pa.ChunkedArray]:
        first = next(self._rows(), None)
        if first is None:
            return self._split_irregular()
        names = [str(position) for position in range(self.width)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(self.data),
            pyarrow.csv.ReadOptions(
                column_names=names, skip_rows=first.number - 1, block_size=_BLOCK_BYTES
            ),
            pyarrow.csv.ParseOptions(delimiter=self.sep, newlines_in_values=b'"' in self.data),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns

    def _split_irregular(self) -> list[pa.ChunkedArray]:
        rows = map(self._fit_to_header, self._rows())
        chunks: list[list[pa.Array]] = [[] for _ in range(self.width)]
        while block := list(islice(rows, _BLOCK_ROWS)):
            for column, cells in zip(chunks, zip(*block, strict=True), strict=True):
                column.append(pa.array(cells, pa.string()))
        return [pa.chunked_array(column, pa.string()) for column in chunks]

    def _fit_to_header(self, row: Row) -> list[str]:
        fields = row.fields or [""]
        if len(fields) < self.width or "".join(fields[self.width :]).strip():
            raise InputError(
                f"Row {row.number} has {len(fields)} field(s), but the header in row "
                f"{self.header_row} has {self.width}: {self.sep.join(fields)[:80]!r}. Look for a "
                "file cut short, a note under the table, or a stray quote or separator; or set "
                f"{option('sep')} or {option('header_row')}."
            )
        return fields[: self.width]


def _refuse_open_quote(data: bytes, sep: str, cells: list[pa.ChunkedArray]) -> None:
    """A lenient reader takes all that follows a stray quote, whole rows too, for one cell."""
    if b'"' not in data:
        return
    ends_open = data.count(b'"', data.rfind(b"\n") + 1) % 2
    if ends_open or any(pc.any(pc.match_substring(text, "\n")).as_py() for text in cells):
        for _ in split_rows(data, sep, strict=True):
            pass
