"""The row of totals under a spreadsheet's table, which is no observation."""

import warnings

import numpy as np

from spqr.errors import DataWarning, InputError
from spqr.tables.format import TableFormat
from spqr.tables.grid import Column, Grid, matches
from spqr.tables.numbers import NumberParser

_LABEL = r"((grand )?totals?|sum|summe|somme|gesamt|totale|totaal):?"


def without_totals(grid: Grid, format: TableFormat) -> Grid:
    """Leave out a last row that is labelled as a total and is the sum of a column above it."""
    last = np.flatnonzero(~grid.blank_rows())[-1:]
    if not grid.has_layout or not any(
        matches(column.take(last).text(), _LABEL).any() for column in grid.columns
    ):
        return grid
    parser = NumberParser(grid, format)
    if not any(_sums_to(column, last[0], parser) for column in grid.columns):
        return grid
    row = grid.columns[0].row_number(int(last[0]))
    warnings.warn(f"Row {row} holds totals, and was left out.", DataWarning, stacklevel=2)
    return grid.where(np.arange(len(grid)) < last[0])


def _sums_to(column: Column, last: int, parser: NumberParser) -> bool:
    try:
        values = parser.parse(column)
    except InputError:
        return False
    # Loosely, because a spreadsheet rounds what it exports.
    is_sum = np.isclose(np.nansum(values[:last]), values[last], rtol=1e-3, atol=0)
    return bool(is_sum and np.count_nonzero(np.nan_to_num(values[:last])) > 1)
