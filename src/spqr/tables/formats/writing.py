"""Writing a table: as CSV that is safe to open in a spreadsheet, or as Parquet."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from spqr.atomic import atomic_write
from spqr.tables.formats.opening import FilePath

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+](\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


def write_table(rows: pd.DataFrame | Iterable[pd.DataFrame], path: FilePath) -> None:
    """Write a frame, or one after another. A failure leaves an earlier file whole.

    Unless the name ends in .parquet it is UTF-8 CSV, whose floats read back exactly. There, text
    that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    write = _write_parquet if Path(path).suffix == ".parquet" else _write_csv
    with atomic_write(path) as file:
        write(iter([rows] if isinstance(rows, pd.DataFrame) else rows), file)


def _write_parquet(frames: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    # Without pandas' own notes, which would make it read the kept columns as Arrow's types.
    with pyarrow.parquet.ParquetWriter(file, first.schema.remove_metadata()) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_csv(frames: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    for number, frame in enumerate(frames):
        columns = {at: _defuse_column(values) for at, (_, values) in enumerate(frame.items())}
        header = False if number else [_defuse(str(name)) for name in frame.columns]
        # Only with both characters in the terminator does the writer quote a cell that has either.
        pd.DataFrame(columns).to_csv(file, header=header, index=False, lineterminator="\r\n")


def _defuse_column(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "biufM":
        return values
    return values.astype(object).map(lambda cell: _defuse(str(cell)), na_action="ignore")


def _defuse(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
