"""Simple forecasts from windows of history, (m, W), which end at an origin. NaN is a gap."""

from typing import NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

_RATES = (1.0, 0.5, 0.2, 0.05)
# The weight of a cycle, over that of the next.
_CYCLE_DECAY = 0.75


class Smoothed(NamedTuple):
    """A window as a seasonal profile, and a level that is smoothed exponentially.

    Attributes:
        profile: the next cycle, (m, season).
        adjusted: the window without it, (m, W).
        levels: the last level at each of `_RATES`, (m, 4).
        level: at each time, their mean by how well each has forecast the next value, (m, W).
    """

    profile: np.ndarray
    adjusted: np.ndarray
    levels: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, window: np.ndarray, season: int, memory: int) -> Self:
        """Only the last `memory` steps count for the level. A `season` of 1 is none."""
        profile = _profile(window, season) if season > 1 else np.zeros((len(window), 1))
        recent = window[:, -memory:] - profile[:, np.arange(-memory, 0) % season]
        filled = fill_gaps(recent)
        start = filled[:, :1]
        levels = np.stack([start + lfilter([a], [1, a - 1], filled - start) for a in _RATES])
        errors = mean(np.abs(recent[:, 1:] - levels[..., :-1]), 1.0) + 1e-9
        weights = (errors.min(0) / errors) ** 8
        level = np.einsum("rm,rmw->mw", weights / weights.sum(0), levels)
        return cls(profile, recent, levels[..., -1].T, level)

    def seasonal(self, steps: np.ndarray) -> np.ndarray:
        """The profile at steps (m, k) after the origin."""
        return np.take_along_axis(self.profile, (steps - 1) % self.profile.shape[1], 1)

    def errors(self, step: int) -> np.ndarray:
        """Of the level as a forecast so many steps ahead, (m, W − step)."""
        was_seen = ~np.isnan(self.adjusted[:, :-step])
        return np.where(was_seen, self.adjusted[:, step:] - self.level[:, :-step], np.nan)


def mean(values: np.ndarray, default: float | np.ndarray = np.nan, decay: float = 1) -> np.ndarray:
    """Over the last axis, without the gaps. Each value counts `decay` times the next."""
    is_seen = ~np.isnan(values)
    weights = decay ** np.arange(values.shape[-1], dtype=float)[::-1]
    total, count = np.where(is_seen, values, 0) @ weights, is_seen @ weights
    return np.where(count > 0, total / np.maximum(count, 1e-300), default)


def fill_gaps(window: np.ndarray) -> np.ndarray:
    """With the last value before each, or at the start with the first value."""
    is_seen = ~np.isnan(window)
    if is_seen.all():
        return window
    places = np.where(is_seen, np.arange(window.shape[1]), is_seen.argmax(1)[:, None])
    return np.take_along_axis(window, np.maximum.accumulate(places, axis=1), 1)


def _profile(window: np.ndarray, season: int) -> np.ndarray:
    """The cycles' mean shape about their trend, shrunk by the share of it that is noise."""
    n_cycles = window.shape[1] // season
    cycles = window[:, -n_cycles * season :].reshape(len(window), n_cycles, season)
    levels = np.where(np.isnan(cycles).mean(-1) < 0.5, mean(cycles), np.nan)
    slopes = np.nan_to_num(np.gradient(fill_gaps(levels), axis=1))
    phases = (np.arange(season) - (season - 1) / 2) / season
    shapes = (cycles - levels[..., None] - slopes[..., None] * phases).swapaxes(1, 2)
    profile = mean(shapes, 0.0, _CYCLE_DECAY)

    weights = ~np.isnan(levels) * _CYCLE_DECAY ** np.arange(n_cycles)[::-1]
    worth = weights.sum(1) ** 2 / np.maximum((weights**2).sum(1), 1e-300)
    scatter = mean((shapes - profile[..., None]) ** 2, 0.0, _CYCLE_DECAY).mean(1)
    noise = scatter / np.maximum(worth - 1, 1e-9) / ((profile**2).mean(1) + 1e-30)
    return profile * np.where(worth > 1.01, 1 - noise.clip(max=1), 0)[:, None]
