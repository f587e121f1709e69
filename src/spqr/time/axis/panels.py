"""Finding the series in a table that does not name them."""

from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

# Of all pairs of a series and a time, the share that has a row.
_LEAST_FILLED = 0.25
_MOST_PAIRED = 8


def find_series(candidates: pd.DataFrame, times: Any) -> list[Any]:
    """The column, or else the two, whose values tell apart all rows that share a time; or none."""
    ticks, distinct = pd.factorize(times)
    if len(ticks) < 1.5 * len(distinct) or len(distinct) < 3:
        return []
    most = len(ticks) / len(distinct) / _LEAST_FILLED
    names = [name for name, values in candidates.items() if 1 < values.nunique() <= most]
    for columns in chain(combinations(names, 1), combinations(names[:_MOST_PAIRED], 2)):
        series = numbered(candidates[list(columns)])
        if series.max() < most and pd.Index(series * len(distinct) + ticks).is_unique:
            return list(columns)
    return []


def numbered(labels: pd.DataFrame) -> np.ndarray:
    """The same number for rows with the same labels."""
    groups = labels.groupby(list(labels.columns), observed=True, dropna=False, sort=False)
    return groups.ngroup().to_numpy()
