"""What each column of a long table is for, and reading it as that."""

from collections.abc import Sequence, Sized
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.data.features.columns import kind_of
from spqr.data.inputs import as_table, parse_numbers, with_index
from spqr.data.names import find_columns, list_names
from spqr.errors import DataWarning, InputError, warn
from spqr.options import Options
from spqr.time.axis.reading import typed_times

# Text with more values than this is a name or a note, and no category to learn from.
_MOST_LEVELS = 1000


class Columns(Options):
    """The names of a table's columns, by their role.

    Attributes:
        series: those that together tell the series apart. There are none for a single series.
        known, past: covariates that change, and are known in advance or only afterwards.
        static: those that are constant in each series.
        traits: the static and series columns that the estimator learns from.
        numbers: the covariates that hold numbers, and not categories.
    """

    time: str
    target: str
    series: tuple[str, ...]
    known: tuple[str, ...]
    past: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()

    @classmethod
    def named(cls, *, time: Any, target: Any, series: Any, known: Any) -> Self:
        """From a forecaster's arguments."""
        own = cls(time=str(time), target=str(target), series=_names(series), known=_names(known))
        if twice := [name for name in own.all if own.all.count(name) > 1]:
            raise InputError(
                f"The column {twice[0]!r} is named twice among time, target, series and known. "
                "Give each column one role."
            )
        return own

    @property
    def all(self) -> list[str]:
        return [*self.series, self.time, self.target, *self.known, *self.past, *self.static]

    def with_roles_from(self, table: Any) -> Self:
        """With a role for each of the table's other columns."""
        frame = as_frame(table, self.all, "table")
        taken = find_columns(self.all, list(frame))
        others = [name for place, name in enumerate(frame) if place not in taken]
        frame = select(frame, [*self.all, *others], "table")
        series = self.number_series(frame)
        n_series, kinds = series.max() + 1, {name: kind_of(frame[name]) for name in others}
        kinds |= {name: kind_of(frame[name]) for name in self.known}
        if dated := [name for name in self.known if kinds[name] == "date"]:
            raise InputError(
                f"The known column {dated[0]!r} holds dates, which later rows would never repeat. "
                "Make it a number, such as the days from the row's time until that date."
            )
        static = [name for name in others if frame[name].groupby(series).nunique().max() <= 1]
        if flags := [n for n in static if frame[n].nunique() == 1 and frame[n].isna().mean() > 0.5]:
            message = f"The forecaster learns nothing from {list_names(flags)}: one value among"
            warn(DataWarning(f"{message} blanks. If a blank means no, fill it with 0."))

        def is_usable(name: str, most_levels: int) -> bool:
            n_values = frame[name].nunique()
            return n_values > 1 and (kinds.get(name) == "number" or n_values <= most_levels)

        changing = [name for name in others if name not in static]
        past = [n for n in changing if kinds[n] != "date" and is_usable(n, _MOST_LEVELS)]
        if unused := [name for name in changing if name not in past]:
            message = f"The forecaster leaves out {list_names(unused)}: dates, or text of too many"
            warn(DataWarning(f"{message} values to learn from. Drop them, or make them numbers."))
        most_levels = min(n_series - 1, _MOST_LEVELS)
        roles = {
            "past": past,
            "static": static,
            "traits": [name for name in (*self.series, *static) if is_usable(name, most_levels)],
            "numbers": [name for name, kind in kinds.items() if kind == "number"],
        }
        return self.model_copy(update={role: tuple(names) for role, names in roles.items()})

    def number_series(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's series, in order of first appearance."""
        if not self.series:
            return np.zeros(len(frame), int)
        for name in self.series:
            if (is_missing := frame[name].isna().to_numpy()).any():
                raise InputError(
                    f"The series column {name!r} is missing in row {is_missing.argmax() + 1} "
                    "(counting from 1). Fill it in, or drop the row."
                )
        return pd.factorize(frame.groupby(list(self.series), observed=True).ngroup())[0]

    def name_series(self, frame: pd.DataFrame, row: Any) -> str:
        """That of a row, for a message."""
        labels = [repr(frame[name].iloc[[row]].tolist()[0]) for name in self.series]
        return f"series {', '.join(labels)}" if labels else "the series"

    def times(self, frame: pd.DataFrame) -> pd.Index:
        """As numbers, or as dates in nanoseconds. A period is its start."""
        values = frame[self.time]
        self._refuse(frame, values.isna().to_numpy(), self.time, "Fill it in, or drop the row.")
        values = typed_times(values)
        if pd.api.types.infer_dtype(values) == "period":
            values = pd.PeriodIndex(values).to_timestamp().to_series()
        if values.dtype.kind in "iuf":
            times = values.to_numpy(float if values.dtype.kind == "f" else np.int64)
            self._refuse(frame, np.isinf(times), self.time, "Correct it, or drop the row.")
            return pd.Index(times)
        if values.dtype.kind == "M":
            is_far = ~values.dt.year.between(1678, 2261).to_numpy()
            cure = "Dates must lie in the years 1678 to 2261. Correct it, or use a numeric time."
            self._refuse(frame, is_far, self.time, cure)
            return pd.DatetimeIndex(values).as_unit("ns")
        raise InputError(
            f"The time column {self.time!r} must hold dates or numbers, not {values.dtype}. Add "
            "durations to a date, or divide them by a unit, such as pd.Timedelta(days=1)."
        )

    def values(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """A column of numbers, with NaN where one is missing."""
        column = frame[name]
        column = column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column
        numbers = parse_numbers(column) if column.dtype.kind != "M" else np.full(len(frame), np.nan)
        is_odd = ~np.isfinite(numbers) & column.notna().to_numpy()
        self._refuse(frame, is_odd, name, "Make it a finite number, or missing.")
        return numbers

    def _refuse(self, frame: pd.DataFrame, is_bad: np.ndarray, name: str, cure: str) -> None:
        if is_bad.any():
            row = is_bad.argmax()
            raise InputError(
                f"In {self.name_series(frame, row)}, {name!r} is {frame[name].iloc[row]} in row "
                f"{row + 1} (counting from 1). {cure}"
            )


def as_frame(table: Any, wanted: Sequence[str], called: str) -> pd.DataFrame:
    """With any `wanted` levels of its index as columns."""
    if not isinstance(table, Sized) or not hasattr(table, "columns") or not len(table):
        raise InputError(f"{called} must be a data frame, with a row for each series and time.")
    return with_index(as_table(table), wanted).frame


def select(table: Any, names: Sequence[str], called: str) -> pd.DataFrame:
    """The columns `names`, under just those names, with the rows numbered."""
    frame = as_frame(table, names, called)
    try:
        places = find_columns(names, list(frame))
    except InputError as error:
        raise InputError(f"{called} needs the columns {list_names(names)}. {error}") from None
    arrays = {name: frame.iloc[:, place].array for name, place in zip(names, places, strict=True)}
    return pd.DataFrame(arrays, copy=False)


def _names(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    return tuple(map(str, given)) if pd.api.types.is_list_like(given) else (str(given),)
