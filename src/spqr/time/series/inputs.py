"""The estimator's rows: features, a centre and a scale, from what was known at each origin."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spqr.data.inputs import with_columns
from spqr.time.series.frequency import DAY, Monthly, Numbered
from spqr.time.series.outcome import Placement, is_positive
from spqr.time.series.panel import Panel
from spqr.time.series.plan import Plan
from spqr.time.series.smoothing import Smoothed, fill_gaps, mean

_RUN_VALUES = 2**19
_CYCLES = 4
# A longer history counts as this long, or its length would tell the estimator the date.
_LONG_HISTORY = 32
Features = dict[str, Any]


class Inputs(NamedTuple):
    """A row for each origin and step."""

    features: pd.DataFrame
    placement: Placement


def inputs_in_runs(
    plan: Plan, panel: Panel, origins: np.ndarray, targets: np.ndarray
) -> Iterator[Inputs]:
    """For the slots `targets` (m, k), from the history up to the slots `origins` (m,).

    An origin is a slot with a target, as `Panel.last_seen` gives it, or −1 for no history.
    """
    size = max(1, _RUN_VALUES // max(plan.window, 8 * targets.shape[1]))
    for start in range(0, len(origins), size):
        run = slice(start, start + size)
        yield _Origins(plan, panel, origins[run], targets[run]).inputs()


def inputs_of(plan: Plan, panel: Panel, origins: np.ndarray, targets: np.ndarray) -> Inputs:
    """`inputs_in_runs`, all at once."""
    features, placements = zip(*inputs_in_runs(plan, panel, origins, targets), strict=True)
    return Inputs(pd.concat(features, ignore_index=True), Placement(*np.hstack(placements)))


@dataclass
class _Origins:
    """Values of y are in each origin's own `size`, so no feature depends on a series' unit.

    What belongs to an origin has the shape (m, 1), and what belongs to a step (m, k).
    """

    plan: Plan
    panel: Panel
    origins: np.ndarray
    targets: np.ndarray

    def __post_init__(self) -> None:
        plan = self.plan
        self.series = self.panel.series_of(self.targets[:, 0])
        self.is_new = (self.origins < 0)[:, None]
        self.steps = np.where(self.is_new, plan.horizon, self.targets - self.origins[:, None])
        window = self.before(self.panel.y, np.arange(plan.window)[::-1])
        window[:, -1:][self.is_new] = plan.usual_level
        size = mean(np.abs(window))[:, None]
        size = np.where(size > 0, size, plan.outcome.step or plan.usual_size)
        self.size = np.where(self.is_new, plan.usual_size, size)
        self.window = window / self.size
        self.smoothed = Smoothed.of(self.window, plan.smoothed_season, plan.memory)

    def inputs(self) -> Inputs:
        features = self.of_level() | self.of_noise() | self.of_step() | self.of_calendar()
        for season in self.plan.seasons:
            features |= self.of_season(season)
        frame = pd.DataFrame({name: self.flat(values) for name, values in features.items()})
        centre, bend = self.centre, np.zeros(1)
        if is_positive(self.plan.outcome):
            bend = np.nanmin(self.window[:, -self.plan.memory :], 1, keepdims=True) / 4
            # The bend lifts y by up to 6%, which for a calm series is very many scales.
            centre = centre - bend**2 / np.maximum(centre, bend)
        parts = (self.flat(part * self.size) for part in (centre, self.scale, bend))
        return Inputs(with_columns(frame, self.of_covariates()), Placement(*parts))

    def before(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Those so many steps before the origin. It is NaN before a series starts."""
        slots = self.origins[:, None] - lags
        return np.where(
            slots >= self.panel.starts[self.series, None], values[slots.clip(0)], np.nan
        )

    def y_before(self, lags: np.ndarray) -> np.ndarray:
        return self.before(self.panel.y, lags) / self.size

    def flat(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.targets.shape).ravel()

    @cached_property
    def seasonal(self) -> np.ndarray:
        return self.smoothed.seasonal(self.steps)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.smoothed.level[:, -1:] + self.seasonal

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The level's past errors, one step and `Plan.far_step` ahead."""
        return self.smoothed.errors(1), self.smoothed.errors(self.plan.far_step)

    @cached_property
    def scale(self) -> np.ndarray:
        """The level's mean error, whose square grows evenly with the step, as a random walk's."""
        plan, decay = self.plan, 1 - 3 / self.plan.memory
        near = mean(np.abs(self.errors[0]), 0.0, decay)[:, None]
        far = np.maximum(mean(np.abs(self.errors[1]), 0.0, decay)[:, None], near)
        scale = np.sqrt(near**2 + (far**2 - near**2) * (self.steps - 1) / max(plan.far_step - 1, 1))
        # A few values may agree by chance.
        scale += 0.5 ** (self.n_seen + 1) + 1e-6 + (plan.outcome.step or 0) / 4 / self.size
        return np.where(self.is_new, 1.0, scale)

    @cached_property
    def n_seen(self) -> np.ndarray:
        return (~np.isnan(self.window)).sum(1, keepdims=True)

    def scaled(self, difference: np.ndarray) -> np.ndarray:
        """In scales, with far values drawn in. What is not known makes no difference."""
        return np.arcsinh(np.nan_to_num(difference / self.scale))

    def ratio(self, spread: np.ndarray) -> np.ndarray:
        return np.log(np.nan_to_num(spread / self.scale, nan=1.0) + 0.05)

    def of_level(self) -> Features:
        adjusted, level = self.smoothed.adjusted, self.smoothed.level[:, -1:]
        filled, memory = fill_gaps(adjusted), self.plan.memory
        levels = {f"lag {lag}": filled[:, -lag] for lag in (1, 2, 3)}
        levels |= {f"level {j}": self.smoothed.levels[:, j] for j in (1, 2, 3)}
        levels |= {"long mean": mean(self.window)}
        features = {name: self.scaled(each[:, None] - level) for name, each in levels.items()}
        for name, span in ("short trend", max(memory // 4, 2)), ("long trend", memory):
            slope = mean(np.diff(adjusted[:, -span:]), 0.0)[:, None]
            features[name] = self.scaled(slope * self.steps)
        return features | {
            "seasonal": self.scaled(self.seasonal),
            "height": self.scaled(self.centre),
        }

    def of_noise(self) -> Features:
        near, far = self.errors
        recent = self.window[:, -self.plan.memory :]
        features = {
            "latest error": self.ratio(mean(np.abs(near), decay=0.75)[:, None]),
            "near error": self.ratio(mean(np.abs(near))[:, None]),
            "far error": self.ratio(mean(np.abs(far))[:, None]),
            "large errors": self.ratio(np.sqrt(mean(near**2))[:, None]),
            "zeros": mean(np.where(np.isnan(recent), np.nan, recent == 0))[:, None],
            "history": np.log(self.n_seen.clip(max=_LONG_HISTORY)),
            "new": self.is_new * 1.0,
        }
        if step := self.plan.outcome.step:
            features["coarseness"] = self.ratio(step / self.size)
        return features

    def of_step(self) -> Features:
        steps = np.minimum(self.steps, self.plan.horizon)
        return {"steps ahead": steps * 1.0, "log steps ahead": np.log(steps)}

    def of_season(self, season: int) -> Features:
        """The last values at the target's phase: as they were, and moved to today's level."""
        lag, cycles = -self.steps % season, season * np.arange(_CYCLES + 1)
        same = np.stack([self.y_before(lag + cycle) for cycle in cycles[:-1]], -1)
        recent = np.arange(min(self.plan.seasons[0], self.plan.window))
        levels = np.stack([mean(self.y_before(recent + cycle)) for cycle in cycles], -1)[:, None]
        rises = levels[..., :1] - levels[..., 1:]
        filled = fill_gaps(same.reshape(-1, _CYCLES)).reshape(same.shape)
        values = {
            "last": filled[..., 0],
            "second": filled[..., 1],
            "mean": mean(same),
            "median": np.median(filled, -1),
            "last, moved": (same + rises)[..., 0],
            "mean, moved": mean(same + rises),
            "before": self.y_before((lag + 1) % season),
            "after": self.y_before((lag - 1) % season),
        }
        features = {name: self.scaled(value - self.centre) for name, value in values.items()}
        lags = np.arange(min(season, self.plan.window))
        changes = self.y_before(lags) - self.y_before(lags + season)
        features |= {
            "rise": self.scaled(mean(rises)),
            "change": self.scaled(changes[:, :1]),
            "mean change": self.scaled(mean(changes)[:, None]),
            "error": self.ratio(mean(np.abs(changes))[:, None]),
            "scatter": self.ratio(mean(np.abs(np.diff(same)))),
        }
        return {f"season {season}: {name}": value for name, value in features.items()}

    def of_calendar(self) -> Features:
        frequency, shape = self.panel.frequency, self.targets.shape
        if isinstance(frequency, Numbered):
            ticks = self.targets + self.panel.offsets[self.series, None]
            phases = {f"season {n}": ticks % n / n for n in self.plan.seasons}
        else:
            times = self.panel.times(self.targets.ravel()).tz_localize(None)
            phases = {"year": times.dayofyear.to_numpy() / 365.25} if self.plan.has_years else {}
            if not isinstance(frequency, Monthly):
                if frequency.step < 7 * DAY:
                    phases["week"] = times.dayofweek.to_numpy() / 7
                if frequency.step < DAY:
                    phases["day"] = times.asi8 % DAY / DAY
        return {
            f"{name}: {wave.__name__}": wave(2 * np.pi * phase).round(9).reshape(shape)
            for name, phase in phases.items()
            for wave in (np.cos, np.sin)
        }

    def of_covariates(self) -> Features:
        """Flat, as some are categories."""
        columns, features = self.panel.columns, {}
        for name in columns.traits:
            values = self.panel.labels[name].iloc[self.flat(self.series[:, None])]
            features[name] = (
                values if name in columns.numbers else values.astype("category")
            ).array
        for name, values in self.panel.covariates.items():
            is_known = name in columns.known
            slots = self.flat(self.targets if is_known else self.origins[:, None])
            features[name] = values[slots]
            if name in columns.numbers:
                derived = self.of_number(values, is_known)
                features |= {f"{name}: {part}": self.flat(each) for part, each in derived.items()}
        return features

    def of_number(self, values: np.ndarray, is_known: bool) -> Features:
        """A covariate beside its own past, and what a line through that past makes of it."""
        past = self.before(values, np.arange(self.plan.memory)[::-1])
        usual = mean(past)[:, None]
        spread = np.sqrt(mean((past - usual) ** 2))[:, None]
        spread = np.where(spread > 1e-9 * np.abs(usual), spread, np.inf)
        if is_known:
            now = values[self.targets]
            changes = {"unusual": now - usual, "since origin": now - past[:, -1:]}
            changes["since before"] = now - values[self.targets - 1]
            for season in self.plan.seasons:
                changes[f"since season {season}"] = now - self.before(values, -self.steps % season)
        else:
            changes = {f"lag {lag}": past[:, -lag, None] - usual for lag in (1, 2, 3)}
            changes["horizon before"] = self.before(values, -self.steps % self.plan.horizon) - usual
        features = {name: np.arcsinh(np.nan_to_num(d / spread)) for name, d in changes.items()}
        if is_known:
            adjusted = self.smoothed.adjusted
            slope = mean((past - usual) * (adjusted - mean(adjusted)[:, None]))[:, None] / spread**2
            features["effect"] = self.scaled(slope * changes["unusual"])
        return features
