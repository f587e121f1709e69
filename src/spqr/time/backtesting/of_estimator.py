"""The backtest of an estimator: from each origin it forecasts all rows up to the next."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from spqr.data.features.constraints import directions_of
from spqr.data.inputs import Table, as_groups, as_table, as_weights, check_order, with_index
from spqr.data.names import list_names
from spqr.data.target.observations import as_target, name_of
from spqr.errors import InputError
from spqr.estimator.joint import JointSPQR
from spqr.estimator.paper import SPQR, copy_for
from spqr.explain.model_and_rows import known_rows
from spqr.time.axis.panels import find_series, numbered
from spqr.time.axis.steps import Step
from spqr.time.backtesting.subject import Subject, Trial
from spqr.time.origins import Split, find_origins, splits
from spqr.time.scores.baseline import Baseline, baseline_of_table
from spqr.time.scores.forecasts import series_column, series_of, times_of


class OfEstimator(Subject):
    shown = "crps", "pinball", "coverage"

    def __init__(
        self,
        model: SPQR,
        X: Any,
        y: Any,
        origins: Any,
        time: Any,
        series: Any,
        sample_weight: Any,
        groups: Any,
    ) -> None:
        _refuse_unscorable(model, y)
        self._model, self.table, self.target = model, as_table(X), name_of(y) or "y"
        self._frame = _features(model, self.table, series)
        check_order(X, y=y, time=time, series=series, sample_weight=sample_weight, groups=groups)
        n_rows = len(self._frame)
        values, weight = as_target(y, n_rows), as_weights(sample_weight, n_rows)
        used = (weight > 0) & known_rows(np.isnan(values))
        times = _times(model, self.table, time, used)
        self.time, self.splits = str(times.name), splits(times, find_origins(times, origins))

        given = {} if series is None else {"series": series_of(self.table, series)[used]}
        self.labels = pd.DataFrame(given, range(len(times)))
        labels = self.labels if given else _series_in(self._frame[used], times, self.splits[0])
        rows = pd.DataFrame({"y": values, "weight": weight, "group": as_groups(groups, n_rows)})
        self.rows = rows[used].assign(time=times, series=numbered(labels))
        self._step = Step.of(times, self.rows["series"].to_numpy())
        self.unit = self._step.name
        self.baseline = "seasonal naive" if self._step.is_regular else "the recent values"
        if not (given or labels.empty):
            self.baseline += f" of the series in {list_names(list(labels))}"

    def copy(self, part: str) -> SPQR:
        return copy_for(self._model, part).set_params(verbose=False)

    def past(self, split: Split) -> tuple[Any, ...]:
        rows = self.rows.iloc[split.past]
        groups = rows["group"] if rows["group"].notna().any() else None
        X = self._frame.iloc[rows.index].set_axis(rows.index)
        return X, rows["y"].rename(self.target), rows["weight"], groups

    def trial(self, fitted: SPQR, split: Split) -> Trial:
        later = self.rows.iloc[split.later]
        forecast = fitted._fitted.predict(fitted._codes(self._frame.iloc[later.index]))
        y = fitted._fitted.target.snap(later["y"].to_numpy())
        steps = self._step.within(pd.Index(later["time"]) - split.origin)
        return Trial(later.assign(y=y, step=steps), forecast, forecast._crps(y))

    def naive(self, fitted: SPQR, split: Split, levels: np.ndarray) -> Baseline:
        return baseline_of_table(self.rows.iloc[split.past], self.rows.iloc[split.later], levels)


def _series_in(frame: pd.DataFrame, times: pd.Index, first: Split) -> pd.DataFrame:
    """The columns that make the rows series, if any do. Pooled, those would flatter the model."""
    past = frame.iloc[first.past]
    past = past[[name for name, values in past.items() if is_hashable(values.iloc[0])]]
    return frame[find_series(past, times[first.past])]


def _refuse_unscorable(model: Any, y: Any) -> None:
    if isinstance(model, JointSPQR):
        raise InputError(
            "backtest takes one target, since its scores are in that target's units. Backtest an "
            "AdaptiveSPQR for each."
        )
    if not isinstance(model, SPQR):
        raise InputError(f"backtest needs an SPQR, AdaptiveSPQR or Forecaster, but got {model!r}.")
    if y is None:
        raise InputError("backtest needs the target, y. Only a Forecaster finds it in the table.")
    if getattr(getattr(y, "dtype", None), "names", None):
        raise InputError(
            "backtest cannot take a censored target. Its scores need each row's value, and a row "
            "from before an origin may hold what was only learned after it. Censor the earlier "
            "rows as they stood at the origin, fit to those, and evaluate on the later ones."
        )


def _times(model: SPQR, table: Table, time: Any, used: np.ndarray) -> pd.Index:
    """Of the rows that are used, by the model's time or else by the caller's."""
    own = model.get_params().get("time")
    if own is None and time is None:
        raise InputError(
            "backtest needs each row's time. Use AdaptiveSPQR(time=COLUMN), or for a model "
            "without one pass time=COLUMN."
        )
    first, *others = (times_of(table, each, used) for each in (own, time) if each is not None)
    if others and not first.equals(others[0]):
        raise InputError(f"time differs from the model's own, {own!r}. Leave it out.")
    return first


def _features(model: SPQR, table: Table, series: Any) -> pd.DataFrame:
    """With a time from the index, which the fits will not see, and the series as a category."""
    frame = with_index(table, [model.get_params().get("time")]).frame
    if series is None or np.ndim(series):
        return frame
    name = series_column(table, series).name
    if name not in frame:
        return frame
    constraints = directions_of(model.get_params().get("monotonic_cst"), list(map(str, frame)))
    return frame if constraints.get(str(name)) else frame.astype({name: "category"})
