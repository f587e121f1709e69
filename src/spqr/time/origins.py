"""Cutting rows into a past and what follows it. An origin is the last time that a fit may see."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spqr.errors import InputError

_LEAST_ROWS = 20


class Split(NamedTuple):
    """The positions of the rows up to and at an origin, and of those to forecast from it."""

    origin: Any
    past: np.ndarray
    later: np.ndarray


def splits(times: Any, origins: Any, ends: Any = None) -> list[Split]:
    """One for each origin. Its later rows run up to and at its end, by default the next origin."""
    ends = [*origins[1:], times.max()] if ends is None else ends
    return [
        Split(at, np.flatnonzero(times <= at), np.flatnonzero((at < times) & (times <= end)))
        for at, end in zip(origins, ends, strict=False)
    ]


def stretches(times: pd.Index, origins: pd.Index) -> np.ndarray:
    """The position of the last origin before each time, or −1 if there is none."""
    return origins.searchsorted(times) - 1


def origins_at(times: np.ndarray, shares: Sequence[float]) -> list[float]:
    """Times with about these shares of the rows up to them, and enough of them to forecast from."""
    distinct = np.unique(times)
    if len(distinct) < 3:
        return []
    origins = np.unique(np.quantile(times, shares, method="lower").clip(distinct[1], distinct[-2]))
    return [origin for origin in origins if np.sum(times <= origin) >= _LEAST_ROWS]


def find_origins(times: pd.Index, origins: Any) -> pd.Index:
    """In order, from a count or from a caller's times. Each has rows before and after it."""
    distinct = times.unique().sort_values()
    if isinstance(origins, Integral) and not isinstance(origins, bool):
        count, most = int(origins), len(distinct) - 2
        if not 1 <= count <= most:
            raise InputError(
                f"origins={count} is a count, and {len(distinct):,} distinct times allow "
                f"{f'1 to {most:,}' if most > 0 else 'none'}, as the first fit needs two of them. "
                "Give the times themselves as a list."
            )
        ahead = max(count, min(len(distinct) // 2, most))
        return distinct[len(distinct) - 1 - ahead + np.arange(count) * ahead // count]
    given = _like(times, origins if np.ndim(origins) else [origins]).unique().sort_values()
    if given[0] < distinct[0]:
        raise InputError(f"The origin {given[0]} lies before the first time, {distinct[0]}.")
    if len(idle := np.setdiff1d(np.arange(len(given)), stretches(distinct, given))):
        raise InputError(
            f"There is no row to forecast from the origin {given[idle[0]]}. It needs one after it, "
            f"and not after the next. The last time is {distinct[-1]}."
        )
    return given


def _like(times: pd.Index, given: Any) -> pd.Index:
    """A caller's times, of the same type. Dates without a zone are by the clock of `times`.

    One that the clock shows twice is the first, and one that it skips is the next that it shows.
    """
    is_date = isinstance(times, pd.DatetimeIndex)

    def convert(time: Any) -> Any:
        if isinstance(time, bool) or pd.isna(time) or isinstance(time, Number) == is_date:
            raise ValueError
        if not is_date:
            return float(time)
        date = time.start_time if isinstance(time, pd.Period) else pd.Timestamp(time)
        if date.tz:
            return date.tz_convert(times.tz)
        return date.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")

    with suppress(TypeError, ValueError):
        if len(given):
            return pd.Index(list(map(convert, given)), dtype=times.dtype, name=times.name)
    raise InputError(
        f"origins must be a count, or a list of {'dates' if is_date else 'numbers'} like those of "
        f"the time {times.name!r}, but got {given!r}."
    )
