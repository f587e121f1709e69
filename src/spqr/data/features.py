"""The encoding of a table of features, learned in training and saved with the model."""

from itertools import accumulate
from typing import Any, Self, TypeGuard

import numpy as np

from spqr.data.columns import CategoryColumn, Column, NumberColumn, indicators_of, learn_column
from spqr.data.inputs import Table, as_table
from spqr.data.names import find_columns
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.model.layers import Lookup
from spqr.options import Options

# Up to here, multiplying by a category's indicators is quicker than looking its weights up.
_MOST_DENSE_LEVELS = 16


class FeatureEncoding(Options):
    """X → codes (n, p) → the network's inputs: scaled numbers, then indicators, `width` in all.

    A category of many levels is a lookup: in a compact row, one index stands for its indicators.
    """

    columns: tuple[Column, ...]
    named: bool

    @classmethod
    def learn(cls, table: Table, scaling: Scaling) -> Self:
        names = list(table.frame.columns)
        find_columns(names, names)  # refuses duplicate names
        cure = "Use fewer features, or merge rare category levels."
        check_limit("encoded columns", len(names), cure)
        columns = tuple(learn_column(values, scaling) for _, values in table.frame.items())
        encoding = cls(columns=columns, named=table.named)
        check_limit("encoded columns", encoding.width, cure)
        check_limit("encoded values", encoding.compact_width * len(table.frame), cure)
        return encoding

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def n_numbers(self) -> int:
        return sum(isinstance(column, NumberColumn) for column in self.columns)

    @property
    def width(self) -> int:
        return self.n_numbers + sum(column.n_indicators for column in self.columns)

    @property
    def compact_width(self) -> int:
        return self.width - sum(len(lookup.shares) - 1 for lookup in self.lookups)

    @property
    def lookups(self) -> tuple[Lookup, ...]:
        starts = accumulate((c.n_indicators for c in self.columns), initial=self.n_numbers)
        pairs = zip(starts, self.columns, strict=False)
        return tuple(Lookup(start, column.shares) for start, column in pairs if _is_lookup(column))

    @property
    def input_names(self) -> list[str]:
        numbers = [column.name for column in self.columns if isinstance(column, NumberColumn)]
        return numbers + [name for column in self.columns for name in column.indicator_names()]

    def codes(self, X: Any) -> np.ndarray:
        """Match columns by name if both sides have names, else by position."""
        frame, named = X if isinstance(X, Table) else as_table(X)
        # Columns called 0, 1, 2 count as unnamed, but their order is still known.
        labels = [str(label) for label in getattr(X, "columns", ())]
        known = self.names if self.named else [str(index) for index in range(len(self.columns))]
        if self.named and named:
            positions = find_columns(self.names, list(frame.columns))
        elif sorted(labels) == sorted(known):
            positions = find_columns(known, labels)
        elif frame.shape[1] == len(self.columns):
            positions = list(range(len(self.columns)))
        else:
            raise InputError(
                f"X has {frame.shape[1]} features, but SPQR is expecting "
                f"{len(self.columns)} features as input."
            )
        codes = np.empty((len(frame), len(self.columns)), order="F")
        for index, (column, position) in enumerate(zip(self.columns, positions, strict=True)):
            codes[:, index] = column.codes(frame.iloc[:, position])
        return codes

    def inputs(self, codes: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Compact rows, (n, compact_width): the numbers, other indicators, and the lookups."""
        inputs: np.ndarray = np.empty((len(codes), self.compact_width), dtype)
        number, indicator, lookup = 0, self.n_numbers, -len(self.lookups)
        for column, values in zip(self.columns, codes.T, strict=True):
            if isinstance(column, NumberColumn):
                inputs[:, number] = column.scaled(values)
                number += 1
            if _is_lookup(column):
                inputs[:, lookup] = column.level(values)
                lookup += 1
            elif column.n_indicators:
                inputs[:, indicator : indicator + column.n_indicators] = column.indicators(values)
                indicator += column.n_indicators
        return inputs

    def dense(self, codes: np.ndarray) -> np.ndarray:
        """Plain inputs for a linear model, without the levels of lookups that are rare here."""
        inputs = self.spread_out(self.inputs(codes))
        is_kept = np.ones(self.width, bool)
        for lookup in self.lookups:
            is_kept[lookup.inputs] = inputs[:, lookup.inputs].sum(0) >= 5
        return inputs[:, is_kept]

    def spread_out(self, inputs: np.ndarray) -> np.ndarray:
        """Compact rows with all their indicators: (…, compact_width) → (…, width)."""
        if not (lookups := self.lookups):
            return inputs
        dense, is_plain = (
            np.empty((*inputs.shape[:-1], self.width), inputs.dtype),
            np.ones(self.width, bool),
        )
        for place, lookup in enumerate(lookups, start=-len(lookups)):
            dense[..., lookup.inputs] = indicators_of(inputs[..., place], lookup.shares)
            is_plain[lookup.inputs] = False
        dense[..., is_plain] = inputs[..., : -len(lookups)]
        return dense


def _is_lookup(column: Column) -> TypeGuard[CategoryColumn]:
    return isinstance(column, CategoryColumn) and column.n_indicators > _MOST_DENSE_LEVELS
