"""A Parquet file, or a folder of them, which may be partitioned as Hive does it."""

import json
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from spqr.data.names import list_names
from spqr.errors import DataWarning
from spqr.tables.cells.unparsed import RawColumn, RawTable, reporting_damage
from spqr.tables.formats.drift import as_type, common_type
from spqr.tables.formats.parquet_folders import committed, parquet_files, partition_keys
from spqr.tables.formats.source import Source, Watched, batch_of, changed
from spqr.tables.formats.stored_columns import to_column, unusable_column
from spqr.tables.options import TableFormat

# For each column. Without a buffer, Arrow reads a whole row group, which may be the whole file.
_BUFFER_BYTES = 2**16


class _Key(NamedTuple):
    """What matches the columns of several files: a name, and how often it stood before."""

    name: str
    repeat: int = 0


class ParquetFiles(Source):
    """The files' rows, in the order of their paths. `held` is a single file's content."""

    def __init__(self, path: Path, format: TableFormat, held: bytes | None = None) -> None:
        self._root, self._listed = path, parquet_files(path)
        self._na_values = format.na_values or ()
        paths = committed(self._listed) if path.is_dir() else self._listed
        self._files = [_File(each, path, held) for each in paths]
        stored = [key for file in self._files for key in file.stored]
        others = [key for file in self._files for key in file.types]
        self._keys = list(dict.fromkeys(stored + others))
        columns = [self._blank_column(key) for key in self._keys]
        self.blank = RawTable([column for column, _ in columns], has_layout=False)
        self._types = [kind for _, kind in columns]
        self._warn_of_lacking_columns()

    def batches(self, columns: Collection[int] | None = None) -> Iterator[pa.Table]:
        positions = range(len(self._keys)) if columns is None else sorted(columns)
        wanted = [self._keys[at] for at in positions if not self.blank.columns[at].content]
        for file in self._files:
            for n_rows, read in file.batches(wanted, self.piece_rows):
                yield batch_of(
                    [
                        as_type(to_column(key.name, read[key]), kind, self._na_values)
                        if key in read
                        else pa.nulls(n_rows, kind)
                        for key, kind in zip(self._keys, self._types, strict=True)
                    ]
                )
        for file in self._files:
            file.watched.check()
        if parquet_files(self._root) != self._listed:
            raise changed(self._root)

    def has_more_rows(self, limit: int) -> bool:
        return sum(file.n_rows for file in self._files) > limit

    def row_number(self, position: int) -> int | str:
        starts = np.cumsum([0, *(file.n_rows for file in self._files)])
        index = int(starts.searchsorted(position, "right")) - 1
        row, path = position - int(starts[index]) + 1, self._files[index].path
        return row if path == self._root else f"{row} ({path.relative_to(self._root)})"

    def _blank_column(self, key: _Key) -> tuple[RawColumn, pa.DataType]:
        """A column without its rows, and the type of its cells in a batch."""
        name, types, paths = key.name.strip(), [], []
        for file in self._files:
            kind = file.types.get(key, pa.null())
            if file.n_rows and kind != pa.null() and kind not in types:
                types.append(kind)
                paths.append(file.path)
        columns = [to_column(name, pa.chunked_array([], kind)) for kind in types or [pa.null()]]
        common = common_type([column.cells.type for column in columns])
        # A plain number does not say in which unit it would be a duration.
        if common is None or len({column.is_duration for column in columns}) > 1:
            clash = (f"{kind} in {path}" for kind, path in zip(types, paths, strict=True))
            column = unusable_column(name, " but ".join(clash), n_rows=0)
            return column, column.cells.type
        column = columns[0].holding(pa.chunked_array([], common))
        return replace(column, declared_text=any(each.declared_text for each in columns)), common

    def _warn_of_lacking_columns(self) -> None:
        for file in self._files:
            lacking = [key.name for key in self._keys if key not in file.types]
            if file.n_rows and lacking:
                message = (
                    f"Some files lack columns that others have, which count as missing there: "
                    f"{file.path} has no {list_names(lacking)}."
                )
                warnings.warn(message, DataWarning, stacklevel=2)
                return


class _File:
    """One file's columns: those that it stores, pandas' index, and those that its path gives.

    Attributes:
        stored: the place of each column that it stores.
        types: of all its columns.
    """

    def __init__(self, path: Path, root: Path, held: bytes | None) -> None:
        self.path, self.watched, self._held = path, Watched(path), held
        self._subject = "The file" if path == root else str(path)
        with self._opened() as file:
            schema, self.n_rows = file.schema_arrow, file.metadata.num_rows
            self._ranges = _named_ranges(schema, self.n_rows)
        self.stored, seen = dict[_Key, int](), Counter[str]()
        for place, name in enumerate(schema.names):
            self.stored[_Key(name, seen[name])] = place
            seen[name] += 1
        self._partition = partition_keys(path.relative_to(root))
        types = (pa.timestamp("us") if _period_of(field) else field.type for field in schema)
        self.types = dict(zip(self.stored, types, strict=True))
        for names, kind in ((self._ranges, pa.int64()), (self._partition, pa.string())):
            self.types |= {_Key(name): kind for name in names if _Key(name) not in self.types}

    def batches(
        self, wanted: Sequence[_Key], size: int
    ) -> Iterator[tuple[int, dict[_Key, pa.ChunkedArray]]]:
        """Each batch's number of rows, and the cells of the `wanted` columns that have any."""
        wanted = [key for key in wanted if self.types.get(key, pa.null()) != pa.null()]
        stored, start = [key for key in wanted if key in self.stored], 0
        for batch in self._read(stored, size):
            self.watched.check()
            rows = slice(start, start := start + len(batch))
            cells = dict(zip(stored, batch.columns, strict=True))
            cells |= {key: self._implied(key.name, rows) for key in wanted if key not in cells}
            yield len(batch), {key: pa.chunked_array([each]) for key, each in cells.items()}

    def _read(self, keys: list[_Key], size: int) -> Iterator[pa.RecordBatch]:
        names, places = [key.name for key in keys], [self.stored[key] for key in keys]
        # Arrow picks columns by name, and takes a dot for a step into a nested one.
        by_name = not any(key.repeat for key in self.stored) and "." not in "".join(names)
        with self._opened() as file:
            chosen = names if by_name else None
            for batch in file.iter_batches(size, columns=chosen, use_threads=False):
                yield _with_periods_as_dates(batch.select(names if by_name else places))

    def _implied(self, name: str, rows: slice) -> pa.Array:
        if name in self._ranges:
            return pa.array(self._ranges[name][rows], pa.int64())
        return pa.repeat(pa.scalar(self._partition[name], pa.string()), rows.stop - rows.start)

    @contextmanager
    def _opened(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        with (
            self.watched.reading(),
            reporting_damage("Parquet", self._subject),
            pyarrow.parquet.ParquetFile(
                self.path if self._held is None else pa.BufferReader(self._held),
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                # As nanoseconds, Spark's and Hive's times would wrap around after 2262.
                coerce_int96_timestamp_unit="us",
            ) as file,
        ):
            yield file


def _period_of(field: pa.Field) -> str | None:
    """Such as "M", for pandas' periods. Arrow knows their type only once pandas has used it."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    return getattr(field.type, "freq", None)


def _with_periods_as_dates(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Each as its start, where the file counts them from 1970."""
    for place, field in enumerate(batch.schema):
        if period := _period_of(field):
            counts = np.asarray(batch[place].cast(pa.int64()).fill_null(pd.NaT.value))
            starts = pd.PeriodIndex.from_ordinals(counts, freq=period).to_timestamp()
            batch = batch.set_column(place, field.name, pa.array(starts))
    return batch


def _named_ranges(schema: pa.Schema, n_rows: int) -> dict[str, range]:
    """pandas keeps an index of even steps in its notes alone, which a part of the rows inherits."""
    ranges = {}
    with suppress(KeyError, TypeError, ValueError):  # There may be no such notes, or odd ones.
        for index in schema.pandas_metadata["index_columns"]:
            if isinstance(index, dict) and index["name"] is not None:
                ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    return {name: values for name, values in ranges.items() if len(values) == n_rows}
