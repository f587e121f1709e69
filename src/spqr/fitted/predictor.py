"""Every question a fitted estimator answers."""

import warnings
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from spqr.data.inputs import as_vector, as_weights, check_order, refuse_rows
from spqr.data.target.observations import as_observed, between, exact_values, fields_of, is_complete
from spqr.errors import DataWarning, InputError
from spqr.fitted.prediction import conformal, follow_up, integrals
from spqr.fitted.prediction.model import FittedModel, Kind, central_levels, check_points
from spqr.fitted.prediction.survivors import Survivors
from spqr.fitted.scores import evaluation
from spqr.fitted.storage.summary import Summary
from spqr.limits import check_limit
from spqr.model.ensemble import Members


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
    _calibration: conformal.Calibration | None
    # How the command read the table of the fit. Saved with the model, as plain JSON.
    _table_format: dict[str, Any]

    def predict(self, X: Any, *, after: Any = None) -> np.ndarray:
        """The conditional mean, (n,)."""
        rows = self._survivors(X, after)
        follow_up.check_whole(rows, "The mean")
        return self._fitted.moment(rows.codes, integrals.mean) if after is None else rows.mean()

    def predict_std(self, X: Any) -> np.ndarray:
        """The conditional standard deviation, (n,); ∞ where a tail is too heavy to have one."""
        rows = self._survivors(X)
        follow_up.check_whole(rows, "The standard deviation")
        return self._fitted.moment(rows.codes, integrals.std)

    def predict_quantiles(self, X: Any, tau: Any, *, after: Any = None) -> np.ndarray:
        """Quantiles at the T levels `tau` in [0, 1], (n, T). They never cross."""
        rows, levels = self._survivors(X, after), self._points("quantile", tau)
        if after is None:
            quantiles = self._fitted.curves(rows.codes, "quantile", levels)
        else:
            quantiles = rows.quantiles(levels)
        follow_up.check_quantiles(self._fitted.target, levels, quantiles)
        return quantiles

    def predict_pdf(self, X: Any, y: Any) -> np.ndarray:
        """The density of every row at each of G values, (n, G); at a mass, its probability."""
        return self._curves(X, "pdf", y)

    def predict_cdf(self, X: Any, y: Any) -> np.ndarray:
        """The CDF of every row at each of G values, (n, G)."""
        return self._curves(X, "cdf", y)

    def predict_survival(self, X: Any, y: Any, *, after: Any = None) -> np.ndarray:
        """P(Y > y) of every row at each of G values, (n, G), accurate far into the tail."""
        if after is None:
            return self._curves(X, "survival", y)
        return self._survivors(X, after).survival(self._points("survival", y))

    def predict_probability(self, X: Any, lower: Any, upper: Any) -> np.ndarray:
        """P(lower ≤ Y ≤ upper), (n,). An end is one number or one per row, and may be infinite."""
        codes = self._codes(X)
        low = self._for_each_row(lower, "lower", len(codes))
        high = self._for_each_row(upper, "upper", len(codes))
        check_order(X, lower=lower, upper=upper)
        y = as_observed(between(low, high))
        follow_up.check_values(self._fitted.target, np.r_[low, high])
        has_probability = (low < high) | self._fitted.target.is_mass(low)
        return np.exp(self._fitted.log_prob(codes, y).clip(max=0)) * has_probability

    def predict_interval(self, X: Any, coverage: float = 0.9, *, after: Any = None) -> np.ndarray:
        """The central prediction interval, (n, 2). After `calibrate` it is split-conformal."""
        rows, target = self._survivors(X, after), self._fitted.target
        levels = np.array(central_levels(coverage, "coverage"))
        if after is None:
            interval = self._interval(rows.codes, coverage)
        else:
            interval = target.reach_bounds(rows.quantiles(levels)).clip(rows.after[:, None])
            if self._calibration is not None:
                message = "Calibration does not hold given after: this is the model's own interval."
                warnings.warn(message, DataWarning, stacklevel=2)
        follow_up.check_quantiles(target, levels, interval)
        return interval

    def log_prob(self, X: Any, y: Any) -> np.ndarray:
        """The log-likelihood of row i at y[i], (n,); −∞ outside the support.

        It is the log of a probability at a mass, on a step and for a censored row, and otherwise
        of the density. A row that entered late counts given y > entry.
        """
        codes, observed = self._paired(X, y)
        return self._fitted.log_prob(codes, observed)

    def pit(self, X: Any, y: Any, *, random_state: Any = None) -> np.ndarray:
        """The CDF of row i at y[i], (n,): uniform on new rows if the model is right.

        Where the CDF jumps at y[i], the value is drawn from within the jump. Without a
        `random_state`, every call makes the same draws.
        """
        codes, observed = self._paired(X, y)
        return self._fitted.pit(codes, exact_values(observed, "The PIT"), random_state)

    def sample(
        self, X: Any, n_samples: int, random_state: Any = None, *, after: Any = None
    ) -> np.ndarray:
        """Random values of y for each row, (n, n_samples)."""
        codes = (rows := self._survivors(X, after)).codes
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise InputError(f"n_samples must be a positive whole number, but got {n_samples!r}.")
        check_limit(
            "result values", len(codes) * n_samples, "Ask for fewer rows or draws at a time."
        )
        uniform = np.random.default_rng(random_state).uniform(2.0**-54, 1, (len(codes), n_samples))
        follow_up.check_whole(rows, "The sample")
        return (
            self._fitted.quantiles_at(codes, uniform) if after is None else rows.quantiles(uniform)
        )

    def spline_weights(self, X: Any) -> np.ndarray:
        """The weights θ of the K basis functions, averaged over members, (n, K)."""
        codes = self._codes(X)
        shape = (self._fitted.network.architecture.n_knots,)
        return self._fitted.collect(codes, shape, lambda members, _: members.weights.mean(0))

    def predict_draws(self, X: Any, kind: Kind, at: Any) -> np.ndarray:
        """Each draw's or member's "quantile", "pdf", "cdf" or "survival", (S, n, len(at))."""
        codes, points = self._codes(X), self._points(kind, at)
        draws = self._fitted.draws(codes, kind, points)
        if kind == "quantile":
            follow_up.check_quantiles(self._fitted.target, points, draws.mean(0))
        return draws

    def predict_band(self, X: Any, kind: Kind, at: Any, level: float = 0.95) -> Band:
        """The pointwise credible band and mean of `predict_draws`, each (n, len(at))."""
        codes, points = self._codes(X), torch.from_numpy(self._points(kind, at))
        tails = central_levels(level, "level")

        def summarise(members: Members, _: slice) -> Tensor:
            curves = self._fitted.curve(members, kind, points).numpy()
            return torch.from_numpy(np.stack(band_of(curves, tails), axis=1))

        bands = self._fitted.collect(codes, (3, len(points)), summarise, len(points))
        if kind == "quantile":
            follow_up.check_quantiles(self._fitted.target, points.numpy(), bands[:, 1])
        return Band(*bands.swapaxes(0, 1))

    def calibrate(self, X: Any, y: Any) -> Self:
        """Make `predict_interval` split-conformal, from rows that were not used in `fit`.

        Coverage c needs at least c / (1 − c) rows. Other predictions do not change.
        """
        codes, observed = self._paired(X, y)
        values = exact_values(observed, "Conformal calibration")
        self._calibration = conformal.calibrate(self._fitted, codes, values)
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
        interval = self._interval(codes, coverage) if is_complete(observed) else None
        return evaluation.evaluate(self._fitted, codes, observed, weight, tau, interval)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict`; for a censored target the concordance, as in scikit-survival."""
        if not fields_of(y):
            check_order(X, y=y, sample_weight=sample_weight)
            check_is_fitted(self)
            return super().score(X, self._fitted.target.numbers(y, "y"), sample_weight)
        rows = self._scored_rows(X, y, sample_weight)
        return evaluation.survival_scores(self._fitted, *rows)["concordance"]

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
        self,
        fitted: FittedModel,
        summary: Summary,
        calibration: conformal.Calibration | None = None,
        table_format: dict[str, Any] | None = None,
    ) -> Self:
        self._fitted, self._summary, self._calibration = fitted, summary, calibration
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
            return check_points(kind, at).numpy()
        points = check_points(kind, self._fitted.target.numbers(at, "y")).numpy()
        follow_up.check_values(self._fitted.target, points)
        return points

    def _for_each_row(self, y: Any, name: str, n_rows: int) -> np.ndarray:
        """From one value of y, or one for each row. It may be infinite."""
        y = self._fitted.target.numbers(y, name)
        return as_vector(np.full(n_rows, y) if np.ndim(y) == 0 else y, name, n_rows, infinite=True)

    def _survivors(self, X: Any, after: Any = None) -> Survivors:
        codes = self._codes(X)
        if after is None:
            return Survivors(self._fitted, codes, np.full(len(codes), -np.inf))
        check_order(X, after=after)
        rows = Survivors(self._fitted, codes, self._for_each_row(after, "after", len(codes)))
        given = pd.Series(rows.after)
        refuse_rows(given, np.isnan(rows.after), "after", "is missing (NaN)")
        refuse_rows(
            given, rows.chance() == 0, "after", "is beyond every value that the model allows"
        )
        follow_up.check_values(self._fitted.target, rows.after)
        return rows

    def _scored_rows(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        codes, observed = self._paired(X, y, sample_weight=sample_weight)
        weight = as_weights(sample_weight, len(codes))
        return codes[weight > 0], observed[weight > 0], weight[weight > 0]

    def _curves(self, X: Any, kind: Kind, at: Any) -> np.ndarray:
        codes = self._codes(X)
        return self._fitted.curves(codes, kind, self._points(kind, at))

    def _interval(self, codes: np.ndarray, coverage: float) -> np.ndarray:
        levels = central_levels(coverage, "coverage")
        if self._calibration is None:
            return self._fitted.target.reach_bounds(self._fitted.curves(codes, "quantile", levels))
        return conformal.conformal_interval(self._fitted, codes, self._calibration, coverage)


def band_of(draws: np.ndarray, tails: tuple[float, float]) -> Band:
    """The quantiles `tails` and the mean over the first axis."""
    mean = draws.mean(axis=0)
    # Levels 0 and 1 of an open support are infinite in every draw, and cannot be interpolated.
    lower, upper = np.quantile(np.nan_to_num(draws), tails, axis=0)
    infinite = np.isinf(mean)
    return Band(np.where(infinite, mean, lower), mean, np.where(infinite, mean, upper))
