"""What a treatment does to a distribution: both arms' CDFs, and all that is read off them."""

import textwrap
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from spqr.data.target.steps import multiples, on_step
from spqr.errors import InputError
from spqr.fitted.prediction.arguments import central_levels, check_points

Population = Literal["all", "treated"]

ASSUMPTION = (
    "These are causal effects only if nothing confounds beyond X: all that affects both the "
    "treatment and the outcome is among the features, and the treatment affects none of them. The "
    "data cannot show that."
)
# A row's chance of an arm, over that arm's share of all rows: below which it has few like it
# there, and the least that its weight is taken from.
SCARCE, FLOOR = 0.1, 0.02


class Estimate(NamedTuple):
    """A figure, and the ends of its pointwise interval."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Overlap:
    """How far each arm has rows like those of the population. Arms are control, then treated.

    Attributes:
        treated: which rows are, (n,).
        propensity: each row's chance of that, from a classifier that never saw the row, (n,).
        telling: the feature that by itself best tells the arms apart.
    """

    treated: np.ndarray
    propensity: np.ndarray
    population: Population
    telling: str

    @property
    def in_arm(self) -> np.ndarray:
        """(2, n)"""
        return np.stack([~self.treated, self.treated])

    @property
    def in_population(self) -> np.ndarray:
        return self.treated | (self.population == "all")

    @property
    def weights(self) -> np.ndarray:
        """Those that make each arm's rows stand for the population, (2, n)."""
        chances = np.stack([1 - self.propensity, self.propensity])
        chances = np.maximum(chances, FLOOR * self.in_arm.mean(1, keepdims=True))
        return self.in_arm / chances * (chances[1] if self.population == "treated" else 1)

    @property
    def effective_rows(self) -> np.ndarray:
        """(Σ w)² / Σ w²: how many rows of equal weight each arm is worth, (2,)."""
        return self.weights.sum(1) ** 2 / (self.weights**2).sum(1)

    @property
    def bounds(self) -> tuple[float, float]:
        """The propensities beyond which an arm is scarce. The treated need only controls."""
        share = float(self.treated.mean())
        return SCARCE * share * (self.population == "all"), 1 - SCARCE * (1 - share)

    @property
    def outside(self) -> float:
        """The share of the population that lies beyond `bounds`."""
        (lower, upper), propensity = self.bounds, self.propensity[self.in_population]
        return float(np.mean((propensity < lower) | (propensity > upper)))

    @property
    def advice(self) -> list[str]:
        kept = (self.effective_rows / self.in_arm.sum(1)).min()
        if self.outside <= 0.05 and kept >= 0.1:
            return []
        return [
            f"Overlap is poor: {self.outside:.0%} of the population has few like it in one arm, "
            f"and weighting leaves an arm {kept:.0%} of its rows. There the effects rest on the "
            "model's extrapolation, and the intervals may be too narrow. The arms differ most in "
            f"{self.telling!r}. Keep to the kinds of row that occur in both."
        ]


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffect:
    """The outcome's distribution had all of the population been in one arm, or in the other.

    An axis of length 2 is the arms: control, then treated. Effects are treated less control. They
    are causal only if nothing confounds beyond X.

    Attributes:
        arms: the treatment's two values.
        level: of every interval.
        posterior: whether those are credible intervals, and not confidence intervals.
        observed: each row's outcome, (n,).
        grid: rising values of the outcome, (G,). One at which the CDF jumps stands twice.
        step: the outcome is a multiple of it.
        cdf_draws, mean_draws: (1 + B, 2, G) and (1 + B, 2): the estimate, and then B draws.
        notes: advice from the fits.
    """

    target: str
    treatment: str
    arms: tuple[Any, Any]
    tau: np.ndarray
    level: float
    posterior: bool
    method: str
    overlap: Overlap
    observed: np.ndarray
    grid: np.ndarray
    step: float | None
    cdf_draws: np.ndarray
    mean_draws: np.ndarray
    notes: list[str]

    assumption = ASSUMPTION

    @property
    def effect(self) -> np.ndarray:
        """The difference of the arms' quantiles at each level, (T,)."""
        return self.effect_at(self.tau).estimate

    @property
    def lower(self) -> np.ndarray:
        return self.effect_at(self.tau).lower

    @property
    def upper(self) -> np.ndarray:
        return self.effect_at(self.tau).upper

    @property
    def quantiles(self) -> Estimate:
        """Each (2, T)."""
        return self.quantiles_at(self.tau)

    @property
    def means(self) -> Estimate:
        """Each (2,)."""
        return self._summarised(self.mean_draws)

    @property
    def mean_effect(self) -> Estimate:
        return self._summarised(self.mean_draws[:, 1] - self.mean_draws[:, 0])

    def quantiles_at(self, tau: Any) -> Estimate:
        return self._summarised(self._quantile_draws(check_levels(tau)))

    def effect_at(self, tau: Any) -> Estimate:
        """The quantile effects at any other levels, with no new fit."""
        quantiles = self._quantile_draws(check_levels(tau))
        return self._summarised(quantiles[:, 1] - quantiles[:, 0])

    def cdf(self, y: Any) -> Estimate:
        """P(Y ≤ y) under each arm, each (2, len(y))."""
        at = check_points("cdf", y)
        if self.step:
            at = multiples(np.floor(at / self.step + 0.5 * on_step(at, self.step)), self.step)
        curves = np.apply_along_axis(lambda f: np.interp(at, self.grid, f, 0, 1), 2, self.cdf_draws)
        return self._summarised(curves)

    def unadjusted(self, tau: Any) -> np.ndarray:
        """The plain difference of the arms' observed quantiles, which confounding biases."""
        control, treated = (
            np.quantile(self.observed[rows], check_levels(tau), method="inverted_cdf")
            for rows in self.overlap.in_arm
        )
        return treated - control

    def to_frame(self) -> pd.DataFrame:
        """A row for each level, and one for the mean."""
        pairs = zip(self.effect_at(self.tau), self.mean_effect, strict=True)
        columns = dict(zip(("effect", "lower", "upper"), map(np.hstack, pairs), strict=True))
        arms = np.concatenate([self.quantiles, np.array(self.means)[..., None]], axis=-1)
        for place, arm in enumerate(("control", "treated")):
            columns |= zip((arm, f"{arm}_lower", f"{arm}_upper"), arms[:, place], strict=True)
        control, treated = (self.observed[rows].mean() for rows in self.overlap.in_arm)
        columns["unadjusted"] = np.append(self.unadjusted(self.tau), treated - control)
        names = [f"q{np.format_float_positional(level)}" for level in self.tau]
        return pd.DataFrame(columns, pd.Index([*names, "mean"], name="statistic"))

    @property
    def arm_names(self) -> list[str]:
        return [f"{self.treatment} = {value}" for value in self.arms]

    @property
    def population_name(self) -> str:
        return "the treated" if self.overlap.population == "treated" else "all rows"

    @property
    def interval_name(self) -> str:
        return f"{100 * self.level:g}% {'credible' if self.posterior else 'confidence'}"

    @property
    def advice(self) -> list[str]:
        """What gives cause for doubt."""
        rows = self.overlap.effective_rows.min()
        thin = self.tau[np.minimum(self.tau, 1 - self.tau) * rows < 5]
        beyond = (
            f"An arm is worth {rows:,.0f} rows, too few for a sound interval at "
            f"τ = {', '.join(f'{level:g}' for level in thin)}."
        )
        return [*self.overlap.advice, *[beyond] * bool(len(thin)), *self.notes]

    def __repr__(self) -> str:
        (control, treated), overlap = self.arm_names, self.overlap
        shown = ["effect", "lower", "upper", "control", "treated", "unadjusted"]
        table = self.to_frame()[shown].rename_axis(None).to_string(float_format="{:.5g}".format)
        arms = zip(overlap.in_arm.sum(1), overlap.effective_rows, strict=True)
        sizes = [f"{count:,} rows, worth {worth:,.0f}" for count, worth in arms]
        lines = [
            f"control: {sizes[0]}; treated: {sizes[1]}; {overlap.outside:.1%} lack overlap",
            *(f"! {line}" for line in self.advice),
            textwrap.fill(self.assumption, 100),
        ]
        title = (
            f"Effect on {self.target} of {treated} against {control}, for {self.population_name}"
        )
        return "\n".join([title, f"{self.method}; {self.interval_name} intervals", table, *lines])

    def _quantile_draws(self, tau: np.ndarray) -> np.ndarray:
        """(1 + B, 2, T)"""
        quantiles = np.apply_along_axis(lambda f: np.interp(tau, f, self.grid), 2, self.cdf_draws)
        if not self.step:
            return quantiles
        steps = quantiles / self.step
        return multiples(np.ceil(steps - 0.5 * on_step(quantiles, self.step)), self.step)

    def _summarised(self, draws: np.ndarray) -> Estimate:
        # Ends that are draws themselves keep to masses and steps.
        lower, upper = central_levels(self.level, "level")
        return Estimate(
            draws[0],
            np.quantile(draws[1:], lower, axis=0, method="lower"),
            np.quantile(draws[1:], upper, axis=0, method="higher"),
        )


def check_levels(tau: Any) -> np.ndarray:
    levels = check_points("quantile", tau)
    if np.isin(levels, (0, 1)).any():
        raise InputError("tau must lie strictly between 0 and 1: no sample shows an arm's ends.")
    return levels
