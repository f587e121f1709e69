"""Telling whether a column holds numbers, dates or categories, and reading it as that."""

from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spqr.tables.dates import looks_like_date, parse_dates, stores_dates
from spqr.tables.format import TableFormat, option
from spqr.tables.missing import text_of_levels, text_of_values
from spqr.tables.numbers import NumberParser, looks_numeric, stores_numbers
from spqr.tables.raw import RawColumn, RawTable

ColumnKind = Literal["number", "category", "date"]
ColumnValues: TypeAlias = np.ndarray | pd.Categorical

_SAMPLE = 2000


class ColumnReader:
    """Gives the columns of one file their types."""

    def __init__(self, table: RawTable, format: TableFormat) -> None:
        self._format = format
        self._numbers = NumberParser(table, format)

    def detect(self, column: RawColumn) -> ColumnKind:
        """The kind of most cells, so that a stray word is an error and not a new kind."""
        if stores_dates(column):
            return "date"
        if column.declared_text:
            return "category"
        if stores_numbers(column) or not len(sample := self._sample(column)):
            return "number"
        distinct, counts = pc.value_counts(sample).flatten()
        if _is_most(looks_like_date(distinct, self._format.date_format), counts):
            return "date"
        return "number" if _is_most(looks_numeric(distinct), counts) else "category"

    def is_empty(self, column: RawColumn) -> bool:
        if column.declared_text:
            return bool(column.is_blank().all())
        return not len(self._sample(column))

    def read(self, column: RawColumn, kind: ColumnKind | None = None) -> ColumnValues:
        """The column as `kind`, or as the kind detected."""
        cure = (
            "" if kind else f" If the column holds categories, list it in {option('categorical')}."
        )
        match kind or self.detect(column):
            case "number":
                return self._numbers.parse(column, cure)
            case "date":
                return parse_dates(column, self._format, cure)
        return self.categories(column)

    def finite(self, column: RawColumn, kind: ColumnKind | None) -> ColumnValues:
        """`read`, for a column in which no number may be infinite."""
        values = self.read(column, kind)
        if values.dtype == float and np.isinf(values).any():
            cure = f"Correct it, or set {option('na_values')}."
            column.refuse(np.isinf(values), f"is infinite. {cure}")
        return values

    def numbers_among_words(self, column: RawColumn) -> np.ndarray:
        """The column as numbers, with NaN at each word."""
        rows = np.flatnonzero(looks_numeric(column.text()) | column.is_labelled)
        values = np.full(len(column.cells), np.nan)
        values[rows] = self._numbers.parse(column.take(rows))
        return values

    def categories(self, column: RawColumn, known: Collection[str] | None = None) -> pd.Categorical:
        """The column's text as categories in sorted order. `known` are those of training."""
        text = text_of_levels(column, self._format.na_values, known)
        levels = pc.unique(text).drop_null().sort()
        codes = pc.index_in(text, levels).fill_null(-1)
        return pd.Categorical.from_codes(np.asarray(codes), pd.Index(levels.to_pandas()))

    def _sample(self, column: RawColumn) -> pa.Array:
        """Cells that are not missing, from all parts of the column."""
        if len(column.cells) > _SAMPLE:
            # Random rows, since even steps could fall in with a period of the data.
            rows = np.random.default_rng(0).integers(len(column.cells), size=_SAMPLE)
            sample = self._sample(column.take(rows))
            if len(sample) > _SAMPLE / 10:
                return sample
        return text_of_values(column, self._format.na_values).drop_null()


def _is_most(fits: np.ndarray, counts: pa.Array) -> bool:
    """Whether half of the cells fit, or most of the distinct values."""
    return bool(np.average(fits, weights=np.asarray(counts)) >= 0.5 or np.mean(fits) > 0.5)
