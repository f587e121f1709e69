"""What both estimators make of weights, groups, and the data that trips similar tools."""

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr import InputError

X, Y = spqr.simulate(200, random_state=0)
TAU = [0.1, 0.5, 0.9]


@pytest.fixture(params=[spqr.SPQR, spqr.AdaptiveSPQR])
def model(request):
    return request.param(epochs=6, hidden=(8,), random_state=0, verbose=False)


def test_a_row_of_weight_zero_has_no_influence(model):
    junk = pd.DataFrame({"x1": [1e9, np.nan], "x2": np.inf, "x3": 0})
    weight = np.r_[0, 0, np.ones(200)]
    with_junk = model.fit(pd.concat([junk, X]), np.r_[1e9, -1e9, Y], weight).predict(X)
    np.testing.assert_array_equal(with_junk, model.fit(X, Y).predict(X))


def test_weights_tilt_the_distribution(model):
    y = np.random.default_rng(0).uniform(size=2000)
    model.set_params(epochs=40, patience=40, lr=0.02).fit(
        np.zeros((2000, 1)), y, np.where(y < 0.5, 3, 1)
    )
    standard_error = np.sqrt(0.75 * 0.25 / 1200)
    assert model.predict_cdf([[0]], 0.5).item() == pytest.approx(0.75, abs=4 * standard_error)


@pytest.mark.parametrize("weight", [np.zeros(200), -np.ones(200), np.full(200, np.nan), [1, 2]])
def test_bad_weights_are_refused(model, weight):
    with pytest.raises(InputError, match="weight"):
        model.fit(X, Y, weight)


def test_a_group_stays_on_one_side_of_the_validation_split(model):
    """Each group repeats one row, so validation can only be fooled if a group straddles it."""
    groups = np.arange(400) % 20
    X = np.eye(20)[groups]
    y = np.random.default_rng(0).normal(size=20)[groups]
    model.set_params(epochs=40, lr=0.05)
    leaky, honest = (model.fit(X, y, groups=g).summary().valid_loss for g in (None, groups))
    assert honest > leaky + 0.5


@pytest.mark.parametrize(("scale", "shift"), [(1e-150, 0), (1e150, 0), (3, -1e4)])
def test_units_only_rescale_the_answer(model, scale, shift):
    if shift:
        model.set_params(y_range=(None, None))  # or a bound at zero is found before the shift only
    quantiles, log_prob = model.fit(X, Y).predict_quantiles(X, TAU), model.log_prob(X, Y)
    moved = X.assign(x1=X["x1"] * scale + shift)
    model.fit(moved, Y * scale + shift)
    np.testing.assert_allclose(
        (model.predict_quantiles(moved, TAU) - shift) / scale, quantiles, atol=1e-5
    )
    np.testing.assert_allclose(
        model.log_prob(moved, Y * scale + shift) + np.log(scale), log_prob, atol=1e-4
    )


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_a_skewed_targets_moments_follow_its_units(scale):
    model = spqr.AdaptiveSPQR(epochs=2, y_transform="log", random_state=0, verbose=False)
    expected = model.fit(X, Y).predict(X), model.predict_std(X)
    found = model.fit(X, Y * scale).predict(X), model.predict_std(X)
    np.testing.assert_allclose(np.array(found) / scale, expected, rtol=1e-4)


def test_missingness_can_carry_the_signal(model):
    rng = np.random.default_rng(0)
    missing = rng.random(400) < 0.5
    X = np.where(missing, np.nan, rng.normal(size=400))[:, None]
    model.set_params(epochs=40, lr=0.05).fit(X, 5 * missing + rng.normal(size=400))
    np.testing.assert_allclose(model.predict([[0], [np.nan]]), [0, 5], atol=0.6)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (X[:2], Y[:2]),
        (X[["x1"]], Y),
        (X.assign(x1=7, x2=np.nan), Y),
        (X > 0.5, Y > 0.5),
        (X.astype("float32"), (Y * 4).round().astype("Int64")),
        (np.random.default_rng(0).normal(size=(20, 300)), Y[:20]),
    ],
    ids=["two rows", "one feature", "constant", "boolean", "tied", "wide"],
)
def test_odd_tables_give_valid_distributions(model, X, y):
    quantiles = model.fit(X, y).predict_quantiles(X, TAU)
    assert (np.diff(quantiles) >= 0).all()
    assert np.isfinite(model.log_prob(X, y)).all()
    # The level lies within the CDF's jump at the quantile. A density has no jump.
    through = model.predict_cdf(X, quantiles[:, 0]).diagonal()
    jump = model.predict_probability(X, quantiles[:, 0], quantiles[:, 0])
    np.testing.assert_allclose(np.clip(0.1, through - jump, through), 0.1)
