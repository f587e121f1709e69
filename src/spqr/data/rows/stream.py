"""A table too large for memory, which a sample of its rows stands for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Stream:
    """All of the table's rows, and where the sample lies among them.

    Attributes:
        n_rows, n_weighted: how many rows there are, and how many of them have a weight.
        digest: a hash of all their values.
        pieces: starts a pass. A piece has `X`, `target`, `weight`, `groups`, the positions of its
            `rows` in the table, and a context `naming_file_rows()` for errors.
        rows, groups: those of the sample.
    """

    n_rows: int
    n_weighted: int
    digest: str
    pieces: Callable[[], Iterator[Any]]
    rows: np.ndarray
    groups: np.ndarray | None

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Where each of the table's `rows` is in the sample, or −1."""
        place = self.rows.searchsorted(rows) % len(self.rows)
        return np.where(self.rows[place] == rows, place, -1)

    def leaders(self, rows: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
        """For each row, the one of the sample that it follows into training or validation.

        That is the next by a hash of its group, or else of its position. So a split of the sample
        splits the table at random in the same shares, and keeps every group together.
        """
        keys, first = self._ring
        return first[keys.searchsorted(_keys(rows, groups)) % len(keys)]

    @cached_property
    def _ring(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(_keys(self.rows, self.groups), return_index=True)


def _keys(rows: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    return pd.util.hash_array(rows if groups is None else groups)
