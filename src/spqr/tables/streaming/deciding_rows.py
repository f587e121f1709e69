"""What lets a piece of a file be read exactly as it would be within the whole.

A cell's meaning may hang on any other in its column: 1.234 on a later 1.234.567, or 01/02/2024 on
13/02/2024. But only on which kinds of cell there are. So a pass finds one row for each kind, and
every piece is read together with those deciding rows. The readers themselves know nothing of this.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.tables.cells.dates import date_traits
from spqr.tables.cells.missing import level_traits, text_of_values
from spqr.tables.cells.numbers import bare_number_traits, number_traits
from spqr.tables.cells.stored import is_parsed, stored_dates
from spqr.tables.cells.unparsed import RawColumn
from spqr.tables.options import TableFormat

# More spellings than a sound column of events has.
_MOST_EVENT_CODES = 100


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
        if column.stored is not None:
            # Stored values show nothing of how the text is written, and nor does a zero.
            is_written = np.isnan(column.stored) & np.isnat(stored_dates(column))
            column = column.holding(pc.if_else(is_written, column.text(), "0"))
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
