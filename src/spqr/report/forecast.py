"""The sections on forecasts: of a model with `time`, and of a backtest."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spqr.data.target.observations import ends, is_complete
from spqr.explain.model_and_rows import ModelSubject, sample_rows
from spqr.plots.over_time import FEW_SERIES, draw_coverage, draw_forecast
from spqr.report.content import Picture, Section, TextTable, picture, sampling_notes
from spqr.time.scores.backtest import Backtest
from spqr.time.scores.forecasts import Forecasts, forecasts_of, is_later

_MOST_ROWS, _MOST_DRAWS, _WORST = 10_000, 50, 10
_SCORES = {
    "crps": "CRPS and the pinball loss are means per row, in the target's units.",
    "wql": "WQL is the loss of the nine deciles over the size of the outcomes.",
    "mase": "MASE is the median's error over the series' usual change in a season.",
}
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
    def table(means: pd.DataFrame) -> TextTable:
        header, *rows = result._table(means)
        return TextTable(rows, header)

    note = f"The bands are those of single series: at most {FEW_SERIES}, with the most rows."
    notes = [] if result.series is None else [note]
    scores = [_SCORES[name] for name in result._shown if name in _SCORES]
    compared = f"Lower is better. Beside each score is that of the baseline, {result.baseline}."
    ranges = "Each line has the steps after the line above, up to the one shown."
    sections = [
        Section("Forecast", _GUIDE, _pictures(result, result.series), notes=notes),
        Section("By origin", " ".join([*scores, compared]), [table(result.to_frame())]),
        Section("By horizon", ranges, [table(result._by_range())]),
    ]
    if result.series is None:
        return sections
    worst = result._worst_series()
    guide = (
        f"Of {len(worst):,} series, those that were missed by most for their own past changes "
        "(MASE). If the baseline missed one too, it did something new. If not, look at its rows."
    )
    fans = _fans(result, result.series, list(worst.index[:FEW_SERIES]), "The worst series")
    return [*sections, Section("The worst series", guide, [table(worst[:_WORST]), fans])]


def _pictures(forecasts: Forecasts, series: np.ndarray | None) -> list[Picture]:
    return [
        _fans(forecasts, series, None, "Forecast bands over time"),
        picture(partial(draw_coverage, forecasts), "Coverage by horizon"),
    ]


def _fans(forecasts: Forecasts, series: Any, levels: Any, description: str) -> Picture:
    draw = partial(draw_forecast, forecasts, series, levels)
    return picture(draw, description, height=3.3 if series is None else 5.2)
