"""Reading a table of any size: whole if it is small, and otherwise as a sample and a stream."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spqr.data.rows.stream import Stream
from spqr.errors import DataWarning, InputError
from spqr.silence import silenced
from spqr.tables.cells.kinds import ColumnReader
from spqr.tables.cells.lottery import Lottery, tickets_of
from spqr.tables.cells.numbers import MARK_ROWS
from spqr.tables.cells.stored import is_parsed
from spqr.tables.cells.unparsed import ColumnKind, RawColumn, RawTable
from spqr.tables.dataset import (
    Dataset,
    as_names,
    choose_features,
    read_dataset,
    read_like,
    targets_in,
)
from spqr.tables.formats.header_and_totals import without_totals
from spqr.tables.formats.opening import FilePath, open_table, whole_table
from spqr.tables.formats.source import Piece, Source
from spqr.tables.options import DETECT, TableFormat
from spqr.tables.streaming.deciding_rows import DecidingRows
from spqr.tables.streaming.overview import Overview
from spqr.tables.streaming.sampling import RareRows
from spqr.tables.targets import Observation

# Up to here a fit in memory takes about a third of a GB.
_MOST_CELLS = 10_000_000
# However wide: the sample would hold most of them.
_FEW_ROWS = 30_000
_SAMPLE_CELLS, _SAMPLE_ROWS = 2**21, (2**14, 2**17)


def training_rows(
    path: FilePath, stream: bool | None, *, format: TableFormat = DETECT, **roles: Any
) -> Dataset:
    """`read_dataset`, in pieces if `stream` is true, or is None and the table is large."""
    if isinstance(table := _open(path, format, stream), RawTable):
        return read_dataset(table, format=format, **roles)
    head = table.head
    targets = targets_in(head, roles["target"], roles.get("listed", ()))
    observation = Observation(*map(roles.get, Observation._fields))
    if len(targets) > 1 or observation.has_causes(head):
        if stream:
            what = "Several targets" if len(targets) > 1 else "Competing risks"
            raise InputError(f"{what} are fitted in memory. Leave out data.stream.")
        return read_dataset(whole_table(table.source, path, format), format=format, **roles)
    observed = observation.names(head)
    others = (*observed.values(), *map(roles.get, ("weight", "groups", "fold")))
    taken = head.positions([*targets, *(name for name in others if name is not None)])
    if (features := roles.pop("features", None)) is not None:
        table.columns = {*taken, *head.positions(as_names(features))}
    table.survey(targets, observed.get("event"), observed.get("upper"), overview=True)
    left_out: dict[str, str] = {}
    if features is None:
        wanted = [*as_names(roles.get("categorical", ())), *as_names(roles.get("also", ()))]
        chosen, left_out = choose_features(table.overview, format, taken, head.positions(wanted))
        features = list(chosen)
        table.columns = {*taken, *head.positions(features)}
    read = partial(read_dataset, features=features, format=format, **roles)
    return replace(table.dataset(read, RareRows()), left_out=left_out)


def new_rows(
    path: FilePath,
    stream: bool | None,
    kinds: Mapping[str, ColumnKind],
    *,
    format: TableFormat = DETECT,
    **roles: Any,
) -> Dataset:
    """`read_like`, in pieces if `stream` is true, or is None and the table is large."""

    def read(table: RawTable) -> Dataset:
        return read_like(table, kinds, format=format, **roles)

    if isinstance(table := _open(path, format, stream), RawTable):
        return read(table)
    targets, keep = (as_names(roles.get(role) or ()) for role in ("target", "keep"))
    observed = Observation(*map(roles.get, Observation._fields)).names(table.head)
    others = (name for name in (*observed.values(), roles.get("weight")) if name is not None)
    table.columns = set(table.head.positions([*targets, *kinds, *others]))
    carried = table.head.positions(keep)
    table.survey(targets, observed.get("event"), observed.get("upper"))
    table.columns.update(carried)
    return table.dataset(read)


def _open(path: FilePath, format: TableFormat, stream: bool | None) -> "RawTable | _LargeTable":
    source = open_table(path, format)
    if isinstance(source, Source) and stream is not False:
        most_rows = max(_MOST_CELLS // max(len(source.blank.columns), 1), _FEW_ROWS)
        if source.has_more_rows(0 if stream else most_rows):
            return _LargeTable(source, format)
    elif stream:
        raise InputError(
            f"Only a file of Parquet or delimited text can be streamed, and {path} is none. "
            "Convert it, or leave out data.stream."
        )
    return whole_table(source, path, format)


class _LargeTable:
    """Each piece goes through the readers of a whole table, together with the deciding rows.

    Attributes:
        head: the first rows.
        columns: the positions of those that will be read.
        overview: after `survey`, some cells of each column. They do not make up rows.
    """

    overview: RawTable

    def __init__(self, source: Source, format: TableFormat) -> None:
        self.source, self._format = source, format
        self.head = source.head(MARK_ROWS)
        self.columns = set(range(len(self.head.columns)))
        self._deciding: list[Piece] = []
        self._kinds: dict[int, ColumnKind] = {}
        self._end = self._row_of_totals() if self.head.has_layout else np.inf

    def survey(
        self, targets: Sequence[str], event: str | None, upper: str | None, overview: bool = False
    ) -> None:
        """Find the deciding rows. A feature's must have a target, as other rows are not read."""
        deciding, blank = DecidingRows(self._format), self.source.blank
        ends = blank.positions([*targets, *([upper] if targets and upper is not None else [])])
        if any(is_parsed(blank.columns[at]) for at in ends):
            for piece in self._pieces():
                columns = self._table(piece).columns
                self._keep(piece, (i for at in ends for i in deciding.among(columns[at], at)))

        events = blank.positions([event] if targets and event is not None else [])
        rest = self.columns.difference(ends, events)
        overviews = {at: Overview(blank.columns[at], self._format) for at in rest if overview}
        if not (ends or any(is_parsed(blank.columns[at]) for at in rest)):
            return
        n_rows = 0
        for piece in self._pieces():
            piece = self._with_target(piece, ends, np.all if upper is None else np.any)
            if not len(piece.rows):
                continue
            columns = self._table(piece).columns
            # One row with a target, so that a piece with none is no error.
            found = [] if n_rows else [0]
            found += [i for at in rest for i in deciding.among(columns[at], at)]
            found += [i for at in events for i in deciding.among_events(columns[at], at)]
            self._keep(piece, found)
            # A whole table, too, numbers only the rows that have a target.
            tickets = tickets_of(n_rows + np.arange(len(piece.rows)))
            n_rows += len(piece.rows)
            for at, each in overviews.items():
                each.add(columns[at], tickets)
        if overview:
            self._settle_kinds({at: each.column() for at, each in overviews.items()})

    def dataset(self, read: Callable[[RawTable], Dataset], rare: RareRows | None = None) -> Dataset:
        """A random sample and the `rare` rows, from a pass that finds any fault in the table."""

        def pieces() -> Iterator[Dataset]:
            for piece in self._pieces():
                # The sample and its deciding rows give the same warnings, and only once.
                with silenced(DataWarning):
                    data = self._read(piece, read)
                yield data

        lottery = Lottery(int(np.clip(_SAMPLE_CELLS // len(self.head.columns), *_SAMPLE_ROWS)))
        n_rows = n_weighted = dropped = 0
        digest, first = hashlib.sha256(), np.empty(0, int)
        for data in pieces():
            n_rows, dropped = n_rows + len(data.X), dropped + data.dropped_rows
            first = first if len(first) else data.rows[:1]
            data = data.weighted()
            n_weighted += len(data.X)
            lottery.enter(pa.array(data.rows), tickets_of(data.rows))
            if rare and len(data.X):
                rare.add(data)
                digest.update(_hashes(data).tobytes())

        # With no weight anywhere, one row is left for the estimator to refuse.
        chosen = np.asarray(lottery.winners) if n_weighted else first
        chosen = np.union1d(chosen, rare.rows) if rare else chosen
        parts = (
            piece.take(np.flatnonzero(np.isin(piece.rows, chosen))) for piece in self._pieces()
        )
        sample = self._read(Piece.joined(parts), read)
        stream = Stream(
            n_rows,
            n_weighted,
            digest.hexdigest(),
            lambda: (data for data in pieces() if len(data.X)),
            sample.rows,
            sample.groups,
        )
        return replace(sample, stream=stream, dropped_rows=dropped)

    def _pieces(self) -> Iterator[Piece]:
        for piece in self.source.pieces(self.columns):
            if piece.rows[-1] < self._end:
                yield piece
            elif piece.rows[0] < self._end:
                yield piece.take(np.flatnonzero(piece.rows < self._end))

    def _table(self, piece: Piece) -> RawTable:
        table = self.source.table(piece)
        columns = [replace(each, kind=self._kinds.get(at)) for at, each in enumerate(table.columns)]
        return replace(table, columns=columns, head=self.head)

    def _keep(self, piece: Piece, found: Iterable[int]) -> None:
        if index := sorted(set(found)):
            self._deciding = [Piece.joined([*self._deciding, piece.take(np.array(index))])]

    def _with_target(
        self, piece: Piece, ends: list[int], combine: Callable[..., np.ndarray]
    ) -> Piece:
        if not ends:
            return piece
        both = Piece.joined([*self._deciding, piece])
        table = self._table(both)
        reader = ColumnReader(table, self._format)
        given = [~np.isnan(reader.read(table.columns[at], "number")) for at in ends]
        present = combine(given, axis=0)[both.rows.searchsorted(piece.rows)]
        return piece if np.all(present) else piece.take(np.flatnonzero(present))

    def _read(self, piece: Piece, read: Callable[[RawTable], Dataset]) -> Dataset:
        # The piece first, as the deciding rows lack the columns that are only carried over.
        both = Piece.joined([piece, *self._deciding])
        data = read(self._table(both))
        data = replace(data, rows=both.rows[data.rows])
        data = data.where(np.isin(data.rows, piece.rows))
        filled = 0 if data.y is None else np.count_nonzero(~self._table(piece).blank_rows())
        return replace(data, dropped_rows=max(int(filled) - len(data.X), 0))

    def _settle_kinds(self, cells: Mapping[int, RawColumn]) -> None:
        reader = ColumnReader(self.head, self._format)
        self._kinds = {at: reader.detect(column) for at, column in cells.items()}
        columns = [cells.get(at, column) for at, column in enumerate(self.head.columns)]
        self.overview = replace(self.head, columns=columns)

    def _row_of_totals(self) -> float:
        last = None
        for piece in self.source.pieces():
            last = last if self._table(piece).blank_rows().all() else piece
        if last is None:
            return np.inf
        table, end = self._table(last), last.rows[-1] + 1
        kept = without_totals(table, self._format, lambda at: self.source.column(at, end))
        return np.inf if kept is table else last.rows[len(kept)]


def _hashes(data: Dataset) -> np.ndarray:
    """Of each row's values."""
    parts = [data.y, data.event, data.upper, data.weight, data.groups, data.rows, data.entry]
    frame = pd.DataFrame({at: part for at, part in enumerate(parts) if part is not None})
    each = (pd.util.hash_pandas_object(half, index=False) for half in (data.X, frame))
    return np.column_stack(list(each))
