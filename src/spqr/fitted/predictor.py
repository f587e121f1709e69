"""Every question a fitted estimator answers."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from spqr.data.inputs import as_weights, check_order
from spqr.data.target.observations import as_observed, between, exact_values, fields_of
from spqr.fitted.prediction.arguments import Kind, central_levels, check_points
from spqr.fitted.prediction.conformal import Calibration
from spqr.fitted.prediction.follow_up import FollowUp
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.scores import evaluation
from spqr.fitted.storage.summary import Summary
from spqr.limits import check_limit


class Band(NamedTuple):
    """Pointwise quantiles of the draws' curves, and their mean."""

    lower: np.ndarray
    mean: np.ndarray
    upper: np.ndarray


class Predictor(RegressorMixin, BaseEstimator):
    """The prediction methods. Inputs and results are in the data's own units.

    X is an array or a data frame with n rows. All but `predict_draws` and `predict_band` describe
    the mixture over the S ensemble members or posterior draws.

    `after` makes a prediction conditional on y > after. It is one number or one for each row, and
    results are still values of y. A model of censored rows gives a `DataWarning` for a question
    that reaches past their follow-up.
    """

    _fitted: FittedModel
    _summary: Summary
    # How the command read the table of the fit. Saved with the model, as plain JSON.
    _table_format: dict[str, Any]

    def predict_distribution(self, X: Any) -> Predictive:
        """The rows' distributions as one object, which also gives shortfalls and totals."""
        return self._distribution(X, self._codes(X))

    def predict(self, X: Any, *, after: Any = None) -> np.ndarray:
        """The conditional mean, (n,)."""
        return self._given(X, after).mean()

    def predict_std(self, X: Any) -> np.ndarray:
        """The conditional standard deviation, (n,); ∞ where a tail is too heavy to have one."""
        return self.predict_distribution(X).std()

    def predict_quantiles(self, X: Any, tau: Any, *, after: Any = None) -> np.ndarray:
        """Quantiles at the T levels `tau` in [0, 1], (n, T). They never cross."""
        return self._given(X, after).quantile(check_points("quantile", tau))

    def predict_pdf(self, X: Any, y: Any) -> np.ndarray:
        """The density of every row at each of G values, (n, G); at a mass, its probability."""
        return self.predict_distribution(X)._curves("pdf", self._points("pdf", y))

    def predict_cdf(self, X: Any, y: Any) -> np.ndarray:
        """The CDF of every row at each of G values, (n, G)."""
        return self.predict_distribution(X)._curves("cdf", self._points("cdf", y))

    def predict_survival(self, X: Any, y: Any, *, after: Any = None) -> np.ndarray:
        """P(Y > y) of every row at each of G values, (n, G), accurate far into the tail."""
        return self._given(X, after)._curves("survival", self._points("survival", y))

    def predict_probability(self, X: Any, lower: Any, upper: Any) -> np.ndarray:
        """P(lower ≤ Y ≤ upper), (n,). An end is one number or one per row, and may be infinite."""
        rows = self.predict_distribution(X)
        low = rows._for_each_row(lower, "lower")
        high = rows._for_each_row(upper, "upper")
        y = as_observed(between(low, high))
        rows._follow_up.check_values(np.r_[low, high])
        has_probability = (low < high) | self._fitted.target.is_mass(low)
        return np.exp(rows._log_prob(y).clip(max=0)) * has_probability

    def predict_interval(self, X: Any, coverage: float = 0.9, *, after: Any = None) -> np.ndarray:
        """The central prediction interval, (n, 2). After `calibrate` it is split-conformal."""
        return self._given(X, after).interval(coverage)

    def log_prob(self, X: Any, y: Any) -> np.ndarray:
        """The log-likelihood of row i at y[i], (n,); −∞ outside the support.

        It is the log of a probability at a mass, on a step and for a censored row, and otherwise
        of the density. A row that entered late counts given y > entry.
        """
        codes, observed = self._paired(X, y)
        return self._fitted.predict(codes)._log_prob(observed)

    def pit(self, X: Any, y: Any, *, random_state: Any = None) -> np.ndarray:
        """The CDF of row i at y[i], (n,): uniform on new rows if the model is right.

        Where the CDF jumps at y[i], the value is drawn from within the jump. Without a
        `random_state`, every call makes the same draws.
        """
        codes, observed = self._paired(X, y)
        return self._fitted.predict(codes)._pit(exact_values(observed, "The PIT"), random_state)

    def sample(
        self, X: Any, n_samples: int, random_state: Any = None, *, after: Any = None
    ) -> np.ndarray:
        """Random values of y for each row, (n, n_samples)."""
        return self._given(X, after).sample(n_samples, random_state)

    def spline_weights(self, X: Any) -> np.ndarray:
        """The weights θ of the K basis functions, averaged over members, (n, K)."""
        rows: Any = self.predict_distribution(X)._rows
        shape = (self._fitted.network.architecture.n_knots,)
        return rows.collect(lambda block, _: block.members.weights.mean(0).T, shape, rows.n_members)

    def predict_draws(self, X: Any, kind: Kind, at: Any) -> np.ndarray:
        """Each draw's or member's "quantile", "pdf", "cdf" or "survival", (S, n, len(at))."""
        codes, points = self._codes(X), self._points(kind, at)
        draws = self._fitted.draws(codes, kind, points)
        if kind == "quantile":
            FollowUp.of(self._fitted.target).check_quantiles(points, draws.mean(0))
        return draws

    def predict_band(self, X: Any, kind: Kind, at: Any, level: float = 0.95) -> Band:
        """The pointwise credible band and mean of `predict_draws`, each (n, len(at))."""
        codes, points = self._codes(X), self._points(kind, at)
        tails, cure = central_levels(level, "level"), "Ask for fewer rows or points at a time."
        check_limit("result values", 3 * len(codes) * len(points), cure)
        bands = np.empty((3, len(codes), len(points)))
        for rows, run in self._fitted.predict(codes, by_member=True)._in_runs(len(points)):
            bands[:, rows] = band_of(np.moveaxis(run._curves(kind, points), -1, 0), tails)
        if kind == "quantile":
            FollowUp.of(self._fitted.target).check_quantiles(points, bands[1])
        return Band(*bands)

    def calibrate(self, X: Any, y: Any) -> Self:
        """Make `predict_interval` split-conformal, from rows that were not used in `fit`.

        Coverage c needs at least c / (1 − c) rows. Other predictions do not change.
        """
        codes, observed = self._paired(X, y)
        values = exact_values(observed, "Conformal calibration")
        cdf = self._fitted.predict(codes)._cdf_of_z
        calibration = Calibration.of(self._fitted.target, cdf, values)
        self._fitted = replace(self._fitted, calibration=calibration)
        return self

    def evaluate(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        tau: Any = (0.1, 0.5, 0.9),
        coverage: float = 0.9,
    ) -> dict[str, Any]:
        """Mean scores per row.

        Returns:
            `nll`, `crps`, `pinball` by level, the `coverage` and `interval_width` of
            `predict_interval`, and `rows`. `nll` is infinite if any of them is `outside_support`;
            `nll_inside_support` leaves those out. A censored target adds `censored`, `concordance`
            and, if it is censored on the right alone, `integrated_brier`. Censored or late rows
            rule out the scores from `crps` to `interval_width`.
        """
        codes, observed, weight = self._scored_rows(X, y, sample_weight)
        return evaluation.evaluate(self._fitted.predict(codes), observed, weight, tau, coverage)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict`; for a censored target the concordance, as in scikit-survival."""
        if not fields_of(y):
            check_order(X, y=y, sample_weight=sample_weight)
            check_is_fitted(self)
            return super().score(X, self._fitted.target.numbers(y, "y"), sample_weight)
        codes, *rows = self._scored_rows(X, y, sample_weight)
        return evaluation.survival_scores(self._fitted.predict(codes), *rows)["concordance"]

    def summary(self) -> Summary:
        """The losses or the MCMC diagnostics of the fit. It prints as a short table."""
        check_is_fitted(self)
        return self._summary

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags

    @property
    def _is_posterior(self) -> bool:
        """Whether the members are posterior draws, and not an ensemble."""
        raise NotImplementedError

    def _adopt(
        self, fitted: FittedModel, summary: Summary, table_format: dict[str, Any] | None = None
    ) -> Self:
        self._fitted, self._summary = fitted, summary
        self._table_format = table_format or {}
        self.n_features_in_ = len(fitted.features.columns)
        if fitted.features.named:
            self.feature_names_in_ = np.array(fitted.features.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _codes(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        codes = self._fitted.features.codes(X)
        self._fitted.features.check_limits(codes)
        return codes

    def _paired(self, X: Any, y: Any, **others: Any) -> tuple[np.ndarray, np.ndarray]:
        codes = self._codes(X)
        check_order(X, y=y, **others)
        self._fitted.target.check_unit(y, "y")
        return codes, as_observed(y, len(codes))

    def _points(self, kind: Kind, at: Any) -> np.ndarray:
        """Checked quantile levels, or values of y."""
        if kind == "quantile":
            return check_points(kind, at)
        points = check_points(kind, self._fitted.target.numbers(at, "y"))
        FollowUp.of(self._fitted.target).check_values(points)
        return points

    def _distribution(self, X: Any, codes: np.ndarray) -> Predictive:
        """For the user: it has the labels of X, and warns of answers past the follow-up."""
        index = getattr(X, "index", None)
        return replace(
            self._fitted.predict(codes),
            _follow_up=FollowUp.of(self._fitted.target),
            index=index if isinstance(index, pd.Index) else None,
        )

    def _given(self, X: Any, after: Any) -> Predictive:
        rows = self.predict_distribution(X)
        return rows if after is None else rows.given(after)

    def _scored_rows(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        codes, observed = self._paired(X, y, sample_weight=sample_weight)
        weight = as_weights(sample_weight, len(codes))
        return codes[weight > 0], observed[weight > 0], weight[weight > 0]


def band_of(draws: np.ndarray, tails: tuple[float, float]) -> Band:
    """The quantiles `tails` and the mean over the first axis."""
    mean = draws.mean(axis=0)
    # Levels 0 and 1 of an open support are infinite in every draw, and cannot be interpolated.
    lower, upper = np.quantile(np.nan_to_num(draws), tails, axis=0)
    infinite = np.isinf(mean)
    return Band(np.where(infinite, mean, lower), mean, np.where(infinite, mean, upper))
