"""Rolling origins: fit on the rows up to each, and score the forecasts of later ones."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from spqr.data.inputs import Table
from spqr.errors import DivergenceError, InputError, RowError
from spqr.estimator.forecaster import Forecaster
from spqr.estimator.paper import SPQR
from spqr.fitted.prediction.arguments import central_levels, check_points
from spqr.hardware import is_rank_zero
from spqr.model.scores import pinball
from spqr.time.axis.panels import labels_of
from spqr.time.backtesting.fits import fit_once, resumable
from spqr.time.backtesting.of_estimator import OfEstimator
from spqr.time.backtesting.of_forecaster import OfForecaster
from spqr.time.backtesting.subject import Subject
from spqr.time.scores.backtest import Backtest
from spqr.time.scores.forecasts import FAN_LEVELS, in_days

_SCORES = ["crps", "pinball", "coverage", "wql", "mase"]
_MEDIAN, _DECILES = len(FAN_LEVELS) // 2, slice(3, None, 4)
# The CRPS is twice the integral of the pinball loss. Each quantile stands for the nearest levels.
_EDGES = np.r_[0, (FAN_LEVELS[:-1] + FAN_LEVELS[1:]) / 2, 1]


def backtest(
    model: SPQR | Forecaster,
    X: Any,
    y: Any = None,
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
    other. A `Forecaster` then forecasts its horizon, and an estimator all rows up to and at the
    next origin. The baseline is seasonal naive, from the row's own series.

    Args:
        X: for a `Forecaster`, its whole table. It takes only `origins`, `tau` and `coverage` too.
        origins: a list of times, or their number. A forecaster's are a horizon apart and end a
            horizon before the table does. An estimator's cut the later half of the times evenly.
        time: for a model without its own: a column of X, or a date or a number for each row.
        series: a column of X, or a label for each row, that tells a panel's series apart. It is
            for the baseline and the plots. Such a column is a category, whatever it holds.
        sample_weight, groups: as for `fit`. The scores are weighted too.
        tau, coverage: of the quantiles and the interval that are scored and kept.
    """
    started = perf_counter()
    levels = np.unique(check_points("quantile", tau))
    asked = np.r_[levels, central_levels(coverage, "coverage"), FAN_LEVELS]
    rest = {"time": time, "series": series, "sample_weight": sample_weight, "groups": groups}
    subject = _subject(model, X, y, origins, rest)
    shown = model.get_params()["verbose"] and is_rank_zero() and sys.stderr
    parts, fans = [], []
    with resumable(model):
        progress = tqdm(subject.splits, "Backtest", unit="origin", disable=not shown)
        for number, split in enumerate(progress):
            past = subject.past(split)
            with _placing_faults(split.origin, past[0].index):
                fitted = fit_once(subject.copy(f"origin-{number + 1}"), past)
            with _placing_faults(split.origin, subject.rows.index[split.later]):
                later, forecast, crps = subject.trial(fitted, split)
            quantiles, fan = forecast.quantile(levels), forecast.quantile(FAN_LEVELS)
            own = np.hstack([quantiles, forecast.interval(coverage), fan])
            plain, scale = subject.naive(fitted, split, asked)
            ours, theirs = (_scored(later, levels, each, scale) for each in (own, plain))
            ours = ours if crps is None else ours.assign(crps=crps)
            theirs = theirs[_SCORES].add_prefix("baseline_")
            parts.append(later.assign(row=split.later, origin=number).join([ours, theirs]))
            fans.append(fan)
    order = np.argsort(np.concatenate([part.index for part in parts]), kind="stable")
    scored, fan = pd.concat(parts).iloc[order], np.vstack(fans)[order]
    return _result(subject, scored, fan, levels, coverage, perf_counter() - started)


def _subject(model: Any, X: Any, y: Any, origins: Any, rest: dict[str, Any]) -> Subject:
    if not isinstance(model, Forecaster):
        return OfEstimator(model, X, y, origins, **rest)
    if y is not None and np.size(y) < len(X):  # Without a y, the origins come third.
        y, origins = None, y
    if given := [name for name, value in {"y": y, **rest}.items() if value is not None]:
        raise InputError(
            f"A Forecaster names its own columns, so its backtest takes no {given[0]}. Call "
            "backtest(forecaster, table, origins=...)."
        )
    return OfForecaster(model, X, origins)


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


def _scored(
    later: pd.DataFrame, levels: np.ndarray, quantiles: np.ndarray, scale: np.ndarray
) -> pd.DataFrame:
    """`quantiles` are those at `levels`, then the interval's ends, and then the fan."""
    y = later[["y"]].to_numpy()
    chosen, (lower, upper), fan = np.split(quantiles.T, [len(levels), len(levels) + 2])
    scores = {
        "crps": 2 * pinball(fan.T, y, (_EDGES[:-1] + _EDGES[1:]) / 2) @ np.diff(_EDGES),
        "pinball": pinball(chosen.T, y, levels).mean(1),
        "coverage": 1.0 * later["y"].between(lower, upper),
        "wql": 2 * pinball(fan[_DECILES].T, y, FAN_LEVELS[_DECILES]).mean(1),
        "mase": np.abs(y[:, 0] - fan[_MEDIAN]) / np.where(scale > 0, scale, np.nan),
    }
    ends = {"lower": lower, "upper": upper}
    return pd.DataFrame(dict(zip(_names(levels), chosen, strict=True)) | ends | scores, later.index)


def _names(levels: np.ndarray) -> list[str]:
    return [f"q{np.format_float_positional(level, trim='-')}" for level in levels]


def _result(
    subject: Subject,
    scored: pd.DataFrame,
    fan: np.ndarray,
    levels: np.ndarray,
    coverage: float,
    seconds: float,
) -> Backtest:
    """`scored` has each forecast, under the position of its row in the table."""
    (frame, named), labels = subject.table, subject.labels
    times = pd.Index(subject.rows["time"], name=subject.time)
    origins = pd.Index([split.origin for split in subject.splits], times.dtype, name=times.name)
    index, scored = frame.index[scored.index], scored.reset_index(drop=True)

    where = {"origin": origins[scored["origin"]], "time": times[scored["row"]]}
    where["horizon"] = in_days(where["time"] - where["origin"])
    for name, values in labels.iloc[scored["row"]].items():
        where["series" if labels.shape[1] == 1 else f"series_{name}"] = values.to_numpy(object)
    kept = scored[["y", *_names(levels), "lower", "upper", "crps", "step"]]
    losses = pinball(scored[_names(levels)].to_numpy(), scored[["y"]].to_numpy(), levels)
    mean_losses = np.average(losses, axis=0, weights=scored["weight"])
    scores = scored[[*_SCORES, *(f"baseline_{score}" for score in _SCORES), "weight"]]
    return Backtest(
        times=times,
        y=subject.rows["y"].rename(subject.target),
        origins=origins,
        fan=fan,
        scores=scores.assign(size=scored["y"].abs()),
        level=coverage,
        unit=subject.unit,
        _places=scored[["row", "origin", "step"]],
        predictions=pd.DataFrame(where).join(kept).set_axis(index),
        pinball=dict(zip(levels.tolist(), mean_losses.tolist(), strict=True)),
        features=Table(frame.iloc[subject.rows.index], named),
        series=labels_of(labels),
        seconds=seconds,
        baseline=subject.baseline,
        _shown=subject.shown,
    )
