"""The backtest of a forecaster: from each origin it forecasts `horizon` steps of each series."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from spqr.data.inputs import as_table
from spqr.errors import InputError
from spqr.estimator.forecaster import Forecaster
from spqr.estimator.paper import copy_for
from spqr.time.backtesting.subject import Subject, Trial
from spqr.time.origins import Split, find_origins, is_count, splits, steps_back
from spqr.time.scores.baseline import Baseline, seasonal_naive
from spqr.time.series.columns import select


class OfForecaster(Subject):
    """The whole table is laid out once. A fit and its forecast are given only rows of it."""

    shown = "wql", "mase", "coverage"
    baseline = "seasonal naive"

    def __init__(self, model: Forecaster, table: Any, origins: Any) -> None:
        self._model, self._panel = model, model._panel(table)
        panel, columns = self._panel, self._panel.columns
        self.table, self._frame = as_table(table), select(table, columns.all, "table")
        self._frame[columns.time] = written = columns.times(self._frame)
        self.target, self.time, self.unit = columns.target, columns.time, panel.frequency.unit
        on_grid = panel.times(np.arange(len(panel.y)))
        self._slot_times = on_grid.where(panel.rows < 0, written[panel.rows])

        slots = panel.seen[panel.rows[panel.seen].argsort()]
        times = self._slot_times[slots].rename(self.time)
        rows = {"time": times, "tick": slots, "series": panel.series_of(slots), "y": panel.y[slots]}
        self.rows = pd.DataFrame(rows, panel.rows[slots]).assign(weight=1.0)
        self.labels = self._frame.loc[self.rows.index, list(columns.series)]
        self.splits = list(map(self._within_horizon, splits(times, self._origins(times, origins))))

    def copy(self, part: str) -> Forecaster:
        estimator = self._model.estimator and copy_for(self._model._template(), part)
        return clone(self._model).set_params(estimator=estimator, verbose=False)

    def past(self, split: Split) -> tuple[pd.DataFrame]:
        rows = self._panel.rows[self._slot_times <= split.origin]
        return (self._frame.iloc[np.sort(rows[rows >= 0])],)

    def trial(self, fitted: Forecaster, split: Split) -> Trial:
        panel, columns, last = self._panel, self._panel.columns, self._last_slots(split.origin)
        later = self.rows.iloc[split.later]
        steps = later["tick"].to_numpy() - last[later["series"]]
        reached = fitted._plan.frequency.later(self._slot_times[last[later["series"]]], steps)
        self._check_times(pd.Index(later["time"]), reached)

        begun = np.flatnonzero(last >= panel.starts)
        # In the panel's order, which the forecast keeps.
        slots = np.flatnonzero((panel.rows >= 0) & (self._slot_times <= split.origin))
        # A series that has no row at the origin gets a blank one, so that it goes on from there.
        slots = np.union1d(slots, last[begun])
        history, is_blank = self._rows_at(slots), panel.rows[slots] < 0
        for name in (self.target, *columns.past):
            history[name] = history[name].mask(is_blank)
        future = self._rows_at(panel.ahead(last[begun]).ravel()) if columns.known else None
        forecast = fitted.forecast(history, future)
        own = begun.searchsorted(later["series"]) * panel.horizon + steps - 1
        return Trial(later.assign(step=steps), forecast[own])

    def naive(self, fitted: Forecaster, split: Split, levels: np.ndarray) -> Baseline:
        past, later = self.rows.iloc[split.past], self.rows.iloc[split.later]
        return seasonal_naive(past, later, levels, season=min(fitted.seasons_, default=1))

    def _check_times(self, wanted: pd.Index, reached: pd.Index) -> None:
        """A fit finds its frequency in the past alone, which may lack a weekday or an hour."""
        ticks = self._panel.frequency.ticks
        if (is_off := np.abs(ticks(wanted) - ticks(reached)) > 0.5).any():
            raise InputError(
                "The rows until then have another frequency than the whole table, so there is no "
                f"forecast for {wanted[is_off][0]}. Name one that fits all, such as every='D'."
            )

    def _origins(self, times: pd.Index, origins: Any) -> pd.Index:
        if not is_count(origins):
            return find_origins(times, origins)
        distinct = times.unique()
        ticks = self._panel.frequency.ticks(distinct)
        ages = np.round(ticks.max() - ticks)
        back = steps_back(int(ages.max()), int(origins), self._panel.horizon)
        return pd.Index([distinct[ages >= age].max() for age in back]).unique()

    def _last_slots(self, origin: Any) -> np.ndarray:
        """Each series' last up to the origin, and up to its end; before its start if it is new."""
        panel = self._panel
        counts = np.add.reduceat(self._slot_times <= origin, panel.starts)
        return np.minimum(panel.starts + counts - 1, panel.ends)

    def _within_horizon(self, split: Split) -> Split:
        """Its later rows may pass the next origin. A series that has yet to begin has none."""
        series, slots = self.rows["series"].to_numpy(), self.rows["tick"].to_numpy()
        last = self._last_slots(split.origin)[series]
        has_begun = last >= self._panel.starts[series]
        later = np.flatnonzero(has_begun & (last < slots) & (slots <= last + self._panel.horizon))
        if not len(later):
            raise InputError(
                f"No series has a target within the horizon of the origin {split.origin}. Give "
                "other origins, as a list of times."
            )
        return split._replace(later=later)

    def _rows_at(self, slots: np.ndarray) -> pd.DataFrame:
        """Where the table has none, the series' last one before stands in, with the slot's time."""
        filled = np.flatnonzero(self._panel.rows >= 0)
        rows = self._panel.rows[filled[filled.searchsorted(slots, side="right") - 1]]
        frame = self._frame.iloc[rows].reset_index(drop=True)
        frame[self.time] = self._slot_times[slots]
        return frame
