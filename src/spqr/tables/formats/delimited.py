"""CSV and its kin. Arrow splits a regular file; Python's reader mends or refuses the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spqr.errors import InputError
from spqr.tables.cells.unparsed import RawColumn, RawTable
from spqr.tables.formats.decoding import NOT_A_TABLE, Blocks, find_encoding, to_utf8
from spqr.tables.formats.header_and_totals import HEAD_ROWS, Row, find_header
from spqr.tables.formats.source import Source, batch_of
from spqr.tables.options import TableFormat, cite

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
_FILLED_LINE = re.compile(rb"[^\r\n]+")
_END_OF_FILE = b"\x1a"  # of DOS


class DelimitedText(Source):
    """The first rows tell the layout. Then each block of whole rows is split on its own."""

    def __init__(self, blocks: Blocks, format: TableFormat) -> None:
        self._blocks, self._encoding = blocks, find_encoding(blocks, format.encoding)
        n_rows = HEAD_ROWS + (format.header_row or 0)
        data = self._first_lines(5 * n_rows)
        if _OTHER_TEXT.match(data):
            raise InputError(f"{NOT_A_TABLE} It looks like HTML, XML, JSON or PDF.")
        self._sep = sep = format.sep or _find_separator(data)
        self._quotes_times = sep == " " and _may_quote_times(data)
        head = _first_rows(_with_times_quoted(data) if self._quotes_times else data, sep, n_rows)
        header = find_header(head, format.header_row)
        names = _names(header, [row for row in head if row.number > header.number], sep)
        self._header_row, nothing = header.number, pa.chunked_array([], pa.string())
        columns = [RawColumn(name.strip(), nothing, self.row_number) for name in names]
        self.blank = RawTable(columns, sep=None if sep == _NO_SEPARATOR else sep)

    def batches(self, columns: Collection[int] | None = None) -> Iterator[pa.Table]:
        return (batch_of(body.split()) for body in self._bodies())

    def row_number(self, position: int) -> int:
        for body in self._bodies():
            if position < (n_rows := len(body.split()[0])):
                break
            position -= n_rows
        return body.row_number(position)

    def _first_lines(self, count: int) -> bytes:
        data = b""
        for block in to_utf8(self._blocks(), self._encoding):
            data += block
            if len(data) >= _SAMPLE and len(_FILLED_LINE.findall(data)) > count:
                break
        return data.removesuffix(_END_OF_FILE)

    def _bodies(self) -> Iterator["_Body"]:
        line, width, waiting = 1, len(self.blank.columns), b""

        def body(data: bytes) -> _Body:
            data = _with_times_quoted(data) if self._quotes_times else data
            return _Body(data, self._sep, self._header_row, width, line)

        # One block behind, so that a file of one block is never searched for the ends of rows.
        for block in filter(None, to_utf8(self._blocks(), self._encoding)):
            if end := _end_of_whole_rows(waiting, self._sep):
                yield body(data := waiting[:end])
                line += data.count(b"\n")
                if b"\r" in data:
                    line += data.count(b"\r") - data.count(b"\r\n")
            waiting = waiting[end:] + block
        waiting = waiting.removesuffix(_END_OF_FILE)
        # Empty lines at the end are not missing values.
        yield body(waiting.rstrip() if width == 1 else waiting)


def _end_of_whole_rows(data: bytes, sep: str) -> int:
    """Where to cut: outside quotes, and before the last line that is not empty."""
    filled = len(data.rstrip(b" \t\r\n" + _END_OF_FILE))
    end = max(data.rfind(b"\n", 0, filled), data.rfind(b"\r", 0, filled)) + 1
    if b'"' not in data:
        return end
    # A quote opens only at the start of a field, so counting them would not do.
    mark = re.escape(sep.encode())
    field = rb' *+(?:"[^"]*+(?:""[^"]*+)*+"|(?!"))[^%b\r\n]*+' % mark
    rows = re.compile(rb"(?:%b(?:%b%b)*+[\r\n]++)*+" % (field, mark, field)).match(data, 0, end)
    assert rows
    # A quote that stays open for so long is a fault, which splitting the rows will name.
    return rows.end() or (end if len(data) > _BLOCK_BYTES else 0)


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
    """The rows under the header, in a block of the file that starts on `first_line`."""

    data: bytes
    sep: str
    header_row: int
    width: int
    first_line: int

    def split(self) -> list[pa.ChunkedArray]:
        """The cells of each column, as text."""
        cells = self._split()
        self._refuse_open_quote(cells)
        return cells

    def row_number(self, index: int) -> int:
        return next(islice(self._rows(), index, None)).number

    def _split(self) -> list[pa.ChunkedArray]:
        # Arrow neither merges spaces nor sees a quote that follows one.
        if self.width > 1 and self.sep != " " and f'{self.sep} "'.encode() not in self.data:
            with suppress(pa.ArrowInvalid):
                return self._split_regular()
        return self._split_irregular()

    def _rows(self) -> Iterator[Row]:
        """In a file of one column an empty line is a missing value. Elsewhere it is no row."""
        for row in _split_rows(self.data, self.sep, self.first_line):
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
                column_names=names,
                skip_rows=first.number - self.first_line,
                block_size=_BLOCK_BYTES,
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

    def _refuse_open_quote(self, cells: list[pa.ChunkedArray]) -> None:
        """A lenient reader takes all that follows a stray quote, whole rows too, for one cell."""
        if b'"' not in (data := self.data):
            return
        ends_open = data.count(b'"', data.rfind(b"\n") + 1) % 2
        if ends_open or any(pc.any(pc.match_substring(text, "\n")).as_py() for text in cells):
            for _ in _split_rows(data, self.sep, self.first_line, strict=True):
                pass


def _split_rows(data: bytes, sep: str, first_line: int = 1, strict: bool = False) -> Iterator[Row]:
    """Every row of UTF-8 text, numbered by the line on which it starts."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
    reader = csv.reader(
        map(_trim, lines) if sep == " " else lines,
        delimiter=sep,
        skipinitialspace=True,
        strict=strict,
    )
    start = first_line
    try:
        for fields in reader:
            yield Row(start, fields)
            start = reader.line_num + first_line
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
    if not _BARE_TIME.search(data):
        return data
    return _BARE_TIME_OR_TEXT.sub(lambda found: b'"%b"' % found[1] if found[1] else found[0], data)


def _may_quote_times(data: bytes) -> bool:
    """R's write.table leaves the space within a date and time bare. The header's width tells."""
    if len(rows := _first_rows(quoted := _with_times_quoted(data), " ")) < 2:
        return False
    header, *body = rows
    extra = _usual_width(body) - len(header.fields)
    if extra < 0 or quoted == data:
        return extra >= 0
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
    return True


def _is_one_column_of_numbers(sample: bytes) -> bool:
    """Whether the commas under a single name are all marks within numbers."""
    lines = [row.fields[0].strip() for row in _first_rows(sample, _NO_SEPARATOR)[1:]]
    numbers = [line for line in lines if "," in line]
    return len(_first_rows(sample, ",", 1)[0].fields) == 1 and all(
        re.fullmatch(r"[-+]?[\d.]+(,\d+|(,\d{3})+\.?\d*)([eE][-+]?\d+)?", line) for line in numbers
    )
