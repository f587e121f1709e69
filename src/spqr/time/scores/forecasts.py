"""Forecasts of the rows after an origin, and their scores by origin, by step and by series."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spqr.data.features.columns import kind_of, numbers_of
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.inputs import Table, check_length, with_index
from spqr.data.names import find_columns, list_names
from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel
from spqr.time.axis.reading import with_times
from spqr.time.axis.steps import Step

# Evenly spaced, so that the quantiles of several rows pool to those of their mixture.
FAN_LEVELS = np.arange(1, 40) / 40
_MOST_RANGES = 8

By = Literal["origin", "horizon", "step", "series"]


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """A table's n rows in time, and m forecasts of them. A row may have one from several origins.

    Attributes:
        times: dates or numbers, under the name of their column, (n,).
        y: the outcomes, under the target's name; NaN if not yet known, (n,).
        origins: rising. Each is the last time that a fit could see.
        fan: the quantiles at `FAN_LEVELS`, (m, 39).
        scores: m rows, with `weight` and a column for each score.
        level: the stated coverage of the intervals that were scored.
        unit: the name of one step, such as "month" or "15 minutes".
        _places: each forecast's `row` and `origin`, as positions, and its `step`.
    """

    times: pd.Index
    y: pd.Series
    origins: pd.Index
    fan: np.ndarray
    scores: pd.DataFrame
    level: float
    unit: str
    _places: pd.DataFrame

    def to_frame(self, by: By = "origin") -> pd.DataFrame:
        """The number of rows and their mean scores, for each origin, step, series or horizon.

        A horizon is a row's time less its origin, in days for dates. Those come in at most eight
        ranges of about equal width, each named by its furthest.
        """
        keys = self._keys()
        if by not in keys:
            hint = " To have series, name them with series=." * (by == "series")
            raise InputError(f"by must be one of {list_names(list(keys))}, but got {by!r}.{hint}")
        keys["horizon"] = self._furthest(keys["horizon"])
        return self._means_by(pd.Series(keys[by], name=by), sort=by != "series")

    def _keys(self) -> dict[str, Any]:
        """What each forecast can be grouped by."""
        origins = self.origins[self._places["origin"]]
        horizons = in_days(self.times[self._places["row"]] - origins)
        return {"origin": origins, "horizon": horizons, "step": self._places["step"].to_numpy()}

    def _by_range(self) -> pd.DataFrame:
        """As by step, but in few ranges, under a name that has the unit."""
        name = f"steps of {self.unit}" if self.unit[0].isdigit() else f"{self.unit}s"
        steps = self._furthest(self._places["step"].to_numpy())
        return self._means_by(pd.Series(steps, name=f"{name} ahead"))

    def _furthest(self, distances: np.ndarray) -> np.ndarray:
        """In each forecast's range. That holds whole steps, so that months stay together."""
        steps = self._places["step"].to_numpy()
        ranges = np.ceil(_MOST_RANGES * steps / steps.max())
        return pd.Series(distances).groupby(ranges).transform("max").to_numpy()

    def _means_by(self, keys: pd.Series, sort: bool = True) -> pd.DataFrame:
        """Weighted, and of the rows that have the score. WQL is a ratio of two such means."""
        scored = self.scores.dropna(subset="coverage")
        values, weight = scored.drop(columns="weight"), scored["weight"]
        sums, weights = (
            each.mul(weight, axis=0).groupby(keys, sort=sort, dropna=False)
            for each in (values, values.notna())
        )
        means = sums.sum() / weights.sum()
        if "size" in means:
            size = means.pop("size")
            means[["wql", "baseline_wql"]] /= size.where(size > 0).to_numpy()[:, None]
        means.insert(0, "rows", sums.size())
        is_nested = isinstance(keys.iloc[0], tuple)
        return means.set_axis(pd.MultiIndex.from_tuples(means.index)) if is_nested else means


def forecasts_of(
    fitted: FittedModel, codes: np.ndarray, y: np.ndarray, coverage: float
) -> Forecasts:
    """Those of a model with `time`, from its last training time. Their one score is coverage."""
    column = fitted.features.timeline
    if not (later := is_later(fitted, codes)).any():
        raise InputError("No row is later than the model's training rows, so none is a forecast.")
    predicted = fitted.predict(codes[later])
    (lower, upper), outcome = predicted.interval(coverage).T, fitted.target.snap(y[later])
    is_inside = np.where(np.isnan(outcome), np.nan, (lower <= outcome) & (outcome <= upper))
    times = times_in(fitted.features, codes)
    origins = as_times(np.array([column.end]), column.kind == "date", column.zone, column.name)
    step = Step.of(times.append(origins).unique())
    steps = step.within(times[later] - origins[0])
    return Forecasts(
        times=times,
        y=pd.Series(y, name=fitted.target.name),
        origins=origins,
        fan=predicted.quantile(FAN_LEVELS),
        scores=pd.DataFrame({"coverage": is_inside, "weight": 1.0}),
        level=coverage,
        unit=step.name,
        _places=pd.DataFrame({"row": np.flatnonzero(later), "origin": 0, "step": steps}),
    )


def is_later(fitted: FittedModel, codes: np.ndarray) -> np.ndarray:
    """Whether each row's time is after those of training."""
    last = fitted.features.timeline.end
    return codes[:, fitted.features.time] > last


def times_in(features: FeatureEncoding, codes: np.ndarray) -> pd.Index:
    """Of rows that a model with `time` has encoded."""
    column = features.timeline
    return as_times(codes[:, features.time], column.kind == "date", column.zone, column.name)


def times_of(table: Table, time: Any, used: np.ndarray) -> pd.Index:
    """Of the `used` rows, from a column's name or position, or from the times themselves."""
    if np.ndim(time) == 1:
        check_length(time, "time", len(used))
        given = pd.Series(time)
        table, time = Table(given.to_frame(str(given.name or "time")), named=True), 0
    (frame, _), position = with_times(table, time, used)
    values = frame.iloc[used, position]
    kind, zone = kind_of(values), getattr(values.dtype, "tz", None)
    return as_times(numbers_of(values, kind), kind == "date", zone, str(values.name))


def as_times(codes: np.ndarray, is_date: bool, zone: Any, name: str) -> pd.Index:
    """The numbers or the dates that a time column's codes stand for."""
    if not is_date:
        return pd.Index(codes, name=name)
    dates = pd.to_datetime(np.round(codes * 1e6).astype(np.int64), unit="us", utc=True)
    return dates.as_unit("us").tz_convert(zone).rename(name)


def in_days(spans: pd.Index) -> np.ndarray:
    """Differences of dates in days, and those of numbers as they are."""
    return np.asarray(spans / pd.Timedelta(days=1) if spans.dtype.kind == "m" else spans, float)


def series_of(table: Table, series: Any) -> np.ndarray:
    """Each row's label, from a column's name or position, or from the labels themselves."""
    series = series_column(table, series) if np.ndim(series) == 0 else series
    check_length(series, "series", len(table.frame))
    return pd.Series(series).to_numpy(object)


def series_column(table: Table, series: Any) -> pd.Series:
    """The column or the level of the index that has this name, or for an array this position."""
    name = series if table.named or isinstance(series, str) else f"x{series}"
    frame = with_index(table, [name]).frame
    return frame.iloc[:, find_columns([str(name)], list(frame.columns))[0]]
