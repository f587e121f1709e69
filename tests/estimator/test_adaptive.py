from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import spqr
from spqr import AdaptiveSPQR, InputError

N = 2000
CONTINUOUS = {"y_step": None, "y_masses": None}
AT = np.array([[-0.6, 0], [0.6, 0]])


def fit(make_y, n=N, **options):
    """Fits y = make_y(x, rng), with a second feature that is noise."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (n, 2))
    return AdaptiveSPQR(random_state=0, verbose=False, **options).fit(X, make_y(X[:, 0], rng))


def assert_recovers(model, true_cdf):
    """At each test point the true CDF of a fitted quantile is near its level.

    The tolerance is four standard errors of an estimate from the nearest fifth of the rows.
    """
    tau = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
    errors = true_cdf(model.predict_quantiles(AT, tau), AT[:, :1]) - tau
    assert (np.abs(errors) < 4 * np.sqrt(tau * (1 - tau) / (N / 5))).all(), errors


def test_recovers_a_heteroscedastic_conditional():
    model = fit(lambda x, rng: np.sin(3 * x) + 0.1 * np.exp(2 * x) * rng.normal(size=N))
    assert_recovers(model, lambda y, x: stats.norm.cdf(y, np.sin(3 * x), 0.1 * np.exp(2 * x)))


def test_recovers_a_bimodal_conditional():
    model = fit(lambda x, rng: rng.choice([-1, 1], N) * (2 + x) + 0.4 * rng.normal(size=N))
    assert_recovers(model, lambda y, x: sum(stats.norm.cdf(y, m, 0.4) for m in (2 + x, -2 - x)) / 2)
    low, trough, high = model.predict_pdf(AT[1:], [-2.6, 0, 2.6])[0]
    assert trough < min(low, high) / 10


def test_recovers_a_heavy_tailed_conditional():
    model = fit(lambda x, rng: 2 * x + rng.standard_t(2, N))
    assert_recovers(model, lambda y, x: stats.t.cdf(y - 2 * x, 2))


def test_gross_outliers_do_not_wreck_the_fit():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (N, 2))
    y = X[:, 0] + 0.3 * rng.normal(size=N)
    y[:5], X[5:10, 0], X[10:15, 1] = [1e9, -1e12, 1e6, 1e30, -1e4], 1e12, -1e300
    model = AdaptiveSPQR(random_state=0, verbose=False).fit(X, y)
    assert_recovers(model, lambda y, x: stats.norm.cdf(y, x, 0.3))


def test_finds_the_few_features_that_matter_in_a_wide_table():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1300, 60))
    y = X[:, 0] + np.sin(2 * X[:, 1]) + 0.3 * rng.normal(size=1300)
    model = AdaptiveSPQR(random_state=0, verbose=False).fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > 0.85  # the truth scores 0.94, x0 alone 0.63


def test_a_rounded_target_cannot_win_by_spiking():
    """y is a function of x, so without a floor the density would grow without end."""
    model = fit(
        lambda x, _: 5 * np.round(x), n=300, epochs=150, hidden=(16,), lr=0.03, **CONTINUOUS
    )
    # Calibration may narrow it afterwards, by a bounded factor.
    trained = replace(model._fitted, widening=1.0, stretch=1.0)
    logs = trained.predict(model._codes(AT)).log_prob(np.linspace(-10, 10, 4001)[None])
    assert np.exp(logs).max() <= 1 / 5


def test_a_mostly_zero_target_keeps_its_upper_tail():
    model = fit(lambda _, rng: (rng.random(N) < 0.1) * rng.exponential(size=N), y_range=(0, None))
    exceeded = 0.1 * np.exp(-model.predict_quantiles(AT, 0.97))
    np.testing.assert_allclose(exceeded, 0.03, atol=4 * np.sqrt(0.03 * 0.97 / (N / 5)))


@pytest.mark.parametrize("y_range", [(0, None), (None, 1), (0, 1)])
def test_bounds_hold_all_the_mass(y_range):
    model = fit(
        lambda x, rng: (x + rng.normal(size=200)).clip(0, 1),
        200,
        y_range=y_range,
        epochs=5,
        **CONTINUOUS,
    )
    ends = [-np.inf if y_range[0] is None else 0, np.inf if y_range[1] is None else 1]
    assert model.predict_quantiles(AT, [0, 1]).tolist() == [ends] * 2
    assert model.predict_cdf(AT, ends).tolist() == [[0, 1]] * 2
    assert np.isfinite(model.log_prob(AT, [0, 1])).all()
    samples = model.sample(AT, 1000, random_state=0)
    assert ends[0] <= samples.min() <= samples.max() <= ends[1]


def test_normalize_cannot_be_turned_off():
    with pytest.raises(InputError, match="always standardises"):
        AdaptiveSPQR(normalize=False).fit(*spqr.simulate(50, 0))
