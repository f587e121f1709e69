"""A long table, checked, with each series laid out on a regular grid of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.data.inputs import with_columns
from spqr.errors import InputError
from spqr.time.series.columns import Columns, select
from spqr.time.series.frequency import Frequency, Numbered
from spqr.time.series.spacing import Neighbours, find_frequency, warn_if_sparser

# A grid may be mostly gaps only while it is small.
_MOST_SLOTS_PER_ROW, _FEW_SLOTS = 20, 10**7


@dataclass(frozen=True, eq=False)
class Panel:
    """N series, one after the other, in flat arrays of *slots*.

    A series has a slot for each step from its first row to its last, and then `horizon` more.

    Attributes:
        labels: the series and static columns, a row for each series in order of first appearance.
        starts, ends: the slots of each series' first and last row, (N,).
        last_times: the times of those last rows, (N,).
        rows: the table's row in each slot; −1 in a gap.
        y: the target in each slot; NaN in a gap.
        covariates: the known and past ones in each slot: numbers, or a `pd.Categorical`.
        period: the frequency of the table's times, if they are periods.
    """

    columns: Columns
    frequency: Frequency
    horizon: int
    labels: pd.DataFrame
    starts: np.ndarray
    ends: np.ndarray
    last_times: pd.Index
    rows: np.ndarray
    y: np.ndarray
    covariates: dict[str, Any]
    period: Any

    @classmethod
    def of(
        cls, table: Any, columns: Columns, horizon: int, every: Any, called: str = "table"
    ) -> Self:
        """`every` is a `Frequency`, or the user's argument from which to find one."""
        frame = select(table, columns.all, called)
        series, times = columns.number_series(frame), columns.times(frame)
        keys = times.asi8 if isinstance(times, pd.DatetimeIndex) else times
        order = np.lexsort((keys, series))
        series, times = series[order], times[order]
        is_first = np.r_[True, series[1:] != series[:-1]]
        is_last, firsts = np.roll(is_first, -1), order[is_first]
        pairs = Neighbours(
            times[~is_last],
            times[~is_first],
            series[~is_first],
            lambda number: columns.name_series(frame, firsts[number]),
        )
        _refuse_duplicates(pairs)
        frequency = every if isinstance(every, Frequency) else find_frequency(pairs, every)
        check_kind_of_time(times, frequency, columns, called)

        moves = np.full(len(frame), horizon + 1)
        moves[~is_first] = _steps_within_reason(pairs, frequency)
        if frequency is every:
            warn_if_sparser(pairs, moves[~is_first], frequency)
        slots = moves.cumsum() - moves[0]
        rows = np.full(slots[-1] + horizon + 1, -1)
        rows[slots] = order
        static = frame[list(columns.static)].iloc[order].groupby(series).last()
        return cls(
            columns,
            frequency,
            horizon,
            frame[list(columns.series)].iloc[firsts].reset_index(drop=True).join(static),
            slots[is_first],
            slots[is_last],
            times[is_last],
            rows,
            np.append(columns.values(frame, columns.target), np.nan)[rows],
            {name: _in_slots(frame, name, columns, rows) for name in columns.known + columns.past},
            getattr(frame[columns.time].dtype, "freq", None),
        )

    def __len__(self) -> int:
        return len(self.starts)

    def name(self, series: Any) -> str:
        return self.columns.name_series(self.labels, series)

    def series_of(self, slots: np.ndarray) -> np.ndarray:
        return self.starts.searchsorted(slots, side="right") - 1

    def times(self, slots: np.ndarray) -> pd.Index:
        series = self.series_of(slots)
        return self.frequency.later(self.last_times[series], slots - self.ends[series])

    @cached_property
    def offsets(self) -> np.ndarray:
        """What takes a series' slots to *ticks*: steps on a clock that all series share, (N,)."""
        return np.floor(self.frequency.ticks(self.last_times) + 0.25).astype(int) - self.ends

    @cached_property
    def seen(self) -> np.ndarray:
        """The slots that have a target."""
        return np.flatnonzero(~np.isnan(self.y))

    def last_seen(self, slots: np.ndarray) -> np.ndarray:
        """The last slot of the same series, up to each of these, that has a target; or else −1."""
        found = np.append(self.seen, -1)[self.seen.searchsorted(slots, side="right") - 1]
        return np.where(found >= self.starts[self.series_of(slots)], found, -1)

    def ahead(self, origins: np.ndarray) -> np.ndarray:
        """The slots that forecasts from these are for, (m, horizon)."""
        return origins[:, None] + np.arange(1, self.horizon + 1)

    def future_rows(self) -> pd.DataFrame:
        """The series, time and static columns of each series' next steps, and `step`."""
        series, steps = np.divmod(np.arange(len(self) * self.horizon), self.horizon)
        times = self.times(self.ahead(self.ends).ravel())
        frame = self.labels.iloc[series].reset_index(drop=True)
        times = times if self.period is None else times.to_period(self.period)
        frame.insert(len(self.columns.series), self.columns.time, times)
        return with_columns(frame, {"step": steps + 1})


def check_kind_of_time(
    times: pd.Index, frequency: Frequency, columns: Columns, called: str
) -> None:
    has_dates = isinstance(times, pd.DatetimeIndex)
    if has_dates == isinstance(frequency, Numbered):
        now, then = ("dates", "numbers") if has_dates else ("numbers", "dates")
        raise InputError(
            f"The time column {columns.time!r} of {called} holds {now}, but held {then} in the "
            f"fit. Convert it to {then}."
        )


def _refuse_duplicates(pairs: Neighbours) -> None:
    if (is_twice := pairs.earlier == pairs.later).any():
        pair = is_twice.argmax()
        raise InputError(
            f"There are two rows for {pairs.later[pair]} in {pairs.name(pairs.series[pair])}. Add "
            "them up or drop one. If they belong to different series, name all the columns that "
            "tell those apart in series=. If the clocks went back, give the times their zone, "
            "with tz_localize."
        )


def _steps_within_reason(pairs: Neighbours, frequency: Frequency) -> np.ndarray:
    steps = pairs.steps(frequency)
    if steps.sum() > max(_MOST_SLOTS_PER_ROW * len(steps), _FEW_SLOTS):
        raise InputError(
            f"{pairs.describe(steps.argmax())}, which is {steps.max():,} steps later, and the "
            "table is nearly all gaps. Correct that time, drop the rows before it, or set every=."
        )
    return steps


def _in_slots(frame: pd.DataFrame, name: str, columns: Columns, rows: np.ndarray) -> Any:
    if name in columns.numbers:
        return np.append(columns.values(frame, name), np.nan)[rows]
    return pd.Categorical(frame[name]).take(rows, allow_fill=True)
