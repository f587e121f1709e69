"""Reading a file as features and a target, for training or like the training data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spqr.data.names import list_names
from spqr.errors import InputError
from spqr.tables.files import FilePath, read_grid
from spqr.tables.format import DETECT, TableFormat, option
from spqr.tables.grid import Column, Grid
from spqr.tables.kinds import ColumnReader, Kind, Values
from spqr.tables.reading import Names, as_names
from spqr.tables.selection import label, reason_to_leave_out


@dataclass(frozen=True)
class Dataset:
    """What a verb takes from a file. Everything has one entry per row of `X`.

    Attributes:
        X: The features, as float64, datetime64 or category columns.
        y: The target, under its name.
        weight: Row weights.
        groups: Group labels, as text.
        fold: Fold labels, as numbers if they all are.
        kept: Columns to carry over, as their literal text.
        left_out: Why each column that was not chosen as a feature was left out.
        dropped_rows: How many rows had no target.
    """

    X: pd.DataFrame
    y: pd.Series | None = None
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    fold: np.ndarray | None = None
    kept: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: dict[str, str] = field(default_factory=dict)
    dropped_rows: int = 0


def read_dataset(
    path: FilePath,
    *,
    target: str,
    features: Names | None = None,
    categorical: Names = (),
    weight: str | None = None,
    groups: str | None = None,
    fold: str | None = None,
    format: TableFormat = DETECT,
) -> Dataset:
    """Read training data. With `features=None`, they are all the other columns that can be."""
    grid = read_grid(path, format)
    reader = ColumnReader(grid, format)
    grid, y, dropped_rows = _rows_with_target(grid, target, reader)
    as_text = grid.positions(as_names(categorical))
    roles = {"target": target, "weight": weight, "groups": groups, "fold": fold}
    taken = {grid.positions([name])[0]: role for role, name in roles.items() if name is not None}
    if features is None:
        chosen, left_out = _choose_features(grid, reader, taken, as_text)
    else:
        chosen, left_out = _find_features(grid, as_names(features), taken), {}
    if not chosen:
        reasons = "".join(f" {name!r} is left out: {why}." for name, why in left_out.items())
        raise InputError(f"There are no features.{reasons} Name some in {option('features')}.")
    values = {
        name: _finite(grid.columns[at], reader, "category" if at in as_text else None)
        for name, at in chosen.items()
    }
    return Dataset(
        X=pd.DataFrame(values, copy=False),
        y=y,
        weight=_complete(grid, weight, reader, "number"),
        groups=_complete(grid, groups, reader, "category"),
        fold=_complete(grid, fold, reader, None),
        left_out=left_out,
        dropped_rows=dropped_rows,
    )


def read_like(
    path: FilePath,
    kinds: Mapping[str, Kind],
    *,
    target: str | None = None,
    keep: Names = (),
    weight: str | None = None,
    format: TableFormat = DETECT,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Dataset:
    """Read the columns of training, under their names and as their `kinds`, from another file.

    Without a target there is one row for each of the file's, even if all its cells are empty.
    `levels` gives the categories of training, which tell a level "NA" from a missing value.
    """
    grid = read_grid(path, format)
    reader = ColumnReader(grid, format)
    y, dropped_rows = None, 0
    if target is not None:
        grid, y, dropped_rows = _rows_with_target(grid, target, reader)
    values: dict[str, Values] = {}
    for name, position in _find_features(grid, list(kinds), {}).items():
        column = grid.columns[position]
        if kinds[name] == "category":
            values[name] = reader.categories(column, (levels or {}).get(name))
        else:
            values[name] = _finite(column, reader, kinds[name])
    kept = {name: np.asarray(grid.column(name).text()) for name in as_names(keep)}
    return Dataset(
        X=pd.DataFrame(values, copy=False),
        y=y,
        weight=_complete(grid, weight, reader, "number"),
        kept=pd.DataFrame(kept, index=range(len(grid))),
        dropped_rows=dropped_rows,
    )


def _rows_with_target(grid: Grid, target: str, reader: ColumnReader) -> tuple[Grid, pd.Series, int]:
    """The rows that have a target, its values, and how many other rows were not blank."""
    y = np.asarray(_finite(grid.column(target), reader, "number"))
    present = ~np.isnan(y)
    if not present.any():
        raise InputError(f"The target {target!r} is missing in every row.")
    dropped_rows = int((~present & ~grid.blank_rows()).sum())
    return grid.where(present), pd.Series(y[present], name=target), dropped_rows


def _choose_features(
    grid: Grid, reader: ColumnReader, taken: Collection[int], as_text: Collection[int]
) -> tuple[dict[str, int], dict[str, str]]:
    """The features' positions by name, and the reasons for leaving out the rest."""
    names, left_out = [], {}
    for position, column in enumerate(grid.columns):
        if position in taken:
            continue
        if position not in as_text and (reason := reason_to_leave_out(column, position, reader)):
            left_out[label(column, position)] = reason
        else:
            names.append(column.name)
    return _find_features(grid, names, {}), left_out


def _find_features(grid: Grid, names: list[str], taken: Mapping[int, str]) -> dict[str, int]:
    found: dict[int, str] = {}
    for name, position in zip(names, grid.positions(names), strict=True):
        if position in taken:
            raise InputError(
                f"Column {name!r} is the {taken[position]}, so it cannot be a feature too. "
                f"Remove it from {option('features')}."
            )
        if position in found:
            raise InputError(f"The features {list_names([found[position], name])} are one column.")
        found[position] = name
    return {name: position for position, name in found.items()}


def _finite(column: Column, reader: ColumnReader, kind: Kind | None) -> Values:
    values = reader.read(column, kind)
    if values.dtype == float and np.isinf(values).any():
        column.refuse(np.isinf(values), f"is infinite. Correct it, or set {option('na_values')}.")
    return values


def _complete(
    grid: Grid, name: str | None, reader: ColumnReader, kind: Kind | None
) -> np.ndarray | None:
    """The values of an optional column in which none may be missing."""
    if name is None:
        return None
    column = grid.column(name)
    values = np.asarray(_finite(column, reader, kind))
    if pd.isna(values).any():
        column.refuse(pd.isna(values), "is a missing value, but this column needs one in each row.")
    return values
