"""Scores for censored rows, and the Kaplan–Meier estimate that they rest on."""

import numpy as np


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, at: np.ndarray, weight: np.ndarray | None = None
) -> np.ndarray:
    """P(T > t) at each t of `at`, ignoring the features."""
    times, events, _, at_risk = _life_table(time, event, weight)
    return _product_limit(events, at_risk)[times.searchsorted(at, "right")]


def brier_times(time: np.ndarray) -> np.ndarray:
    """Where the Brier score is averaged. Past these, too few rows are left to weight."""
    first, last = np.quantile(time, [0.05, 0.9])
    return np.linspace(first, last, 50)


def integrated_brier(
    survival: np.ndarray, at: np.ndarray, time: np.ndarray, event: np.ndarray, weight: np.ndarray
) -> float:
    """The mean of (1[T > t] − S(t))² over rows and times, for `survival` (n, len(at)).

    A row whose state at t is known counts by the inverse of its chance G of being still uncensored
    (Graf et al., 1999). At a tie, the event comes before the censoring.
    """
    times, events, censorings, at_risk = _life_table(time, event, weight)
    uncensored = _product_limit(censorings, at_risk - events)
    inverse = np.divide(1, uncensored, out=np.zeros_like(uncensored), where=uncensored > 0)
    past = survival**2 * (event * inverse[times.searchsorted(time)])[:, None]
    future = (1 - survival) ** 2 * inverse[times.searchsorted(at, "right")]
    return float(np.average(np.where(time[:, None] <= at, past, future).mean(1), weights=weight))


def concordance(
    predicted: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray
) -> float:
    """Harrell's C: of the pairs whose order is known, the share that `predicted` has in order.

    Row i is known to come before row j if upper[i] < lower[j]. A tie in `predicted` counts half.
    NaN if no pair's order is known.
    """
    order = np.argsort(-lower)
    n_later = np.searchsorted(-lower[order], -upper)
    rank = np.unique(predicted, return_inverse=True)[1]
    pairs = weight @ np.r_[0, weight[order].cumsum()][n_later]
    wrong = sum(
        weight @ _weight_below(rank[order], weight[order], n_later, rank + tie) for tie in (0, 1)
    )
    return float(1 - wrong / 2 / pairs) if pairs else np.nan


def _weight_below(
    rank: np.ndarray, weight: np.ndarray, prefix: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """For each i, the weight of the first prefix[i] rows whose rank is under limit[i].

    A prefix is one aligned block for each bit of its length, so this takes n log² n, not n².
    """
    n, total = len(rank), np.zeros(len(prefix))
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * (n + 1) + rank
        order = keys.argsort()
        keys, running = keys[order], np.r_[0, weight[order].cumsum()]
        start = ((prefix >> bit) - 1) * (n + 1)
        in_block = running[keys.searchsorted(start + limit)] - running[keys.searchsorted(start)]
        total += in_block * ((prefix >> bit) & 1)
    return total


def _life_table(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the weight of the events, censorings and rows at risk at each."""
    times, index = np.unique(time, return_inverse=True)
    weight = np.ones(len(time)) if weight is None else weight
    events, censorings = (np.bincount(index, weight * (event == flag)) for flag in (True, False))
    return times, events, censorings, (events + censorings)[::-1].cumsum()[::-1]


def _product_limit(losses: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """The share that is left before the first time, and after each."""
    hazard = np.divide(losses, at_risk, out=np.zeros_like(losses), where=losses > 0)
    return np.r_[1, np.cumprod(1 - hazard.clip(max=1))]
