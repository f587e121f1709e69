"""The few rows that would alone decide a target's kind, such as a refund among sales."""

import numpy as np

from spqr.data.target.steps import common_step, on_step

# As ratios of neighbouring values, which towards zero are often large by chance.
_GAP_ABOVE, _GAP_BELOW = 5, 1000


def off_a_step(y: np.ndarray) -> np.ndarray:
    """The few rows, if any, that are off the step of the common values, or else are not whole."""
    most, (values, counts) = _few(y), np.unique(y, return_counts=True)
    common = values[counts > most]
    for step in most and common.any() and common_step(common), 1.0:
        if step and (is_off := ~on_step(y, step)).sum() <= most:
            return is_off
    return np.zeros(len(y), bool)


def below_zero(y: np.ndarray) -> np.ndarray:
    """The negative rows, if they are few."""
    return (y < 0) & (np.count_nonzero(y < 0) <= _few(y))


def ends_a_tail(negative: np.ndarray, others: np.ndarray, step: float | None) -> bool:
    """Whether the negative values lie about as near to the lowest others as those to each other."""
    lowest = np.sort(others)[: max(10, 5 * len(negative))]
    return bool(lowest[0] - np.median(negative) <= 2 * max(np.ptp(lowest), step or 0))


def far_out(y: np.ndarray) -> np.ndarray:
    """The few positive rows that lie past a wide gap, above or below all other positive ones."""
    positive = np.sort(y[y > 0])
    most = min(_few(y), len(positive) // 10)
    lowest, highest = positive[: most + 1], positive[::-1][: most + 1]
    too_low = lowest[:-1][lowest[1:] / _GAP_BELOW > lowest[:-1]].max(initial=0)
    too_high = highest[:-1][highest[:-1] / _GAP_ABOVE > highest[1:]].min(initial=np.inf)
    return (y > 0) & ((y <= too_low) | (y >= too_high))


def usual_ends(y: np.ndarray, step: float | None) -> np.ndarray:
    """The least and the greatest value but for a few rows, where those lie over a step beyond."""
    ordered, most = np.sort(y), _few(y)
    low, high = ordered[most], ordered[-most - 1]
    gaps = low - y[y < low].max(initial=-np.inf), y[y > high].min(initial=np.inf) - high
    return np.array([low, high])[np.array(gaps) > 1.5 * (step or 0)]


def _few(y: np.ndarray) -> int:
    """How many rows may be odd. Where nearly all are zero, the others are the signal."""
    commonest = np.unique(y, return_counts=True)[1].max()
    return round(min(len(y) / 100, len(y) ** 0.5, (len(y) - commonest) / 10))
