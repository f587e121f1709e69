"""Rolling origins: fit on the rows up to each, and score the rows from there to the next."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from spqr.data.features.constraints import directions_of
from spqr.data.inputs import Table, as_groups, as_table, as_weights, check_order, with_index
from spqr.data.target.observations import as_target, name_of
from spqr.errors import DivergenceError, InputError, RowError
from spqr.estimator.joint import JointSPQR
from spqr.estimator.paper import SPQR, copy_for
from spqr.explain.model_and_rows import known_rows
from spqr.fitted.prediction.arguments import central_levels, check_points
from spqr.hardware import is_rank_zero
from spqr.model.scores import pinball
from spqr.time.origins import find_origins, stretches
from spqr.time.scores.forecasts import (
    FAN_LEVELS,
    Backtest,
    in_days,
    series_column,
    series_of,
    times_of,
)
from spqr.time.scores.persistence import persistence


def backtest(
    model: SPQR,
    X: Any,
    y: Any,
    origins: Any = 4,
    *,
    time: Any = None,
    series: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    tau: Any = (0.1, 0.5, 0.9),
    coverage: float = 0.9,
) -> Backtest:
    """Score the forecasts that `model` would have made. It is itself left as it is.

    At each origin a copy is fitted to the rows up to and at that time, and sees nothing of any
    other. It forecasts the later rows, up to and at the next origin. The baseline is the
    distribution of a series' values at its last 28 times, at the same hour if there are several.

    Args:
        origins: a list of times, or how many equal stretches to make of the later half of them.
        time: for a model without its own: a column of X, or a date or a number for each row.
        series: a column of X, or a label for each row, that tells a panel's series apart. It is
            for the baseline and the plots. Such a column is a category, whatever it holds.
        sample_weight, groups: as for `fit`. The scores are weighted too.
        tau, coverage: of the quantiles and the interval that are scored and kept.
    """
    started = perf_counter()
    _refuse_unscorable(model, y)
    levels = np.unique(check_points("quantile", tau))
    tails = central_levels(coverage, "coverage")
    table = as_table(X)
    frame = _features(model, table, series)
    check_order(X, y=y, time=time, series=series, sample_weight=sample_weight, groups=groups)
    values, weight = as_target(y, len(frame)), as_weights(sample_weight, len(frame))
    used, name = (weight > 0) & known_rows(np.isnan(values)), name_of(y) or "y"
    times = _times(model, table, time, used)
    origins = find_origins(times, origins)
    labels = None if series is None else series_of(table, series)[used]
    # Its index is each row's position in X.
    rows = pd.DataFrame({"y": values, "weight": weight, "group": as_groups(groups, len(frame))})
    rows = rows[used].assign(time=times, series=0 if labels is None else pd.factorize(labels)[0])

    stretch, fans, own, plain = stretches(times, origins), [], [], []
    shown = model.get_params()["verbose"] and is_rank_zero() and sys.stderr
    for number, origin in enumerate(tqdm(origins, "Backtest", unit="origin", disable=not shown)):
        past, later = rows[stretch < number], rows[stretch == number]
        with _placing_faults(origin, past.index):
            refitted = _fit(copy_for(model, f"origin-{number + 1}"), frame, past, name)
        with _placing_faults(origin, later.index):
            codes, fitted = refitted._codes(frame.iloc[later.index]), refitted._fitted
        later = later.assign(y=fitted.target.snap(later["y"].to_numpy()))
        forecast = fitted.predict(codes)
        quantiles = forecast.quantile(levels), forecast.interval(coverage)
        crps = forecast._crps(later["y"].to_numpy())
        own.append(_as_frame(later, levels, np.hstack(quantiles), crps))
        plain.append(_as_frame(later, levels, *persistence(past, later, np.r_[levels, tails])))
        fans.append(pd.DataFrame(forecast.quantile(FAN_LEVELS), later.index))

    fan, predicted, baseline = (pd.concat(parts).sort_index() for parts in (fans, own, plain))
    ahead = stretch >= 0
    where = {"origin": origins[stretch[ahead]], "time": times[ahead]}
    where["horizon"] = in_days(where["time"] - where["origin"])
    where |= {} if labels is None else {"series": labels[ahead]}
    weight = weight[used][ahead]
    scores = _scores(predicted, levels).join(_scores(baseline, levels).add_prefix("baseline_"))
    losses = np.average(_pinball(predicted, levels), axis=0, weights=weight)
    return Backtest(
        times=times,
        y=rows["y"].rename(name),
        origins=origins,
        fan=fan.to_numpy(),
        scores=scores.assign(weight=weight).reset_index(drop=True),
        level=coverage,
        predictions=(
            pd.DataFrame(where, predicted.index).join(predicted).set_axis(frame.index[fan.index])
        ),
        pinball=dict(zip(levels.tolist(), losses.tolist(), strict=True)),
        features=Table(table.frame[used], table.named),
        series=labels,
        seconds=perf_counter() - started,
    )


def _refuse_unscorable(model: Any, y: Any) -> None:
    if isinstance(model, JointSPQR):
        raise InputError(
            "backtest takes one target, since its scores are in that target's units. Backtest an "
            "AdaptiveSPQR for each."
        )
    if not isinstance(model, SPQR):
        raise InputError(f"backtest needs an SPQR or AdaptiveSPQR, but got {model!r}.")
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


def _fit(model: SPQR, frame: pd.DataFrame, past: pd.DataFrame, name: str) -> SPQR:
    X = frame.iloc[past.index].set_axis(past.index)
    # A category's type lists the levels of later rows too.
    for column, values in X.select_dtypes("category").items():
        X[column] = values.cat.remove_unused_categories()
    groups = past["group"] if past["group"].notna().any() else None
    return model.set_params(verbose=False).fit(X, past["y"].rename(name), past["weight"], groups)


@contextmanager
def _placing_faults(origin: Any, positions: pd.Index) -> Iterator[None]:
    """A fit counts only the rows that it was given, and knows of no origin."""
    try:
        yield
    except RowError as error:
        value, index, fault = error.args
        raise RowError(value, int(positions[index]), fault) from None
    except (InputError, DivergenceError) as error:
        raise type(error)(f"At the origin {origin}: {error}") from None


def _as_frame(
    rows: pd.DataFrame, levels: np.ndarray, quantiles: np.ndarray, crps: np.ndarray
) -> pd.DataFrame:
    """`quantiles` are those at `levels`, and then the interval's ends."""
    names = [f"q{np.format_float_positional(level, trim='-')}" for level in levels]
    columns = dict(zip([*names, "lower", "upper"], quantiles.T, strict=True))
    return rows[["y"]].assign(**columns, crps=crps)


def _scores(predicted: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    is_inside = predicted["y"].between(predicted["lower"], predicted["upper"])
    return predicted[["crps"]].assign(
        pinball=_pinball(predicted, levels).mean(1), coverage=1.0 * is_inside
    )


def _pinball(predicted: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
    return pinball(predicted.filter(regex="^q").to_numpy(), predicted[["y"]].to_numpy(), levels)
