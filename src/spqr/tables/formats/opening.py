"""Opening a file of any format, which its first bytes tell whatever its name."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from spqr.atomic import user_path
from spqr.errors import InputError
from spqr.tables.cells.unparsed import RawTable, reporting_damage
from spqr.tables.formats.decoding import Blocks
from spqr.tables.formats.delimited import DelimitedText
from spqr.tables.formats.excel import read_xls, read_xlsx
from spqr.tables.formats.header_and_totals import without_totals
from spqr.tables.formats.parquet import ParquetFiles
from spqr.tables.formats.rds import read_rds
from spqr.tables.formats.source import Source, Watched
from spqr.tables.formats.stata_spss import read_spss, read_stata
from spqr.tables.options import TableFormat

FilePath = str | os.PathLike[str]

_BLOCK_BYTES = 1 << 23
_SIGNATURE_BYTES = 32
_COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_PARQUET = rb"PAR1[\x00-\x08\x15]"
_FORMATS = {
    rb"PK\x03\x04": ("an .xlsx workbook", read_xlsx),
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook", read_xls),
    rb"X\n\x00\x00|A\n[23]\n\d{6}\n\d{6}\n": (".rds", read_rds),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": ("Stata's .dta", read_stata),
    rb"\$FL[23]@\(#\)": ("SPSS's .sav", read_spss),
}


def read_raw(path: FilePath, format: TableFormat) -> RawTable:
    """A file's cells, with tidy names and without columns that have neither name nor value."""
    return whole_table(open_table(path, format), path, format)


def open_table(path: FilePath, format: TableFormat) -> Source | RawTable:
    """A source where the format can be read in pieces, and otherwise the cells."""
    file = user_path(path)
    if file.is_dir():
        return ParquetFiles(file, format)
    with _reporting_refusal(path):
        # A pipe can be read only once.
        held = None if file.is_file() else file.read_bytes()
    stored = partial(_blocks, path, Watched(file), held)
    if not (start := next(stored(None, _SIGNATURE_BYTES), b"")):
        raise InputError(f"{os.fspath(path)} is empty.")
    compression = next(
        (each for mark, each in _COMPRESSIONS.items() if re.match(mark, start)), None
    )
    start = next(stored(compression, _SIGNATURE_BYTES), b"")
    blocks = partial(stored, compression, _BLOCK_BYTES)
    if re.match(_PARQUET, start):
        return ParquetFiles(file, format, b"".join(blocks()) if compression else held)
    return _parse(start, blocks, format)


def whole_table(opened: Source | RawTable, path: FilePath, format: TableFormat) -> RawTable:
    table = opened.head(math.inf) if isinstance(opened, Source) else opened
    columns = [
        replace(column, name=column.name.strip())
        for column in table.columns
        if column.name.strip() or not column.is_blank().all()
    ]
    table = replace(table, columns=columns)
    if not len(table):
        raise InputError(f"{os.fspath(path)} has no rows of data.")
    return without_totals(table, format)


def _blocks(
    path: FilePath,
    watched: Watched,
    held: bytes | None,
    compression: tuple[str, Callable[..., Any]] | None,
    size: int,
) -> Iterator[bytes]:
    """The file's bytes, or those `held` of it, decompressed."""
    with watched.reading(), _reporting_refusal(path), ExitStack() as stack:
        file = stack.enter_context(watched.path.open("rb") if held is None else io.BytesIO(held))
        if compression:
            stack.enter_context(reporting_damage(compression[0]))
            file = stack.enter_context(compression[1](file))
        while block := file.read(size):
            watched.check()
            yield block


def _parse(start: bytes, blocks: Blocks, format: TableFormat) -> Source | RawTable:
    if re.match(rb"RD[AX][23]\n", start):
        raise InputError("The file is an R workspace. Save one data frame with saveRDS().")
    for signature, (name, read) in _FORMATS.items():
        if re.match(signature, start):
            with reporting_damage(name):
                return read(b"".join(blocks()), format)
    return DelimitedText(blocks, format)


@contextmanager
def _reporting_refusal(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from None
