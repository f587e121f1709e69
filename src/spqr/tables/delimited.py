"""CSV and its kin. Arrow splits a regular file; Python's reader mends or refuses the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spqr.errors import InputError
from spqr.tables.decoding import NOT_A_TABLE, to_utf8
from spqr.tables.format import TableFormat, cite
from spqr.tables.margins import HEAD_ROWS, Row, find_header
from spqr.tables.raw import RawColumn, RawTable

_BLOCK_BYTES = 1 << 24
_BLOCK_ROWS = 10_000
_OTHER_TEXT = re.compile(rb'\s*(<\?xml|<!doctype|<html|<table|%PDF|\[?\s*\{\s*")', re.IGNORECASE)
_QUOTED_NAMES = re.compile(rb'"[^"\n]*"( "[^"\n]*")+ *[\r\n]')
_BARE_TIME = re.compile(rb"(?<!\S)(\d{4}-\d\d-\d\d \d\d:\d\d(?::[\d.]+)?)(?!\S)")
_BARE_TIME_OR_TEXT = re.compile(rb'"[^"]*"|' + _BARE_TIME.pattern)
# A tie goes to the earlier, since commas also occur within numbers and names.
_CANDIDATES = "\t;|,"
# A character that text does not hold, to read each line as one field.
_NO_SEPARATOR = "\x1f"
_SAMPLE = 1 << 20


def read_delimited(data: bytes, format: TableFormat) -> RawTable:
    data = to_utf8(data, format.encoding)
    if _OTHER_TEXT.match(data):
        raise InputError(f"{NOT_A_TABLE} It looks like HTML, XML, JSON or PDF.")
    sep = format.sep or _find_separator(data)
    if sep == " ":
        data = _with_times_quoted(data)
    head = _first_rows(data, sep, HEAD_ROWS + (format.header_row or 0))
    header = find_header(head, format.header_row)
    names = _names(header, [row for row in head if row.number > header.number], sep)
    if len(names) == 1:
        data = data.rstrip()  # Empty lines at the end are not missing values.
    body = _Body(data, sep, header.number, len(names))
    cells = body.split()
    _refuse_open_quote(data, sep, cells)
    columns = [RawColumn(*column, body.row_number) for column in zip(names, cells, strict=True)]
    return RawTable(columns, sep=None if sep == _NO_SEPARATOR else sep)


def _names(header: Row, body: list[Row], sep: str) -> list[str]:
    """The header's fields, with a blank for row numbers that R's write.table leaves unnamed."""
    names, width = header.fields, _usual_width(body)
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
        for row in _split_rows(self.data, self.sep):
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
                f"{cite('sep')} or {cite('header_row')}."
            )
        return fields[: self.width]


def _refuse_open_quote(data: bytes, sep: str, cells: list[pa.ChunkedArray]) -> None:
    """A lenient reader takes all that follows a stray quote, whole rows too, for one cell."""
    if b'"' not in data:
        return
    ends_open = data.count(b'"', data.rfind(b"\n") + 1) % 2
    if ends_open or any(pc.any(pc.match_substring(text, "\n")).as_py() for text in cells):
        for _ in _split_rows(data, sep, strict=True):
            pass


def _split_rows(data: bytes, sep: str, strict: bool = False) -> Iterator[Row]:
    """Every row of UTF-8 text, numbered by the line on which it starts."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
    reader = csv.reader(
        map(_trim, lines) if sep == " " else lines,
        delimiter=sep,
        skipinitialspace=True,
        strict=strict,
    )
    start = 1
    try:
        for fields in reader:
            yield Row(start, fields)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Row {start} opens a quote that does not close properly ({error}). "
            "Correct it, or if the file is cut short, export it again."
        ) from None


def _first_rows(data: bytes, sep: str, count: int = HEAD_ROWS) -> list[Row]:
    """The first rows that are not blank."""
    return list(islice((row for row in _split_rows(data, sep) if row.filled), count))


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of fields. Of several, the greatest, as titles are short."""
    counts = Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _find_separator(data: bytes) -> str:
    """The separator that gives the most rows the same number of fields."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[\r\n]', data):
        return declared[1].decode()
    if _QUOTED_NAMES.match(data):
        return " "
    sample = data[:_SAMPLE]
    scores = {sep: _agreement(sample, sep) for sep in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        return " " if _is_spaced(sample) else _NO_SEPARATOR
    return _NO_SEPARATOR if best == "," and _is_one_column_of_numbers(sample) else best


def _trim(line: str) -> str:
    return line.strip() + "\n"


def _agreement(sample: bytes, sep: str) -> float:
    try:
        rows = _first_rows(sample, sep) if sep.encode() in sample else []
    except InputError:
        return 0
    width = _usual_width(rows)
    return sum(len(row.fields) == width for row in rows) / len(rows) if width > 1 else 0


def _is_spaced(sample: bytes) -> bool:
    """Whether spaces part a header and rows of numbers alike, as R's write.table has it."""
    rows = _first_rows(sample, " ")
    if len(rows) < 2 or len(rows[0].fields) < 2:
        return False
    header, *body = rows
    extra, numbers = _usual_width(body) - len(header.fields), len(body[0].numeric)
    # Rows that are too wide are then refused, which is better than one column of whole lines.
    return (extra in (0, 1) and numbers > 0) or (extra > 1 and numbers > 1)


def _with_times_quoted(data: bytes) -> bytes:
    """R's write.table leaves the space within a date and time bare. The header's width tells."""
    if not _BARE_TIME.search(data):
        return data
    quoted = _BARE_TIME_OR_TEXT.sub(
        lambda found: b'"%b"' % found[1] if found[1] else found[0], data
    )
    header, *body = _first_rows(quoted, " ")
    extra = _usual_width(body) - len(header.fields)
    if extra < 0 or quoted == data:
        return data
    labels = {row.fields[0] for row in body if row.fields[0].isdigit()}
    first_lines = data[:_SAMPLE].lstrip().splitlines()[:2]
    # R quotes the row names if it quotes the header.
    may_be_row_names = len(labels) == len(body) and len({x[:1] == b'"' for x in first_lines}) == 1
    apart = [len(row.fields) for row in _first_rows(data, " ")[1:]]
    if not extra and may_be_row_names and set(apart) == {len(header.fields) + 1}:
        raise InputError(
            f"Row {body[0].number} may start with a row name and have a date and a time in two "
            "columns, or have them in one. Save the table with commas or tabs between its fields."
        )
    return quoted


def _is_one_column_of_numbers(sample: bytes) -> bool:
    """Whether the commas under a single name are all marks within numbers."""
    lines = [row.fields[0].strip() for row in _first_rows(sample, _NO_SEPARATOR)[1:]]
    numbers = [line for line in lines if "," in line]
    return len(_first_rows(sample, ",", 1)[0].fields) == 1 and all(
        re.fullmatch(r"[-+]?[\d.]+(,\d+|(,\d{3})+\.?\d*)([eE][-+]?\d+)?", line) for line in numbers
    )
