"""The seasons of a panel, in steps: as given, from the calendar, or from the values."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spqr.errors import InputError
from spqr.time.series.panel import Panel

_LEAST_CYCLES = 1.5
_SEARCHED_SERIES, _SEARCHED_STEPS, _LONGEST_FOUND = 50, 2000, 400


def seasons_of(panel: Panel, given: Any) -> tuple[int, ...]:
    """Rising. `given` is "auto", None, a number of steps or several."""
    if isinstance(given, str) and given == "auto":
        cycles = panel.frequency.cycles or _found(panel)
        length = np.quantile(panel.ends - panel.starts + 1, 0.9)
        return tuple(cycle for cycle in cycles if 1 < cycle <= length / _LEAST_CYCLES)
    seasons = [] if given is None else given if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(each, Real) and 1 <= float(each) < np.inf for each in seasons):
        raise InputError(
            f"seasons must be 'auto', None, or steps such as [7, 364], but got {given!r}."
        )
    return tuple(sorted({round(each) for each in seasons} - {1}))


def _found(panel: Panel) -> tuple[int, ...]:
    """Lags at which values are far more alike than at a shorter one, and than at its divisors."""
    spreads, noise = _spreads_of_changes(panel)
    if len(spreads) < 3 or not spreads[0]:
        return ()
    dips = 1 - spreads / np.maximum.accumulate(spreads)
    is_lowest = (spreads <= np.roll(spreads, 1)) & (spreads <= np.roll(spreads, -1))
    lags = np.flatnonzero(is_lowest & (dips > noise)) + 1
    if not len(lags):
        return ()
    first = lags[dips[lags - 1] >= dips.max() / 2].min(initial=lags[-1])
    multiples = np.arange(first, len(spreads) + 1, first)
    own = spreads[multiples - 1]
    longer = multiples[own <= min(own.min() * (1 + noise), own[0] * (1 - noise))]
    return int(first), *longer[:1].tolist()


def _spreads_of_changes(panel: Panel) -> tuple[np.ndarray, float]:
    """The mean of |yₜ − yₜ₋ₖ − drift| for k from 1, over the longest series, and its noise."""
    longest = np.argsort(panel.starts - panel.ends, kind="stable")[:_SEARCHED_SERIES]
    length = min(int(np.median((panel.ends - panel.starts)[longest])) + 1, _SEARCHED_STEPS)
    slots = panel.ends[longest, None] - np.arange(length)
    y = np.ma.masked_invalid(panel.y[slots.clip(0)])
    y[slots < panel.starts[longest, None]] = np.ma.masked
    y = y / y.std(1)[:, None]
    changes = (y[:, lag:] - y[:, :-lag] for lag in range(1, min(length // 3, _LONGEST_FOUND) + 2))
    spreads = [np.ma.filled(abs(d - d.mean(1)[:, None]).mean(), np.nan) for d in changes]
    noise = 0.03 + 4 / np.sqrt(1 + y.count())
    return pd.Series(np.array(spreads)).ffill().dropna().to_numpy(), noise
