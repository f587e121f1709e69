"""Whether recent rows should count for more: they do if that helps a linear fit to forecast."""

import numpy as np

from spqr.data.rows.ridge import Ridge
from spqr.data.rows.units import Units
from spqr.data.sample import Sample
from spqr.data.scaling import soften
from spqr.data.target.observations import typical
from spqr.time.axis.timeline import LEAST_PENALTY, span_of
from spqr.time.origins import Split, origins_at, splits

# How often a row's weight halves over the span.
_HALVINGS = 3.0
# The share of the rows before each forecast, and the share of the error to be gained.
_ORIGINS, _LEAST_GAIN = (0.5, 0.6, 0.7, 0.8, 0.9), 0.005
# A ridge regression's time grows with the cube of the lesser of its rows and its inputs.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 500, 5000, 500_000


def with_recency(sample: Sample) -> Sample:
    """The same sample, with weights that fall with age if that helps."""
    n_rows = np.clip(_MOST_VALUES // sample.features.compact_width, _FEWEST_ROWS, _MOST_ROWS)
    rows = np.random.default_rng(0).permutation(len(sample))[:n_rows]
    recent, times = sample.forgetting(_HALVINGS), sample.times[rows]
    gains = [
        np.log(_error(sample, rows, split) / _error(recent, rows, split))
        for split in splits(times, origins_at(times, _ORIGINS))
    ]
    return recent if gains and np.mean(gains) > _LEAST_GAIN else sample


def _error(sample: Sample, rows: np.ndarray, split: Split) -> float:
    """The mean absolute error of a fit to the past of these rows, on the later ones."""
    _, past, later = split
    features = sample.features.with_timeline(**span_of(sample.times[rows[past]]), persistence=0.0)
    x, _ = features.plain(features.inputs(sample.codes[rows]))
    z = soften(np.nan_to_num(typical(*sample.target.intervals(sample.y[rows])[:, :2].T)))
    ridge = Ridge(x[past], Units(sample.weight[rows[past]]), LEAST_PENALTY)
    slopes, intercept = ridge.coefficients(z[past], ridge.left_out(z[past])[1])
    return max(np.abs(z[later] - x[later] @ slopes - intercept).mean(), 1e-12)
