"""All that the choice of a feature asks of a whole column, gathered a piece at a time."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spqr.limits import limit_on
from spqr.tables.cells.kinds import SAMPLE_CELLS, is_padded
from spqr.tables.cells.lottery import Lottery
from spqr.tables.cells.missing import text_of_values
from spqr.tables.cells.stored import is_parsed
from spqr.tables.cells.unparsed import Counts, RawColumn
from spqr.tables.options import TableFormat


class Overview:
    """The very cells that tell the whole column's kind, and a count of its levels."""

    def __init__(self, blank: RawColumn, format: TableFormat) -> None:
        self._blank, self._format = blank, format
        self._values = Lottery(SAMPLE_CELLS)
        self._n_filled, self._levels = 0, pa.array([], pa.string())
        self._is_padded = False

    def add(self, column: RawColumn, tickets: np.ndarray) -> None:
        hopeful = np.flatnonzero(tickets < self._values.bar)
        values = text_of_values(column.take(hopeful), self._format.na_values)
        hopeful = hopeful[np.asarray(values.is_valid())]
        self._values.enter(column.cells.take(hopeful), tickets[hopeful])
        self._is_padded = self._is_padded or is_padded(column, self._format)
        may_be_category = is_parsed(column) or column.declared_text
        if may_be_category and len(self._levels) <= limit_on("category levels"):
            filled = column.filled()
            self._n_filled += len(filled)
            self._levels = pc.unique(pa.concat_arrays([self._levels, pc.unique(filled)]))

    def column(self) -> RawColumn:
        """With no value, its cells are its spellings of a missing one."""
        candidates = self._values.winners, self._levels
        cells = next(filter(len, candidates), self._blank.cells)
        counts = Counts(self._n_filled, len(self._levels))
        return replace(self._blank.holding(cells), counts=counts, is_padded=self._is_padded)
