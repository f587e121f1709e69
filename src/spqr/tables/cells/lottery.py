"""Random samples of rows that come out the same whether a table is read whole or in pieces."""

import numpy as np
import pandas as pd
import pyarrow as pa


def tickets_of(rows: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each position, which is as good as random and the same every time."""
    # Negative, so as to share nothing with the hash that splits off the validation rows.
    return (pd.util.hash_array(-1 - rows) >> 11) / 2**53


class Lottery:
    """Keeps the entries with the lowest tickets: a uniform sample, whatever their order.

    Attributes:
        bar: a ticket from here up cannot win any more.
    """

    def __init__(self, size: int) -> None:
        self._size, self.bar = size, 1.0
        self.winners, self.tickets = pa.nulls(0), np.empty(0)

    def enter(self, entries: pa.Array | pa.ChunkedArray, tickets: np.ndarray) -> None:
        if not len(tickets):
            return
        entries = entries.combine_chunks() if isinstance(entries, pa.ChunkedArray) else entries
        entries = pa.concat_arrays([self.winners, entries]) if len(self.tickets) else entries
        tickets = np.concatenate([self.tickets, tickets])
        lowest = tickets.argsort(kind="stable")[: self._size]
        self.winners, self.tickets = entries.take(lowest), tickets[lowest]
        if len(lowest) == self._size:
            self.bar = float(self.tickets[-1])
