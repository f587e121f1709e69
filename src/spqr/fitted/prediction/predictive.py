"""A prediction as one object: n distributions of y, which answer every question about it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spqr.data.inputs import as_vector, check_order, refuse_rows
from spqr.data.target.observations import as_observed, fields_of
from spqr.errors import DataWarning, InputError, warn
from spqr.fitted.prediction.arguments import (
    Kind,
    as_levels,
    as_positions,
    as_segments,
    as_values,
    central_levels,
    check_points,
)
from spqr.fitted.prediction.block import LOWER, UPPER, Block, Side
from spqr.fitted.prediction.conformal import Calibration
from spqr.fitted.prediction.follow_up import FollowUp
from spqr.fitted.prediction.rows import INTEGRAL_COST, Given, Rows
from spqr.fitted.prediction.totals import totals_of
from spqr.limits import check_limit

# Not a seed that the rows themselves are likely to have been simulated from.
_PIT_SEED = 2_718_281_828
# An estimate of a tail's index is too rough to tell a lower one from 1.
_LEAST_SAFE_TAIL_INDEX = 1.25
_SHOWN_ROWS = 5
_RUN_VALUES = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """The distributions of y for n rows, in y's units. `predict_distribution` makes one.

    Nothing is computed until it is asked for, and then a block of rows at a time. `d[rows]` takes
    a slice, a mask or positions.

    Levels `tau` are shared by the rows: a number gives (n,), and a list (n, T). Values `y` go with
    their rows: a number, or one for each row, gives (n,). A 2-D argument of either kind broadcasts
    against (n, 1), so `cdf(grid[None, :])` is (n, G).

    Attributes:
        index: the rows' labels, if X had any.

    Example:
        >>> from spqr import SPQR, simulate
        >>> X, y = simulate(500, random_state=0)
        >>> d = SPQR(random_state=0, verbose=False).fit(X, y).predict_distribution(X[:3])
        >>> d.quantile([0.1, 0.9]).shape, d.cdf(y[:3]).shape
        ((3, 2), (3,))
    """

    _rows: Rows
    _calibration: Calibration | None = None
    _follow_up: FollowUp = field(default_factory=FollowUp)
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Any) -> Self:
        check_order(
            self, mask=rows if pd.api.types.is_bool_dtype(getattr(rows, "dtype", int)) else None
        )
        positions = as_positions(rows, len(self))
        index = None if self.index is None else self.index[positions]
        return replace(self, _rows=self._rows.take(positions), index=index)

    def __repr__(self) -> str:
        what = f"Predictive of {self._rows.target.name}, {len(self):,} row{'s' * (len(self) != 1)}"
        first = replace(self[:_SHOWN_ROWS], _follow_up=FollowUp())
        table = first.to_frame((0.05, 0.5, 0.95)).to_string(float_format="{:.4g}".format)
        return "\n".join([what, *[table] * bool(len(self)), *["…"] * (len(self) > _SHOWN_ROWS)])

    def mean(self) -> np.ndarray:
        """(n,)."""
        self._check_whole("The mean")
        rows = self._rows
        return rows.collect(lambda block, _: block.mean(), rows.member_axis, rows.integral_width)

    def std(self) -> np.ndarray:
        """The standard deviation, (n,); ∞ where a tail is too heavy to have one."""
        self._check_whole("The standard deviation")
        return self._rows.collect(
            lambda block, _: block.moments()[1], (), self._rows.integral_width
        )

    def quantile(self, tau: Any) -> np.ndarray:
        """Q(τ) for τ in [0, 1]. A row's quantiles never cross."""
        levels = as_levels(tau, len(self), "quantile")
        quantiles = self._quantiles(levels)
        self._follow_up.check_quantiles(levels, quantiles)
        return quantiles if np.ndim(tau) else quantiles[:, 0]

    def shortfall(self, tau: Any, *, tail: Literal["upper", "lower"] = "upper") -> np.ndarray:
        """The expected shortfall: the mean of Q(u) over u > τ, or for the lower tail over u < τ.

        It warns if the training rows' tail was so heavy that it may have no mean.
        """
        if tail not in ("upper", "lower"):
            raise InputError(f"tail must be 'upper' or 'lower', but got {tail!r}.")
        levels = as_levels(tau, len(self), "shortfall")
        side, shares = (UPPER, 1 - levels) if tail == "upper" else (LOWER, levels)
        self._check_mean_of(side)
        if side == UPPER:
            self._check_whole("The shortfall")
        else:
            self._follow_up.check_quantiles(levels, self._quantiles(levels))

        def of_block(block: Block, shares: Tensor) -> Tensor:
            return torch.stack([block.shortfall(side, share) for share in shares])

        cost = max(1, INTEGRAL_COST * self._rows.n_members // shares.shape[1])
        shortfalls = self._rows.at(of_block, shares, cost=cost)
        shortfalls = np.maximum(shortfalls, self._rows.least_values()[:, None])
        return shortfalls if np.ndim(tau) else shortfalls[:, 0]

    def interval(self, coverage: float = 0.9) -> np.ndarray:
        """The central prediction interval, (n, 2). It is conformal if the model is calibrated."""
        target, after = self._rows.target, self._rows.after
        levels = np.array([central_levels(coverage, "coverage")])
        if self._calibration is not None and after is None:
            threshold = self._calibration.threshold(coverage)
            inside, sides = min(threshold, 1), np.array([[-1, 1]])
            ends = self._quantiles((1 + inside * sides) / 2)
            ends = target.reach_bounds(ends, self._calibration.margins)
            ends = ends + (threshold - inside) * target.spread * sides
        else:
            ends = target.reach_bounds(self._quantiles(levels))
        if after is not None:
            ends = ends.clip(after[:, None])
            if self._calibration is not None:
                message = "Calibration does not hold given after: this is the model's own interval."
                warn(DataWarning(message))
        self._follow_up.check_quantiles(levels, ends)
        return ends

    def cdf(self, y: Any) -> np.ndarray:
        """P(Y ≤ y)."""
        return self._at_values("cdf", y)

    def survival(self, y: Any) -> np.ndarray:
        """P(Y > y), accurate far into the tail."""
        return self._at_values("survival", y)

    def log_prob(self, y: Any) -> np.ndarray:
        """The log of the density at y, or of its probability at a mass or on a step.

        y may also be a target from `censored` or `between`. Outside the support it is −∞.
        """
        if fields_of(y):
            self._rows.target.check_unit(y, "y")
            return self._log_prob(as_observed(y, len(self)))
        logs = self._log_probs(self._values(y, "log_prob"))
        return logs if np.ndim(y) == 2 else logs[:, 0]

    def sample(self, n_samples: int, random_state: Any = None) -> np.ndarray:
        """Random values of each row, (n, n_samples). Use `sum` for totals, and not these."""
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise InputError(f"n_samples must be a positive whole number, but got {n_samples!r}.")
        cure = "Ask for fewer rows or draws at a time."
        check_limit("result values", len(self) * n_samples, cure)
        self._check_whole("The sample")
        return self._draws(n_samples, np.random.default_rng(random_state))

    def given(self, after: Any) -> Self:
        """The same rows given y > after: one number, or one for each row. Results are still y."""
        least = self._for_each_row(after, "after")
        refuse_rows(pd.Series(least), np.isnan(least), "after", "is missing (NaN)")
        chance = self._shares(UPPER, self._rows.target.past(least)[:, None])[:, 0]
        fault = "is beyond every value that the model allows"
        refuse_rows(pd.Series(least), chance == 0, "after", fault)
        self._follow_up.check_values(least)
        return self._given(least)

    def sum(self, by: Any = None) -> "Predictive":
        """The total of all rows, or a total for each label of `by`, in order of first appearance.

        Rows share the error of the model's mean, and are otherwise taken to be independent.

        Args:
            by: a label for each row, or a frame with a column for each part of the label.
        """
        check_order(self, by=by)
        segments, labels = as_segments(by, len(self))
        self._check_whole("The total")
        self._check_mean_of(UPPER)
        self._check_mean_of(LOWER)
        return Predictive(totals_of(self._rows, segments, len(labels)), index=labels)

    def to_frame(self, tau: Any = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """The column `mean`, and one such as `q0.9` for each level, under the rows' labels."""
        levels = check_points("quantile", tau)
        columns = ["mean", *(f"q{level:.15g}" for level in levels)]
        values = np.column_stack([self.mean(), self.quantile(levels)])
        return pd.DataFrame(values, self.index, columns)

    # What follows is for the package itself: it neither checks its arguments nor warns.

    def _given(self, after: np.ndarray) -> Self:
        if isinstance(rows := self._rows, Given):
            return replace(self, _rows=Given(rows.whole, np.maximum(rows.after, after)))
        return replace(self, _rows=Given(rows, after))

    def _draws(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        return self._inverse_cdf(rng.uniform(2.0**-54, 1, (len(self), n_samples)))

    def _curves(self, kind: Kind, points: Any) -> np.ndarray:
        """At levels or values that are shared, (k,) or (1, k), or each row's own, (n, k)."""
        points = np.array(points, float, ndmin=2, copy=None)
        if kind == "quantile":
            return self._quantiles(points)
        if kind == "pdf":
            return np.exp(self._log_probs(points))
        return self._shares(LOWER if kind == "cdf" else UPPER, self._rows.target.through(points))

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        quantiles = self._inverse_cdf(levels)
        if len(levels) > 1 or levels.size == 1:
            return quantiles
        # Sorting only removes rounding, between levels a few ulps apart.
        return np.sort(quantiles, axis=1)[:, levels[0].argsort().argsort()]

    def _inverse_cdf(self, levels: np.ndarray) -> np.ndarray:
        target, after = self._rows.target, self._rows.after
        y = self._rows.at(lambda block, tau: target.from_model(block.point(LOWER, tau)), levels)
        if after is None:
            return y
        # Rounding must not give a value that has been outlived.
        return np.maximum(y, self._rows.least_values()[:, None])

    def _shares(self, side: Side, z: np.ndarray) -> np.ndarray:
        """`Block.share` at points (1 or n, k) of the network's own variable."""
        return self._rows.at(lambda block, points: block.share(side, points), z)

    def _cdf_of_z(self, z: np.ndarray) -> np.ndarray:
        return self._shares(LOWER, z)

    def _log_prob(self, y: np.ndarray) -> np.ndarray:
        """Of row i at y[i], for a checked target, (n,)."""
        return self._log_probs(y[:, None])[:, 0]

    def _log_probs(self, y: np.ndarray) -> np.ndarray:
        target, extra = self._rows.target, [1] * len(self._rows.member_axis)
        z = target.intervals(y.ravel())
        logs = self._log_likelihoods(*(end.reshape(y.shape) for end in z.T))
        return logs + target.log_jacobian(y.ravel()).reshape(*y.shape, *extra)

    def _log_likelihoods(self, *ends: np.ndarray) -> np.ndarray:
        """On the network's scale, from the ends of `TargetScale.intervals`, each (1 or n, k)."""
        rows = self._rows
        return rows.at(lambda block, *z: block.log_likelihood(*z), *ends, cost=rows.n_members)

    def _pit_range(self, y: np.ndarray) -> np.ndarray:
        """The least and the greatest F(y) that each row of a checked target allows, (2, n).

        For a row that entered late, F is the CDF given y > entry.
        """
        cdf = self._cdf_of_z(self._rows.target.thresholds(y).T).swapaxes(0, 1)
        return cdf if len(cdf) == 2 else (cdf[:2] - cdf[2]) / (1 - cdf[2]).clip(1e-300)

    def _pit(self, y: np.ndarray, random_state: Any = None) -> np.ndarray:
        """F(y), drawn uniformly from its range where a row is an interval of z, (n,)."""
        (least, pit), wide = self._pit_range(y), np.less(*self._rows.target.thresholds(y)[:2])
        rng = np.random.default_rng(_PIT_SEED if random_state is None else random_state)
        pit[wide] -= rng.random(wide.sum()) * (pit - least)[wide]
        return pit

    def _crps(self, y: np.ndarray) -> np.ndarray:
        values, width = torch.tensor(y), INTEGRAL_COST // 2 * self._rows.n_members
        return self._rows.collect(lambda block, rows: block.crps(values[rows]), (), width)

    def _in_runs(self, n_points: int = 1) -> Iterator[tuple[slice, Self]]:
        """For a caller whose answers from each member would not fit in memory all at once."""
        size = max(1, _RUN_VALUES // (n_points * math.prod(self._rows.member_axis)))
        for start in range(0, len(self), size):
            rows = slice(start, start + size)
            yield rows, replace(self, _rows=self._rows.take(rows), index=None)

    def _values(self, y: Any, method: str) -> np.ndarray:
        check_order(self, y=y)
        return as_values(self._rows.target.numbers(y, "y"), len(self), method)

    def _for_each_row(self, y: Any, name: str) -> np.ndarray:
        """From one value of y, or one for each row, (n,). It may be infinite."""
        check_order(self, **{name: y})
        y = self._rows.target.numbers(y, name)
        y = np.full(len(self), y) if np.ndim(y) == 0 else y
        return as_vector(y, name, len(self), infinite=True).copy()

    def _at_values(self, kind: Kind, y: Any) -> np.ndarray:
        values = self._values(y, kind)
        self._follow_up.check_values(values)
        curves = self._curves(kind, values)
        return curves if np.ndim(y) == 2 else curves[:, 0]

    def _check_whole(self, answer: str) -> None:
        self._follow_up.check_whole(answer, lambda y: self._curves("survival", np.array([y])))

    def _check_mean_of(self, side: Side) -> None:
        """A network's tails always have a mean, so only the training rows can tell."""
        if (index := self._rows.tail_indices[int(side == UPPER)]) < _LEAST_SAFE_TAIL_INDEX:
            message = (
                f"The {'upper' if side == UPPER else 'lower'} tail of {self._rows.target.name} may "
                f"have no mean: in the training rows its index is about {index:.1f}, and a mean "
                "needs over 1. The true answer may be infinite. Use quantiles, or cap the target."
            )
            warn(DataWarning(message))
