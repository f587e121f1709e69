"""Telling whether a column holds numbers, dates or categories, and reading it as that."""

import warnings
from collections import defaultdict
from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spqr.data.features.labels import PADDED, are_codes
from spqr.data.names import fold_name, list_names
from spqr.errors import DataWarning
from spqr.tables.cells.dates import looks_like_date, parse_dates
from spqr.tables.cells.lottery import tickets_of
from spqr.tables.cells.missing import text_of_levels, text_of_values
from spqr.tables.cells.numbers import NumberParser, looks_measured, looks_numeric
from spqr.tables.cells.stored import stores_dates, stores_numbers
from spqr.tables.cells.unparsed import ColumnKind, RawColumn, RawTable, matches
from spqr.tables.options import TableFormat, cite

ColumnValues: TypeAlias = np.ndarray | pd.Categorical | pd.arrays.DatetimeArray

# So many values tell a column's kind.
SAMPLE_CELLS = 2000
_FEW_MEASUREMENTS = 10


class ColumnReader:
    """Gives the columns of one file their types."""

    def __init__(self, table: RawTable, format: TableFormat) -> None:
        self._format = format
        self._numbers = NumberParser(table, format)

    def detect(self, column: RawColumn) -> ColumnKind:
        """The kind that its cells look like, but that codes such as 00417 are categories."""
        if column.kind:
            return column.kind
        if (kind := self.apparent_kind(column)) != "number":
            return kind
        is_coded = column.is_padded or is_padded(column, self._format)
        return "category" if is_coded and are_codes(self._sample(column)) else kind

    def apparent_kind(self, column: RawColumn) -> ColumnKind:
        """The kind of most cells, so that a stray word is an error and not a new kind."""
        if stores_dates(column):
            return "date"
        if column.declared_text:
            return "category"
        if column.is_duration and column.stored is not None:
            # A workbook's durations count as numbers, though their text looks like none.
            column = column.holding(pc.if_else(np.isnan(column.stored), column.cells, "0"))
        if stores_numbers(column) or column.is_labelled or not len(sample := self._sample(column)):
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
        cure = "" if kind else f" If the column holds categories, list it in {cite('categorical')}."
        match kind or self.detect(column):
            case "number":
                _warn_of_odd_labels(column, "numbers")
                return self._numbers.parse(column, cure)
            case "date":
                _warn_of_odd_labels(column, "dates")
                return parse_dates(column, self._format, cure)
        values = self.categories(column)
        if kind is None and not column.declared_text:
            _warn_of_measurements(column.name, values.categories)
        return values

    def finite(self, column: RawColumn, kind: ColumnKind | None) -> ColumnValues:
        """`read`, for a column in which no number may be infinite."""
        values = self.read(column, kind)
        if values.dtype == float and np.isinf(values).any():
            cure = f"Correct it, or set {cite('na_values')}."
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
        if known and column.declared_text:
            text = _merged_as_in_training(text, known)
        levels = pc.unique(text).drop_null().sort()
        _warn_of_spellings(column.name, levels.to_pylist(), known or ())
        codes = pc.index_in(text, levels).fill_null(-1)
        return pd.Categorical.from_codes(np.asarray(codes), pd.Index(levels.to_pandas()))

    def _sample(self, column: RawColumn) -> pa.Array:
        """The values with the lowest tickets, which a pass over pieces finds too."""
        tickets = tickets_of(np.arange(len(column.cells)))
        for n_cells in (2 * SAMPLE_CELLS, 20 * SAMPLE_CELLS, len(tickets)):
            rows = np.flatnonzero(tickets * len(tickets) < n_cells)
            drawn = column.take(rows[tickets[rows].argsort()])
            values = text_of_values(drawn, self._format.na_values).drop_null()
            if len(values) >= SAMPLE_CELLS or len(rows) == len(tickets):
                break
        return values[:SAMPLE_CELLS]


def is_padded(column: RawColumn, format: TableFormat) -> bool:
    """Whether any of its values is digits with a leading zero."""
    if not column.is_text:
        return False
    padded = column.take(np.flatnonzero(matches(column.cells, rf"\s*{PADDED}\s*")))
    return len(text_of_values(padded, format.na_values).drop_null()) > 0


def _is_most(fits: np.ndarray, counts: pa.Array) -> bool:
    """Whether half of the cells fit, or most of the distinct values."""
    return bool(np.average(fits, weights=np.asarray(counts)) >= 0.5 or np.mean(fits) > 0.5)


def _merged_as_in_training(text: pa.Array, known: Collection[str]) -> pa.Array:
    """Codes that share a label stay one level for a model that knows only the label."""
    labels, levels = pc.replace_substring_regex(text, r" \[code .*\]$", ""), pa.array(known)
    return pc.if_else(pc.and_not(pc.is_in(labels, levels), pc.is_in(text, levels)), labels, text)


def _warn_of_spellings(name: str, levels: list[str], known: Collection[str]) -> None:
    """Levels that differ only in case or spacing stay apart, as aa and AA can be genotypes."""
    alike = defaultdict(set)
    for level in (*levels, *known):
        alike[fold_name(level)].add(level)
    clashes = [sorted(same) for same in alike.values() if len(same) > 1 and same.difference(known)]
    if clashes:
        more = f" (and {len(clashes) - 3:,} more such sets)" if len(clashes) > 3 else ""
        _warn(
            f"In column {name!r}, levels that differ only in letter case or spacing are kept "
            f"apart: {'; '.join(map(list_names, clashes[:3]))}{more}. "
            "If they are one, spell them alike."
        )


def _warn_of_measurements(name: str, levels: pd.Index) -> None:
    """A few whole numbers with a word, such as 36 months and 60 months, are fair categories."""
    text = pa.array(levels, pa.string())
    measured = text.filter(looks_measured(text))
    is_varied = len(measured) > _FEW_MEASUREMENTS or matches(measured, r".*\d[.,]\d.*").any()
    has_unit = looks_measured(text) & ~looks_numeric(text)
    if is_varied and len(measured) > len(text) / 2 and has_unit.any():
        example = levels[has_unit.argmax()]
        _warn(
            f"Column {name!r} was read as categories, because of the text in cells like "
            f"{example!r}. If it holds numbers, remove that text. "
            f"If not, list it in {cite('categorical')}."
        )


def _warn_of_odd_labels(column: RawColumn, read_as: str) -> None:
    """Among plain values, a label tends to mark a code such as 99 for a refusal."""
    if column.odd_labels:
        _warn(
            f"Column {column.name!r} was read as {read_as}, though some have labels: "
            f"{list_names(column.odd_labels, 5)}. "
            f"If they mark missing values, add them to {cite('na_values')}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
