import numpy as np
import pandas as pd
import polars as pl
import pytest
import shap
from scipy import stats
from torch import nn

import spqr
from spqr import InputError, contributions, plots

RNG = np.random.default_rng(0)
QUIET = {"random_state": 0, "verbose": False}


def table(n, p, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, p))).add_prefix("x")


def additive(X, tau):
    return np.sin(np.asarray(X)).sum(1)[:, None] + np.asarray(tau)


def triples(X, tau):
    """Each feature of a triple has a third of its product, against a background of zeros."""
    return np.asarray(X).reshape(len(X), -1, 3).prod(2).sum(1)[:, None] + 0 * tau


@pytest.fixture(scope="module")
def mixed():
    X = table(300, 2).assign(
        shop=RNG.choice(list("abc"), 300),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(700, size=300), "D"),
        fixed=1.0,
    )
    X.loc[::9, "x1"] = np.nan
    y = RNG.poisson(np.exp(1 + X["x0"] / 2 + (X["shop"] == "a")))
    return spqr.AdaptiveSPQR(members=2, epochs=20, **QUIET).fit(X, y), X


@pytest.mark.parametrize("p", [4, 20])
@pytest.mark.parametrize("tau", [None, 0.9])
@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, pl.from_pandas])
def test_an_additive_truth_has_its_closed_form(p, tau, form):
    X, background = table(3, p), table(40, p, seed=1)
    result = contributions(additive, form(X), form(background), tau=tau)
    np.testing.assert_allclose(result.to_frame(), np.sin(X) - np.sin(background).mean(), atol=1e-12)
    assert result.baseline == pytest.approx(np.sin(background).mean().sum() + (tau or 0.5))


@pytest.mark.parametrize("tau", [None, 0.95])
def test_they_add_up_and_a_category_or_a_date_is_one_feature(mixed, tau):
    model, X = mixed
    rows, background = X[5:10][X.columns[::-1]], X[100:130]
    result = contributions(model, rows, background, tau=tau)

    def answer(some):
        return model.predict(some) if tau is None else model.predict_quantiles(some, tau)[:, 0]

    frame = result.to_frame()
    assert (list(frame.index), list(frame.columns)) == (list(rows.index), list(X.columns))
    assert result.baseline == pytest.approx(answer(background).mean())
    np.testing.assert_allclose(frame.sum(axis=1), answer(rows) - result.baseline, atol=1e-9)
    assert (frame["fixed"] == 0).all()
    assert not result.standard_errors.any(axis=None)


def test_they_agree_with_shap():
    X = table(200, 5)
    y = X["x0"] * X["x1"] + X["x2"] + RNG.normal(size=200)
    model = spqr.AdaptiveSPQR(members=2, epochs=20, **QUIET).fit(X, y)
    explainer = shap.explainers.Exact(
        lambda rows: model.predict_quantiles(np.asarray(rows), 0.9)[:, 0], X[10:40].to_numpy()
    )
    expected = explainer(X[:2].to_numpy())
    result = contributions(model, X[:2], X[10:40], tau=0.9)
    np.testing.assert_allclose(result.to_frame(), expected.values, atol=1e-6)
    np.testing.assert_allclose(result.baseline, expected.base_values)


@pytest.mark.parametrize("n_background", [50, 2000])
def test_sampled_values_add_up_and_err_by_their_standard_errors(n_background):
    X, background = table(1, 21), table(n_background, 21, seed=1)
    # Within a triple there are few enough features to be exact.
    parts = [slice(start, start + 3) for start in range(0, 21, 3)]
    exact = [contributions(triples, X.iloc[:, at], background.iloc[:, at], tau=0.5) for at in parts]
    truth = pd.concat([each.to_frame() for each in exact], axis=1)
    runs = [contributions(triples, X, background, tau=0.5, random_state=seed) for seed in range(30)]
    scores = np.array([(run.to_frame() - truth) / run.standard_errors for run in runs])
    # A triple's errors depend on each other, so 7 × 30 of them are independent.
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 7 * 30))
    assert scores.mean() == pytest.approx(0, abs=4 / np.sqrt(7 * 30))
    for run in runs:
        assert run.to_frame().sum(axis=1)[0] == pytest.approx(run.prediction[0] - run.baseline)
    again = contributions(triples, pd.concat([-X, X]), background, tau=0.5, random_state=3)
    np.testing.assert_allclose(again.to_frame()[1:], runs[3].to_frame())


def test_a_column_of_arrays_is_one_feature():
    class Sum(nn.Module):
        def forward(self, x, history):
            return history.sum(1, keepdim=True)

    X = table(100, 1).assign(history=list(RNG.normal(size=(100, 4))))
    model = spqr.SPQR(backbone=Sum(), epochs=3, **QUIET).fit(X, X["history"].map(np.sum))
    result = contributions(model, X[:3], X[50:])
    expected = model.predict(X[:3]) - model.predict(X[50:]).mean()
    np.testing.assert_allclose(result.to_frame(), np.c_[0 * expected, expected], atol=1e-9)


def test_a_forecast_is_explained_by_its_inputs_on_its_own_scale():
    days = pd.date_range("2024-01-01", periods=120)
    history = pd.concat(
        pd.DataFrame(
            {
                "shop": shop,
                "day": days,
                "offer": offer,
                "sold": size * (10 + 5 * offer + RNG.normal(size=120)),
            }
        )
        for shop, size in {"small": 1, "large": 1000}.items()
        for offer in [RNG.integers(2, size=120)]
    )
    forecaster = spqr.Forecaster(
        horizon=2,
        time="day",
        target="sold",
        series="shop",
        known=["offer"],
        estimator=spqr.AdaptiveSPQR(members=2, epochs=30),
        **QUIET,
    ).fit(history)
    future = forecaster.future_frame(history).assign(offer=[1, 0, 1, 0])
    forecast = forecaster.forecast(history, future)
    result = contributions(forecaster, forecast, forecast, tau=0.5, n_samples=20)
    frame = result.to_frame()
    np.testing.assert_allclose(frame.sum(axis=1) + result.baseline, forecast.quantile(0.5))
    # Against a background that is on offer half the time, an offer adds 2.5 and its lack takes it.
    of_offer = frame.filter(like="offer").sum(axis=1) / [1, 1, 1000, 1000]
    np.testing.assert_allclose(of_offer, [2.5, -2.5, 2.5, -2.5], atol=1.25)
    with pytest.raises(InputError, match="not their totals"):
        contributions(forecaster, forecast.sum(), forecast)


def test_the_waterfall_steps_from_the_baseline_to_the_prediction(mixed):
    model, X = mixed
    result = contributions(model, X[:2].assign(shop="a"), X[100:130])
    ax = plots.waterfall(result, 1, top=2)
    steps = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches]
    np.testing.assert_allclose([steps[0][0], steps[-1][1]], [result.baseline, result.prediction[1]])
    np.testing.assert_allclose([end for _, end in steps[:-1]], [start for start, _ in steps[1:]])
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert "shop = a" in labels
    assert labels[-1] == "3 more"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"tau": [0.1, 0.9]}, "one level"), ({"tau": 1}, "one level"), ({"n_samples": 9}, "from 20")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        contributions(additive, table(1, 2), table(5, 2), **arguments)


def test_an_empty_background_is_named():
    with pytest.raises(InputError, match="background is empty"):
        contributions(additive, table(1, 2), table(5, 2)[:0])


def test_a_functions_mean_holds_its_long_tail():
    def lognormal(X, tau):
        return np.exp(X + 2 * stats.norm.ppf(tau))

    result = contributions(lognormal, np.ones((1, 1)), np.zeros((1, 1)))
    assert result.baseline == pytest.approx(np.exp(2), rel=0.002)


def test_a_level_beside_the_mean_is_refused():
    with pytest.raises(InputError, match="takes no tau"):
        spqr.importance(additive, table(9, 2), 0.9, kind="mean")


@pytest.mark.parametrize("target", ["counts", "zeros"])
def test_the_effect_on_the_mean_is_the_change_in_predict(target, fitted_to):
    model, X, _ = fitted_to(target)
    first, second = (model.predict(X.assign(arm=arm)) for arm in ("$^$", "b"))
    effect = spqr.ale(model, X, "arm", kind="mean")
    assert effect.effect[1, 0] == pytest.approx(np.mean(second - first), rel=1e-6)
    found = spqr.importance_draws(model, X, kind="mean")
    assert found.estimate.loc["arm", "mean"] == pytest.approx(abs(effect.effect[1, 0]) / 4)
    for ax in plots.ale(effect), plots.importance(found):
        assert ax.get_legend().get_texts()[0].get_text() == "mean"


@pytest.mark.parametrize("n_rows", [1, 4])
def test_effects_refuse_too_few_rows(mixed, n_rows):
    model, X = mixed
    with pytest.raises(InputError, match=r"at least 5.*spqr\.contributions"):
        spqr.importance(model, X[:n_rows], 0.5)
    with pytest.raises(InputError, match="at least 5"):
        spqr.ale(model, X[:n_rows], "x0", 0.5)
