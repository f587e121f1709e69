"""A Parquet file, or a folder of them, which may be partitioned as Hive does it."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from spqr.data.names import list_names
from spqr.errors import DataWarning, InputError
from spqr.tables.cells.unparsed import RawTable, reporting_damage
from spqr.tables.formats.source import Source, Watched, batch_of, changed
from spqr.tables.formats.stored_columns import to_column

# For each column. Without a buffer, Arrow reads a whole row group, which may be the whole file.
_BUFFER_BYTES = 2**16
# Their logs say which of the files are current.
_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


class _Part(NamedTuple):
    """One file, and the values that the folders above it give to their columns."""

    file: Watched
    schema: pa.Schema
    n_rows: int
    keys: dict[str, str | None]


class ParquetFiles(Source):
    """The files' rows, in the order of their paths."""

    def __init__(self, path: Path) -> None:
        self._root, self._paths = path, parquet_files(path)
        self._parts = [self._part(Watched(file)) for file in self._paths]
        stored = self._parts[0].schema
        self._is_uniform = all(part.schema.equals(stored) for part in self._parts)
        self._stored = stored if self._is_uniform else self._unified()
        keys = dict.fromkeys(key for part in self._parts for key in part.keys)
        self._keys = [key for key in keys if key not in self._stored.names]

        factors = {f.name for p in self._parts for f in p.schema if pa.types.is_dictionary(f.type)}
        fields = [*self._stored, *(pa.field(key, pa.string()) for key in self._keys)]
        columns = [
            replace(
                to_column(field.name, pa.chunked_array([], field.type)),
                name=field.name.strip(),
                declared_text=field.name in factors,
            )
            for field in fields
        ]
        self._names = [field.name for field in fields]
        self.blank = RawTable(columns, has_layout=False)

    def batches(self, columns: Collection[int] | None = None) -> Iterator[pa.Table]:
        wanted = set(range(len(self.blank.columns)) if columns is None else columns)
        for part in self._parts:
            places = {at: self._place(at, part) for at in sorted(wanted)}
            stored = {at: place for at, place in places.items() if place is not None}
            with self._opened(part.file) as file:
                for batch in self._read(file, list(stored.values())):
                    part.file.check()
                    read = dict(zip(stored, batch.columns, strict=True))
                    yield self._completed(read, len(batch), part)
        for part in self._parts:
            part.file.check()
        if parquet_files(self._root) != self._paths:
            raise changed(self._root)

    def has_more_rows(self, limit: int) -> bool:
        return sum(part.n_rows for part in self._parts) > limit

    def row_number(self, position: int) -> int | str:
        starts = np.cumsum([0, *(part.n_rows for part in self._parts)])
        index = int(starts.searchsorted(position, "right")) - 1
        row, path = position - int(starts[index]) + 1, self._paths[index]
        return row if path == self._root else f"{row} ({path.relative_to(self._root)})"

    def _place(self, position: int, part: _Part) -> int | None:
        """Where a file has one of the table's columns, if it does."""
        if self._is_uniform:
            return position if position < len(self._stored) else None
        place = part.schema.get_field_index(self._names[position])
        return None if place < 0 else place

    def _read(self, file: pyarrow.parquet.ParquetFile, places: list[int]) -> Iterator[pa.Table]:
        names = file.schema_arrow.names
        chosen = [names[place] for place in places]
        # Arrow picks columns by name, and takes a dot for a step into a nested one.
        by_name = len(set(names)) == len(names) and not any("." in name for name in chosen)
        for batch in file.iter_batches(
            self.piece_rows, columns=chosen if by_name else None, use_threads=False
        ):
            yield pa.Table.from_batches([batch.select(chosen if by_name else places)])

    def _completed(self, read: dict[int, pa.ChunkedArray], n_rows: int, part: _Part) -> pa.Table:
        columns = []
        for at, column in enumerate(self.blank.columns):
            if at in read:
                cells = read[at].cast(self._stored.field(at).type)
                columns.append(to_column(column.name, cells).cells)
            elif (key := part.keys.get(self._names[at])) is not None:
                columns.append(pa.repeat(key, n_rows).cast(column.cells.type))
            else:
                columns.append(pa.nulls(n_rows, column.cells.type))
        return batch_of(columns)

    def _part(self, watched: Watched) -> _Part:
        with self._opened(watched) as file:
            schema, n_rows = file.schema_arrow.remove_metadata(), file.metadata.num_rows
            folders = watched.path.relative_to(self._root).parent.parts
            return _Part(watched, schema, n_rows, _partition_keys(folders))

    def _unified(self) -> pa.Schema:
        """Columns go by name. Whole numbers in one file and fractions in another are numbers."""
        unified = pa.schema([])
        for part in self._parts:
            try:
                plain = pa.schema(field.with_type(_plain(field.type)) for field in part.schema)
                unified = pa.unify_schemas([unified, plain], promote_options="permissive")
            except pa.ArrowException as error:
                raise InputError(
                    f"The columns of {part.file.path} do not fit those of the files before it "
                    f"({error}). Write all the files with one schema."
                ) from None
        for part in self._parts:
            present = {*part.schema.names, *part.keys}
            if part.n_rows and (lacking := [name for name in unified.names if name not in present]):
                message = (
                    f"Some files lack columns that others have, which count as missing there: "
                    f"{part.file.path} has no {list_names(lacking)}."
                )
                warnings.warn(message, DataWarning, stacklevel=2)
                break
        return unified

    @contextmanager
    def _opened(self, watched: Watched) -> Iterator[pyarrow.parquet.ParquetFile]:
        subject = "The file" if watched.path == self._root else str(watched.path)
        with (
            watched.reading(),
            reporting_damage("Parquet", subject),
            pyarrow.parquet.ParquetFile(
                watched.path, buffer_size=_BUFFER_BYTES, pre_buffer=False
            ) as file,
        ):
            yield file


def parquet_files(path: Path) -> list[Path]:
    """A file itself, or those under a folder but for the ones whose names start with . or _."""
    if not path.is_dir():
        return [path]
    for pattern, name in _VERSIONED.items():
        if any(path.glob(pattern)):
            raise InputError(
                f"{path} is a table of {name}, whose files may hold rows that were deleted. "
                "Export it as plain Parquet."
            )
    root = path.absolute()
    try:
        found = pyarrow.dataset.dataset(root, pa.schema([]), format="parquet").files
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not found:
        raise InputError(f"Cannot read {path}: it is a folder with no Parquet files.")
    return [path / Path(file).relative_to(root) for file in sorted(found)]


def _partition_keys(folders: tuple[str, ...]) -> dict[str, str | None]:
    """As text, like the cells of a CSV: Arrow's guess at their type would make 7 of 007."""
    names = dict.fromkeys(name.partition("=")[0] for name in folders if "=" in name)
    schema = pa.schema([(unquote(name), pa.string()) for name in names])
    rule = pyarrow.dataset.partitioning(schema, flavor="hive").parse("/".join(["", *folders, ""]))
    values = pyarrow.dataset.get_partition_keys(rule)
    return {name: values.get(name) for name in schema.names}


def _plain(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.string() if pa.types.is_string_view(kind) else kind
