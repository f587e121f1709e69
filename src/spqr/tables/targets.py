"""The columns that give the target: a value, a time and how it ended, or an interval's ends."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spqr.data.names import fold_name, list_names
from spqr.errors import DataWarning, InputError
from spqr.tables.cells.kinds import ColumnReader
from spqr.tables.cells.numbers import FALSE, TRUE
from spqr.tables.cells.unparsed import RawColumn, RawTable, matches
from spqr.tables.options import cite

# Before a column's name in the option `event`, it says that the column holds competing causes.
CAUSE = "cause:"

_HAPPENED, _CENSORED = f"{TRUE}|t|yes", f"{FALSE}|f|no"
_CODINGS = "Write 1 or TRUE where the event was seen, and 0 or FALSE where the row is censored."


class Observation(NamedTuple):
    """The columns that say how the target was observed, as the options name them."""

    event: str | None = None
    upper: str | None = None
    entry: str | None = None

    def has_causes(self, table: RawTable) -> bool:
        """Whether `event` is written as cause:COLUMN, and no column has that very name."""
        event = self.event or ""
        return event.startswith(CAUSE) and fold_name(event) not in map(fold_name, table.names)

    def names(self, table: RawTable) -> dict[str, str]:
        """The columns by role, of those that are set."""
        names = {role: name for role, name in self._asdict().items() if name is not None}
        return (
            names | {"event": names["event"].removeprefix(CAUSE)}
            if self.has_causes(table)
            else names
        )


class TargetColumns(NamedTuple):
    """Which rows of the file have a target, and for those rows the fields of a `Dataset`."""

    present: np.ndarray
    y: np.ndarray
    event: np.ndarray | None = None
    upper: np.ndarray | None = None
    entry: np.ndarray | None = None


def read_target(
    table: RawTable, reader: ColumnReader, target: str, observation: Observation, training: bool
) -> TargetColumns:
    column, others = table.column(target), _other_columns(table, target, observation)
    if "upper" in others:
        found = _interval(column, others["upper"], reader)
    else:
        y = np.asarray(reader.finite(column, "number"))
        found = TargetColumns(~np.isnan(y), y[~np.isnan(y)])
    if not found.present.any():
        raise InputError(f"The target {target!r} is missing in every row.")
    rows = np.flatnonzero(found.present)
    if "entry" in others:
        found = found._replace(entry=_entries(others["entry"].take(rows), reader, found.y))
    if observation.has_causes(table):
        return found._replace(event=_causes(others["event"].take(rows), reader))
    if "event" in others:
        return found._replace(event=_events(others["event"].take(rows), reader, training))
    return found


def read_targets(
    table: RawTable,
    reader: ColumnReader,
    names: Sequence[str],
    observation: Observation,
    training: bool,
) -> TargetColumns:
    """Joint targets, (n, d), of the rows that have them all, or in training the first."""
    if given := observation.names(table):
        raise InputError(
            "Joint targets cannot be censored: each is modelled given the values of those before "
            f"it. Leave out {' and '.join(map(cite, given))}, or name one target."
        )
    if len(set(table.positions(names))) < len(names):
        raise InputError(f"The targets {list_names(names)} name one column twice.")
    y = np.full((len(table), len(names)), np.nan)
    for place, name in enumerate(names):
        part = read_target(table, reader, name, observation, training)
        y[part.present, place] = part.y
    if not (complete := ~np.isnan(y).any(1)).any():
        raise InputError(f"No row has all of the targets {list_names(names)}.")
    present = ~np.isnan(y[:, 0]) if training else complete
    return TargetColumns(present, y[present])


def _other_columns(table: RawTable, target: str, observation: Observation) -> dict[str, RawColumn]:
    """The observation's, by role, checked against each other and against what the file declares."""
    column, names = table.column(target), observation.names(table)
    others = {role: table.column(name) for role, name in names.items()}
    if "upper" in others and (clash := next((role for role in others if role != "upper"), None)):
        raise InputError(f"Set {cite(clash)} or {cite('upper')}, not both.")
    if same := next((names[role] for role, other in others.items() if other is column), None):
        raise InputError(f"Column {same!r} is the target. Its censoring needs another column.")
    given = {role: other.name for role, other in {"target": column, **others}.items()}
    if observation.has_causes(table):
        given["event"] = CAUSE + given["event"]
    if column.roles and not column.roles.items() <= given.items():
        settings = " and ".join(cite(role, name) for role, name in column.roles.items())
        raise InputError(f"Column {target!r} is part of a censored target. Set {settings}.")
    return others


def _entries(column: RawColumn, reader: ColumnReader, times: np.ndarray) -> np.ndarray:
    entry = np.asarray(reader.read(column, "number"))
    if np.isnan(entry).any():
        column.refuse(np.isnan(entry), "is no entry. Write 0 for a row seen from the start.")
    if (entry >= times).any():
        column.refuse(entry >= times, "is not before the row's time. Mend it, or leave it out.")
    return entry


def _causes(column: RawColumn, reader: ColumnReader) -> np.ndarray:
    """Numbers or names, as `competing` takes them. The code 0 is censored, whatever its label."""
    codes = reader.numbers_among_words(column)
    if not (column.is_labelled or np.isnan(codes).any()):
        return codes
    names = reader.categories(column)
    if names.isna().any():
        column.refuse(names.isna(), "names no cause. Write 0 where the row is censored.")
    return np.where(codes == 0, "0", np.asarray(names, str))


def _interval(first: RawColumn, second: RawColumn, reader: ColumnReader) -> TargetColumns:
    lower, upper = (np.asarray(reader.read(column, "number")) for column in (first, second))
    present = ~(np.isnan(lower) & np.isnan(upper))
    for column, faulty in ((first, lower == np.inf), (second, upper == -np.inf)):
        if faulty.any():
            column.refuse(faulty, "leaves no value in the interval. An open end is left empty.")
    if (lower > upper).any():
        first.refuse(lower > upper, f"is above the upper end, in column {second.name!r}.")
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    return TargetColumns(present, lower[present], upper=upper[present])


def _events(column: RawColumn, reader: ColumnReader, training: bool) -> np.ndarray:
    """Whether each row's event was seen, from words, from 0 and 1, or from R's 1 and 2."""
    unclear = (
        f"does not say whether the event was seen. {_CODINGS} For competing causes, set "
        f"{cite('event', CAUSE + column.name)}."
    )
    text = column.text()
    happened = matches(text, _HAPPENED)
    is_word = happened | matches(text, _CENSORED)
    if is_word.any():
        if not is_word.all():
            column.refuse(~is_word, unclear)
        return happened

    codes = reader.numbers_among_words(column)
    # Labels may say the opposite of R, as in 1 for dead and 2 for alive.
    counts_from_one = (codes == 2).any() and not (codes == 0).any() and not column.is_labelled
    codes = codes - counts_from_one
    if not (is_code := np.isin(codes, (0, 1))).all():
        column.refuse(~is_code, unclear)
    if counts_from_one:
        message = f"Column {column.name!r} was read as R does: 2 is an event, and 1 is censored."
        warnings.warn(f"{message} If not: {_CODINGS}", DataWarning, stacklevel=2)
    elif codes.all() and not training and not column.is_labelled:
        # Training needs events, so there the column has only one meaning.
        column.refuse(
            codes == 1,
            "stands in every row, and is an event among 0 and 1 but censored among R's 1 and 2. "
            "Write TRUE or FALSE, or if no row is censored set data.event=null.",
        )
    return codes == 1
