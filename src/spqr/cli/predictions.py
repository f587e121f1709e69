"""The columns that `predict` and `forecast` write."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import spqr
from spqr.cli.building import Model, links_of
from spqr.cli.settings import Settings
from spqr.errors import InputError
from spqr.fitted.prediction.arguments import as_segments, check_points
from spqr.fitted.prediction.predictive import Predictive
from spqr.tables.dataset import Dataset
from spqr.time.series.forecast import Forecast

Columns = dict[str, np.ndarray]


def predictions(model: Model, tau: list[float], settings: Settings, data: Dataset) -> pd.DataFrame:
    """One row for each of `data`'s, after the columns that it keeps."""
    after, at = _after(settings, data), settings.get("at")
    if isinstance(model, spqr.JointSPQR) and not model._causes:
        columns = _of_each_target(model, data.X, tau, settings, after)
    else:
        rows = links_of(model)[0]._given(data.X, after)
        columns = _values(rows, tau, settings) | _chances(model, data.X, at, after)
    return beside(data.kept[_distinct(settings.get("keep", ()))], columns)


def forecast_table(forecast: Forecast, tau: list[float], settings: Settings) -> pd.DataFrame:
    """One row for each of the forecast's, after its `rows`."""
    return beside(forecast.rows, _values(forecast, tau, settings))


class Totals:
    """Gathers the pieces' encoded rows, and then answers for the total of each segment."""

    def __init__(self, model: Model, tau: list[float], settings: Settings) -> None:
        if isinstance(model, spqr.JointSPQR) and not model._causes:
            raise InputError("totals is for a model of one target.")
        self._model, self._tau, self._settings = links_of(model)[0], tau, settings
        self._pieces: list[tuple[np.ndarray, pd.DataFrame, Any]] = []

    def add(self, data: Dataset) -> None:
        after = _after(self._settings, data)
        labels = data.kept[_distinct(self._settings["totals"])]
        after = np.full(len(labels), np.nan if after is None else after)
        self._pieces.append((self._model._codes(data.X), labels, after))

    def table(self) -> pd.DataFrame:
        """A row for each segment, after its labels and its number of `rows`."""
        codes, labels, after = zip(*self._pieces, strict=True)
        rows = self._model._distribution(None, np.concatenate(codes))
        if not np.isnan(least := np.concatenate(after)).all():
            rows = rows.given(least)
        by = pd.concat(labels, ignore_index=True)
        segments, _ = as_segments(by if by.shape[1] else None, len(by))
        _, firsts, sizes = np.unique(segments, return_index=True, return_counts=True)
        columns = {"rows": sizes} | _values(rows.sum(segments), self._tau, self._settings)
        return beside(by.iloc[firsts].reset_index(drop=True), columns)


def _after(settings: Settings, data: Dataset) -> Any:
    if "after" in settings and data.entry is not None:
        raise InputError("Set after or data.after, not both.")
    return settings.get("after", data.entry)


def beside(kept: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    if clash := next((name for name in kept if name in columns), None):
        raise InputError(f"Cannot keep {clash!r}: a prediction has that name. Rename the column.")
    return kept.join(pd.DataFrame(columns))


def _values(rows: Predictive, tau: list[float], settings: Settings) -> Columns:
    columns = {"mean": rows.mean()} | _named("q", tau, rows.quantile(tau))
    if "coverage" in settings:
        columns["lower"], columns["upper"] = rows.interval(settings["coverage"]).T
    if "shortfall" in settings:
        levels = _distinct(check_points("quantile", settings["shortfall"]).tolist())
        columns |= _named("shortfall_", levels, rows.shortfall(levels, tail=settings["tail"]))
    return columns


def _of_each_target(
    model: Any, X: pd.DataFrame, tau: list[float], settings: Settings, after: Any
) -> Columns:
    """A joint model's targets, each on its own."""
    if after is not None or "at" in settings:
        raise InputError("after, data.after and at are for one target, or for competing risks.")
    if "shortfall" in settings:
        raise InputError("shortfall is for a model of one target.")
    joint = {"mean": model.predict(X)} | _named("q", tau, model.predict_quantiles(X, tau))
    if "coverage" in settings:
        interval = model.predict_interval(X, settings["coverage"])
        joint["lower"], joint["upper"] = np.moveaxis(interval, -1, 0)
    return {
        f"{target}_{name}": values[:, place]
        for place, target in enumerate(model.target_names_)
        for name, values in joint.items()
    }


def _chances(model: Model, X: pd.DataFrame, at: Any, after: Any) -> Columns:
    """Survival, and the incidence of any causes. Those are by default at the follow-up's end."""
    if at is None and isinstance(model, spqr.JointSPQR):
        at = model._links[0].target.last_seen or np.inf
    if at is None:
        return {}
    points = _distinct(check_points("survival", at).tolist())
    columns = _named("survival_", points, model.predict_survival(X, points, after=after))
    if isinstance(model, spqr.JointSPQR):
        curves = model.predict_incidence(X, points, after=after).swapaxes(0, 1)
        for cause, own in zip(model.causes_, curves, strict=True):
            columns |= _named(f"incidence_{cause}_", points, own)
    return columns


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _named(prefix: str, points: list[float], values: np.ndarray) -> Columns:
    """A column for each point, which `values` has on its last axis."""
    names = (prefix + np.format_float_positional(point, trim="-") for point in points)
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
