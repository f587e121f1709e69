"""What lets a piece of a file be read exactly as it would be within the whole.

A cell's meaning may hang on any other in its column: 1.234 on a later 1.234.567, or 01/02/2024 on
13/02/2024. But only on which kinds of cell there are. So a pass finds one row for each kind, and
every piece is read together with those deciding rows. The readers themselves know nothing of this.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.tables.cells.dates import date_traits, stores_dates
from spqr.tables.cells.missing import level_traits, text_of_values
from spqr.tables.cells.numbers import bare_number_traits, number_traits, stores_numbers
from spqr.tables.cells.unparsed import RawColumn
from spqr.tables.options import TableFormat
from spqr.tables.streaming.sampling import Lottery

# More spellings than a sound column of events has.
_MOST_EVENT_CODES = 100
# Over twice the limit on a category's levels, so that none is taken for an identifier.
_FILLED_CELLS = 25_000
_VALUES = 2000


class DecidingRows:
    """Remembers the kinds of cell that each column has shown."""

    def __init__(self, format: TableFormat) -> None:
        self._format = format
        self._seen: dict[int, set[Hashable]] = defaultdict(set)

    def among(self, column: RawColumn, position: int) -> list[int]:
        """The first cell of each new kind."""
        return self._new(position, self._kinds(column)) if is_parsed(column) else []

    def among_events(self, column: RawColumn, position: int) -> list[int]:
        """Whether 1 is an event hangs on the other values."""
        if len(self._seen[position]) > _MOST_EVENT_CODES:
            return []
        values, first = _distinct(column.text())
        return self._new(position, zip(values[:_MOST_EVENT_CODES].to_pylist(), first, strict=False))

    def _new(self, position: int, kinds: Iterator[tuple[Hashable, int]]) -> list[int]:
        new = {kind: index for kind, index in kinds if kind not in self._seen[position]}
        self._seen[position].update(new)
        return list(new.values())

    def _kinds(self, column: RawColumn) -> Iterator[tuple[Hashable, int]]:
        values = text_of_values(column, self._format.na_values)
        index, present = np.arange(len(values)), np.asarray(values.is_valid())
        if (bare := bare_number_traits(values)) is not None:
            yield from _firsts("bare", [trait[present] for trait in bare], index[present])
            column, index = column.take(index[~present]), index[~present]
        text, first = _distinct(column.text())
        values = text_of_values(replace(column, cells=text), self._format.na_values)
        traits = [np.asarray(values.is_valid()), *number_traits(values), *level_traits(text)]
        yield from _firsts("any", traits, index[first])
        days, at = _distinct(date_traits(values))
        yield from zip(days.to_pylist(), index[first[at]], strict=True)


class Overview:
    """Cells from all of a column, which tell its kind and whether it can be a feature."""

    def __init__(self, blank: RawColumn, format: TableFormat) -> None:
        def has_value(column: RawColumn) -> np.ndarray:
            return np.asarray(text_of_values(column, format.na_values).is_valid())

        # A column may hold few values among many cells that say NA.
        self._draws: list[tuple[Lottery, Callable[[RawColumn], np.ndarray]]] = [
            (Lottery(_VALUES), has_value)
        ]
        if is_parsed(blank):
            self._draws.append((Lottery(_FILLED_CELLS), lambda column: ~column.is_blank()))
        self._blank = blank

    def add(self, column: RawColumn, tickets: np.ndarray) -> None:
        for lottery, is_wanted in self._draws:
            hopeful = np.flatnonzero(tickets < lottery.bar)
            hopeful = hopeful[is_wanted(column.take(hopeful))]
            lottery.enter(column.cells.take(hopeful), tickets[hopeful])

    def column(self) -> RawColumn:
        lotteries = [lottery for lottery, _ in self._draws]
        chunks = [lottery.winners for lottery in lotteries if len(lottery.tickets)]
        cells = pa.chunked_array(chunks, self._blank.cells.type)
        _, once = np.unique(np.concatenate([each.tickets for each in lotteries]), return_index=True)
        return replace(self._blank, cells=cells.take(once))


def is_parsed(column: RawColumn) -> bool:
    """Whether its values are read from their text."""
    return not (stores_numbers(column) or stores_dates(column))


def _distinct(text: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The distinct cells, and where each first stands."""
    values = pc.unique(text)
    return values, np.asarray(pc.index_in(values, text))


def _firsts(
    name: str, traits: list[np.ndarray], index: np.ndarray
) -> Iterator[tuple[Hashable, int]]:
    """Each combination of traits, and the first entry of `index` that has it."""
    packed = np.column_stack(traits).astype(np.int8)
    kinds = pa.array(packed.view(f"V{len(traits)}").ravel(), pa.binary(len(traits)))
    distinct, first = _distinct(kinds)
    return (((name, kind), at) for kind, at in zip(distinct.to_pylist(), index[first], strict=True))
