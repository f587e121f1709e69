"""From a text file's bytes to UTF-8."""

import codecs
import re
import warnings

import pyarrow as pa

from spqr.errors import DataWarning, InputError
from spqr.tables.format import cite

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"\x00.{0,8}\x00|[\x01-\x08\x0e-\x19]")
_SAMPLE = 4096
NOT_A_TABLE = "The file is not a table in CSV, TSV, Excel, Parquet, .rds, Stata or SPSS format."


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """The same text in UTF-8, without a byte-order mark or the end-of-file mark of DOS."""
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    if encoding:
        data = _decode(data, encoding).encode()
    if _CONTROL.search(data, 0, _SAMPLE):
        raise InputError(f"{NOT_A_TABLE} It holds binary data.")
    if b"\0" in data:
        row = data.count(b"\n", 0, data.index(0)) + 1
        raise InputError(f"The file is damaged: row {row} has a zero byte. Export it again.")
    if not _is_utf8(data):
        _refuse_mixed_encodings(data)
        data = _assume_windows(data).encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    return data.removesuffix(b"\x1a")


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


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    try:
        pa.array([data], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Row {row} is not valid {encoding} text ({error.reason}). If the file is whole, "
            f"set {cite('encoding')} to the encoding it was saved in."
        ) from None


def _refuse_mixed_encodings(data: bytes) -> None:
    """A stray byte in UTF-8 must not turn all its other accents into those of Windows."""
    text = data.decode("utf-8", "replace")
    invalid, accented = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    if accented >= 2 * invalid:
        _decode(data, "utf-8")


def _assume_windows(data: bytes) -> str:
    text = _decode(data, "cp1252")
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    assert example
    warnings.warn(
        f"The file is not UTF-8, so it was read as Windows-1252. If {example[0]!r} looks wrong, "
        f"set {cite('encoding')}.",
        DataWarning,
        stacklevel=2,
    )
    return text
