"""Features that may move the target only one way: which they are, and the inputs that they give.

Cosine terms, components, a date's cycles and a level's indicator would each let such a feature in
by a door that has no direction. So it gives none of them, and only inputs that rise with it.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from spqr.data.features.columns import CategoryColumn, NumberColumn, learn_column
from spqr.data.names import find_columns, list_names
from spqr.errors import InputError
from spqr.options import Options

_LEAST_RAMPS, _MOST_RAMPS, _RAMPS_IN_ALL = 8, 32, 128


class Monotone(Options):
    """A column whose inputs are its scaled value x, ramps of x, and whether it is missing.

    The ramps, clip((x − kⱼ) / (kⱼ₊₁ − kⱼ), 0, 1) − ½, let a small network follow a rough function,
    as cosine terms do for a free feature (Gorishniy et al., 2022). Nothing is derived from these
    inputs, so to the encoding they are all indicators.

    Attributes:
        direction: in which the target moves as the feature rises.
        knots: the k, which are quantiles of x.
    """

    direction: Literal[-1, 1]
    knots: tuple[float, ...]

    @property
    def n_indicators(self) -> int:
        return len(self.indicator_names())

    def directions(self: Any) -> list[int]:
        """Of each input. A missing value has no place in the order, so its indicator is free."""
        return [self.direction] * (self.n_indicators - self.has_missing) + [0] * self.has_missing

    def numbers(self, codes: np.ndarray) -> list[np.ndarray]:
        return []

    def number_names(self) -> list[str]:
        return []

    def indicators(self: Any, codes: np.ndarray) -> np.ndarray:
        (x,) = super().numbers(codes)  # type: ignore[misc]
        ramps = [((x - low) / (high - low)).clip(0, 1) - 0.5 for low, high in pairwise(self.knots)]
        return np.column_stack([x, *ramps, *[np.isnan(codes)] * self.has_missing])

    def indicator_names(self: Any) -> list[str]:
        ramps = [f"{self.name} (ramp {number})" for number in range(1, len(self.knots))]
        return [self.name, *ramps, *[f"{self.name}=missing"] * self.has_missing]


class MonotoneNumber(Monotone, NumberColumn):
    """A number or a date."""


class MonotoneCategory(Monotone, CategoryColumn):
    """An ordered category, whose x is its level's rank."""


MonotoneColumn = MonotoneNumber | MonotoneCategory


def directions_of(monotonic_cst: Any, names: Sequence[str]) -> dict[str, int]:
    """By column, the direction of each one that is constrained, from scikit-learn's two forms."""
    if monotonic_cst is None:
        return {}
    if isinstance(monotonic_cst, Mapping | pd.Series):
        given = list(monotonic_cst.items())
        positions = _positions([str(name) for name, _ in given], names)
        by_position = dict(zip(positions, (value for _, value in given), strict=True))
    elif np.array(monotonic_cst, dtype=object).ndim == 1:
        if len(monotonic_cst) != len(names):
            raise InputError(
                f"monotonic_cst has {len(monotonic_cst)} values, but there are {len(names)} "
                f"features: {list_names(names)}. Give one for each, or give them by name."
            )
        by_position = dict(enumerate(monotonic_cst))
    else:
        raise InputError(
            "monotonic_cst must give directions by column, such as {'area': 1, 'age': -1}, or "
            f"list one for each column, but got {monotonic_cst!r}."
        )
    for position, value in by_position.items():
        if isinstance(value, bool) or not isinstance(value, Real) or value not in (-1, 0, 1):
            raise InputError(
                f"monotonic_cst must be 1 (rising), -1 (falling) or 0 (free), but got {value!r} "
                f"for column {names[position]!r}."
            )
    return {names[at]: int(value) for at, value in sorted(by_position.items()) if value}


def learn_monotone(values: pd.Series, direction: int, n_constrained: int) -> MonotoneColumn:
    """A training column with this direction. The more rows there are, the more ramps it gets."""
    column = learn_column(_with_every_level(values), "robust")
    if isinstance(column, NumberColumn):
        column = column.model_copy(update={"cycles": (), "zone": None})
    elif getattr(values.dtype, "ordered", False):
        column = column.model_copy(update={"ordered": True})
    else:
        raise InputError(
            f"monotonic_cst constrains column {values.name!r}, whose categories have no order. "
            "Make it an ordered pandas Categorical, or code its levels as numbers."
        )
    wanted = min(math.isqrt(len(values)) // 2, _MOST_RAMPS, _RAMPS_IN_ALL // n_constrained)
    (x,) = column.numbers(column.codes(values.dropna()))
    kind = MonotoneNumber if isinstance(column, NumberColumn) else MonotoneCategory
    own: dict[str, Any] = {"direction": direction, "knots": _knots(x, max(wanted, _LEAST_RAMPS))}
    return kind(**dict(column) | own)


def _positions(wanted: list[str], names: Sequence[str]) -> list[int]:
    try:
        positions = find_columns(wanted, names)
    except InputError as error:
        raise InputError(f"monotonic_cst names a column that is not a feature. {error}") from None
    if twice := [names[at] for at in positions if positions.count(at) > 1]:
        raise InputError(f"monotonic_cst names column {twice[0]!r} twice.")
    return positions


def _with_every_level(values: pd.Series) -> pd.Series:
    """One more row of each declared level, so that a level with no rows has its place too."""
    if not getattr(values.dtype, "ordered", False):
        return values
    levels = pd.Series(values.cat.categories, dtype=values.dtype, name=values.name)
    return pd.concat([values, levels])


def _knots(x: np.ndarray, n_ramps: int) -> list[float]:
    """Every value if there are few. Two values need no ramp to tell them apart."""
    knots = np.unique(x)
    if len(knots) > n_ramps + 1:
        knots = np.unique(np.quantile(x, np.linspace(0, 1, n_ramps + 1), method="lower"))
    return knots.tolist() if len(knots) > 2 else []
