import copy

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.metrics import mean_pinball_loss

import spqr
from spqr import InputError

GRID = np.r_[
    np.linspace(0, 80, 801)[:-1], np.linspace(80, 170, 45_001), np.geomspace(171, 1e4, 999)
]


def test_density_cdf_mean_and_crps_agree_in_the_datas_units(model, data):
    X, y = (part[:2] for part in data)
    pdf, cdf = model.predict_pdf(X, GRID), model.predict_cdf(X, GRID)
    np.testing.assert_allclose(integrate.cumulative_trapezoid(pdf, GRID), cdf[:, 1:], atol=2e-4)
    np.testing.assert_allclose(integrate.trapezoid(1 - cdf, GRID), model.predict(X), atol=1e-3)
    crps = integrate.trapezoid((cdf - (y.to_numpy()[:, None] <= GRID)) ** 2, GRID).mean()
    assert model.evaluate(X, y)["crps"] == pytest.approx(crps, abs=3e-3)


def test_pairwise_methods_are_the_diagonal_of_the_curves(model, data):
    X, y = (part[:5] for part in data)
    np.testing.assert_allclose(model.log_prob(X, y), np.log(model.predict_pdf(X, y).diagonal()))
    np.testing.assert_allclose(model.pit(X, y), model.predict_cdf(X, y).diagonal())


def test_quantiles_invert_the_cdf_in_any_order(model, data):
    tau = [0.9, 1e-6, 0.5, 0.5, 1 - 1e-6]
    for level, column in zip(tau, model.predict_quantiles(data[0], tau).T, strict=True):
        np.testing.assert_allclose(model.pit(data[0], column), level, rtol=0, atol=1e-10)


def test_quantiles_do_not_cross_by_even_a_rounding_error(model, data):
    tau = 0.3 + np.arange(20) * np.spacing(0.3)
    assert (np.diff(model.predict_quantiles(data[0], tau)) >= 0).all()


def test_a_row_does_not_depend_on_its_neighbours(model, data):
    X = data[0]
    many = X.iloc[np.arange(9000) % 300]
    for predict in (model.predict, lambda rows: model.predict_quantiles(rows, [0.1, 0.9])):
        np.testing.assert_allclose(predict(many)[-1:], predict(X[-1:]), rtol=1e-13)


def test_draws_and_bands(model, data):
    X, at = data[0][:4], [110, 125, 140]
    draws = model.predict_draws(X, "cdf", at)
    assert draws.shape == (model.members, 4, 3)
    np.testing.assert_allclose(draws.mean(0), model.predict_cdf(X, at))
    draws = model.predict_draws(X, "quantile", [0.2, 0.7])
    lower, mean, upper = model.predict_band(X, "quantile", [0.2, 0.7], level=0.5)
    np.testing.assert_allclose([lower, upper], np.percentile(draws, [25, 75], axis=0))
    np.testing.assert_allclose(mean, draws.mean(0))
    assert not np.isnan(model.predict_band(X, "quantile", [0, 1])).any()


def test_samples_follow_the_cdf_and_the_seed(model, data):
    row = data[0][:1]
    samples = model.sample(row, 5000, random_state=0)
    assert stats.kstest(samples[0], lambda y: model.predict_cdf(row, y)[0]).pvalue > 1e-3
    np.testing.assert_array_equal(samples, model.sample(row, 5000, random_state=0))


def test_spline_weights_are_probabilities(model, data):
    weights = model.spline_weights(data[0])
    assert weights.shape == (300, 10)
    assert weights.min() > 0
    np.testing.assert_allclose(weights.sum(1), 1)


def test_evaluate_counts_rows_outside_the_support(model, data):
    X, y = data[0], data[1].to_numpy().copy()
    y[:2] = -5
    result = model.evaluate(X, y, tau=[0.3])
    assert (result["outside_support"], result["nll"]) == (2, np.inf)
    assert result["nll_inside_support"] == pytest.approx(-model.log_prob(X, y)[2:].mean())
    quantile = model.predict_quantiles(X, 0.3)
    assert result["pinball"][0.3] == pytest.approx(mean_pinball_loss(y, quantile, alpha=0.3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, X: m.predict_quantiles(X, [0.5, 1.5]), r"tau must lie in \[0, 1\]"),
        (lambda m, X: m.predict_quantiles(X, [np.nan]), "no NaN"),
        (lambda m, X: m.predict_quantiles(X, "median"), "must be a number"),
        (lambda m, X: m.predict_interval(X, 90), "coverage must lie"),
        (lambda m, X: m.predict_draws(X, "QF", [0.5]), "kind must be"),
        (lambda m, X: m.log_prob(X, [1.0]), "1 values, but there are 300 rows"),
        (lambda m, X: m.sample(X, 10**9), "result values are over the limit"),
    ],
)
def test_bad_questions_are_refused(model, data, call, message):
    with pytest.raises(InputError, match=message):
        call(model, data[0])


def test_too_few_calibration_rows_are_reported(model, data):
    X, y = data
    calibrated = copy.copy(model).calibrate(X[:9], y[:9])
    assert calibrated.predict_interval(X, 0.9).shape == (300, 2)
    with pytest.raises(InputError, match="needs at least 19"):
        calibrated.predict_interval(X, 0.95)


def test_calibration_reaches_nominal_coverage_for_a_wrong_model(model):
    """With m = 39 rows the coverage of a 90% interval is Beta(36, 4), whose mean is 0.9."""
    coverages = []
    for seed in range(60):
        X, y = spqr.simulate(439, random_state=seed)
        X, y = X.assign(kind="a"), 80 + 90 * y  # often outside the paper's model's support
        lower, upper = copy.copy(model).calibrate(X[:39], y[:39]).predict_interval(X[39:]).T
        coverages.append(np.mean((lower <= y[39:]) & (y[39:] <= upper)))
    assert np.mean(coverages) == pytest.approx(0.9, abs=4 * stats.sem(coverages))


@pytest.mark.parametrize("decimals", [8, 0], ids=["distinct", "tied"])
def test_a_calibrated_interval_is_the_narrowest_that_holds_enough_rows(model, decimals):
    """Of 99 rows, an 80% interval must hold 80, and any that tie with the last of those."""
    X, y = spqr.simulate(99, random_state=7)
    X, y = X.iloc[[0] * 99].assign(kind="a"), np.round(120 + 12 * y.to_numpy(), decimals)
    lower, upper = copy.copy(model).calibrate(X, y).predict_interval(X[:1], 0.8)[0]
    held, strictly = (((lower - e <= y) & (y <= upper + e)).sum() for e in (1e-9, -1e-6))
    assert strictly < 80 <= held
    assert (held == 80) == (decimals > 0)
