"""Where `time` is not enough, for the summary's advice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spqr.data.sample import Sample
from spqr.data.target.observations import ends, is_complete
from spqr.fitted.prediction.model import FittedModel
from spqr.time.axis.panels import find_series, numbered
from spqr.time.origins import Split
from spqr.time.scores.baseline import baseline_of_table
from spqr.time.scores.forecasts import times_in

_UNTRIED = (
    "No forecast could be tried within the training rows, which takes over 20 rows at 3 times or "
    "more. So the trend and the width of the intervals past the last row are guesses."
)
_NEXT_TIMES, _LEAST_ROWS, _MOST_ROWS = 6, 50, 2000


def on_trials(sample: Sample, trials: Sequence[tuple[FittedModel, Split]]) -> list[str]:
    """Whether there were none, or they lost to the earlier values of a category's series."""
    if not trials:
        return [_UNTRIED]
    columns = enumerate(sample.features.columns)
    codes = pd.DataFrame({c.name: sample.codes[:, at] for at, c in columns if c.kind == "category"})
    if not is_complete(sample.y) or not (names := find_series(codes, sample.times)):
        return []
    rows = pd.DataFrame({"time": times_in(sample.features, sample.codes), "y": ends(sample.y)[0]})
    rows = rows.assign(series=numbered(codes[names]), weight=1.0)
    errors = pd.concat(_next_errors(rows, sample, *trial) for trial in trials)
    # By series, so that the small ones count as much as the large.
    means = errors.groupby("series").mean().query("last > 0 and seasonal > 0")
    # Where a series' errors are independent, this is about 0.7.
    ratio = max((means["fit"] / means[naive]).median() for naive in ("last", "seasonal"))
    if len(errors) < _LEAST_ROWS or not ratio > 1:
        return []
    series = names[0] if len(names) == 1 else names
    return [
        f"The rows are series, told apart by {series!r}, and trial forecasts of their next steps "
        f"missed by {ratio:.1f} times as much as their earlier values. To forecast each from its "
        f"own history, use spqr.Forecaster(series={series!r}, ...), or set forecast.horizon."
    ]


def _next_errors(
    rows: pd.DataFrame, sample: Sample, model: FittedModel, split: Split
) -> pd.DataFrame:
    """The absolute errors of the fit and of two naive forecasts, just after the origin."""
    later = rows.iloc[split.later]
    later = later[later["time"].rank(method="dense") <= _NEXT_TIMES]
    later = later.sample(min(len(later), _MOST_ROWS), random_state=0)
    past = rows.iloc[split.past].sort_values("time")
    medians = {
        "fit": model.predict(sample.codes[later.index]).quantile(0.5),
        "last": later["series"].map(past.groupby("series")["y"].last()),
        "seasonal": baseline_of_table(past, later, np.array([0.5])).quantiles[:, 0],
    }
    return later[["series"]].assign(**{k: abs(own - later["y"]) for k, own in medians.items()})
