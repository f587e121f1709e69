"""A file that can be read a piece at a time, as often as needed."""

import stat
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from spqr.errors import InputError
from spqr.tables.cells.unparsed import RawColumn, RawTable

# Fewer rows than these would cost more for each column than for their cells.
_PIECE_CELLS, _PIECE_ROWS = 2**20, (2**13, 2**16)


class Piece(NamedTuple):
    """Some rows' cells, and their positions among all of the file's, rising."""

    cells: pa.Table
    rows: np.ndarray

    @classmethod
    def joined(cls, pieces: Iterable[Self]) -> Self:
        """In the file's order, and with each row once: from the first piece that has it."""
        tables, positions = zip(*pieces, strict=True)
        cells, rows = pa.concat_tables(tables), np.concatenate(positions)
        if (np.diff(rows) > 0).all():
            return cls(cells, rows)
        rows, first = np.unique(rows, return_index=True)
        return cls(cells.take(first), rows)

    def take(self, index: np.ndarray) -> Self:
        return type(self)(self.cells.take(index), self.rows[index])


class Source(ABC):
    """The same rows in the same pieces on every pass, however the file stores them.

    Attributes:
        blank: the table without its rows.
    """

    blank: RawTable

    @abstractmethod
    def batches(self, columns: Collection[int] | None = None) -> Iterator[pa.Table]:
        """The rows, in any sizes. The cells of other `columns` than these may be null."""

    @abstractmethod
    def row_number(self, position: int) -> int | str:
        """The row that a person sees. Finding it may take a pass."""

    @property
    def piece_rows(self) -> int:
        return int(np.clip(_PIECE_CELLS // max(len(self.blank.columns), 1), *_PIECE_ROWS))

    def pieces(self, columns: Collection[int] | None = None) -> Iterator[Piece]:
        waiting: list[pa.Table] = []
        start, n_waiting, size = 0, 0, self.piece_rows
        for batch in self.batches(columns):
            waiting.append(batch)
            n_waiting += len(batch)
            while n_waiting >= size:
                cells = pa.concat_tables(waiting)
                yield Piece(cells[:size], np.arange(start, start + size))
                waiting, start, n_waiting = [cells[size:]], start + size, n_waiting - size
        if n_waiting:
            yield Piece(pa.concat_tables(waiting), np.arange(start, start + n_waiting))

    def table(self, piece: Piece) -> RawTable:
        rows = piece.rows

        def row_number(index: int) -> int | str:
            return self.row_number(int(rows[index]))

        columns = [
            replace(column.holding(cells), row_number=row_number)
            for column, cells in zip(self.blank.columns, piece.cells.columns, strict=True)
        ]
        return replace(self.blank, columns=columns)

    def head(self, n_rows: float) -> RawTable:
        """The first `n_rows` or a few more."""
        pieces = []
        for piece in self.pieces():
            pieces.append(piece)
            if piece.rows[-1] + 1 >= n_rows:
                break
        return self.table(Piece.joined(pieces)) if pieces else self.blank

    def has_more_rows(self, limit: int) -> bool:
        counts = accumulate(map(len, self.batches()))
        return any(count > limit for count in counts)

    def column(self, position: int, n_rows: int) -> RawColumn:
        """One column's first `n_rows`."""
        chunks = [chunk for batch in self.batches([position]) for chunk in batch[position].chunks]
        column = self.blank.columns[position].holding(pa.chunked_array(chunks)[:n_rows])
        return replace(column, row_number=self.row_number)


def batch_of(columns: list[pa.ChunkedArray]) -> pa.Table:
    """Columns go by position, since a file's names may repeat."""
    return pa.table(columns, names=[str(position) for position in range(len(columns))])


class Watched:
    """A file that must stay as it was, since several passes over it have to agree."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._first = self._state()

    def check(self) -> None:
        if self._state() != self._first:
            raise changed(self.path)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blames an error on a change, if there was one: a half-written file looks damaged."""
        try:
            yield
        except InputError:
            self.check()
            raise
        self.check()

    def _state(self) -> tuple[int, int, int] | None:
        with suppress(OSError):
            if stat.S_ISREG((status := self.path.stat()).st_mode):
                return status.st_ino, status.st_size, status.st_mtime_ns
        return None


class FileChanged(InputError):
    """No other option would have read it."""


def changed(path: Path) -> FileChanged:
    return FileChanged(
        f"{path} changed while it was being read. Run the command again once nothing writes to it."
    )
