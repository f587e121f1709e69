"""The columns that `predict` writes."""

from typing import Any

import numpy as np
import pandas as pd

import spqr
from spqr.cli.inputs import Model, links_of
from spqr.cli.settings import Settings
from spqr.errors import InputError
from spqr.fitted.prediction.arguments import check_points
from spqr.tables.dataset import Dataset

Columns = dict[str, np.ndarray]


def predictions(model: Model, tau: list[float], settings: Settings, data: Dataset) -> pd.DataFrame:
    """One row for each of `data`'s, after the columns that it keeps."""
    after, at = settings.get("after"), settings.get("at")
    if after is not None and data.entry is not None:
        raise InputError("Set after or data.after, not both.")
    after = data.entry if after is None else after
    if isinstance(model, spqr.JointSPQR) and not model._causes:
        if after is not None or at is not None:
            raise InputError("after, data.after and at are for one target, or for competing risks.")
        joint = _values(model, data.X, tau, settings)
        columns = {
            f"{target}_{name}": values[:, place]
            for place, target in enumerate(model.target_names_)
            for name, values in joint.items()
        }
    else:
        columns = _values(links_of(model)[0], data.X, tau, settings, after=after)
        columns |= _chances(model, data.X, at, after)
    if clash := next((name for name in data.kept if name in columns), None):
        raise InputError(f"Cannot keep {clash!r}: a prediction has that name. Rename the column.")
    return data.kept.join(pd.DataFrame(columns))


def _values(
    model: Any, X: pd.DataFrame, tau: list[float], settings: Settings, **given: Any
) -> Columns:
    columns = {"mean": model.predict(X, **given)}
    columns |= _named("q", tau, model.predict_quantiles(X, tau, **given))
    if "coverage" in settings:
        interval = model.predict_interval(X, settings["coverage"], **given)
        columns["lower"], columns["upper"] = np.moveaxis(interval, -1, 0)
    return columns


def _chances(model: Model, X: pd.DataFrame, at: Any, after: Any) -> Columns:
    """Survival, and the incidence of any causes. Those are by default at the follow-up's end."""
    if at is None and isinstance(model, spqr.JointSPQR):
        at = model._links[0].target.last_seen or np.inf
    if at is None:
        return {}
    points = list(dict.fromkeys(check_points("survival", at).tolist()))
    columns = _named("survival_", points, model.predict_survival(X, points, after=after))
    if isinstance(model, spqr.JointSPQR):
        curves = model.predict_incidence(X, points, after=after).swapaxes(0, 1)
        for cause, own in zip(model.causes_, curves, strict=True):
            columns |= _named(f"incidence_{cause}_", points, own)
    return columns


def _named(prefix: str, points: list[float], values: np.ndarray) -> Columns:
    """A column for each point, which `values` has on its last axis."""
    names = (prefix + np.format_float_positional(point, trim="-") for point in points)
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
