"""From a text file's bytes to UTF-8."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from spqr.errors import DataWarning, InputError
from spqr.tables.options import cite

# Starts a pass over a file's bytes. A block may end anywhere.
Blocks = Callable[[], Iterator[bytes]]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"\x00.{0,8}\x00|[\x01-\x08\x0e-\x19]")
_ESCAPED = re.compile("[\udc80-\udcff]")
_SAMPLE = 4096
NOT_A_TABLE = "The file is not a table in CSV, TSV, Excel, Parquet, .rds, Stata or SPSS format."


def find_encoding(blocks: Blocks, given: str | None) -> str:
    """The one that is marked or given, or else the one that all of the file fits."""
    head = b""
    for block in blocks():
        if len(head := head + block[: 4 * _SAMPLE]) >= 4 * _SAMPLE:
            break
    if given and (name := codecs.lookup(given).name) in ("utf-16", "utf-32"):
        given = f"{name}-le"  # It counts only where there is no mark.
    encoding = _marked_encoding(head) or given or _unmarked_utf16(head)
    if _CONTROL.search(head.decode(encoding, "replace").encode() if encoding else head, 0, _SAMPLE):
        raise InputError(f"{NOT_A_TABLE} It holds binary data.")
    return encoding or ("utf-8" if _is_mostly_utf8(blocks) else _assume_windows(blocks))


def to_utf8(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """The same text in UTF-8, without a byte-order mark."""
    return map(str.encode, _decode(blocks, encoding))


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators are ASCII, so in UTF-16 every other byte tends to be zero."""
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    if odd.count(0) > len(odd) / 4 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 4 > odd.count(0):
        return "utf-16-be"
    return None


def _decode(blocks: Iterable[bytes], encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    row, is_start = 1, True
    for block in chain(filter(None, blocks), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            row += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise InputError(
                f"Row {row} is not valid {encoding} text ({error.reason}). If the file is whole, "
                f"set {cite('encoding')} to the encoding it was saved in."
            ) from None
        if "\0" in text:
            row += text.count("\n", 0, text.index("\0"))
            raise InputError(f"The file is damaged: row {row} has a zero byte. Export it again.")
        if is_start:
            text = text.lstrip("\ufeff")
        row, is_start = row + text.count("\n"), is_start and not text
        yield text


def _is_mostly_utf8(blocks: Blocks) -> bool:
    """A stray byte in UTF-8 must not turn all its other accents into those of Windows."""
    invalid = accented = 0
    for text in codecs.iterdecode(blocks(), "utf-8", "surrogateescape"):
        if not text.isascii():
            accented += len(text) - len(text.encode("ascii", "ignore"))
            invalid += len(_ESCAPED.findall(text))
    return accented >= 2 * invalid


def _assume_windows(blocks: Blocks) -> str:
    text = next(text for text in _decode(blocks(), "cp1252") if not text.isascii())
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    assert example
    warnings.warn(
        f"The file is not UTF-8, so it was read as Windows-1252. If {example[0]!r} looks wrong, "
        f"set {cite('encoding')}.",
        DataWarning,
        stacklevel=2,
    )
    return "cp1252"
