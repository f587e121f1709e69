"""The time of a model that is for later rows: the inputs that it gives, and how they go on.

Cosine terms of a time would learn each day's noise, and go on at random. So a time gives a line
and a few slow bends that vanish at both ends of the training span. The line then carries the whole
change over that span, and it alone goes on past the end. Cycles simply repeat.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from spqr.data.features.columns import LONGEST_YEAR, NumberColumn
from spqr.time.axis.reading import refuse_missing_times

# Of a ridge regression on these inputs. The bends can mimic a season, and huge slopes that cancel
# within the span would no longer cancel past its end.
LEAST_PENALTY = 0.9
_MOST_BENDS, _HARMONICS = 8, 3
# In spans. A trend that has run for longer than this beyond the data stops.
_FARTHEST = 3.0
# The share of the rows at each end that may be strays, such as a placeholder of 1970-01-01.
_STRAYS = 0.02
_LEAST_ROWS = 20


class TimeColumn(NumberColumn):
    """With u = (t − first) / (last − first), the line u and the bends sin(π k u) / 2k.

    Larger bends would take over a part of a steady trend, which would then stop with them.

    Attributes:
        periods: of a time that is a number, which has no calendar to give its cycles.
        persistence: the share of its pace at which the line goes on outside the span.
        growth: g of the `widening`.
    """

    first: float
    last: float
    n_bends: int
    periods: tuple[float, ...] = ()
    persistence: float = 1.0
    growth: float = 0.0

    @classmethod
    def of(cls, column: NumberColumn, codes: np.ndarray) -> Self:
        """The same column, over the span of these times."""
        span = span_of(codes)
        n_inner = len(np.unique(codes[(span["first"] < codes) & (codes < span["last"])]))
        fields: dict[str, Any] = dict(column) | span
        if span["last"] - span["first"] <= LONGEST_YEAR:  # A stray may have passed for more years.
            fields["cycles"] = [cycle for cycle in column.cycles if cycle != "season"]
        return cls(**fields, n_bends=min(_MOST_BENDS, n_inner))

    @property
    def n_indicators(self) -> int:
        return super().n_indicators + 1 + self.n_bends + 2 * _HARMONICS * len(self.periods)

    def codes(self, values: pd.Series) -> np.ndarray:
        refuse_missing_times(values, pd.isna(values.array))
        return super().codes(values)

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
        periods = (f"{self.name}: period {period:g}" for period in self.periods)
        return [*super().number_names()[1:], *periods]

    def indicator_names(self) -> list[str]:
        bends = [f"{self.name} (bend {order + 1})" for order in range(self.n_bends)]
        waves = [
            f"{self.name}: period {period:g} (wave {number + 1})"
            for period in self.periods
            for number in range(2 * _HARMONICS)
        ]
        return [self.name, *bends, *super().indicator_names(), *waves]

    def age(self, codes: np.ndarray) -> np.ndarray:
        """From 0 at the last time to 1 at the first."""
        return 1 - self._split(codes)[0]

    def widening(self, codes: Any) -> Any:
        """The factor on each row's scale, √(1 + g d), at a distance of d spans from the data.

        The error of a level that wanders at random grows so.
        """
        return np.sqrt(1 + self.growth * np.abs(self._split(codes)[1]))

    def describe(self) -> str:
        """For a summary."""
        cycles = [*self.cycles, *(f"period {period:g}" for period in self.periods)]
        tenth = (self.last - self.first) / 10
        ahead = f"{tenth / 86_400:.3g} days" if self.kind == "date" else f"{tenth:.3g}"
        return (
            f"by {', '.join([self.name, *cycles])}; the trend goes on at {self.persistence:.0%}, "
            f"and intervals are {self.widening(np.array(self.last + tenth)) - 1:.0%} wider "
            f"{ahead} ahead"
        )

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


def origins_at(times: np.ndarray, shares: Sequence[float]) -> list[float]:
    """Times with about these shares of the rows up to them, and enough of them to forecast from."""
    distinct = np.unique(times)
    if len(distinct) < 3:
        return []
    origins = np.unique(np.quantile(times, shares, method="lower").clip(distinct[1], distinct[-2]))
    return [origin for origin in origins if np.sum(times <= origin) >= _LEAST_ROWS]


def harmonics(turns: np.ndarray) -> np.ndarray:
    """The cosines and sines of 2π k `turns`, for k from 1: (n,) → (n, 6)."""
    angles = turns[:, None] * (2 * np.pi * np.arange(1, _HARMONICS + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])
