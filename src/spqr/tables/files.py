"""Opening a file of any format, which its first bytes tell whatever its name."""

import bz2
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from spqr.atomic import user_path
from spqr.errors import InputError
from spqr.tables.delimited import read_delimited
from spqr.tables.excel import read_xls, read_xlsx
from spqr.tables.format import TableFormat
from spqr.tables.margins import without_totals
from spqr.tables.raw import RawTable
from spqr.tables.typed import read_parquet, read_rds, read_spss, read_stata

FilePath = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, tuple[str, Callable[[bytes], bytes]]] = {
    rb"\x1f\x8b": ("gzip", gzip.decompress),
    rb"BZh\d1AY": ("bzip2", bz2.decompress),
    rb"\xfd7zXZ": ("xz", lzma.decompress),
}
_FORMATS = {
    rb"PK\x03\x04": ("an .xlsx workbook", read_xlsx),
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook", read_xls),
    rb"PAR1[\x00-\x08\x15]": ("Parquet", read_parquet),
    rb"X\n\x00\x00|A\n[23]\n\d{6}\n\d{6}\n": (".rds", read_rds),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": ("Stata's .dta", read_stata),
    rb"\$FL[23]@\(#\)": ("SPSS's .sav", read_spss),
}


def read_raw(path: FilePath, format: TableFormat) -> RawTable:
    """A file's cells, with tidy names and without columns that have neither name nor value."""
    table = _parse(_decompress(_read_bytes(path)), format)
    columns = [
        replace(column, name=column.name.strip())
        for column in table.columns
        if column.name.strip() or not column.is_blank().all()
    ]
    table = replace(table, columns=columns)
    if not len(table):
        raise InputError(f"{os.fspath(path)} has no rows of data.")
    return without_totals(table, format)


def _read_bytes(path: FilePath) -> bytes:
    try:
        data = user_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from None
    if not data:
        raise InputError(f"{os.fspath(path)} is empty.")
    return data


def _decompress(data: bytes) -> bytes:
    for signature, (name, decompress) in _COMPRESSIONS.items():
        if re.match(signature, data):
            with _reporting_damage(name):
                return decompress(data)
    return data


def _parse(data: bytes, format: TableFormat) -> RawTable:
    if re.match(rb"RD[AX][23]\n", data):
        raise InputError("The file is an R workspace. Save one data frame with saveRDS().")
    for signature, (name, read) in _FORMATS.items():
        if re.match(signature, data):
            with _reporting_damage(name):
                return read(data, format)
    return read_delimited(data, format)


@contextmanager
def _reporting_damage(format_name: str) -> Iterator[None]:
    """On a damaged file the parsers raise almost anything, from KeyError to AssertionError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The file starts like {format_name} but cannot be read as that: it is cut short, "
            f"damaged or of another kind ({error or type(error).__name__}). Export it again."
        ) from error
