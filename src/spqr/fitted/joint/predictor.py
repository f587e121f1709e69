"""Several targets as a chain of conditionals: f(y | x) = f(y₁ | x) f(y₂ | x, y₁) ⋯"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from spqr.data.inputs import as_table, as_vector, as_weights, check_order, refuse_rows
from spqr.data.names import find_columns, list_names
from spqr.data.target.causes import Causes, places_of, split_causes
from spqr.data.target.observations import as_observed
from spqr.errors import InputError
from spqr.fitted.joint import chain
from spqr.fitted.joint.codes import codes_by_link, extended
from spqr.fitted.joint.competing import CompetingRisks
from spqr.fitted.prediction.arguments import central_levels, check_points
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.fitted.scores import evaluation
from spqr.fitted.storage.summary import Summary
from spqr.model.scores import pinball

# The points of a quantile, and the draws of every score, for each row.
_POINTS = 512
# How many other draws each is compared with in the energy score.
_PARTNERS = 8


@dataclass(frozen=True, repr=False)
class JointSummary:
    """The summary of each target's fit, by its name, in the order of the chain."""

    links: dict[str, Summary]

    def __repr__(self) -> str:
        pairs = zip(self.titles, self.links.values(), strict=True)
        return "\n".join(f"{title}: {summary!r}" for title, summary in pairs)

    @property
    def advice(self) -> list[str]:
        return [f"{name}: {line}" for name, link in self.links.items() for line in link.advice]

    @property
    def titles(self) -> list[str]:
        names = list(self.links)
        return [f"{name} given {', '.join(['X', *names[:j]])}" for j, name in enumerate(names)]


class JointPredictor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The prediction methods, for n rows and d targets, in the data's own units.

    Only `log_prob` and `sample` have closed forms. The rest integrate over the earlier targets at
    fixed quasi-random points, so a row gets the same answer in every call.

    Under competing risks the targets are the time and its cause. A cause is no quantity, so means,
    quantiles, boxes and the energy score give way to `predict_incidence` and `predict_survival`.

    Attributes:
        estimators_: the links of the chain, one for each target.
        target_names_: in order.
        target_scales_: their standard deviations in training, by which the energy score divides.
    """

    estimators_: Sequence[Predictor]
    target_scales_: np.ndarray
    _table_format: dict[str, Any]

    def predict(self, X: Any) -> np.ndarray:
        """The mean of each target, (n, d)."""
        self._refuse_causes("mean")
        codes, links = self._codes(X), self._links
        later = (chain.last_mean(links[: j + 1], codes) for j in range(1, len(links)))
        return np.column_stack([self._estimators[0].predict(X), *later]).clip(*self._supports.T)

    def predict_quantiles(self, X: Any, tau: Any) -> np.ndarray:
        """Each target's own quantiles given X alone, (n, d, T)."""
        self._refuse_causes("quantiles")
        codes, levels = self._codes(X), check_points("quantile", tau)
        is_end = np.isin(levels, (0, 1))
        # Enough points to leave eight beyond every level.
        rarest = np.minimum(levels, 1 - levels)[~is_end].min(initial=1)
        n_points = int(np.clip(2 ** np.ceil(np.log2(8 / rarest)), _POINTS, chain.PATHS_AT_ONCE))
        quantiles = self._at_sobol_points(codes, n_points, lambda paths: _quantiles(paths, levels))
        quantiles[..., is_end] = self._supports[:, levels[is_end].astype(int)]
        quantiles[:, 0] = self._links[0].predict(codes[:, 0]).quantile(levels)
        return quantiles

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Each target's own central interval, (n, d, 2). All hold at once less often."""
        return self.predict_quantiles(X, central_levels(coverage, "coverage"))

    def predict_probability(self, X: Any, lower: Any, upper: Any) -> np.ndarray:
        """P(lower ≤ Y ≤ upper) for all targets at once, (n,).

        An end is one number, one for each target, or (n, d), and may be infinite.
        """
        self._refuse_causes("interval")
        codes = self._codes(X)
        box = np.stack([self._end(lower, "lower", X), self._end(upper, "upper", X)])
        reversed_ = (box[0] > box[1]).any(1)
        refuse_rows(pd.Series(box[0].tolist()), reversed_, "lower", "is above upper")
        return chain.box_probability(self._links, codes, box)

    def predict_incidence(self, X: Any, y: Any, *, after: Any = None) -> np.ndarray:
        """P(time ≤ y and that cause) at each of G times, (n, K, G), in the order of `causes_`.

        With `predict_survival` they add up to one. `after` is as for `SPQR.predict`.
        """
        risks, first = self._risks, self._estimators[0]
        codes = self._codes(X)
        alive = first._distribution(X, codes[:, 0]).given(-np.inf if after is None else after)
        assert alive._rows.after is not None
        return risks.incidence(codes, alive._rows.after, first._points("cdf", y))

    def predict_survival(self, X: Any, y: Any, *, after: Any = None) -> np.ndarray:
        """P(first target > y) at each of G values, (n, G): the chance of no event by then."""
        return self._estimators[0].predict_survival(X, y, after=after)

    def log_prob(self, X: Any, Y: Any) -> np.ndarray:
        """The joint log-likelihood of row i at Y[i], (n,). A target at a mass has a probability."""
        if self._causes:
            return self._risks.log_prob(*self._observed_ends(X, Y))
        return self._log_probs(self._codes(X), self._targets(Y, "Y", X)).sum(1)

    def sample(self, X: Any, n_samples: int, random_state: Any = None) -> np.ndarray:
        """Random values of all targets together, (n, n_samples, d).

        A cause comes as its number, or if it has a name as its place in `causes_`, from 1.
        """
        codes = self._codes(X)
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise InputError(f"n_samples must be a positive whole number, but got {n_samples!r}.")
        draws = self._simulate(codes, int(n_samples), random_state, lambda draws, _: draws)
        return self._risks.numbered(draws) if self._causes else draws

    def energy_score(self, X: Any, Y: Any, *, random_state: Any = 0) -> np.ndarray:
        """E‖Z − y‖ − E‖Z − Z′‖ / 2 of each row, (n,), in units of `target_scales_`."""
        self._refuse_causes("energy score")
        codes, y = self._codes(X), self._targets(Y, "Y", X)
        scale = self.target_scales_
        return self._simulate(
            codes, _POINTS, random_state, lambda draws, rows: energy(draws / scale, y[rows] / scale)
        )

    def evaluate(
        self,
        X: Any,
        Y: Any,
        sample_weight: Any = None,
        *,
        tau: Any = (0.1, 0.5, 0.9),
        coverage: float = 0.9,
    ) -> dict[str, Any]:
        """Mean scores per row.

        Returns:
            `rows`, `nll`, `outside_support` and `nll_inside_support` as for one target; the
            `energy_score`; and under `targets`, by name, each one's own `crps`, `pinball`,
            `coverage` and `interval_width`. Under competing risks the last two give way to the
            scores of a censored time, and under `causes` to each one's `integrated_brier`.
        """
        check_order(X, sample_weight=sample_weight)
        if self._causes:
            return self._risks.evaluate(*_weighted(self._observed_ends(X, Y), sample_weight))
        codes, y, weight = _weighted((self._codes(X), self._targets(Y, "Y", X)), sample_weight)
        return self._evaluate(codes, y, weight, tau, coverage)

    def _evaluate(
        self, codes: np.ndarray, y: np.ndarray, weight: np.ndarray, tau: Any, coverage: float
    ) -> dict[str, Any]:
        levels, tails = check_points("quantile", tau), central_levels(coverage, "coverage")
        scale = self.target_scales_

        def score(draws: np.ndarray, rows: slice) -> np.ndarray:
            """(rows, d, scores)"""
            seen = y[rows]
            lower, upper = np.moveaxis(_quantiles(draws, tails), -1, 0)
            losses = pinball(_quantiles(draws, levels), seen[..., None], levels)
            joint = np.broadcast_to(energy(draws / scale, seen / scale)[:, None], seen.shape)
            crps = energy(draws[..., None], seen[..., None])
            held = (lower <= seen) & (seen <= upper)
            return np.dstack([joint, crps, held, upper - lower, losses])

        means = np.average(self._simulate(codes, _POINTS, 0, score), axis=0, weights=weight)
        nll = -self._log_probs(codes, y).sum(1)
        return evaluation.likelihood_scores(nll, np.isfinite(nll), weight) | {
            "energy_score": float(means[0, 0]),
            "targets": {
                name: dict(zip(("crps", "coverage", "interval_width"), own[1:4], strict=True))
                | {"pinball": dict(zip(levels.tolist(), own[4:], strict=True))}
                for name, own in zip(self.target_names_, means.tolist(), strict=True)
            },
        }

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict`, averaged over the targets; under competing risks the concordance."""
        if self._causes:
            return self._estimators[0].score(X, split_causes(y, len(y))[0], sample_weight)
        return super().score(X, self._targets(y, "Y", X), sample_weight)

    def summary(self) -> JointSummary:
        """Each link's losses or diagnostics. It prints as a short table for each."""
        summaries = [link.summary() for link in self._estimators]
        return JointSummary(dict(zip(self.target_names_, summaries, strict=True)))

    @property
    def target_names_(self) -> list[str]:
        return [link.target.name for link in self._links]

    @property
    def causes_(self) -> np.ndarray:
        """Under competing risks, their labels in rising order."""
        if not self._causes:
            raise AttributeError("Only a model fitted to spqr.competing(time, cause) has causes_.")
        return np.array(self._causes)

    @property
    def n_features_in_(self) -> int:
        return self._estimators[0].n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        return self._estimators[0].feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = Predictor().__sklearn_tags__().input_tags
        tags.target_tags.single_output = False
        return tags

    @property
    def _estimators(self) -> Sequence[Predictor]:
        check_is_fitted(self)
        return self.estimators_

    @property
    def _links(self) -> list[FittedModel]:
        return [link._fitted for link in self._estimators]

    @property
    def _supports(self) -> np.ndarray:
        return np.array([link.target.support for link in self._links])

    @property
    def _causes(self) -> Causes:
        return self._links[-1].target.causes

    @property
    def _risks(self) -> CompetingRisks:
        if not self._causes:
            raise InputError("The model has no causes. Fit it to spqr.competing(time, cause).")
        return CompetingRisks(*self._links)

    def _refuse_causes(self, what: str) -> None:
        if self._causes:
            raise InputError(
                f"A cause has no {what}. Use predict_incidence, or for the time until any cause "
                "the methods of estimators_[0]."
            )

    def _ended_rows(self, X: Any, Y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under competing risks: the codes, the censored times, and the places of the causes."""
        codes = self._codes(X)
        timed, labels = split_causes(Y, len(codes))
        self._links[0].target.check_unit(timed, "Y")
        return codes, timed, places_of(labels, self._causes)

    def _observed_ends(self, X: Any, Y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, with no row missing."""
        codes, timed, places = self._ended_rows(X, Y)
        return codes, as_observed(timed), places

    def _codes(self, X: Any) -> np.ndarray:
        return codes_by_link(self._links, X)

    def _targets(self, Y: Any, name: str, X: Any, *, infinite: bool = False) -> np.ndarray:
        """Complete rows in the order of the chain, (n, d)."""
        check_order(X, **{name: Y})
        frame = self._in_order(Y, name, len(as_table(X).frame), infinite)
        for label, values in frame.items():
            refuse_rows(values, values.isna().to_numpy(), f"{name}[{label!r}]", "is missing (NaN)")
        columns = zip(self._links, frame.to_numpy().T, strict=True)
        return np.column_stack([link.target.snap(values) for link, values in columns])

    def _in_order(self, Y: Any, name: str, n_rows: int, infinite: bool = False) -> pd.DataFrame:
        """A frame's columns go by name, and may have others among them."""
        names = self.target_names_
        if hasattr(Y, "columns") and (table := as_table(Y)).named and names != _unnamed(len(names)):
            Y = table.frame.iloc[:, find_columns(names, list(table.frame.columns))]
        frame = as_targets(Y, name, n_rows, infinite=infinite)[0]
        if frame.shape[1] != len(names):
            raise InputError(
                f"{name} has {frame.shape[1]} columns, but the targets are {list_names(names)}."
            )
        return frame

    def _end(self, end: Any, name: str, X: Any) -> np.ndarray:
        """One corner of a box for every row, (n, d)."""
        n_rows = len(as_table(X).frame)
        if isinstance(end, dict | pd.Series):
            end = pd.DataFrame(dict(end), index=range(n_rows))
        elif np.ndim(end) < 2:
            end = np.tile(end, (n_rows, 1 if np.ndim(end) else len(self._links)))
        return self._targets(end, name, X, infinite=True)

    def _conditioned(self, codes: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Each link's codes, for rows whose targets are known."""
        return [extended(self._links, codes, y[:, :j]) for j in range(len(self._links))]

    def _log_probs(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of each target given the earlier ones, (n, d)."""
        parts = zip(self._links, self._conditioned(codes, y), y.T, strict=True)
        return np.column_stack([link.predict(given)._log_prob(own) for link, given, own in parts])

    def _simulate(
        self,
        codes: np.ndarray,
        n_draws: int,
        random_state: Any,
        reduce: Callable[[np.ndarray, slice], np.ndarray],
    ) -> np.ndarray:
        """`reduce(draws, rows)` of independent draws (rows, n_draws, d), a block at a time."""
        rng, shape = np.random.default_rng(random_state), (n_draws, len(self._links))

        def block(rows: slice) -> np.ndarray:
            levels = rng.random((len(codes[rows]), *shape))
            return reduce(chain.walk(self._links, codes[rows], levels), rows)

        return chain.in_blocks(block, len(codes), shape)

    def _at_sobol_points(
        self, codes: np.ndarray, n_points: int, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`reduce` of equally likely paths (rows, n_points, d), the same in every call."""
        points = (chain.ranks(n_points, len(self._links)) + 0.5) / n_points

        def block(rows: slice) -> np.ndarray:
            levels = np.tile(points, (len(codes[rows]), 1, 1))
            return reduce(chain.walk(self._links, codes[rows], levels))

        return chain.in_blocks(block, len(codes), points.shape)


def as_targets(
    Y: Any, name: str, n_rows: int, *, infinite: bool = False
) -> tuple[pd.DataFrame, bool]:
    """Columns of float64, NaN where missing, and whether the caller named them."""
    if Y is None:
        raise InputError("This call requires y to be passed, but the target y is None.")
    if not hasattr(Y, "columns"):
        Y = np.asanyarray(Y)
        if Y.dtype.names:
            raise InputError(
                "Joint targets cannot be censored: each is modelled given the values of those "
                "before it. Give a table with a column for each target, or fit to "
                "spqr.competing(time, cause)."
            )
        if Y.ndim != 2:
            raise InputError(f"{name} needs a column for each target, but has the shape {Y.shape}.")
    frame, named = as_table(Y)
    labels = list(frame.columns) if named else _unnamed(frame.shape[1])
    find_columns(labels, labels)  # refuses duplicate names
    columns = {
        label: as_vector(frame.iloc[:, j], f"{name}[{label!r}]", n_rows, infinite=infinite)
        for j, label in enumerate(labels)
    }
    return pd.DataFrame(columns), named


def _weighted(parts: Sequence[np.ndarray], sample_weight: Any) -> list[np.ndarray]:
    """The parts and then the weights, of the rows whose weight is positive."""
    weight = as_weights(sample_weight, len(parts[0]))
    return [part[weight > 0] for part in (*parts, weight)]


def _unnamed(count: int) -> list[str]:
    return [f"y{j}" for j in range(count)]


def energy(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """E‖Z − y‖ − E‖Z − Z′‖ / 2, without bias, from independent draws (n, k, …, d) and y (n, …, d).

    For d = 1 it is the CRPS.
    """

    def distance(other: np.ndarray) -> np.ndarray:
        return np.linalg.norm(draws - other, axis=-1).mean(1)

    spread = [distance(np.roll(draws, shift + 1, axis=1)) for shift in range(_PARTNERS)]
    return distance(y[:, None]) - np.mean(spread, axis=0) / 2


def _quantiles(draws: np.ndarray, levels: Any) -> np.ndarray:
    """(n, k, d) → (n, d, T). Each is one of the draws, so it keeps to masses and steps."""
    return np.moveaxis(np.quantile(draws, levels, axis=1, method="inverted_cdf"), 0, -1)
