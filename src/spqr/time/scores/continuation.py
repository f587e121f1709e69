"""A forecaster's forecast, set after the rows that it continues."""

from typing import Any

import numpy as np
import pandas as pd

from spqr.data.features.columns import kind_of
from spqr.errors import InputError
from spqr.time.scores.forecasts import FAN_LEVELS, Forecasts
from spqr.time.series.columns import Columns, select
from spqr.time.series.forecast import Forecast


def series_of_forecast(forecast: Forecast) -> pd.DataFrame:
    """The columns that tell apart its series, or its totals over time."""
    return _keys(forecast).drop(columns=_time_of(forecast))


def continuation(forecast: Forecast, table: Any, target: Any) -> Forecasts:
    """Of one series or total. The table's rows of one time are added up, if it has them all."""
    time, series = _time_of(forecast), series_of_forecast(forecast)
    columns = Columns.named(time=time, target=target, series=list(series), known=())
    frame = select(table, columns.all, "X")
    frame = frame[frame[list(series)].eq(series.iloc[0].to_dict()).all(axis=1)]
    if frame.empty:
        raise InputError(f"X has no row of {columns.name_series(series, 0)}. Give its history.")
    ahead = columns.times(_keys(forecast))
    parts = pd.Series(columns.values(frame, columns.target)).groupby(columns.times(frame))
    sums, counts = parts.sum(), parts.count()
    if not (is_past := sums.index < ahead.min()).any():
        raise InputError(f"X has no row before {ahead.min()}, where the forecast starts.")
    y = sums.where(counts >= max(counts[is_past].iloc[-3:].max(), 1))
    y = y.reindex(y.index[is_past].append(ahead))
    steps = np.arange(len(ahead))
    return Forecasts(
        times=y.index.rename(time),
        y=y.rename(columns.target),
        origins=sums.index[is_past][-1:],
        fan=forecast.quantile(FAN_LEVELS),
        scores=pd.DataFrame(),
        level=np.nan,
        unit="step",
        _places=pd.DataFrame({"row": is_past.sum() + steps, "origin": 0, "step": steps + 1}),
    )


def _time_of(forecast: Forecast) -> str:
    """The level of its index that holds dates, or else the last."""
    levels = _keys(forecast)
    dated = [name for name, values in levels.items() if kind_of(values) == "date"]
    time = (dated or list(levels))[-1]
    if not isinstance(time, str) or kind_of(levels[time]) == "category":
        raise InputError(
            "These totals have no time to be drawn over. Keep it among their columns, as in "
            "sum(by=TIME) or sum(by=[REGION, TIME])."
        )
    return time


def _keys(forecast: Forecast) -> pd.DataFrame:
    assert forecast.index is not None
    return forecast.index.to_frame(index=False)
