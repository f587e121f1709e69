"""Reading a file as a typed data frame."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from spqr.tables.files import FilePath, read_grid
from spqr.tables.format import TableFormat
from spqr.tables.kinds import ColumnReader
from spqr.tables.selection import is_row_numbers, label

Names = Iterable[str] | str


def read_table(
    path: FilePath, columns: Names | None = None, *, categorical: Names = (), **format: Any
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or .rds file, compressed or not.

    Args:
        path: The file. Its contents tell its format.
        columns: The columns to read, by default all but unnamed row numbers. Letter case and stray
            spaces do not matter, and a fault in another column does not stop the read.
        categorical: Columns to read as their literal text, so that 007 stays 007.
        **format: `sep`, `decimal`, `thousands`, `encoding`, `header_row`, `sheet`, `na_values` or
            `date_format`, for what the file leaves open. See `TableFormat`.

    Returns:
        A frame of float64 (booleans too), datetime64 and category columns, without blank rows.

    Raises:
        InputError: The file is damaged or ambiguous. The message gives the row and the cure.
    """
    options = TableFormat(**format)
    grid = read_grid(path, options)
    grid = grid.where(~grid.blank_rows())
    if columns is None:
        chosen = {
            label(column, position): position
            for position, column in enumerate(grid.columns)
            if not is_row_numbers(column, position)
        }
        grid.positions(name for name in chosen if name in grid.names)  # Refuses duplicates.
    else:
        names = as_names(columns)
        chosen = dict(zip(names, grid.positions(names), strict=True))
    as_text = grid.positions(as_names(categorical))
    reader = ColumnReader(grid, options)
    values = {
        name: reader.read(grid.columns[position], "category" if position in as_text else None)
        for name, position in chosen.items()
    }
    return pd.DataFrame(values, index=range(len(grid)), copy=False)


def as_names(names: Names) -> list[str]:
    """A list of names, from one or many."""
    return [names] if isinstance(names, str) else [str(name) for name in names]
