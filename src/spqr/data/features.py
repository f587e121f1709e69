"""The encoding of a table of features, learned in training and saved with the model."""

from typing import Any, Self

import numpy as np

from spqr.data.columns import Column, NumberColumn, learn_column
from spqr.data.inputs import Table, as_table
from spqr.data.names import find_columns
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.options import Options


class FeatureEncoding(Options):
    """X → codes (n, p) → the network's inputs (n, width): scaled numbers, then indicators."""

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
        check_limit("encoded values", encoding.width * len(table.frame), cure)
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
    def input_names(self) -> list[str]:
        numbers = [column.name for column in self.columns if isinstance(column, NumberColumn)]
        return numbers + [name for column in self.columns for name in column.indicator_names()]

    def codes(self, X: Any) -> np.ndarray:
        """Match columns by name if both sides have names, else by position."""
        frame, named = X if isinstance(X, Table) else as_table(X)
        if self.named and named:
            positions = find_columns(self.names, list(frame.columns))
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
        inputs: np.ndarray = np.empty((len(codes), self.width), dtype)
        number, indicator = 0, self.n_numbers
        for column, values in zip(self.columns, codes.T, strict=True):
            if isinstance(column, NumberColumn):
                inputs[:, number] = column.scaled(values)
                number += 1
            if column.n_indicators:
                inputs[:, indicator : indicator + column.n_indicators] = column.indicators(values)
                indicator += column.n_indicators
        return inputs
