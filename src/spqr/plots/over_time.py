"""Forecasts: their bands over time, and how often they hold at each horizon."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from spqr.data.inputs import as_table
from spqr.data.names import list_names
from spqr.data.target.observations import as_target, exact_values
from spqr.errors import InputError
from spqr.explain.model_and_rows import ModelSubject, sample_rows
from spqr.fitted.predictor import Predictor
from spqr.plots import style
from spqr.plots.quantile_fan import LEVELS, MOST_POINTS, draw_bands
from spqr.time.axis.panels import labels_of
from spqr.time.scores.backtest import Backtest, name_of_series
from spqr.time.scores.continuation import continuation, series_of_forecast
from spqr.time.scores.forecasts import Forecasts, forecasts_of, series_of
from spqr.time.series.forecast import Forecast

_TIMES_PER_INCH, _LEAST_HISTORY, FEW_SERIES, _MOST_SERIES = 150, 30, 3, 6


def forecast(
    model: Predictor | Forecast | Backtest,
    X: Any = None,
    y: Any = None,
    *,
    series: Any = None,
    levels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The history, then the median and the central 50%, 80% and 95% over time, with the outcomes.

    Each series has its own axes, one below the other, and the first are returned. Rows that share
    a time are pooled, so that each band should hold its share of all their outcomes. So are
    neighbouring times, if the axes are too narrow to tell them apart. The history is drawn for as
    long as the forecast lasts, and for at least 30 times.

    Args:
        model: one with `time`, for which X's rows up to its last training time are the history.
            Or a forecaster's forecast, or its totals over time, as from `sum(by="day")`: X is then
            the table, with any outcomes. Or a backtest, which needs no rows.
        y: the outcomes, NaN where they are not yet known. For a forecast, the name of their column.
        series: a column of X, or a label for each row, that tells a panel's series apart. By
            default a backtest's own. A forecast has its own.
        levels: the series to show, up to six. By default the three with the most rows.
    """
    if isinstance(model, Forecast):
        if X is None or not isinstance(y, str) or series is not None:
            raise InputError("Draw a forecast with its table and the name of its target, alone.")
        chosen = _chosen(labels_of(series_of_forecast(model)), levels, np.arange(len(model)))
        parts = {name: model[np.broadcast_to(rows, len(model))] for name, rows in chosen.items()}
        return _draw_panels({k: (continuation(own, X, y), True) for k, own in parts.items()}, ax)
    forecasts = _forecasts(model, X, y, 0.9)
    if isinstance(model, Backtest):
        labels = model.series if series is None else series_of(model.features, series)
    else:
        labels = None if series is None else series_of(as_table(X), series)
    return draw_forecast(forecasts, labels, levels, ax)


def draw_forecast(
    forecasts: Forecasts, labels: np.ndarray | None, levels: Any, ax: Axes | None
) -> Axes:
    chosen = _chosen(labels, levels, forecasts._places["row"].to_numpy())
    return _draw_panels({name: (forecasts, rows) for name, rows in chosen.items()}, ax)


def _draw_panels(panels: dict[str, tuple[Forecasts, Any]], ax: Axes | None) -> Axes:
    """By its name, each series' forecasts and the mask of its rows among them."""
    stack = style.stacked(style.axes(ax, (7.2, 2.4 + 1.4 * len(panels))), len(panels))
    for own, (name, (forecasts, rows)) in zip(stack, panels.items(), strict=True):
        _draw_series(own, forecasts, np.broadcast_to(rows, len(forecasts.times)))
        style.label(own.yaxis, ", ".join(filter(None, [str(forecasts.y.name), name])))
    for upper in stack[:-1]:
        upper.xaxis.label.set_visible(False)
        upper.tick_params(labelbottom=False)
        upper.xaxis.get_offset_text().set_visible(False)
    style.legend(stack[0])
    return stack[0]


def _draw_series(ax: Axes, forecasts: Forecasts, rows: np.ndarray) -> None:
    times, y = forecasts.times, forecasts.y.to_numpy()
    x = style.feature_axis(ax.xaxis, times.name, _on_the_clock(times))
    origins = _on_the_clock(forecasts.origins)
    origins = dates.date2num(origins) if origins.dtype.kind == "M" else origins
    own = forecasts._places[rows[forecasts._places["row"]]]
    ahead, is_history = x[own["row"]], times <= forecasts.origins[0]
    # A lone time has no neighbour to draw a band to.
    reach = 0.3 * np.median(np.diff(np.unique(np.r_[x, origins[0]])))
    places, fan = _places(ahead, ax, times.dtype.kind == "M"), forecasts.fan[own.index]
    draw_bands(ax, *_pooled(ahead, places, own["origin"].to_numpy(), fan, reach), 0, linewidth=1.2)

    earlier = np.unique(x[is_history])[-_LEAST_HISTORY:]
    is_shown = x >= np.min(earlier, initial=2 * origins[0] - x.max())
    seen = rows & is_shown & ~np.isnan(y)
    _draw_outcomes(ax, x[seen], y[seen], is_history[seen])
    # A forecast that starts long after its origin would be squeezed into a corner.
    for origin in origins[origins >= x[is_shown].min() - np.ptp(x[is_shown])]:
        ax.axvline(origin, color=style.GREY, linewidth=0.7, linestyle=":", label="Origin")


def coverage_by_horizon(
    model: Predictor | Backtest,
    X: Any = None,
    y: Any = None,
    *,
    coverage: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of outcomes inside their interval, against the steps since the origin.

    A line that falls means that the intervals do not widen enough with the distance.

    Args:
        model: one with `time`, whose origin is its last training time. Or a backtest, which needs
            no rows, and whose baseline is drawn too.
        coverage: of the model's own interval, by default 0.9. A backtest has its own.
    """
    if isinstance(model, Backtest) and coverage not in (None, model.level):
        raise InputError(f"This backtest scored the coverage {model.level:g}. Leave coverage out.")
    return draw_coverage(_forecasts(model, X, y, 0.9 if coverage is None else coverage), ax)


def draw_coverage(forecasts: Forecasts, ax: Axes | None) -> Axes:
    if forecasts.scores["coverage"].isna().all():
        raise InputError("Coverage needs outcomes, but y is missing in every later row.")
    scores, ax = forecasts._by_range(), style.axes(ax)
    ax.plot(scores["coverage"], color=style.BLUE, marker="o", markersize=4, label="Model", zorder=3)
    if "baseline_coverage" in scores:
        ax.plot(scores["baseline_coverage"], color=style.GREY, marker=".", label="Baseline")
    stated = f"{100 * forecasts.level:g}% stated"
    ax.axhline(forecasts.level, color=style.INK, linewidth=0.8, linestyle="--", label=stated)
    ax.set(xlim=(0, None), ylim=(min(ax.get_ylim()[0], forecasts.level - 0.2), 1.01))
    ax.set_ylabel("Inside the interval")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    style.few_ticks(ax.yaxis)
    style.number_axis(ax.xaxis, scores.index.name.capitalize(), step=1)
    style.legend(ax)
    return ax


def _forecasts(model: Predictor | Backtest, X: Any, y: Any, coverage: float) -> Forecasts:
    if isinstance(model, Backtest):
        if X is not None or y is not None:
            raise InputError("A backtest holds its own rows. Leave out X and y.")
        return model
    if hasattr(model, "future_frame"):
        raise InputError("For a Forecaster, draw its forecast(history) or its backtest.")
    if X is None:
        raise InputError("Give the rows to forecast as X, or a backtest in place of the model.")
    rows = ModelSubject.of(model, X)
    values = np.full(len(rows.codes), np.nan)
    if y is not None:
        rows.fitted.target.check_unit(y, "y")
        values = exact_values(as_target(y, len(values)), "A plot over time")
    return forecasts_of(rows.fitted, rows.codes, values, coverage)


def _chosen(labels: np.ndarray | None, levels: Any, later: np.ndarray) -> dict[str, Any]:
    """The mask of each series to show, by its name. `later` are the rows that have a forecast."""
    if labels is None:
        if levels is not None:
            raise InputError("levels are those of a column. Name it with series=COLUMN.")
        return {"": np.True_}
    series = pd.Series(labels)
    counts = series.iloc[later].value_counts(sort=False)
    present = counts.sort_values(ascending=False, kind="stable").index.tolist()
    is_one = not pd.api.types.is_list_like(levels) or (type(levels) is tuple and levels in present)
    wanted = present[:FEW_SERIES] if levels is None else [levels] if is_one else list(levels)
    if not 1 <= len(wanted) <= _MOST_SERIES:
        raise InputError(f"Choose 1 to {_MOST_SERIES} series, but there are {len(wanted)}.")
    if absent := [level for level in wanted if level not in present]:
        raise InputError(
            f"The series {absent[0]!r} has no forecast. Those that do are {list_names(present)}."
        )
    return {name_of_series(level): series.isin([level]).to_numpy() for level in wanted}


def _on_the_clock(times: pd.Index) -> np.ndarray:
    return (times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times).to_numpy()


def _places(x: np.ndarray, ax: Axes, is_date: bool) -> np.ndarray:
    """Rows of one place are pooled. Whole days are, so that a daily cycle does not blot the fan."""
    most = _TIMES_PER_INCH * ax.bbox.width / ax.figure.dpi
    if len(np.unique(x)) <= most:
        return x
    width = 5 * np.ptp(x) / most
    return x // (np.ceil(width) if is_date and np.ptp(x) > 7 else width)


def _pooled(
    x: np.ndarray, places: np.ndarray, stretch: np.ndarray, fan: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Places, and the quantiles at `LEVELS` of the mixture of their rows. NaN parts the origins."""
    points = []
    for _, rows in pd.Series(x).groupby(stretch):
        own = [
            # One row's k-th value is then its own quantile, at k / 40.
            np.r_[same.mean(), np.quantile(fan[same.index], LEVELS, method="weibull")]
            for _, same in rows.groupby(places[rows.index])
        ]
        if len(own) == 1:
            own = [np.r_[own[0][0] + side, own[0][1:]] for side in (-reach, reach)]
        points += [*own, np.full(1 + len(LEVELS), np.nan)]
    return np.array(points)[:, 0], np.array(points)[:, 1:]


def _draw_outcomes(ax: Axes, x: np.ndarray, y: np.ndarray, is_history: np.ndarray) -> None:
    """One series' history is a line. All else is points, at most 2,000 of them."""
    if is_history.any() and len(np.unique(x)) == len(x) <= MOST_POINTS:
        order = x[is_history].argsort()
        ax.plot(x[is_history][order], y[is_history][order], color=style.INK, linewidth=0.6)
        x, y = x[~is_history], y[~is_history]
    if len(some := sample_rows(len(x), MOST_POINTS)):
        faint = float(np.clip(16 / np.sqrt(len(some)), 0.35, 0.9))
        look: dict[str, Any] = {"alpha": faint, "linewidths": 0, "rasterized": True, "zorder": 3}
        ax.scatter(x[some], y[some], s=6, color=style.INK, label="Observed", **look)
