"""The time of a model that is for later rows: the inputs that it gives, and how they go on.

Cosine terms of a time would learn each day's noise, and go on at random. So a time gives a line
and a few slow bends that vanish at both ends of the training span. The line then carries the whole
change over that span, and it alone goes on past the end. Cycles simply repeat.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from spqr.data.features.columns import LONGEST_YEAR, NumberColumn
from spqr.time.axis.gaps import Gaps, find_gaps, warn_of_gaps
from spqr.time.axis.reading import refuse_missing_times
from spqr.time.axis.units import DAY, in_words

# Of a ridge regression on these inputs. The bends can mimic a season, and huge slopes that cancel
# within the span would no longer cancel past its end.
LEAST_PENALTY = 0.9
_MOST_BENDS, _HARMONICS = 8, 3
# In spans. A trend that has run for longer than this beyond the data stops.
_FARTHEST = 3.0
# The share of the rows at each end that may be strays, such as a placeholder of 1970-01-01.
_STRAYS = 0.02


class TimeColumn(NumberColumn):
    """With u = (t − first) / (last − first), the line u and the bends sin(π k u) / 2k.

    Larger bends would take over a part of a steady trend, which would then stop with them.

    Attributes:
        periods: the cycles that no calendar gives; for dates, in seconds.
        gaps: the parts of the calendar that training skipped.
        persistence: the share of its pace at which the line goes on outside the span.
        latest: the last time of a warm start's rows, which leave the span as it is.
    """

    first: float
    last: float
    n_bends: int
    periods: tuple[float, ...] = ()
    gaps: Gaps = Field(default_factory=dict)
    persistence: float = 1.0
    latest: float | None = None

    @classmethod
    def of(cls, column: NumberColumn, codes: np.ndarray) -> Self:
        """The same column, over the span of these times."""
        span = span_of(codes)
        n_inner = len(np.unique(codes[(span["first"] < codes) & (codes < span["last"])]))
        fields: dict[str, Any] = dict(column) | span
        is_idle = {
            # A stray may have passed for more years.
            "season": span["last"] - span["first"] <= LONGEST_YEAR,
            # The weekday on which a month or a year is stamped says nothing of it.
            "weekday": np.diff(np.unique(codes)).min() > 27 * DAY,
        }
        fields["cycles"] = [cycle for cycle in column.cycles if not is_idle.get(cycle)]
        if column.kind == "date":
            fields["gaps"] = find_gaps(codes, column.zone)
        return cls(**fields, n_bends=min(_MOST_BENDS, n_inner))

    @property
    def end(self) -> float:
        """The last time that the model has learned from."""
        return self.last if self.latest is None else self.latest

    @property
    def n_indicators(self) -> int:
        return super().n_indicators + 1 + self.n_bends + 2 * _HARMONICS * len(self.periods)

    def codes(self, values: pd.Series) -> np.ndarray:
        refuse_missing_times(values, pd.isna(values.array))
        codes = super().codes(values)
        warn_of_gaps(self.gaps, codes, self.zone, self.name)
        return codes

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        turns = (self._turns(codes, period) for period in self.periods)
        return [*super().numbers(codes)[1:], *((turn - 0.5) * 12**0.5 for turn in turns)]

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        within, beyond = self._split(codes)
        line = (within + self.persistence * beyond - 0.5) * 12**0.5
        orders = np.arange(1, self.n_bends + 1)
        bends = np.sin(within[:, None] * (np.pi * orders)) / (2 * orders)
        calendar = [super().indicators(codes)] if self.cycles else []
        waves = [harmonics(self._turns(codes, period)) for period in self.periods]
        return np.column_stack([line, bends, *calendar, *waves])

    def number_names(self) -> list[str]:
        periods = (f"{self.name}: {period}" for period in self._period_names)
        return [*super().number_names()[1:], *periods]

    def indicator_names(self) -> list[str]:
        bends = [f"{self.name} (bend {order + 1})" for order in range(self.n_bends)]
        waves = [
            f"{self.name}: {period} (wave {number + 1})"
            for period in self._period_names
            for number in range(2 * _HARMONICS)
        ]
        return [self.name, *bends, *super().indicator_names(), *waves]

    def age(self, codes: np.ndarray) -> np.ndarray:
        """From 0 at the last time to 1 at the first."""
        return 1 - self._split(codes)[0]

    def widening(self, codes: Any, growth: float) -> Any:
        """The factor on each row's scale, √(1 + growth d), at d spans from the data.

        The error of a level that wanders at random grows so.
        """
        distance = np.abs(codes - codes.clip(self.first, self.end)) / (self.last - self.first)
        return np.sqrt(1 + growth * distance.clip(0, _FARTHEST))

    def describe(self, growth: float) -> str:
        """For a summary."""
        cycles = [*self.cycles, *self._period_names]
        tenth = (self.last - self.first) / 10
        ahead = in_words(tenth) if self.kind == "date" else f"{tenth:.3g}"
        return (
            f"by {', '.join([self.name, *cycles])}; the trend goes on at {self.persistence:.0%}, "
            f"and intervals are {self.widening(np.array(self.end + tenth), growth) - 1:.0%} wider "
            f"{ahead} ahead"
        )

    @property
    def _period_names(self) -> list[str]:
        name = in_words if self.kind == "date" else "{:g}".format
        return [f"period {name(period)}" for period in self.periods]

    def _split(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, as its part within the span and its part beyond."""
        place = (codes - self.first) / (self.last - self.first)
        within = place.clip(0, 1)
        return within, (place - within).clip(-_FARTHEST, _FARTHEST)

    def _turns(self, codes: np.ndarray, period: float) -> np.ndarray:
        """How far through the period each time is. Rounding must not put a start at the end."""
        turns = (codes - self.first) / period
        return turns - np.floor(turns + 1e-3)


def span_of(times: np.ndarray) -> dict[str, float]:
    """The first and the last, but for strays that lie further from the others than those span."""
    low, high = np.quantile(times, [_STRAYS, 1 - _STRAYS], method="nearest")
    if low < high:
        times = times[(2 * low - high <= times) & (times <= 2 * high - low)]
    return {"first": float(times.min()), "last": float(times.max())}


def harmonics(turns: np.ndarray) -> np.ndarray:
    """The cosines and sines of 2π k `turns`, for k from 1: (n,) → (n, 6)."""
    angles = turns[:, None] * (2 * np.pi * np.arange(1, _HARMONICS + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])
