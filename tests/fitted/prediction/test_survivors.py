"""Predictions given y > after, against the unconditional survival function and its quadrature."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import spqr
from spqr import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*past the follow-up")
TAU = np.array([0.9, 1e-6, 0.5, 0.999])


@pytest.fixture(scope="module")
def fitted(fitted_to):
    @cache
    def fit(name):
        if name in ("counts", "zeros", "censored"):
            model, X, _ = fitted_to(name)
            return model, X[:3]
        X, y = spqr.simulate(200, random_state=0)
        if name == "paper":
            return spqr.SPQR(epochs=10, random_state=0, verbose=False).fit(X, y), X[:3]
        model = spqr.AdaptiveSPQR(hidden=(8,), members=2, epochs=10, random_state=0, verbose=False)
        return model.fit(X, y - 0.5), X[:3]

    return fit


def own_survival(model, X, y):
    """Of row i at its own values y[i]."""
    return np.vstack([model.predict_survival(X[i : i + 1], y[i]) for i in range(len(y))])


def afters(model, X, name):
    """One in the bulk, one in the tail, and one where 1 − F would round to zero."""
    bulk, tail, end = np.diag(model.predict_quantiles(X, [0.3, 0.999, 1]))
    after = np.array([bulk, tail, end - 1e-6 if name == "paper" else 1e9])
    assert model.predict_survival(X[2:], after[2]) < 1e-16 or name == "paper"
    return after


CONTINUOUS = pytest.mark.parametrize("name", ["paper", "whole line", "censored", "zeros"])


@CONTINUOUS
def test_survival_and_quantiles_hold_far_into_the_tail(fitted, name):
    model, X = fitted(name)
    after = afters(model, X, name)
    quantiles = model.predict_quantiles(X, TAU, after=after)
    left = own_survival(model, X, quantiles) / own_survival(model, X, after[:, None])
    assert left == pytest.approx(np.tile(1 - TAU, (3, 1)), rel=1e-5)
    found = np.diag(model.predict_survival(X, quantiles[:, 2], after=after))
    assert found == pytest.approx(0.5, rel=1e-6)
    assert (model.predict_survival(X, after.min(), after=after) == 1).all()
    interval = model.predict_interval(X, 0.8, after=after)
    assert interval[:, 1] == pytest.approx(quantiles[:, 0], rel=1e-9)


@CONTINUOUS
def test_the_mean_is_the_integral_of_what_is_left(fitted, name):
    model, X = fitted(name)
    after = afters(model, X, name)
    unit = model.predict_quantiles(X, 0.5, after=after) - after[:, None]
    logs = np.linspace(-20, 25, 3001)
    curves = own_survival(model, X, after[:, None] + unit * np.exp(logs))
    expected = integrate.trapezoid(curves / curves[:, :1] * unit * np.exp(logs), logs)
    assert model.predict(X, after=after) - after == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["paper", "whole line", "counts", "zeros"])
def test_having_outlived_nothing_changes_nothing(fitted, name):
    model, X = fitted(name)
    for ask in (model.predict, model.predict_interval):
        assert ask(X, after=-np.inf) == pytest.approx(ask(X), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("after", [0, 2, 2.5, 30])
def test_a_count_lies_strictly_above(fitted, after):
    model, X = fitted("counts")
    values = np.arange(int(after) + 1, 20_000)
    chances = model.predict_pdf(X, values)
    chances /= chances.sum(1, keepdims=True)
    assert model.predict(X, after=after) == pytest.approx(chances @ values, rel=1e-3)
    expected = values[(chances.cumsum(1)[..., None] < [0, 0.3, 0.9]).sum(1)]
    assert np.array_equal(model.predict_quantiles(X, [0, 0.3, 0.9], after=after), expected)


def test_draws_follow_what_is_left(fitted):
    model, X = fitted("censored")
    draws = model.sample(X[:1], 2000, random_state=0, after=1.5)[0]
    left = model.predict_survival(X[:1], draws)[0] / model.predict_survival(X[:1], 1.5)[0]
    assert stats.kstest(left, "uniform").pvalue > 1e-3


def test_what_cannot_have_been_outlived_is_refused(fitted):
    model, X = fitted("paper")
    for after, message in [
        ([0.1, 5, 0.2], r"after: 5.0 in row 2 .* beyond every value"),
        ([0.1, 0.2, np.nan], "row 3 .* is missing"),
        ([0.1, 0.2], "2 values, but there are 3 rows"),
    ]:
        with pytest.raises(InputError, match=message):
            model.predict(X, after=after)


def test_a_calibrated_model_says_that_its_guarantee_is_gone():
    X, y = spqr.simulate(60, random_state=0)
    model = spqr.SPQR(epochs=1, random_state=0, verbose=False).fit(X, y).calibrate(X, y)
    with pytest.warns(DataWarning, match="model's own interval"):
        model.predict_interval(X, after=0.2)
