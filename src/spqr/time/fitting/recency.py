"""Whether recent rows should count for more: they do if that helps a linear fit to forecast."""

import numpy as np

from spqr.data.rows.ridge import Ridge
from spqr.data.rows.units import Units
from spqr.data.sample import Sample
from spqr.data.scaling import soften
from spqr.data.target.observations import typical
from spqr.time.axis.timeline import LEAST_PENALTY, origins_at, span_of

# How often a row's weight halves over the span.
_HALVINGS = 3.0
# The share of the rows before each forecast and in it, and the share of the error to be gained.
_ORIGINS, _AHEAD, _LEAST_GAIN = (0.5, 0.6, 0.7, 0.8, 0.9), 0.1, 0.005
# A ridge regression's time grows with the cube of the lesser of its rows and its inputs.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 500, 5000, 500_000


def with_recency(sample: Sample) -> Sample:
    """The same sample, with weights that fall with age if that helps."""
    n_rows = np.clip(_MOST_VALUES // sample.features.compact_width, _FEWEST_ROWS, _MOST_ROWS)
    rows = np.random.default_rng(0).permutation(len(sample))[:n_rows]
    recent = sample.forgetting(_HALVINGS)
    gains = [
        np.log(_error(sample, rows, origin) / _error(recent, rows, origin))
        for origin in origins_at(sample.times[rows], _ORIGINS)
    ]
    return recent if gains and np.mean(gains) > _LEAST_GAIN else sample


def _error(sample: Sample, rows: np.ndarray, origin: float) -> float:
    """The mean absolute error of a fit to these rows up to the origin, on those that follow."""
    times = sample.times[rows]
    is_past = times <= origin
    end = max(np.quantile(times, min(is_past.mean() + _AHEAD, 1)), times[~is_past].min())
    is_next = ~is_past & (times <= end)

    features = sample.features.with_timeline(**span_of(times[is_past]), persistence=0.0)
    x, _ = features.plain(features.inputs(sample.codes[rows]))
    z = soften(np.nan_to_num(typical(*sample.target.intervals(sample.y[rows])[:, :2].T)))
    ridge = Ridge(x[is_past], Units(sample.weight[rows][is_past]), LEAST_PENALTY)
    slopes, intercept = ridge.coefficients(z[is_past], ridge.left_out(z[is_past])[1])
    return max(np.abs(z[is_next] - x[is_next] @ slopes - intercept).mean(), 1e-12)
