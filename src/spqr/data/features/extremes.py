"""Which values of a feature lie far outside the training data, where a prediction is a guess."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spqr.data.features.columns import Column, NumberColumn
from spqr.data.names import list_names
from spqr.data.scaling import centre_and_spread
from spqr.errors import RowsWarning, warn
from spqr.time.axis.timeline import TimeColumn

# Under an exponential tail, a new sample as large as the old passes this many mean excesses beyond
# the old one's end about once in a thousand times.
_MEAN_EXCESSES = 7
# A few rows of a random split are later by chance: under this share, and by under this share of
# the way to the limit.
_FEW_ROWS, _SLIGHTLY_LATER = 0.05, 0.01


class Limits(NamedTuple):
    """The least and the greatest code that is not far outside, and a date's last in training."""

    lower: float
    upper: float
    last: float | None = None


def learn_limits(column: Column, codes: np.ndarray) -> Limits | None:
    """Each lies past the training range by that range's width, or by more on a heavy tail's side.

    A category has none, and nor has a constant, which moves no prediction.
    """
    if not isinstance(column, NumberColumn) or not column.spread:
        return None
    values = codes[~np.isnan(codes)]
    if isinstance(column, TimeColumn):  # Its span leaves out strays, which would widen the range.
        values = values.clip(column.first, column.last)
    last = float(values.max()) if column.kind == "date" else None
    return Limits(-_upper_limit(-values), _upper_limit(values), last)


def _upper_limit(values: np.ndarray) -> float:
    """On the scale of asinh a power tail is exponential, and its largest values give its rate."""
    centre, spread = centre_and_spread(values, "robust")
    count = min(int(np.clip(math.sqrt(len(values)), 5, 30)), len(values) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        threshold, *top = np.arcsinh((np.sort(values)[-count - 1 :] - centre) / spread)
        by_tail = centre + spread * np.sinh(top[-1] + _MEAN_EXCESSES * (np.mean(top) - threshold))
        by_range = values.max() + np.ptp(values)
    return float(np.nan_to_num(np.fmax(by_tail, by_range)))


def warn_of_far_values(
    columns: Sequence[Column], limits: Sequence[Limits | None], codes: np.ndarray
) -> None:
    """Once, naming every feature that has one. A model of an earlier release has no `limits`."""
    if not limits:
        return
    lower, upper = zip(*(own[:2] if own else (-np.inf, np.inf) for own in limits), strict=True)
    if np.count_nonzero(is_far := (codes < lower) | (codes > upper)):
        names = [columns[place].name for place in np.flatnonzero(is_far.any(0)).tolist()]
        verb = "lies" if len(names) == 1 else "lie"
        topic = f"{list_names(names)} {verb} far outside the training data"
        cure = ". Predictions there are guesses: check the values and their units."
        warn(RowsWarning(topic, is_far.any(1).sum(), topic, cure))


def warn_of_later_dates(
    columns: Sequence[Column], limits: Sequence[Limits | None], codes: np.ndarray
) -> None:
    """For a model without a time, whose validation says nothing of such rows."""
    for column, own, dates in zip(columns, limits, codes.T, strict=False):
        if own is None or own.last is None:
            continue
        leads = (dates[dates > own.last] - own.last) / (own.upper - own.last)
        if len(leads) > _FEW_ROWS * len(dates) or np.any(leads > _SLIGHTLY_LATER):
            topic = f"{column.name!r} is later than every date in training"
            cure = (
                ". The model was not fitted to forecast, so its intervals there may be far too "
                f"narrow. Fit AdaptiveSPQR(time={column.name!r}), or set data.time."
            )
            warn(RowsWarning(topic, len(leads), topic, cure))
