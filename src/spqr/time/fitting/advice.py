"""Where `time` is not enough, for the summary's advice."""

import numpy as np
import pandas as pd

from spqr.data.sample import Sample
from spqr.data.target.observations import ends, is_complete
from spqr.fitted.prediction.model import FittedModel
from spqr.time.axis.panels import find_series, numbered

UNTRIED = (
    "No forecast could be tried within the training rows, which takes over 20 rows at 3 times or "
    "more. So the trend and the width of the intervals past the last row are guesses."
)
_MOST_ROWS, _LEAST_ROWS = 2000, 100
# Where a series' errors are independent, the fit's are 0.7 of those of its previous value.
_DEFEAT = 1.25


def on_series(model: FittedModel, sample: Sample) -> list[str]:
    """Whether a category's series are told better by their previous values than by the fit."""
    columns = enumerate(sample.features.columns)
    codes = pd.DataFrame({c.name: sample.codes[:, at] for at, c in columns if c.kind == "category"})
    if not is_complete(sample.y) or not (names := find_series(codes, sample.times)):
        return []
    rows = pd.DataFrame({"series": numbered(codes[names]), "y": ends(sample.y)[0]})
    rows = rows.iloc[sample.times.argsort()]
    rows = rows.assign(naive=rows.groupby("series")["y"].diff().abs()).dropna()
    if len(rows) < _LEAST_ROWS:
        return []
    rows = rows.sample(min(len(rows), _MOST_ROWS), random_state=0)
    rows["fit"] = np.abs(model.predict(sample.codes[rows.index]).quantile(0.5) - rows["y"])
    # By series, so that the small ones count as much as the large.
    errors = rows.groupby("series")[["fit", "naive"]].mean().query("naive > 0")
    if not (ratio := (errors["fit"] / errors["naive"]).median()) > _DEFEAT:
        return []
    series = names[0] if len(names) == 1 else names
    return [
        f"The rows are series, told apart by {series!r}, and the fit misses by {ratio:.1f} times "
        "as much as a series' previous value does. To forecast each from its own history, use "
        f"spqr.Forecaster(series={series!r}, ...), or set forecast.horizon."
    ]
