"""What a fit decides before it trains, and every later forecast follows."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from spqr.data.features.zones import name_of_zone
from spqr.data.target.scale import TargetScale
from spqr.options import Options
from spqr.time.series.columns import Columns
from spqr.time.series.frequency import Frequency
from spqr.time.series.panel import Panel

_LONGEST_MEMORY, _LONGEST_WINDOW = 1000, 3000


class Plan(Options):
    """It holds no history.

    Attributes:
        zone: the time zone, whose clock gives the calendar.
        outcome: the values that the target can take.
        window, memory: how many steps before an origin give its seasonal profile and long-run
            mean, and how many its level and scale.
        has_years: whether the table was long enough to show a time of year more than once.
        usual_level, usual_size: stand for those of a series that has no history.
    """

    columns: Columns
    frequency: Frequency = Field(discriminator="kind")
    zone: str | None
    horizon: int
    seasons: tuple[int, ...]
    outcome: TargetScale
    window: int
    memory: int
    has_years: bool
    usual_level: float
    usual_size: float

    @classmethod
    def of(cls, panel: Panel, seasons: tuple[int, ...], outcome: TargetScale) -> Self:
        longest = max(int((panel.ends - panel.starts).max()) + 1, 8)
        season = min(seasons, default=1)
        memory = min(max(4 * panel.horizon, 4 * season, 48), longest, _LONGEST_MEMORY)
        long_run = min(4 * max(seasons, default=1), _LONGEST_MEMORY)
        window = min(max(memory, 8 * season, long_run), longest, _LONGEST_WINDOW)
        y = panel.y[panel.seen]
        level = np.quantile(y, 0.5, method="lower")
        distances = np.abs(y - level)
        has_years, zone = False, getattr(panel.last_times, "tz", None)
        if isinstance(panel.last_times, pd.DatetimeIndex):
            has_years = (panel.last_times.max() - panel.times(panel.starts).min()).days > 700
        return cls(
            columns=panel.columns,
            frequency=panel.frequency,
            zone=zone and name_of_zone(zone),
            horizon=panel.horizon,
            seasons=seasons,
            outcome=outcome,
            window=window,
            memory=memory,
            has_years=has_years,
            usual_level=level,
            usual_size=np.quantile(distances, 0.8) or distances.max() or abs(level) or 1.0,
        )

    @property
    def smoothed_season(self) -> int:
        """The shortest, or 1. A longer one has too few cycles, and gives only its lags."""
        return next((season for season in self.seasons if 2 * season <= self.window), 1)

    @property
    def far_step(self) -> int:
        """The farthest of which the `memory` holds enough errors."""
        return min(self.horizon, self.memory // 3)
