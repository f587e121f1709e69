"""The columns that give the target: a value, a time and an event, or the ends of an interval."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from spqr.data.names import list_names
from spqr.errors import DataWarning, InputError
from spqr.tables.cells.kinds import ColumnReader
from spqr.tables.cells.numbers import FALSE, TRUE
from spqr.tables.cells.unparsed import RawColumn, RawTable, matches
from spqr.tables.options import cite

_HAPPENED, _CENSORED = f"{TRUE}|t|yes", f"{FALSE}|f|no"
_CODINGS = "Write 1 or TRUE where the event was seen, and 0 or FALSE where the row is censored."


class TargetColumns(NamedTuple):
    """Which rows of the file have a target, and for those rows the fields of a `Dataset`."""

    present: np.ndarray
    y: np.ndarray
    event: np.ndarray | None = None
    upper: np.ndarray | None = None


def read_target(
    table: RawTable,
    reader: ColumnReader,
    target: str,
    event: str | None,
    upper: str | None,
    training: bool,
) -> TargetColumns:
    if event is not None and upper is not None:
        raise InputError(f"Set {cite('event')} or {cite('upper')}, not both.")
    column, second = table.column(target), upper if event is None else event
    if second is not None and table.column(second) is column:
        raise InputError(f"Column {second!r} is the target. Its censoring needs another column.")
    if column.roles and not _follows(column.roles, table, target=target, event=event, upper=upper):
        settings = " and ".join(cite(role, name) for role, name in column.roles.items())
        raise InputError(f"Column {target!r} is part of a censored target. Set {settings}.")
    if upper is not None:
        found = _interval(column, table.column(upper), reader)
    else:
        y = np.asarray(reader.finite(column, "number"))
        found = TargetColumns(~np.isnan(y), y[~np.isnan(y)])
    if not found.present.any():
        raise InputError(f"The target {target!r} is missing in every row.")
    if event is None:
        return found
    flags = table.column(event).take(np.flatnonzero(found.present))
    return found._replace(event=_events(flags, reader, training))


def read_targets(
    table: RawTable, reader: ColumnReader, names: Sequence[str], censoring: str | None
) -> TargetColumns:
    """Joint targets, (n, d), of the rows that have them all."""
    if censoring is not None:
        raise InputError(
            "Joint targets cannot be censored: each is modelled given the values of those before "
            f"it. Leave out {cite('event')} and {cite('upper')}, or name one target."
        )
    if len(set(table.positions(names))) < len(names):
        raise InputError(f"The targets {list_names(names)} name one column twice.")
    parts = [read_target(table, reader, name, None, None, training=False) for name in names]
    present = np.all([part.present for part in parts], axis=0)
    if not present.any():
        raise InputError(f"No row has all of the targets {list_names(names)}.")
    return TargetColumns(
        present, np.column_stack([part.y[present[part.present]] for part in parts])
    )


def _follows(declared: Mapping[str, str], table: RawTable, **given: str | None) -> bool:
    return declared == {role: table.column(name).name for role, name in given.items() if name}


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
    text = column.text()
    happened = matches(text, _HAPPENED)
    is_word = happened | matches(text, _CENSORED)
    if is_word.any():
        if not is_word.all():
            column.refuse(~is_word, f"does not say whether the event was seen. {_CODINGS}")
        return happened

    codes = reader.numbers_among_words(column)
    # Labels may say the opposite of R, as in 1 for dead and 2 for alive.
    counts_from_one = (codes == 2).any() and not (codes == 0).any() and not column.is_labelled
    codes = codes - counts_from_one
    if not (is_code := np.isin(codes, (0, 1))).all():
        column.refuse(~is_code, f"does not say whether the event was seen. {_CODINGS}")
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
