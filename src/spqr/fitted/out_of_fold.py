"""What the rows that each member held out say of a fit: its scores, and how wide it should be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import optimize, special

from spqr.compiled.quantiles import mix
from spqr.data.observations import ends, time_and_event
from spqr.data.sample import Sample
from spqr.fitted import survival
from spqr.fitted.model import FittedModel, stretched
from spqr.model.distribution import SplineMixture
from spqr.model.ensemble import Members
from spqr.model.warped import WarpedSplineMixture

COVERAGE = 0.9
_MOST_ROWS, _ROWS_FOR_DISAGREEMENT = 5000, 500
# Twice the mean pinball loss at these is the CRPS, to about a thousandth.
_LEVELS = (np.arange(40) + 0.5) / 40
# The standard deviation of a prior on the log stretch, which keeps few rows from moving it far.
_STRETCH_PRIOR = 0.3


@dataclass(frozen=True)
class OutOfFold:
    """Held-out rows, each with its predictions by R stacks that held out the same rows.

    Attributes:
        rows: in the sample, (N,). A row that several members held out comes once for each.
        members: of each stack the member that held the row out, with batch shape (R, N).
    """

    sample: Sample
    models: Sequence[FittedModel]
    rows: np.ndarray
    members: Members

    @classmethod
    def of(
        cls, sample: Sample, models: Sequence[FittedModel], held_out: Sequence[np.ndarray]
    ) -> Self:
        """The models share one encoding, and member s of each held out the rows `held_out[s]`."""
        most = max(_MOST_ROWS // len(held_out), 20)
        rng = np.random.default_rng(0)
        held_out = [np.sort(rng.permutation(rows)[:most]) for rows in held_out]
        counts = np.array([len(rows) for rows in held_out])
        padded = np.stack([np.resize(rows, counts.max()) for rows in held_out])
        is_real = np.arange(counts.max()) < counts[:, None]
        x = models[0].features.inputs(sample.codes[padded.ravel()]).reshape(*padded.shape, -1)
        stacks = [model.network(torch.from_numpy(x)) for model in models]
        return cls(sample, models, padded[is_real], _side_by_side(stacks, torch.tensor(is_real)))

    @cached_property
    def weight(self) -> np.ndarray:
        """Each row's share, (N,)."""
        weight = self.sample.weight[self.rows] / self.sample.weight.max()
        return weight / weight.sum()

    @cached_property
    def n_effective(self) -> float:
        """As how many independent rows of equal weight these count."""
        groups = self.rows if self.sample.groups is None else self.sample.groups[self.rows]
        return 1 / float((np.bincount(groups, self.weight) ** 2).sum())

    def share_below(self, levels: Any, stretch: float = 1.0) -> np.ndarray:
        """The share of the rows whose PIT is under each level.

        Where a row is an interval, its PIT is spread evenly over what it may be.
        """
        mixture = mix(self._stretched(stretch))
        low, high = (mixture.cdf(end).numpy() for end in self._thresholds)
        reach = (np.array(levels)[:, None] - low) / np.maximum(high - low, 1e-300)
        return reach.clip(0, 1) @ self.weight

    @cached_property
    def stretch(self) -> float:
        """The factor on every distance from the centre that calibrates these 90% intervals.

        Where that would spoil the loss, as with ties at a bound, width is not what is wrong.
        """
        if not isinstance(self.members, WarpedSplineMixture):
            return 1.0
        stretch = self._stretch_for(COVERAGE)
        return stretch if self._loss(stretch) < 1.03 * self._loss(1.0) else 1.0

    @property
    def loss(self) -> float:
        """A proper score to choose by: the CRPS, or for censored rows exp(NLL)."""
        return self._loss(self.stretch)

    def _stretch_for(self, coverage: float) -> float:
        variance = coverage * (1 - coverage) / self.n_effective

        def misfit(log_stretch: float) -> float:
            tails = self.share_below(
                [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], math.exp(log_stretch)
            )
            return (np.ptp(tails) - coverage) ** 2 / variance + (log_stretch / _STRETCH_PRIOR) ** 2

        # Coverage is flat far out, where a search could get lost.
        grid = np.linspace(-2.5, 1.5, 9)
        near = min(grid, key=misfit)
        bounds, tolerance = (near - 0.5, near + 0.5), {"xatol": 0.005}
        return math.exp(optimize.minimize_scalar(misfit, bounds=bounds, options=tolerance).x)

    def stretch_of_ensemble(self) -> float:
        """The stretch for all folds' members together, which no row has been held out from.

        Their mixture is wider than one fold's by their disagreement, and errs less by as much. On
        the scale of normal scores, let that be a variance ρ, and one fold's squared error e. Then
        intervals should shrink by √((1 − ρ / e) / (1 + ρ)). They are asked for the coverage that
        this means for normal errors, so that narrow modes are moved only as far as they bear.
        """
        if self.stretch == 1:
            return 1.0
        rho = self._disagreement()
        error = _normal_scores([mix(self.members)], self._thresholds) ** 2 @ self.weight
        shrink = math.sqrt(max(1 - rho / max(error, 1e-12), 0.25) / (1 + rho))
        reach = shrink * special.ndtri((1 + COVERAGE) / 2)
        return self._stretch_for(2 * special.ndtr(reach) - 1)

    def _loss(self, stretch: float) -> float:
        if not self.sample.target.censored:
            return self._crps(self._quantiles(_LEVELS, stretch))
        intervals = torch.from_numpy(self.sample.target.intervals(self.sample.y[self.rows]))
        return math.exp(
            -mix(self._stretched(stretch)).log_likelihood(*intervals.T).numpy() @ self.weight
        )

    def scores(self) -> dict[str, Any]:
        """For the summary. The baselines ignore the features."""
        y, target, stretch = self.sample.y[self.rows], self.sample.target, self.stretch
        if not target.censored:
            quantiles = self._quantiles([(1 - COVERAGE) / 2, (1 + COVERAGE) / 2, *_LEVELS], stretch)
            values = self._values
            is_inside = (quantiles[:, 0] <= values) & (values <= quantiles[:, 1])
            return {
                "valid_crps": self._crps(quantiles[:, 2:]),
                "baseline_crps": self._crps(self._baseline),
                "valid_coverage": float(is_inside @ self.weight),
            }
        if (observed := time_and_event(y)) is None:
            return {}
        at = survival.brier_times(observed[0])
        below = mix(self._stretched(stretch)).cdf(target.through(torch.from_numpy(at)[:, None]))
        plain = np.tile(survival.kaplan_meier(*observed, at, self.weight), (len(y), 1))
        return {
            name: survival.integrated_brier(curves, at, *observed, self.weight)
            for name, curves in {
                "valid_brier": 1 - below.T.numpy(),
                "baseline_brier": plain,
            }.items()
        }

    def crps_over_baseline(self) -> float:
        """Within the bulk of y, so that one wild row cannot make the two look alike."""
        bulk = self._baseline[0], self._baseline[-1]
        baseline = self._crps(self._baseline, bulk)
        return (
            self._crps(self._quantiles(_LEVELS, self.stretch), bulk) / baseline if baseline else 0
        )

    @cached_property
    def _baseline(self) -> np.ndarray:
        return np.quantile(self._values, _LEVELS, weights=self.weight, method="inverted_cdf")

    @cached_property
    def _values(self) -> np.ndarray:
        return self.sample.target.snap(ends(self.sample.y[self.rows])[0])

    @cached_property
    def _thresholds(self) -> list[torch.Tensor]:
        return list(map(torch.from_numpy, self.sample.target.thresholds(self.sample.y[self.rows])))

    def _stretched(self, stretch: float) -> Any:
        return stretched(self.members, stretch)

    def _quantiles(self, levels: Any, stretch: float) -> np.ndarray:
        z = mix(self._stretched(stretch)).icdf(torch.tensor(np.array(levels))[:, None])
        return self.sample.target.from_model(z.T.numpy())

    def _crps(
        self, quantiles: np.ndarray, within: tuple[float, float] = (-np.inf, np.inf)
    ) -> float:
        errors = self._values.clip(*within)[:, None] - quantiles.clip(*within)
        return float(2 * (errors * (_LEVELS - (errors < 0))).mean(1) @ self.weight)

    def _disagreement(self) -> float:
        """The variance over folds of a row's normal score, averaged over some rows."""
        chosen = slice(None, None, -(-len(self.rows) // _ROWS_FOR_DISAGREEMENT))
        x = torch.from_numpy(self.models[0].features.inputs(self.sample.codes[self.rows[chosen]]))
        stacks = [model.network(x) for model in self.models]
        scores = _normal_scores(stacks, [end[chosen] for end in self._thresholds])
        return float(np.average(scores.var(0), weights=self.weight[chosen]))


def _normal_scores(distributions: Sequence[Any], ends: Sequence[torch.Tensor]) -> np.ndarray:
    """Φ⁻¹ of the PIT under their equal mixture, midway through a row that is an interval."""
    pits = [distribution.cdf(end).numpy() for distribution in distributions for end in ends]
    return special.ndtri(np.mean(pits, axis=0).clip(1e-4, 1 - 1e-4))


def _side_by_side(stacks: Sequence[Any], is_real: torch.Tensor) -> Members:
    """R distributions of batch shape (S, n) as one of (R, N), of the entries that are real."""

    def joined(parts: Any) -> torch.Tensor:
        return torch.stack(
            [part.expand(*is_real.shape, *part.shape[2:])[is_real] for part in parts]
        )

    first, logits = stacks[0], joined(stack.logits for stack in stacks)
    if isinstance(first, SplineMixture):
        return SplineMixture(logits)
    loc, scale = joined(stack.loc for stack in stacks), joined(stack.scale for stack in stacks)
    left, right = (joined(stack.tails[side] for stack in stacks) for side in (0, 1))
    return WarpedSplineMixture(logits, loc, scale, first.lower, first.upper, tails=(left, right))
