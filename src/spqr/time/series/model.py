"""A fitted forecaster's parts, which turn a panel into a forecast."""

from dataclasses import replace
from typing import Any

import numpy as np

from spqr.data.features.zones import name_of_zone
from spqr.errors import DataWarning, warn
from spqr.fitted.prediction.model import FittedModel
from spqr.time.series.dependence import Dependence
from spqr.time.series.forecast import Forecast
from spqr.time.series.inputs import inputs_in_runs
from spqr.time.series.outcome import Placement, allowing
from spqr.time.series.panel import Panel
from spqr.time.series.paths import Steps
from spqr.time.series.plan import Plan


def steps_of(
    plan: Plan, model: FittedModel, panel: Panel, origins: np.ndarray, targets: np.ndarray
) -> Steps:
    """The distributions at the slots `targets` (m, k), from the slots `origins` (m,)."""
    # Single precision halves what is by far a large forecast's largest array.
    codes = np.empty((targets.size, len(model.features.columns)), np.float32)
    placements, start = [], 0
    for features, placement in inputs_in_runs(plan, panel, origins, targets):
        codes[start : start + len(features)] = model.features.codes(features)
        placements.append(placement)
        start += len(features)
    placement = Placement(*np.hstack(placements))
    return Steps(model, codes, placement, plan.outcome, np.arange(targets.size))


def history_of(plan: Plan, history: Any) -> Panel:
    """The table as the fit would have read it."""
    panel = Panel.of(history, plan.columns, plan.horizon, plan.frequency, "history")
    zone = getattr(panel.last_times, "tz", None)
    if (name := zone and name_of_zone(zone)) != plan.zone:
        message = f"The history has the time zone {name}, but the fit had {plan.zone}, so the time"
        warn(DataWarning(f"{message} of day may be misread. Use tz_convert or tz_localize."))
    return panel


def forecast_of(plan: Plan, model: FittedModel, dependence: Dependence, panel: Panel) -> Forecast:
    """The next steps of each series."""
    plan = plan.model_copy(update={"outcome": allowing(plan.outcome, panel)})
    steps = steps_of(plan, model, panel, panel.last_seen(panel.ends), panel.ahead(panel.ends))
    rows = panel.future_rows()
    index = rows.set_index([*plan.columns.series, plan.columns.time]).index
    return Forecast(replace(steps, copula=dependence.among(panel.labels)), index=index, rows=rows)
