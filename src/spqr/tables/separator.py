"""Splitting text into rows, and finding the character between their fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from spqr.errors import InputError
from spqr.tables.header import HEAD_ROWS, Row

# A tie goes to the earlier, since commas also occur within numbers and names.
_CANDIDATES = "\t;|,"
# A character that text does not hold, to read each line as one field.
NO_SEPARATOR = "\x1f"
_SAMPLE = 1 << 20


def split_rows(data: bytes, sep: str, strict: bool = False) -> Iterator[Row]:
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


def first_rows(data: bytes, sep: str, count: int = HEAD_ROWS) -> list[Row]:
    """The first rows that are not blank."""
    return list(islice((row for row in split_rows(data, sep) if row.filled), count))


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of fields. Of several, the greatest, as titles are short."""
    counts = Counter(len(row.fields) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_separator(data: bytes) -> str:
    """The separator that gives the most rows the same number of fields."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[\r\n]', data):
        return declared[1].decode()
    sample = data[:_SAMPLE]
    scores = {sep: _agreement(sample, sep) for sep in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        return " " if _is_spaced(sample) else NO_SEPARATOR
    return NO_SEPARATOR if best == "," and _is_one_column_of_numbers(sample) else best


def _trim(line: str) -> str:
    return line.strip() + "\n"


def _agreement(sample: bytes, sep: str) -> float:
    try:
        rows = first_rows(sample, sep) if sep.encode() in sample else []
    except InputError:
        return 0
    width = usual_width(rows)
    return sum(len(row.fields) == width for row in rows) / len(rows) if width > 1 else 0


def _is_spaced(sample: bytes) -> bool:
    """Whether spaces part a header and rows of numbers alike, as R's write.table has it."""
    rows = first_rows(sample, " ")
    if len(rows) < 2 or len(rows[0].fields) < 2:
        return False
    header, *body = rows
    return usual_width(body) - len(header.fields) in (0, 1) and bool(body[0].numeric)


def _is_one_column_of_numbers(sample: bytes) -> bool:
    """Whether the commas under a single name are all marks within numbers."""
    lines = [row.fields[0].strip() for row in first_rows(sample, NO_SEPARATOR)[1:]]
    numbers = [line for line in lines if "," in line]
    return len(first_rows(sample, ",", 1)[0].fields) == 1 and all(
        re.fullmatch(r"[-+]?[\d.]+(,\d+|(,\d{3})+\.?\d*)([eE][-+]?\d+)?", line) for line in numbers
    )
