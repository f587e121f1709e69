"""A count sketch of a set of rows, which tells how many another set shares, and not which."""

import math

import numpy as np
import pandas as pd

_BUCKETS = 1024


def sketch_of(rows: np.ndarray) -> np.ndarray:
    """Each row of (n, k) adds ±1 to one bucket, by its hash.

    It is zero for rows that repeat among themselves, since other rows would match those by chance.
    """
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rows), index=False).unique()
    signs, buckets = np.divmod((hashes % (2 * _BUCKETS)).astype(int), _BUCKETS)
    return np.bincount(buckets, 2 * signs - 1, _BUCKETS) * (len(hashes) > 0.9 * len(rows))


def shared_rows(first: np.ndarray, second: np.ndarray) -> int:
    """About how many rows two sketches share; 0 unless that is far beyond chance."""
    noise = math.sqrt((first @ first) * (second @ second) / _BUCKETS)
    return round(first @ second) if first @ second > 5 * noise + 2 else 0
