"""The values that a target can take, and each row's map from the estimator's variable to them."""

from typing import Any, NamedTuple

import numpy as np

from spqr.data.target.observations import between
from spqr.data.target.scale import TargetScale
from spqr.data.target.steps import on_step
from spqr.errors import DataWarning, InputError, warn
from spqr.time.series.panel import Panel

# In scales. A finer step is no different from none, and a farther value is only known to be far.
_FINEST_STEP, _FARTHEST = 0.1, 50.0


class Placement(NamedTuple):
    """Each row's map from the estimator's variable u to y, before any rounding or clipping.

    With x = centre + scale u, y = (x + √(x² + 4 bend²)) / 2. That is positive, and close to x well
    above `bend`. Where the target may be zero or less, `bend` is 0 and y = x.
    """

    centre: np.ndarray
    scale: np.ndarray
    bend: np.ndarray

    def take(self, rows: Any) -> "Placement":
        return Placement(*(part[rows] for part in self))

    def to_y(self, u: np.ndarray) -> np.ndarray:
        x = self.centre + self.scale * u
        if not self.bend.any():
            return x
        larger = (np.abs(x) + np.hypot(x, 2 * self.bend)) / 2
        return np.where(x > 0, larger, self.bend * (self.bend / larger))

    def to_u(self, y: np.ndarray) -> np.ndarray:
        if self.bend.any():
            with np.errstate(divide="ignore", over="ignore"):
                y = y - self.bend * (self.bend / np.maximum(y, 0))
        return (y - self.centre) / self.scale

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log du/dy."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.log1p(np.nan_to_num((self.bend / y) ** 2)) - np.log(self.scale)


def outcome_of(panel: Panel, y_step: Any = "auto", y_range: Any = None) -> TargetScale:
    """Whole numbers stay whole, and a sign that all rows share stays, unless the arguments differ.

    Its z is y itself before rounding and clipping, as each row has a `Placement` of its own.
    """
    y, name = panel.y[panel.seen], panel.columns.target
    if y_step == "auto":
        y_step = 1.0 if not (y % 1).any() and np.abs(y).max() < 2**45 else None
    if y_range is None:
        is_positive = y.min() > 0
        lower, upper = None if y.min() < 0 else float(is_positive and (y_step or 0)), None
    else:
        is_positive = False
        lower, upper = (None if end is None or np.isinf(end) else end for end in y_range)
    masses = [end for end in (lower, upper) if end is not None and (y_step or not is_positive)]
    outcome = TargetScale(
        name=name,
        centre=0,
        spread=1,
        lower=lower,
        upper=upper,
        step=y_step,
        masses=tuple(masses),
        gaps=(0,) * len(masses),
    )
    if fault := _first_misfit(outcome, panel):
        raise InputError(f"{fault}, which the estimator's y_step or y_range rules out. Change it.")
    return outcome


def allowing(outcome: TargetScale, panel: Panel) -> TargetScale:
    """The outcome of a fit, or a wider one if a new history has values that it rules out."""
    if not (fault := _first_misfit(outcome, panel)):
        return outcome
    y = panel.y[panel.seen]
    step = outcome.step if outcome.step and on_step(y, outcome.step).all() else None
    lower, upper = outcome.support
    if y.min() <= lower:
        lower = 0.0 if y.min() >= 0 else -np.inf
    cure = "The forecasts now allow such values. Fit again to learn from them."
    warn(DataWarning(f"{fault}, unlike any value in the fit. {cure}"))
    return outcome_of(panel, step, (lower, upper if y.max() <= upper else np.inf))


def is_positive(outcome: TargetScale) -> bool:
    """Whether it is continuous, and comes close to zero without reaching it."""
    return outcome.lower == 0 and not outcome.masses


def as_target(outcome: TargetScale, placement: Placement, y: np.ndarray) -> np.ndarray:
    """What the values y show of u: a count is an interval, and a zero all that lies below."""
    exact = placement.to_u(y)
    if not np.ptp(y):
        # The estimator needs a spread to measure by. This one is far too small to show.
        warn(DataWarning(f"{outcome.name!r} is always {y[0]:g}, and so are its forecasts."))
        return exact + np.resize([-1e-3, 0, 1e-3], len(y))
    ends = placement.to_u(outcome.below(y)), placement.to_u(outcome.through(y))
    is_fine = ends[1] - ends[0] < _FINEST_STEP
    lower, upper = (np.where(is_fine, exact, end) for end in ends)
    lower = np.where(lower < -_FARTHEST, -np.inf, np.minimum(lower, _FARTHEST))
    upper = np.where(upper > _FARTHEST, np.inf, np.maximum(upper, -_FARTHEST))
    return between(lower, upper) if (lower < upper).any() else exact


def _first_misfit(outcome: TargetScale, panel: Panel) -> str | None:
    y, (lower, upper) = panel.y[panel.seen], outcome.support
    is_odd = (y < lower) | (y > upper) | (is_positive(outcome) & (y == 0))
    if outcome.step:
        is_odd |= ~on_step(y, outcome.step)
    if not is_odd.any():
        return None
    slot = panel.seen[[is_odd.argmax()]]
    name = panel.name(panel.series_of(slot)[0])
    return f"In {name}, {outcome.name!r} is {panel.y[slot][0]:g} at {panel.times(slot)[0]}"
