"""Drawing the origins and steps that the estimator learns from."""

from typing import NamedTuple

import numpy as np

from spqr.errors import InputError
from spqr.time.series.panel import Panel

_ORIGINS, _STEPS = 15_000, 4
_NEW_SHARE = 0.01
_LEAST_WEIGHT = 0.05
_BLOCKS = 40


class Examples(NamedTuple):
    """Slots of a panel, as `inputs_of` takes them.

    Attributes:
        origins: (m,); −1 hides the history, as if the series were new.
        targets: (m, k).
        is_used: which of those have a value to learn from, (m k,).
        blocks: of time, (m k,). Series share their shocks, so validation holds out whole blocks.
    """

    origins: np.ndarray
    targets: np.ndarray
    is_used: np.ndarray
    blocks: np.ndarray


def draw_examples(panel: Panel, rng: np.random.Generator) -> Examples:
    """Recent origins are the likelier. If there are few, each gives more of its steps."""
    series = panel.series_of(panel.seen)
    ages = panel.last_seen(panel.ends)[series] - panel.seen
    _check_length(panel, ages)
    candidates, ages = panel.seen[ages > 0], ages[ages > 0]
    waits = rng.exponential(size=len(ages)) * (ages + 4 * panel.horizon)
    n_origins = min(_ORIGINS, len(waits))
    origins = candidates[np.sort(np.argpartition(waits, n_origins - 1)[:n_origins])]
    origins = np.r_[origins, rng.choice(origins, round(_NEW_SHARE * n_origins))]

    n_steps = min(panel.horizon, _STEPS * _ORIGINS // n_origins)
    # One step from each of equal parts of the horizon.
    edges = np.arange(n_steps + 1) * panel.horizon // n_steps + 1
    targets = origins[:, None] + rng.integers(edges[:-1], edges[1:], (len(origins), n_steps))
    origins[n_origins:] = -1

    slots = targets.ravel()
    is_used = ~np.isnan(panel.y[slots])
    ticks = slots + panel.offsets[panel.series_of(slots)]
    blocks = np.quantile(ticks[is_used], np.arange(_BLOCKS) / _BLOCKS).searchsorted(ticks)
    return Examples(origins, targets, is_used, blocks)


def weights_by_size(scales: np.ndarray) -> np.ndarray:
    """A large series' errors cost more, so its rows count more, but by a limited factor."""
    large = np.quantile(scales, 0.98)
    return np.sqrt(scales / large).clip(_LEAST_WEIGHT, 1)


def _check_length(panel: Panel, ages: np.ndarray) -> None:
    if (longest := ages.max() + 1) < (needed := max(panel.horizon + 2, 6)):
        name = panel.name(panel.series_of(panel.seen[ages.argmax()]))
        raise InputError(
            f"A horizon of {panel.horizon} needs a series whose targets span {needed} steps or "
            f"more, but the longest, {name}, spans {longest}. Give more history, or shorten the "
            "horizon."
        )
