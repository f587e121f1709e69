"""Forecasts of the rows after an origin, and their scores by origin and by horizon."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from spqr.data.features.columns import kind_of, numbers_of
from spqr.data.inputs import Table, check_length, with_index
from spqr.data.names import find_columns
from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel
from spqr.time.axis.reading import with_times
from spqr.time.origins import stretches

# Evenly spaced, so that the quantiles of several rows pool to those of their mixture.
FAN_LEVELS = np.arange(1, 40) / 40
_MOST_HORIZONS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """A table's n rows in time, of which the m after the first origin have a forecast.

    Each is made from the last origin before the row.

    Attributes:
        times: dates or numbers, under the name of their column, (n,).
        y: the outcomes, under the target's name; NaN if not yet known, (n,).
        origins: rising. Each is the last time that a fit could see.
        fan: the quantiles at `FAN_LEVELS`, (m, 39).
        scores: m rows, with `weight` and a column for each score.
        level: the stated coverage of the intervals that were scored.
    """

    times: pd.Index
    y: pd.Series
    origins: pd.Index
    fan: np.ndarray
    scores: pd.DataFrame
    level: float

    def to_frame(self, by: Literal["origin", "horizon"] = "origin") -> pd.DataFrame:
        """The number of rows and their mean scores, for each origin or each range of horizons.

        A horizon is a row's time less its origin, in days for dates. There are at most eight
        ranges of about equal width, each named by its furthest horizon.
        """
        if by not in ("origin", "horizon"):
            raise InputError(f"by must be 'origin' or 'horizon', but got {by!r}.")
        keys = self._origin_of_rows if by == "origin" else self._horizon_ranges()
        parts = self.scores.dropna().groupby(pd.Series(keys, name=by))
        means = parts.apply(_weighted_means)
        means.insert(0, "rows", parts.size())
        return means

    @property
    def _stretch(self) -> np.ndarray:
        return stretches(self.times, self.origins)

    @property
    def _origin_of_rows(self) -> pd.Index:
        return self.origins[self._stretch[self._stretch >= 0]]

    @property
    def _horizons(self) -> np.ndarray:
        return in_days(self.times[self._stretch >= 0] - self._origin_of_rows)

    def _horizon_ranges(self) -> np.ndarray:
        """Ranges hold whole steps of time, so that months of unequal length stay together."""
        steps = np.round(self._horizons / usual_step(self.times.append(self.origins[:1]))).clip(1)
        ranges = np.ceil(_MOST_HORIZONS * steps / steps.max())
        return pd.Series(self._horizons).groupby(ranges).transform("max").to_numpy()


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Forecasts):
    """What `backtest` found. It prints as a short table.

    Attributes:
        predictions: each row that was forecast, under its label in X: its `origin`, `time`,
            `horizon` and any `series`, the outcome `y`, quantiles such as `q0.5`, the interval's
            `lower` and `upper`, and its `crps`.
        pinball: the mean loss at each level. `to_frame` gives the mean over the levels.
        features, series: of all n rows, for the plots.
    """

    predictions: pd.DataFrame
    pinball: dict[float, float]
    features: Table
    series: np.ndarray | None
    seconds: float

    @property
    def crps(self) -> float:
        """The mean over all rows that were forecast."""
        return float(self._means["crps"])

    @property
    def baseline_crps(self) -> float:
        return float(self._means["baseline_crps"])

    @property
    def coverage(self) -> float:
        """The share of those rows that lie in their interval."""
        return float(self._means["coverage"])

    @property
    def _means(self) -> pd.Series:
        return _weighted_means(self.scores)

    def __repr__(self) -> str:
        header, *rows = self._table("origin")
        table = pd.DataFrame(rows, columns=header).to_string(index=False)
        return f"Backtest of {self.y.name}, with {100 * self.level:g}% intervals\n{table}"

    def _table(self, by: Literal["origin", "horizon"]) -> list[list[str]]:
        """As text: a header, the rows of `to_frame`, and one for all of them."""
        frame, scores = self.to_frame(by), ["crps", "pinball", "coverage"]
        names = (frame.index.round(3) if by == "horizon" else frame.index).astype(str)
        rows = [*frame.to_dict("records"), {"rows": len(self.scores), **self._means}]
        table = [[by, "rows", *(name for score in scores for name in (score, "baseline"))]]
        for name, row in zip([*names, "all"], rows, strict=True):
            pairs = ((score, row[f"{who}{score}"]) for score in scores for who in ("", "baseline_"))
            cells = (f"{x:.1%}" if score == "coverage" else f"{x:.4g}" for score, x in pairs)
            table.append([name.removesuffix(".0"), f"{row['rows']:,}", *cells])
        return table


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
    clock = column.kind == "date", column.zone, column.name
    return Forecasts(
        times=as_times(codes[:, fitted.features.time], *clock),
        y=pd.Series(y, name=fitted.target.name),
        origins=as_times(np.array([column.end]), *clock),
        fan=predicted.quantile(FAN_LEVELS),
        scores=pd.DataFrame({"coverage": is_inside, "weight": 1.0}),
        level=coverage,
    )


def is_later(fitted: FittedModel, codes: np.ndarray) -> np.ndarray:
    """Whether each row's time is after those of training."""
    last = fitted.features.timeline.end
    return codes[:, fitted.features.time] > last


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


def usual_step(times: pd.Index) -> float:
    """The median gap between distinct times, in days for dates; ∞ if there is only one."""
    distinct = times.unique().sort_values()
    return float(np.median(in_days(distinct[1:] - distinct[:-1]))) if len(distinct) > 1 else np.inf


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


def _weighted_means(scores: pd.DataFrame) -> pd.Series:
    values = scores.drop(columns="weight")
    return pd.Series(np.average(values, axis=0, weights=scores["weight"]), values.columns)
