"""The outcome map y = h(z), from the continuous variable that the network models to the target.

h never falls. It is a line or a curve, flat at each mass, and a staircase if y has a step. So every
row, censored or not, is a point or an interval of z. It is saved with the model.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch

from spqr.data.names import list_names
from spqr.data.target.durations import holds_durations, in_days
from spqr.data.target.observations import ends, entries, fields_of, has_events, with_values
from spqr.data.target.steps import multiples, on_step
from spqr.errors import InputError
from spqr.options import Options, Positive

# The relative error that arithmetic on a value may leave.
_ARITHMETIC = 1e-15
# In z, about as close to a bound as a density can pack the rows that lie on it.
_LEAST_MARGIN = 0.05


class Curve(Options):
    """v = √(y + shift) or log(y + shift), for y ≥ 0, and its tangent past the knee.

    Under a logarithm all the way, power tails would have no mean.
    """

    kind: Literal["sqrt", "log"]
    shift: Positive
    knee: float

    def forward(self, y: np.ndarray) -> np.ndarray:
        bent = self._bent(y)
        beyond = np.maximum(y - self.knee, 0) * self.slope(self.knee)
        return (np.log(bent) if self.kind == "log" else np.sqrt(bent)) + beyond

    def inverse(self, v: np.ndarray) -> np.ndarray:
        low, high = self.forward(np.array([0, self.knee]))
        bent = np.minimum(np.maximum(v, low), high)
        beyond = np.maximum(v - high, 0) / self.slope(self.knee)
        return (np.exp(bent) if self.kind == "log" else bent**2) - self.shift + beyond

    def slope(self, y: Any) -> np.ndarray:
        return 1 / self._bent(y) if self.kind == "log" else 0.5 / np.sqrt(self._bent(y))

    def _bent(self, y: Any) -> np.ndarray:
        return np.minimum(np.maximum(y, 0), self.knee) + self.shift


class Asymptotes(NamedTuple):
    """Opens (a, b) out over the whole line: z = v + log(1 − exp(a − v)) − log(1 − exp(v − b)).

    The inverse is a soft clip, v = a + softplus(z − a) − softplus(z − b). A few units from both
    ends z is v, so with no finite end it changes nothing.
    """

    lower: float = -np.inf
    upper: float = np.inf

    def forward(self, v: np.ndarray) -> np.ndarray:
        return v + sum(side * np.log(-np.expm1(-room)) for side, room in self._rooms(v))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        rounding = (side * np.log1p(np.exp(-np.abs(z - end))) for side, end in self._ends())
        return np.minimum(np.maximum(z, self.lower), self.upper) + sum(rounding)

    def slope(self, v: np.ndarray) -> np.ndarray:
        steepening = (np.exp(-room) / -np.expm1(-room) for _, room in self._rooms(v))
        return sum(steepening, np.ones_like(v))

    def _ends(self) -> list[tuple[int, float]]:
        """The finite ones, each with the sign of the way inwards."""
        return [(side, end) for side, end in zip((1, -1), self, strict=True) if math.isfinite(end)]

    def _rooms(self, v: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The distance from each end, which rounding must not take to zero."""
        return [(side, np.maximum(side * (v - end), _ARITHMETIC)) for side, end in self._ends()]


def _elementwise(method: Callable[[Any, np.ndarray], np.ndarray]) -> Callable[[Any, Any], Any]:
    """Let a method of arrays take and return tensors too. Overflow is a plain infinity."""

    @wraps(method)
    def wrapped(self: Any, values: Any) -> Any:
        with np.errstate(over="ignore"):
            result = np.asarray(method(self, np.asarray(_array(values), dtype=float)))
        return torch.from_numpy(result) if isinstance(values, torch.Tensor) else result

    return wrapped


def _array(values: Any) -> Any:
    return values.numpy() if isinstance(values, torch.Tensor) else values


class TargetScale(Options):
    """z = (curve(y) − centre) / spread, with a gap opened at each mass inside the support.

    Attributes:
        lower, upper: the support, in y's units. At an end that is a mass, or on a step, h is flat
            from there on. At any other end the network's own support ends, unless `asymptotic`.
        step: y is a multiple of it.
        masses, gaps: values with a probability of their own, rising, and the length of z that each
            takes. That is 0 at an end of the support, which takes all of z beyond it.
        censored, late: whether any row of the fit was censored, and whether any entered late.
        last_seen: where the follow-up ends, if rows were censored on the right.
        in_days: y was given as durations.
        causes: the labels of y's equal intervals, if it stands for one of several causes.
        margins: `find_margins` of the fit's rows, if they are piled on a bound.
        asymptotic: h only approaches those other ends, as z runs over the whole line.
    """

    name: str
    centre: float
    spread: float
    lower: float | None
    upper: float | None
    step: Positive | None = None
    masses: tuple[float, ...] = ()
    gaps: tuple[float, ...] = ()
    curve: Curve | None = None
    censored: bool = False
    margins: tuple[float, float] | None = None
    asymptotic: bool = False
    late: bool = False
    last_seen: float | None = None
    in_days: bool = False
    causes: tuple[int, ...] | tuple[str, ...] = ()

    def over_the_whole_line(self, y: np.ndarray) -> Self:
        """The same outcome, for a network that has no bounds.

        No finite z gives an asymptote, so a bound that rows of y lie on becomes a mass.
        """
        lower, upper = ends(y)
        reached = [end for end in self._density_ends if end in lower[lower == upper]]
        gaps = dict(zip(self.masses, self.gaps, strict=True)) | dict.fromkeys(reached, 0.0)
        masses = tuple(sorted(gaps))
        changes = {
            "masses": masses,
            "gaps": tuple(gaps[mass] for mass in masses),
            "margins": None,
            "asymptotic": bool(np.isfinite(self._density_ends).sum() > len(reached)),
        }
        return self.model_copy(update=changes)

    @property
    def support(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def transform(self) -> str | None:
        return self.curve.kind if self.curve else None

    @property
    def is_complete(self) -> bool:
        """Whether the rows of the fit were a plain sample of values."""
        return not (self.censored or self.late)

    @property
    def is_linear(self) -> bool:
        return not (self.step or self.masses or self.curve or self.asymptotic)

    @property
    def network_bounds(self) -> tuple[float | None, float | None]:
        """The ends of z's support; None where it is open."""
        lower, upper = (
            None if self.asymptotic or np.isinf(end) else float(self.to_model(end))
            for end in self._density_ends
        )
        return lower, upper

    @property
    def likelihood(self) -> str:
        """What `log_prob` is the log of. Likelihoods compare only where this text is the same."""
        if self.causes:
            return "probability"
        if self.step:
            return f"probability, in steps of {self.step:.15g}"
        return f"density, and probability at {self._listed_masses()}" if self.masses else "density"

    def describe(self) -> str:
        """What kind of target this is, and the arguments that say so."""
        if self.causes:
            return f"one of the causes {list_names(list(map(str, self.causes)))}"
        parts = ["continuous"]
        if self.step:
            what = "whole numbers" if self.step == 1 else f"multiples of {self.step:g}"
            parts = [f"{what} (y_step)"]
        if self.lower is not None or self.upper is not None:
            parts.append("from {:g} to {:g} (y_range)".format(*self.support))
        if self.masses:
            parts.append(f"with mass at {self._listed_masses()} (y_masses)")
        if self.curve:
            parts.append(f"on a {self.curve.kind} scale (y_transform)")
        facts = {
            "in days": self.in_days,
            "partly censored": self.censored,
            "with late entry": self.late,
        }
        return ", ".join(parts + [fact for fact, holds in facts.items() if holds])

    def check_unit(self, values: Any, name: str) -> None:
        """Refuse durations as values of y, unless y was given so: its unit is not known."""
        if not self.in_days and holds_durations(values):
            raise InputError(
                f"{name} holds durations, but the model was fitted to plain numbers. Divide by "
                "their unit, such as pd.Timedelta(days=1)."
            )

    def numbers(self, values: Any, name: str) -> Any:
        """A caller's values of y, with durations as days."""
        self.check_unit(values, name)
        return in_days(values)

    @_elementwise
    def to_model(self, y: np.ndarray) -> np.ndarray:
        """h⁻¹(y) as if y had no step; at a mass, the middle of its gap."""
        z = self._asymptotes().forward(self._standardised(y))
        for mass, gap in self._inner_masses():
            z = z + np.sign(y - mass) * gap / 2
        return z

    @_elementwise
    def from_model(self, z: np.ndarray) -> np.ndarray:
        """h(z). It takes a quantile of z to that of y, and lands exactly on masses and steps."""
        inner = [(mass, gap, self.to_model(mass)) for mass, gap in self._inner_masses()]
        closed = z - sum(np.clip(z - middle, -gap / 2, gap / 2) for _, gap, middle in inner)
        y = self.centre + self.spread * self._asymptotes().inverse(closed)
        y = self.curve.inverse(y) if self.curve else y
        if self.step:
            y = multiples(np.ceil(y / self.step - 0.5), self.step)
        # Rounding must not move a mass or an end of the support, or carry a value across it.
        for mass, gap, middle in inner:
            y = np.where(np.abs(z - middle) <= gap / 2, mass, y)
        if self.lower is not None:
            y = np.where(z <= self.to_model(self.lower), self.lower, np.maximum(y, self.lower))
        if self.upper is not None:
            y = np.where(z >= self.to_model(self.upper), self.upper, np.minimum(y, self.upper))
        return y

    @_elementwise
    def below(self, y: np.ndarray) -> np.ndarray:
        """The a for which Y < y exactly when Z < a."""
        return self._threshold(y, -1)

    @_elementwise
    def through(self, y: np.ndarray) -> np.ndarray:
        """The b for which Y ≤ y exactly when Z ≤ b."""
        return self._threshold(y, 1)

    def past(self, y: np.ndarray) -> np.ndarray:
        """The b for which Y > y exactly when Z > b, for observed values of y."""
        return self.through(self.snap(y))

    def is_mass(self, y: Any) -> np.ndarray:
        """Which values can have a probability of their own."""
        return on_step(y, self.step) if self.step else np.isin(y, self.masses)

    def thresholds(self, y: np.ndarray) -> np.ndarray:
        """The least and the greatest z that each row of a checked target allows, (2, n).

        A target with entries has a third line, the z that each row had to exceed. It has one even
        if no row entered late, so that all pieces of a table are alike.
        """
        lower, upper = map(self.snap, ends(y))
        a = self.below(lower)
        if has_events(y):
            a = np.where(lower < upper, self.through(lower), a)
        outlived = [self.past(entries(y))] if "entry" in fields_of(y) else []
        return np.stack([a, self.through(upper), *outlived])

    def intervals(self, y: np.ndarray) -> np.ndarray:
        """`thresholds` for a likelihood, (n, 2 or 3). The ends are equal for a density.

        A row that the support rules out is (∞, ∞), which has no likelihood.
        """
        z, (low, high) = self.thresholds(y), self.network_bounds
        held = np.clip(z[1], low, high) > np.clip(z[0], low, high)
        impossible = ~(held | (self._is_point(y) & np.isfinite(z[0])))
        z[:2, impossible], z[2:, impossible] = np.inf, -np.inf
        return np.ascontiguousarray(z.T)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """log dz/dy for the rows that have a density, and 0 for those that have a probability."""
        slope = np.log(self.curve.slope(ends(y)[0])) if self.curve else 0.0
        opening = np.log(self._asymptotes().slope(self._standardised(ends(y)[0])))
        return np.where(self._is_point(y), slope + opening - np.log(self.spread), 0.0)

    def snap(self, y: np.ndarray) -> np.ndarray:
        """Observed values, without the rounding error that sets them off their step."""
        if not self.step:
            return y
        return np.where(on_step(y, self.step), multiples(np.round(y / self.step), self.step), y)

    def nearest(self, y: np.ndarray) -> np.ndarray:
        """A checked target, with rows that this one rules out moved to its nearest value."""
        (low, high), (lower, upper) = map(self.snap, ends(y)), self.support
        value = multiples(np.round(low / self.step), self.step) if self.step else low
        is_odd = (high < lower) | (low > upper) | ((low == high) & (low != value))
        return with_values(y, is_odd, value.clip(lower, upper))

    def find_margins(self, y: np.ndarray, least_rows: float) -> tuple[float, float]:
        """The y up to which each end of the support reaches: itself, unless rows are piled on it.

        A density has F = 0 on its bound, so no central interval would hold those rows. Such a
        bound stands for every value out to half way to the next, or to `_LEAST_MARGIN`.
        """

        def margin(bound: float, inwards: int) -> float:
            if np.sum(y == bound) < least_rows or self.is_mass(bound):
                return bound
            z = self.to_model(bound)
            distances = (self.to_model(y) - z) * inwards
            nearest = distances[distances > 0].min() if (distances > 0).any() else 0.0
            return float(self.from_model(z + inwards * max(nearest / 2, _LEAST_MARGIN)))

        return margin(self.support[0], 1), margin(self.support[1], -1)

    def reach_bounds(self, intervals: np.ndarray, margins: Any = None) -> np.ndarray:
        """Intervals (n, 2), with an end that lies within its margin moved to the bound."""
        lower, upper = (self.margins or self.support) if margins is None else margins
        within = np.column_stack([intervals[:, 0] <= lower, intervals[:, 1] >= upper])
        return np.where(within, self.support, intervals)

    @property
    def _density_ends(self) -> tuple[float, float]:
        """The support, but open at an end that has a probability of its own."""
        lower, upper = self.support
        return -np.inf if self.is_mass(lower) else lower, np.inf if self.is_mass(upper) else upper

    def _standardised(self, y: Any) -> np.ndarray:
        return ((self.curve.forward(y) if self.curve else y) - self.centre) / self.spread

    def _asymptotes(self) -> Asymptotes:
        if not self.asymptotic:
            return Asymptotes()
        both = np.array(self._density_ends)
        return Asymptotes(*np.where(np.isinf(both), both, self._standardised(both)))

    def _is_point(self, y: np.ndarray) -> np.ndarray:
        lower, upper = ends(y)
        return (lower == upper) & ~np.isin(lower, self.masses) & (self.step is None)

    def _threshold(self, y: np.ndarray, side: int) -> np.ndarray:
        """The lower (−1) or upper (1) end of the z that give y. Off a step they meet."""
        if self.step:
            steps = side * y / self.step
            y = side * (np.floor(steps * (1 + _ARITHMETIC * np.sign(steps))) + 0.5) * self.step
        z = self.to_model(y)
        lower, upper = self.support
        for mass, gap in zip(self.masses, self.gaps, strict=True):
            outwards = mass == (upper if side > 0 else lower)
            z = np.where(y == mass, side * np.inf if outwards else z + side * gap / 2, z)
        if self.asymptotic:
            for end, infinity in zip(self._density_ends, (-np.inf, np.inf), strict=True):
                z = np.where(y == end, infinity, z)
        return np.where(y < lower, -np.inf, np.where(y > upper, np.inf, z))

    def _inner_masses(self) -> list[tuple[float, float]]:
        return [(mass, gap) for mass, gap in zip(self.masses, self.gaps, strict=True) if gap]

    def _listed_masses(self) -> str:
        return ", ".join(f"{mass:.15g}" for mass in self.masses)
