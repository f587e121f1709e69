"""The sections on forecasts: of a model with `time`, and of a backtest."""

from functools import partial

import numpy as np

from spqr.data.target.observations import ends, is_complete
from spqr.explain.model_and_rows import ModelSubject, sample_rows
from spqr.plots.over_time import FEW_SERIES, draw_coverage, draw_forecast
from spqr.report.content import Picture, Section, TextTable, picture, sampling_notes
from spqr.time.scores.forecasts import Backtest, Forecasts, forecasts_of, is_later

_MOST_ROWS, _MOST_DRAWS = 10_000, 50
_GUIDE = (
    "Each band should hold its share of the outcomes. Rows that share a time are pooled, as are "
    "times too close to tell apart. Coverage that falls with the horizon means that the intervals "
    "do not widen enough. Neighbouring times tend to err together, so a short stretch can be far "
    "off by chance."
)


def forecast_sections(rows: ModelSubject, y: np.ndarray) -> list[Section]:
    """One for a model with `time`, and otherwise none."""
    if rows.fitted.features.time is None:
        return []
    sample, title = rows.sampled(_MOST_ROWS, _MOST_DRAWS), "Forecast"
    if not is_complete(y):
        return [Section(title, "There is no plot, since it needs each row's value.", [])]
    if not is_later(sample.fitted, sample.codes).any():
        return [Section(title, "There is no plot: no row is later than the training rows.", [])]
    values = ends(y)[0][sample_rows(len(y), _MOST_ROWS)]
    plots = _pictures(forecasts_of(sample.fitted, sample.codes, values, 0.9), None)
    guide = f"The origin is the last time at which the model was trained. {_GUIDE}"
    return [Section(title, guide, plots, notes=sampling_notes(rows, sample))]


def backtest_sections(result: Backtest) -> list[Section]:
    (header, *rows), (heading, *horizons) = result._table("origin"), result._table("horizon")
    in_days = ", in days" * (result.times.dtype.kind == "M")
    note = f"The bands are those of single series: at most {FEW_SERIES}, with the most rows."
    notes = [] if result.series is None else [note]
    return [
        Section("Forecast", _GUIDE, _pictures(result, result.series), notes=notes),
        Section(
            "By origin",
            "Means per row. CRPS and the pinball loss are in the target's units, and lower is "
            "better. Beside each is that of the baseline, which takes a series to be as it was at "
            "its last 28 times before the origin, at the same hour if a day has several.",
            [TextTable(rows, header)],
        ),
        Section(
            "By horizon",
            f"A horizon is a row's time less its origin{in_days}. A range ends at the one shown.",
            [TextTable(horizons, heading)],
        ),
    ]


def _pictures(forecasts: Forecasts, series: np.ndarray | None) -> list[Picture]:
    return [
        picture(partial(draw_forecast, forecasts, series, None), "Forecast bands over time"),
        picture(partial(draw_coverage, forecasts), "Coverage by horizon"),
    ]
