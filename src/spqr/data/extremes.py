"""Which values of a feature lie far outside the training data, where a prediction is a guess."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spqr.data.columns import Column, NumberColumn
from spqr.data.names import list_names
from spqr.data.scaling import centre_and_spread
from spqr.errors import RowsWarning

# Under an exponential tail, a new sample as large as the old passes this many mean excesses beyond
# the old one's end about once in a thousand times.
_MEAN_EXCESSES = 7


class Limits(NamedTuple):
    """The least and the greatest code that is not far outside."""

    lower: float
    upper: float


def learn_limits(column: Column, codes: np.ndarray) -> Limits | None:
    """Each lies past the training range by that range's width, or by more on a heavy tail's side.

    A category has none, and nor has a constant, which moves no prediction.
    """
    if not isinstance(column, NumberColumn) or not column.spread:
        return None
    values = codes[~np.isnan(codes)]
    return Limits(-_upper_limit(-values), _upper_limit(values))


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
    lower, upper = zip(*(own or (-np.inf, np.inf) for own in limits), strict=True)
    if np.count_nonzero(is_far := (codes < lower) | (codes > upper)):
        names = [columns[place].name for place in np.flatnonzero(is_far.any(0))]
        verb = "lies" if len(names) == 1 else "lie"
        topic = f"{list_names(names)} {verb} far outside the training data"
        cure = ". Predictions there are guesses: check the values and their units."
        warnings.warn(RowsWarning(topic, is_far.any(1).sum(), topic, cure), stacklevel=4)
