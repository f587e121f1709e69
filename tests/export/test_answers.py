"""ONNX Runtime beside the estimator, whose quantiles come from another solver."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spqr

QUICK = {"epochs": 5, "members": 2, "hidden": (8,), "random_state": 0, "verbose": False}


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "name",
    [
        *["format1/spqr-mle", "format1/spqr-mcmc", "format1/adaptive-map"],
        *["format2/counts", "format2/zeros-and-cap", "format2/vi"],
        *map(slow, ["format1/spqr-map", "format1/adaptive-mle", "format1/adaptive-mcmc"]),
        *map(slow, ["format2/censored", "format2/skewed", "format2/mcmc", "format2/horseshoe"]),
        *map(slow, ["format3/half-steps", "format3/late-entry", "format3/tempered"]),
        "format3/monotone",
    ],
)
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_stored_models_of_every_method_and_target(name, stored, rows, agrees):
    model = stored(name)
    agrees(model, rows, model.sample(rows, 5, random_state=0).std())


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(
        {
            "x": rng.normal(size=300),
            "gappy": np.where(rng.random(300) < 0.2, np.nan, rng.exponential(size=300)),
            "constant": 3.0,
            "seen": np.where(rng.random(300) < 0.5, np.nan, 1),
            "flag": rng.random(300) < 0.5,
            "grade": pd.Categorical(rng.choice(list("cab"), 300), list("cab"), ordered=True),
            "shop": rng.choice([None, *(f"s{number}" for number in range(40))], 300),
        }
    )
    return X, X["x"].to_numpy() + rng.normal(size=300)


def with_surprises(X):
    X = X.astype({"grade": object})
    X.loc[:9, ["x", "constant"]], X.loc[5:14, ["shop", "grade"]] = np.nan, "unseen"
    X.loc[20:24, "grade"], X.loc[25:29, "constant"] = None, -50.0
    return X


@pytest.mark.parametrize(
    ("estimator", "options", "target"),
    [
        pytest.param(spqr.AdaptiveSPQR, {"embedding": 2}, lambda y: y, id="plain"),
        pytest.param(
            spqr.AdaptiveSPQR,
            {"monotonic_cst": {"x": 1, "gappy": -1, "grade": 1}, "y_range": (0, 1)},
            lambda y: 1 / (1 + np.exp(-y)),
            id="monotone between asymptotes",
        ),
        *(
            pytest.param(*case, id=name, marks=pytest.mark.slow)
            for name, case in {
                "monotone posterior": (
                    spqr.AdaptiveSPQR,
                    {"method": "vi", "draws": 6, "members": 1, "monotonic_cst": {"x": -1}},
                    lambda y: np.exp(-y / 2),
                ),
                "two bounds": (spqr.AdaptiveSPQR, {"y_range": (-1, 1)}, lambda y: np.tanh(y / 2)),
                "inner mass": (spqr.AdaptiveSPQR, {}, lambda y: np.where(abs(y) < 0.5, 0, y)),
                "tenths": (spqr.AdaptiveSPQR, {"y_step": 0.1}, lambda y: y.round(1)),
                "square root": (spqr.AdaptiveSPQR, {"y_transform": "sqrt"}, np.square),
                "far from zero": (spqr.AdaptiveSPQR, {}, lambda y: 1e9 + y),
                "tiny": (spqr.AdaptiveSPQR, {"activation": "sigmoid"}, lambda y: 1e-12 * y),
                "one member": (spqr.AdaptiveSPQR, {"members": 1, "activation": "relu"}, np.exp),
                "batch norm": (spqr.SPQR, {"method": "mle", "batchnorm": True}, lambda y: y),
                "the paper's VI": (spqr.SPQR, {"method": "vi", "draws": 6, "members": 1}, np.tanh),
            }.items()
        ),
    ],
)
def test_new_fits(estimator, options, target, table, agrees):
    X, y = table[0], target(table[1])
    model = estimator(**QUICK | options).fit(X, y)
    agrees(model, with_surprises(X), y.std(), at=np.quantile(y, [0, 0.5, 0.9]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_censored_durations_are_answered_in_days(table, agrees):
    X, days = table[0], np.exp(table[1] / 2)
    y = spqr.censored(pd.to_timedelta(days.clip(max=2), "D"), days < 2)
    model = spqr.AdaptiveSPQR(**QUICK).fit(X, y)
    facts = agrees(model, X, days.std(), at=pd.to_timedelta([12, 36], "h")).facts
    assert (facts["target_unit"], facts["at"], facts["follow_up"]) == ("days", [0.5, 1.5], 2)


@pytest.mark.slow
def test_a_category_of_thousands_of_levels(agrees):
    X = pd.DataFrame({"id": [f"no. {number}" for number in range(3000)]})
    y = np.random.default_rng(0).normal(size=3000)
    agrees(spqr.SPQR(**QUICK | {"epochs": 1}).fit(X, y), X, y.std())


@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_widening_conformal_intervals_and_the_ends_of_the_support(stored, rows, agrees):
    model = stored("format1/adaptive-map")
    model._fitted = replace(model._fitted, widening=1.4)
    y = model.sample(rows, 1, random_state=0)[:, 0]
    own_interval = model.predict_interval(rows, 0.8)
    served = agrees(model.calibrate(rows, np.roll(y, 1)), rows, y.std(), tau=(1, 0.5, 0))
    assert served.facts["conformal"]
    assert not np.allclose(served(rows)["interval"], own_interval, atol=1e-3 * y.std())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format1/adaptive-map", "format2/horseshoe", "format2/skewed"])
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_members_that_disagree_and_levels_far_out(name, stored, rows, agrees):
    model = stored(name)
    deviation = model.sample(rows, 5, random_state=0).std()
    location_and_scale = model._fitted.network.layers[-1].bias[0, -2:, 0]
    location_and_scale += location_and_scale.new_tensor([3, -4])
    agrees(model, rows, deviation, tau=(1e-6, 0.01, 0.3, 0.49, 0.51, 0.7, 0.99, 1 - 1e-5))


def test_any_number_of_rows(stored, rows, serve):
    served = serve(stored("format1/adaptive-mcmc"), tau=np.linspace(0.1, 0.9, 20))
    whole = served(rows)
    for count in 0, 2, 12, 13, 25, 149:
        for name, answer in served(rows[:count]).items():
            np.testing.assert_allclose(answer, whole[name][:count], atol=1e-7, strict=True)
