"""Reading a file as a frame, or as features and a target: for training, or like training data."""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from spqr.data.features.zones import OFFSET
from spqr.data.names import fold_name, list_names
from spqr.data.rows.stream import Stream
from spqr.data.target.causes import competing
from spqr.data.target.observations import between, censored
from spqr.errors import DataWarning, InputError, RowError, RowWarning
from spqr.limits import limit_on
from spqr.tables.cells.dates import looks_like_date
from spqr.tables.cells.kinds import ColumnReader, ColumnValues
from spqr.tables.cells.unparsed import ColumnKind, Counts, RawColumn, RawTable, matches
from spqr.tables.formats.opening import FilePath, read_raw
from spqr.tables.formats.stored_columns import DAY
from spqr.tables.options import DETECT, TableFormat, cite
from spqr.tables.targets import Observation, read_target, read_targets

Names = Iterable[str] | str
# What pandas, readr, Arrow and Dask call a column that had no name.
_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__|__null_dask_index__")
_MOST_SECONDS = pd.Timedelta.max.total_seconds()
_FEW_ROWS = 5
_FEW_LEVELS = 20


def read_table(
    path: FilePath, columns: Names | None = None, *, categorical: Names = (), **format: Any
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, .rds, Stata or SPSS file, compressed or not.

    Args:
        path: The file, whose contents tell its format, or a folder of Parquet files.
        columns: The columns to read, by default all but unnamed row numbers. Letter case and stray
            spaces do not matter, and a fault in another column does not stop the read.
        categorical: Columns to read as their literal text, whatever that looks like.
        **format: `sep`, `decimal`, `thousands`, `encoding`, `header_row`, `sheet`, `na_values`,
            `date_format` or `time_zone`, for what the file leaves open. See `TableFormat`.

    Returns:
        A frame of float64 (booleans too), datetime64 and category columns, without blank rows.

    Raises:
        InputError: The file is damaged or ambiguous. The message gives the row and the cure.
    """
    options = TableFormat(**format)
    table = read_raw(path, options)
    table = table.where(~table.blank_rows())
    if columns is None:
        chosen = {
            _title(column, position): position
            for position, column in enumerate(table.columns)
            if not _is_row_numbers(column, position)
        }
        table.positions(name for name in chosen if name in table.names)  # Refuses duplicates.
    else:
        names = as_names(columns)
        chosen = dict(zip(names, table.positions(names), strict=True))
    as_text = table.positions(as_names(categorical))
    reader = ColumnReader(table, options)
    values = {
        name: reader.read(table.columns[position], "category" if position in as_text else None)
        for name, position in chosen.items()
    }
    return pd.DataFrame(values, index=range(len(table)), copy=False)


def as_names(names: Names) -> list[str]:
    """A list of names, from one or many."""
    return [names] if isinstance(names, str) else [str(name) for name in names]


@dataclass(frozen=True)
class Dataset:
    """What a verb takes from a file. Everything has one entry per row of `X`.

    Attributes:
        X: The features, as float64, datetime64, timedelta64 or category columns.
        rows: Their positions among the file's.
        y: The target under its name, or a frame of several. With `upper` it is the lower end, −∞
            where that is open.
        event: Whether the event was seen at the time `y`. If not, the row is censored there.
            Under competing risks it is the row's cause.
        upper: The upper end of the interval that holds the target, ∞ where that is open.
        entry: What the target is known to exceed: the row's entry, or for a prediction `after`.
        weight: Row weights.
        groups: Group labels, as text.
        fold: Fold labels, as numbers if they all are.
        time: Dates or numbers that put the rows in order.
        series: The labels of a panel's series, as their literal text.
        kept: Columns to carry over, as their literal text or as the file stores them.
        left_out: Why each column that was not chosen as a feature was left out.
        dropped_rows: How many rows had no target.
        row_number: Maps an index into `X` to the row that a person sees in the file.
        stream: All rows of a large table, of which these are then a sample.
    """

    X: pd.DataFrame
    rows: np.ndarray
    y: pd.Series | pd.DataFrame | None = None
    event: np.ndarray | None = None
    upper: np.ndarray | None = None
    entry: np.ndarray | None = None
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    fold: np.ndarray | None = None
    time: pd.Series | None = None
    series: np.ndarray | None = None
    kept: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: dict[str, str] = field(default_factory=dict)
    dropped_rows: int = 0
    row_number: Callable[[int], int | str] = field(default=lambda index: index + 1, repr=False)
    stream: Stream | None = None

    @property
    def n_rows(self) -> int:
        return self.stream.n_rows if self.stream else len(self.X)

    @property
    def has_causes(self) -> bool:
        return self.event is not None and self.event.dtype != bool

    @property
    def is_joint(self) -> bool:
        """Whether the target is one for `JointSPQR`."""
        return isinstance(self.y, pd.DataFrame) or self.has_causes

    @property
    def target(self) -> pd.Series | pd.DataFrame | np.ndarray | None:
        """As the estimators take it."""
        if self.has_causes:
            return competing(self.y, self.event, entry=self.entry)
        if self.event is not None or self.entry is not None:
            event = np.ones(len(self.X)) if self.event is None else self.event
            return censored(self.y, event, entry=self.entry)
        return self.y if self.upper is None else between(self.y, self.upper)

    def pieces(self) -> Iterator[Self]:
        """All rows, in order."""
        return self.stream.pieces() if self.stream else iter([self])

    def where(self, wanted: np.ndarray) -> Self:
        """The rows at which `wanted` is true."""
        if wanted.all():
            return self
        index, row_number = np.flatnonzero(wanted), self.row_number
        parts: dict[str, Any] = {"row_number": lambda at: row_number(int(index[at]))}
        for name, part in vars(self).items():
            if isinstance(part, np.ndarray):
                parts[name] = part[index]
            elif isinstance(part, pd.Series | pd.DataFrame) and len(part):
                parts[name] = part.iloc[index].reset_index(drop=True)
        return replace(self, **parts)

    def weighted(self) -> Self:
        """Without the rows of weight zero."""
        return self if self.weight is None else self.where(self.weight != 0)

    @contextmanager
    def naming_file_rows(self) -> Iterator[None]:
        """An estimator counts the rows that it was given, which lack the header and any dropped."""

        def in_file(index: int) -> str:
            return f"{self.row_number(index)} of the file"

        def show_placed(message: Any, *args: Any, **options: Any) -> None:
            is_of_a_row = isinstance(message, RowWarning)
            show(DataWarning(message.placed(in_file)) if is_of_a_row else message, *args, **options)

        show, warnings.showwarning = warnings.showwarning, show_placed
        try:
            yield
        except RowError as error:
            raise InputError(error.placed(in_file)) from None
        finally:
            warnings.showwarning = show


def read_dataset(
    path: FilePath | RawTable,
    *,
    target: str,
    listed: Sequence[str] = (),
    event: str | None = None,
    upper: str | None = None,
    entry: str | None = None,
    features: Names | None = None,
    categorical: Names = (),
    weight: str | None = None,
    groups: str | None = None,
    fold: str | None = None,
    time: str | None = None,
    series: str | None = None,
    also: Names = (),
    deciding: np.ndarray | None = None,
    format: TableFormat = DETECT,
) -> Dataset:
    """Read training data. With `features=None`, they are all the other columns that can be.

    Args:
        listed: The names in `target`, if that is written as a list. They are the targets unless a
            column has that very name.
        series: A column of labels. As a feature it is a category.
        also: Columns that are chosen as features whatever they hold.
        deciding: The positions of the only rows that choose the features and their kinds.
    """
    table = path if isinstance(path, RawTable) else read_raw(path, format)
    reader, targets = ColumnReader(table, format), targets_in(table, target, listed)
    observation = Observation(event, upper, entry)
    table, outcome = _rows_with_target(table, reader, targets, observation, training=True)
    as_text = table.positions(as_names(categorical))
    roles = {"event": observation.names(table).get("event"), "upper end": upper, "entry": entry}
    roles |= {"weight": weight, "groups": groups, "fold": fold}
    taken = dict.fromkeys(table.positions(targets), "target")
    taken |= {table.positions([name])[0]: role for role, name in roles.items() if name is not None}
    times = {} if time is None else _times(table, time, reader, taken, as_text)
    as_text += table.positions([] if series is None else [series])
    sample = table if deciding is None else table.where(np.isin(outcome["rows"], deciding))
    if features is None:
        wanted = [*as_text, *table.positions(as_names(also))]
        chosen, left_out = choose_features(sample, format, taken, wanted)
    else:
        chosen, left_out = _find_features(table, as_names(features), taken), {}
    if not chosen:
        _refuse_no_features({})

    def feature(at: int) -> ColumnValues:
        if at in times:
            return times[at]
        if at in as_text:
            return reader.finite(table.columns[at], "category")
        kind = reader.detect(sample.columns[at])
        return reader.finite(replace(table.columns[at], kind=kind), None)

    values = {name: _as_feature(feature(at), table.columns[at]) for name, at in chosen.items()}
    return Dataset(
        X=pd.DataFrame(values, copy=False),
        weight=_complete(table, weight, reader, "number"),
        groups=_complete(table, groups, reader, "category"),
        fold=_complete(table, fold, reader, None),
        time=next((pd.Series(values, name=time) for values in times.values()), None),
        series=None if series is None else np.asarray(table.column(series).text()),
        left_out=left_out,
        row_number=table.columns[0].row_number,
        **outcome,
    )


def read_like(
    path: FilePath | RawTable,
    kinds: Mapping[str, ColumnKind],
    *,
    target: Names | None = None,
    event: str | None = None,
    upper: str | None = None,
    entry: str | None = None,
    in_days: bool = False,
    keep: Names = (),
    keep_types: bool = False,
    weight: str | None = None,
    format: TableFormat = DETECT,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Dataset:
    """Read the columns of training, under their names and as their `kinds`, from another file.

    Without a target there is one row for each of the file's, even if all its cells are empty.
    `levels` gives the categories of training, which tell a level "NA" from a missing value. With
    `keep_types`, the columns to `keep` stay numbers or dates where the file stores them so. With
    `in_days`, stored durations that are values of the target count days, and not seconds.
    """
    table = path if isinstance(path, RawTable) else read_raw(path, format)
    reader = ColumnReader(table, format)
    targets, outcome = [] if target is None else as_names(target), dict[str, Any]()
    if targets:
        observation = Observation(event, upper, entry)
        table, outcome = _rows_with_target(table, reader, targets, observation, training=False)
    else:
        outcome = {
            "rows": np.arange(len(table)),
            "entry": _complete(table, entry, reader, "number"),
        }
    for part, name in {"y": next(iter(targets), None), "upper": upper, "entry": entry}.items():
        if in_days and name is not None and table.column(name).is_duration:
            outcome[part] = outcome[part] / DAY
    values: dict[str, ColumnValues] = {}
    for name, position in _find_features(table, list(kinds), {}).items():
        column = table.columns[position]
        if kinds[name] == "category":
            values[name] = reader.categories(column, (levels or {}).get(name))
        else:
            values[name] = _as_feature(reader.finite(column, kinds[name]), column)
    kept = {name: _carried(table, name, keep_types) for name in as_names(keep)}
    return Dataset(
        X=pd.DataFrame(values, copy=False),
        weight=_complete(table, weight, reader, "number"),
        kept=pd.DataFrame(kept, index=range(len(table))),
        row_number=table.columns[0].row_number,
        **outcome,
    )


def targets_in(table: RawTable, target: str, listed: Sequence[str]) -> Sequence[str]:
    return listed if listed and fold_name(target) not in map(fold_name, table.names) else [target]


def _as_feature(values: ColumnValues, column: RawColumn) -> ColumnValues:
    """Seconds as durations again, so that a model can tell them from plain numbers."""
    if not column.is_duration or values.dtype != float:
        return values
    seconds = np.asarray(values)
    unit, count = ("s", 1) if (np.abs(seconds) > _MOST_SECONDS).any() else ("ns", 1e9)
    return (count * seconds).round().astype(f"m8[{unit}]")


def _carried(table: RawTable, name: str, keep_type: bool) -> Any:
    column = table.column(name)
    if not keep_type:
        return np.asarray(column.text())
    # In a workbook each cell has a type of its own.
    typed = column.stored if column.is_duration else column.dates
    if table.has_layout and typed is not None and (pd.isna(typed) == column.is_blank()).all():
        return typed
    return pd.arrays.ArrowExtensionArray(column.text() if column.content else column.cells)


def _rows_with_target(
    table: RawTable,
    reader: ColumnReader,
    targets: Sequence[str],
    observation: Observation,
    training: bool,
) -> tuple[RawTable, dict[str, Any]]:
    """The rows that have a target, and the fields of a `Dataset` that describe it."""
    if len(targets) == 1:
        found = read_target(table, reader, targets[0], observation, training)
        y = pd.Series(found.y, name=targets[0])
    else:
        found = read_targets(table, reader, targets, observation, training)
        y = pd.DataFrame(found.y, columns=targets)
    return table.where(found.present), {
        "rows": np.flatnonzero(found.present),
        "y": y,
        "event": found.event,
        "upper": found.upper,
        "entry": found.entry,
        "dropped_rows": int((~found.present & ~table.blank_rows()).sum()),
    }


def choose_features(
    table: RawTable, format: TableFormat, taken: Collection[int], wanted: Collection[int]
) -> tuple[dict[str, int], dict[str, str]]:
    """The features' positions by name, and the reasons for leaving out any not `wanted`."""
    names, left_out, reader = [], {}, ColumnReader(table, format)
    for position, column in enumerate(table.columns):
        if position in taken or not (column.name or len(column.cells)):
            continue
        if position not in wanted and (reason := _reason_to_leave_out(column, position, reader)):
            left_out[_title(column, position)] = reason
        else:
            names.append(column.name)
    if not names:
        _refuse_no_features(left_out)
    return _find_features(table, names, {}), left_out


def _refuse_no_features(left_out: Mapping[str, str]) -> NoReturn:
    reasons = "".join(f" {name!r} is left out: {why}." for name, why in left_out.items())
    raise InputError(f"There are no features.{reasons} Name some in {cite('features')}.")


def _find_features(table: RawTable, names: list[str], taken: Mapping[int, str]) -> dict[str, int]:
    found: dict[int, str] = {}
    for name, position in zip(names, table.positions(names), strict=True):
        if position in taken:
            raise InputError(
                f"Column {name!r} is the {taken[position]}, so it cannot be a feature too. "
                f"Remove it from {cite('features')}."
            )
        if position in found:
            raise InputError(f"The features {list_names([found[position], name])} are one column.")
        found[position] = name
    return {name: position for position, name in found.items()}


def _complete(
    table: RawTable, name: str | None, reader: ColumnReader, kind: ColumnKind | None
) -> np.ndarray | None:
    """The values of an optional column in which none may be missing."""
    if name is None:
        return None
    return np.asarray(_without_gaps(table.column(name), reader, kind))


def _without_gaps(column: RawColumn, reader: ColumnReader, kind: ColumnKind | None) -> ColumnValues:
    values = reader.finite(column, kind)
    if pd.isna(values).any():
        column.refuse(pd.isna(values), "is a missing value, but this column needs one in each row.")
    return values


def _times(
    table: RawTable,
    name: str,
    reader: ColumnReader,
    taken: Mapping[int, str],
    as_text: Collection[int],
) -> dict[int, Any]:
    """The column's values by its position. Any text that is not numbers must be dates."""
    (position,) = table.positions([name])
    if position in taken:
        raise InputError(f"Column {name!r} is the {taken[position]}, so it cannot be the time too.")
    if position in as_text:
        raise InputError(f"Column {name!r} is the time. Remove it from {cite('categorical')}.")
    column = table.columns[position]
    if "number" in (column.kind, reader.apparent_kind(column)):
        return {position: _without_gaps(column, reader, "number")}
    if column.is_text and (has_zone := matches(column.text(), f".*{OFFSET}")).any():
        is_bare = ~has_zone & looks_like_date(column.text(), None)
        if is_bare.any():
            cure = "Give all one, or none."
            column.refuse(is_bare, f"has no time zone, though other rows do. {cure}")
    return {position: _without_gaps(column, reader, "date")}


def _is_row_numbers(column: RawColumn, position: int) -> bool:
    is_index = _is_unnamed(column) if column.name else position == 0
    return is_index and bool(matches(column.text(), r"\d+").all())


def _reason_to_leave_out(column: RawColumn, position: int, reader: ColumnReader) -> str | None:
    if _is_row_numbers(column, position):
        return "row numbers"
    if column.roles:
        return "part of a censored target"
    if reader.is_empty(column):
        return "empty"
    if _is_unnamed(column):
        return "no name in the header"
    kind = reader.detect(column)
    if kind == "date":
        return "dates"
    return _reason_for_identifier(column) if kind == "category" else None


def _title(column: RawColumn, position: int) -> str:
    """A column's name or, if it has none, its place."""
    return column.name or f"column {position + 1}"


def _is_unnamed(column: RawColumn) -> bool:
    return bool(_NO_NAME.fullmatch(column.name))


def _reason_for_identifier(column: RawColumn) -> str | None:
    filled = column.filled()
    rows, levels = column.counts or Counts(len(filled), len(pc.unique(filled)))
    if levels > (limit := limit_on("category levels")):
        return f"identifier-like text, with over {limit:,} different values"
    if levels == rows > _FEW_ROWS or levels > max(_FEW_LEVELS, rows / 2):
        return "identifier-like text, with most values different"
    return None
