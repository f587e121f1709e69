"""What the rows that each member held out say of a fit: how wide it should be, and its scores."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special
from torch import Tensor

from spqr.data.features.encoding import FeatureEncoding
from spqr.data.rows.units import Units
from spqr.data.sample import Sample
from spqr.data.target.observations import ends, histories
from spqr.data.target.scale import TargetScale
from spqr.fitted.prediction.block import Block
from spqr.fitted.prediction.mixture import Mixture
from spqr.fitted.prediction.model import FittedModel, rows_for
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.prediction.rows import Rows
from spqr.fitted.scores import survival
from spqr.model.distribution import SplineMixture
from spqr.model.ensemble import Members
from spqr.model.network import SplineNetwork
from spqr.model.scores import pinball
from spqr.model.warped import WarpedSplineMixture

COVERAGE = 0.9
_MOST_DRAWS = 8
# In rows × draws. It takes this many to set a rare event's chance to within a percent or two.
_MOST_PREDICTIONS, _PREDICTIONS_AT_ONCE = 250_000, 2**14
_ARRAY_VALUES_AT_ONCE = 2**24
# For what needs quantiles, which cost far more than a likelihood.
_FEW_ROWS, _ROWS_FOR_DISAGREEMENT = 5000, 500
# Twice the mean pinball loss at these is the CRPS, to about a thousandth.
_LEVELS = (np.arange(40) + 0.5) / 40
# The standard deviation of a prior on the log widening, which keeps few rows from moving it far.
_WIDENING_PRIOR = 0.3
_LEAST_STRETCH = 0.4


@dataclass(frozen=True)
class OutOfFold:
    """Held-out rows, each predicted by a member that never saw it.

    Attributes:
        draws: R stacks, each with one draw of every member. An ensemble is one such stack.
        rows, holders: in the sample, in random order, and the member that held each out, (N,).
        blocks: their predictions, a run of rows at a time, with batch shape (R, rows).
        widening: the factor on the scale s under which they are predicted.
    """

    sample: Sample
    draws: Sequence[SplineNetwork]
    rows: np.ndarray
    holders: np.ndarray
    blocks: Sequence[Members]
    widening: float = 1.0

    @classmethod
    def of(
        cls, sample: Sample, draws: Sequence[SplineNetwork], held_out: Sequence[np.ndarray]
    ) -> Self:
        """Calibrated. Member s of each stack held out the rows `held_out[s]`."""
        draws = draws[:_MOST_DRAWS]
        holder = np.full(len(sample), -1)
        for member, rows in enumerate(held_out):
            holder[rows] = member
        rows = np.random.default_rng(0).permutation(np.flatnonzero(holder >= 0))
        rows = rows[: _MOST_PREDICTIONS // len(draws)]
        blocks = _predicted(sample.features, draws, sample.codes[rows], holder[rows])
        plain = cls(sample, draws, rows, holder[rows], blocks)
        return replace(plain, widening=plain._best_widening())

    @cached_property
    def predicted(self) -> Predictive:
        return Predictive(_HeldOutRows(self.sample.target, self.blocks, self.widening))

    @cached_property
    def units(self) -> Units:
        return self.sample.units[self.rows]

    @cached_property
    def few(self) -> Self:
        """As many of these rows as a score from quantiles needs."""
        blocks = self.blocks[: math.ceil(_FEW_ROWS / self.blocks[0].batch_shape[1])]
        n_rows = sum(block.batch_shape[1] for block in blocks)
        return replace(self, rows=self.rows[:n_rows], holders=self.holders[:n_rows], blocks=blocks)

    def with_feature(self, position: int, values: np.ndarray) -> Self:
        """The same rows, predicted as if one feature had these codes, (N,)."""
        codes = self.sample.codes[self.rows]
        codes[:, position] = values
        blocks = _predicted(self.sample.features, self.draws, codes, self.holders)
        return replace(self, blocks=blocks)

    @cached_property
    def loss(self) -> float:
        """The mean negative log-likelihood: a proper score, which also sees rare events."""
        return self._loss(self.widening)

    @property
    def log_likelihoods(self) -> np.ndarray:
        """On the network's scale, (N,)."""
        return self.predicted._log_likelihoods(*self._intervals)[:, 0]

    def _loss(self, widening: float) -> float:
        other = replace(self, widening=widening).predicted
        return -float(other._log_likelihoods(*self._intervals)[:, 0] @ self.units.shares)

    def _best_widening(self) -> float:
        """The mode of its posterior. The paper's model has no scale to widen."""
        if self.draws[0].architecture.warp is None:
            return 1.0
        n_rows = self.units.worth()

        def misfit(log_widening: float) -> float:
            prior = (log_widening / _WIDENING_PRIOR) ** 2 / 2
            return n_rows * self._loss(math.exp(log_widening)) + prior

        best = optimize.minimize_scalar(misfit, bounds=(-1.5, 1.5), options={"xatol": 0.005})
        return math.exp(best.x)

    def stretch_of_ensemble(self) -> float:
        """The factor, at most one, that calibrates the mixture of all members about its centre.

        No row was held out from them all. On the scale of normal scores, let a share d of one
        member's squared error be its disagreement with the others. The mixture is wider than that
        member by d, and errs less by as much, which calls for about 1 − d. Narrow modes would not
        bear that, so it may cost these rows only the likelihood that it would cost normal ones.
        """
        if self.draws[0].architecture.warp is None:
            return 1.0
        pit = np.random.default_rng(0).uniform(*np.sort(self.few._pit_range, axis=0))
        error = normal_scores(pit) ** 2 @ self.few.units.shares
        wanted = max(1 - self._disagreement() / max(error, 1e-12), _LEAST_STRETCH)
        normal_cost = math.log(wanted) + (wanted**-2 - 1) / 2
        below, at, above = (self.few._loss(self.widening * wanted**power) for power in (1, 0, -1))
        cost = (below + above) / 2 - at  # It grows as the square of the log factor.
        return wanted ** math.sqrt(normal_cost / cost) if cost > normal_cost > 0 else wanted

    def _disagreement(self) -> float:
        """The variance over members of a row's normal score, averaged over some rows."""
        rows = self.rows[:_ROWS_FOR_DISAGREEMENT]
        model = FittedModel(self.sample.features, self.sample.target, self.draws[0], self.widening)
        members = model.predict(self.sample.codes[rows], by_member=True)
        scores = normal_scores(members._pit_range(self.sample.y[rows]).mean(0))
        return float(scores.var(1) @ self.sample.units[rows].shares)

    def pit(self) -> np.ndarray:
        """Each row's, midway through a row that is an interval, (N,)."""
        return self._pit_range.mean(0)

    def normal_scores(self) -> np.ndarray:
        """Φ⁻¹ of each row's `pit`, (N,)."""
        return normal_scores(self.pit())

    def share_below(self, levels: Any) -> np.ndarray:
        """The share of the rows whose PIT is under each level.

        Where a row is an interval, its PIT is spread evenly over what it may be.
        """
        low, high = self._pit_range
        reach = (np.array(levels)[:, None] - low) / np.maximum(high - low, 1e-300)
        return reach.clip(0, 1) @ self.units.shares

    @cached_property
    def values(self) -> np.ndarray:
        """Each row's target, if none is censored, (N,)."""
        return self.sample.target.snap(ends(self.sample.y[self.rows])[0])

    def scores(self) -> dict[str, Any]:
        """For the summary. The baselines ignore the features."""
        return self.few._scores() if self.sample.target.is_complete else self.few._survival_scores()

    def _scores(self) -> dict[str, Any]:
        lower, upper = self.predicted.interval(COVERAGE).T
        is_inside = (lower <= self.values) & (self.values <= upper)
        return {
            "valid_crps": self._crps(self._fan),
            "baseline_crps": self._crps(self._baseline),
            "valid_coverage": float(is_inside @ self.units.shares),
        }

    def _survival_scores(self) -> dict[str, Any]:
        if (seen := histories(self.sample.y[self.rows])) is None:
            return {}
        (watched, at, points), shares = survival.horizons(seen), self.units.shares
        curves = self.predicted._given(seen.entry)._curves("survival", points)
        return {
            "valid_brier": survival.integrated_brier(curves, at, watched, seen.event, shares),
            "baseline_brier": survival.baseline_brier(seen, shares),
        }

    def crps_over_baseline(self) -> float:
        """Within the bulk of y, so that one wild row cannot make the two look alike."""
        bulk = self._baseline[0], self._baseline[-1]
        baseline = self._crps(self._baseline, bulk)
        return self._crps(self._fan, bulk) / baseline if baseline else 0

    def _crps(
        self, quantiles: np.ndarray, within: tuple[float, float] = (-np.inf, np.inf)
    ) -> float:
        losses = pinball(quantiles.clip(*within), self.values.clip(*within)[:, None], _LEVELS)
        return float(2 * losses.mean(1) @ self.units.shares)

    @cached_property
    def _fan(self) -> np.ndarray:
        return self.predicted.quantile(_LEVELS)

    @cached_property
    def _baseline(self) -> np.ndarray:
        return np.quantile(self.values, _LEVELS, weights=self.units.shares, method="inverted_cdf")

    @cached_property
    def _pit_range(self) -> np.ndarray:
        """The least and the greatest PIT that each row allows, (2, N)."""
        return self.predicted._pit_range(self.sample.y[self.rows])

    @cached_property
    def _intervals(self) -> np.ndarray:
        return self.sample.target.intervals(self.sample.y[self.rows]).T[..., None]


class _HeldOutRows(Rows):
    """Rows that have already been through the network. The paper's model has no scale to widen."""

    def __init__(self, target: TargetScale, blocks: Sequence[Members], widening: float) -> None:
        self.target, self._blocks, self._widening = target, blocks, widening

    def __len__(self) -> int:
        return sum(members.batch_shape[1] for members in self._blocks)

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        size = self._blocks[0].batch_shape[1]
        for place, members in enumerate(self._blocks):
            if isinstance(members, WarpedSplineMixture):
                members = members._spread_by(self._widening)
            yield slice(place * size, (place + 1) * size), Mixture(self.target, members)


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """Φ⁻¹, held finite."""
    return special.ndtri(pit.clip(1e-4, 1 - 1e-4))


def _predicted(
    features: FeatureEncoding,
    draws: Sequence[SplineNetwork],
    codes: np.ndarray,
    holders: np.ndarray,
) -> list[Members]:
    """Blocks of rows, each under the member that held it out, with batch shape (R, rows)."""
    size, blocks = min(_PREDICTIONS_AT_ONCE // len(draws), _FEW_ROWS), []
    size = min(size, math.ceil(_ARRAY_VALUES_AT_ONCE / max(features.array_size, 1)))
    for start in range(0, len(codes), size):
        x = rows_for(draws[0], features, codes[start : start + size])
        member = holders[start : start + size]
        # Each member gets its own rows only, which are padded with the block's first.
        place = pd.Series(member).groupby(member).cumcount().to_numpy()
        own = np.tile(x[0], (draws[0].members, place.max() + 1, 1))
        own[member, place] = x
        stacks = [network(torch.from_numpy(own)) for network in draws]
        blocks.append(_picked(stacks, torch.tensor(member), torch.tensor(place)))
    return blocks


def _picked(stacks: Sequence[Any], member: Tensor, place: Tensor) -> Members:
    """From R distributions of batch shape (S, n), one of (R, N) with these entries of each."""

    def joined(parts: Any) -> Tensor:
        shape = stacks[0].batch_shape
        return torch.stack([part.expand(*shape, *part.shape[2:])[member, place] for part in parts])

    first, logits = stacks[0], joined(stack.logits for stack in stacks)
    if isinstance(first, SplineMixture):
        return SplineMixture(logits)
    loc, scale = joined(stack.loc for stack in stacks), joined(stack.scale for stack in stacks)
    tails = first.tails and tuple(joined(stack.tails[side] for stack in stacks) for side in (0, 1))
    return WarpedSplineMixture(logits, loc, scale, first.lower, first.upper, tails=tails)
