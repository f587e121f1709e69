"""A fit that goes on from a fitted or loaded model."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch import nn

import spqr
from spqr import SPQR, AdaptiveSPQR, DataWarning, InputError
from spqr.silence import silenced

QUIET = {"random_state": 0, "verbose": False}
EFFECTS = dict(zip("abcdefghijklmnopqrst", np.random.default_rng(0).normal(size=20), strict=True))
FILES = sorted((Path(__file__).parents[1] / "fitted").glob("format*/*.spqr"))


def shops(n, seed, levels="abc", shift=0.0):
    """X, y and its true mean. The noise has the standard deviation ½."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"shop": rng.choice(list(levels), n), "x": rng.random(n), "w": rng.random(n)})
    effects = X["shop"].map(EFFECTS | {"z": 3.0})
    mean = (effects + 2 * np.sin(9 * X["x"]) + 3 * X["x"] * X["w"] + shift).to_numpy()
    return X, mean + rng.normal(0, 0.5, n), mean


@cache
def fitted_on(levels="abc"):
    return AdaptiveSPQR(members=4, **QUIET).fit(*shops(2000, 0, levels)[:2])


def warm(model, X, y, **arguments):
    return copy.copy(model).set_params(warm_start=True, **arguments).fit(X, y)


def error(model, rows):
    return np.sqrt(np.mean((model.predict(rows[0]) - rows[2]) ** 2))


@pytest.mark.parametrize("n_rows", [3, 20, 150])
def test_a_few_like_rows_leave_what_was_learned(n_rows):
    old, test = fitted_on(), shops(500, 9)[:2]
    fits = [warm(old, *shops(n_rows, seed)[:2]) for seed in range(1, 5)]
    assert (
        np.mean([fit.evaluate(*test)["crps"] for fit in fits]) < 1.02 * old.evaluate(*test)["crps"]
    )


def test_rows_that_it_has_seen_cannot_narrow_the_intervals():
    X, y, _ = shops(260, 0)
    X = X.join(pd.DataFrame(np.random.default_rng(0).random((260, 12))).add_prefix("noise"))
    old = AdaptiveSPQR(members=4, **QUIET).fit(X[:220], y[:220])
    again, new = warm(old, X, y).summary(), warm(old, X[220:], y[220:]).summary()
    assert [any("had seen" in note for note in s.advice) for s in (again, new)] == [True, False]
    assert again.stretch >= old.summary().stretch
    assert again.earlier_rows < 4 * np.sqrt(2 * 220 * 260 / 1024)  # By the sketch's own error.


def test_a_column_that_cannot_be_learned_from_is_named():
    X, y, _ = shops(100, 0)
    old = AdaptiveSPQR(members=2, epochs=2, **QUIET).fit(X.assign(w=1.0), y)
    with pytest.warns(DataWarning, match=r"no input for 'extra'.*'w'"):
        warm(old, X.assign(extra=y), y)


def test_after_a_shift_it_beats_the_old_model_and_a_new_one():
    old, new, test = fitted_on(), shops(150, 1, shift=1)[:2], shops(1000, 2, shift=1)
    before = old.predict(test[0])
    model, fresh = warm(old, *new), AdaptiveSPQR(members=4, **QUIET).fit(*new)
    assert error(model, test) < min(error(fresh, test), error(old, test))
    assert "warm, from a model of 2,000 rows" in repr(model.summary())
    assert warm(model, *shops(150, 3)[:2]).summary().earlier_rows == 2150
    np.testing.assert_array_equal(old.predict(test[0]), before)


def test_steps_that_do_harm_are_undone():
    old, (X, y, _) = fitted_on(), shops(150, 1)
    model = warm(old, X, y, lr=2.0, epochs=2)
    assert model.summary().kept_its_start
    np.testing.assert_allclose(model.predict_interval(X), old.predict_interval(X), rtol=1e-12)


@pytest.mark.parametrize("levels", ["abc", "abcdefghijklmnop", "abcdefghijklmnopqrst"])
@pytest.mark.filterwarnings("error::spqr.DataWarning")
def test_a_new_level_gets_weights_of_its_own(levels, tmp_path):
    warm(fitted_on(levels), *shops(600, 1, levels + "zzzz")[:2], save_path=tmp_path)
    model = spqr.load(tmp_path / "model.spqr")
    # As an unseen level it would be off by about 3, and any mix-up of levels by about 1.
    for own in levels, "z":
        assert error(model, shops(500, 2, own)) < 0.5


@pytest.mark.parametrize("ordered", [False, True])
def test_a_new_level_changes_no_answer_before_the_first_step(ordered):
    def table(n, seed, levels):
        X, y, _ = shops(n, seed, levels)
        shop = pd.Categorical(X["shop"].mask(X["w"] < 0.1), list("abzc"), ordered)
        return X.assign(shop=shop, town=np.resize(["p", "q"], n)), y

    old = AdaptiveSPQR(members=2, epochs=5, monotonic_cst={"w": 1}, **QUIET).fit(
        *table(300, 0, "abc")
    )
    X, y = table(100, 1, "abcz")
    model = warm(old, X, y, lr=1e-12, epochs=1)
    assert model._fitted.features.columns[0].levels == tuple("abzc" if ordered else "abcz")
    rows = X[X["shop"] != "z"] if ordered else X  # A place in the order says more than none.
    with pytest.warns(DataWarning, match="unseen"):
        old.predict(X)
    with silenced(DataWarning):
        np.testing.assert_allclose(model.spline_weights(rows), old.spline_weights(rows), atol=1e-5)


def test_it_is_calibrated_anew():
    old = copy.copy(fitted_on()).calibrate(*shops(200, 3)[:2])
    rng = np.random.default_rng(0)
    (X, _, mean), (later, _, later_mean) = shops(600, 1), shops(2000, 2)
    model = warm(old, X, mean + rng.normal(0, 1.5, 600))
    coverage = model.evaluate(later, later_mean + rng.normal(0, 1.5, 2000))["coverage"]
    assert coverage == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 240 + 0.09 / 2000))


def test_the_target_keeps_its_kind():
    X, y, _ = shops(300, 0)
    counts = np.round(y.clip(0))
    old = AdaptiveSPQR(members=2, epochs=5, **QUIET).fit(X, counts)
    assert warm(old, X, 10 * counts).summary().target == old.summary().target
    with pytest.warns(DataWarning, match="-1.0 in row 1 .*rules out"):
        warm(old, X, np.r_[-1, counts[1:]])
    with pytest.raises(InputError, match=r"keeps the target as it was: whole numbers.* 300 of 300"):
        warm(old, X, counts + 0.5)


def test_a_forecast_widens_from_the_new_last_row():
    X, y, _ = shops(900, 0)
    X["day"] = np.arange(900.0)
    old = AdaptiveSPQR(time="day", members=2, epochs=20, **QUIET).fit(X[:600], y[:600])
    model = warm(old, X[600:], y[600:])
    days = np.column_stack([np.zeros((3, 3)), [599.0, 899, 1199]])
    before, after = (
        each._fitted._widening_at(days) / each._fitted.widening for each in (old, model)
    )
    assert before[1] > 1
    np.testing.assert_allclose(after, [1, 1, before[1]])


@pytest.mark.parametrize("first", ["mle", "vi", "mcmc"])
@pytest.mark.parametrize("then", ["map", "vi", "mcmc"])
def test_any_method_goes_on_from_any(first, then):
    X, y = spqr.simulate(300, random_state=0)
    short = {"iterations": 40, "warmup": 20, "chains": 2, "draws": 8, "y_range": (0, 1)}
    old = SPQR(first, epochs=60, lr=0.05, **short, **QUIET).fit(X, y)
    brief = {
        "method": then,
        "epochs": 1,
        "lr": 1e-3,
        "iterations": 6,
        "warmup": 2,
        "step_size": 1e-3,
    }
    model = warm(old, X[:200], y[:200], **brief)
    cold = copy.copy(old).set_params(**brief).fit(X[:200], y[:200])
    start, kept, lost = (each.log_prob(X, y).mean() for each in (old, model, cold))
    assert kept > (start + lost) / 2
    assert model._is_posterior == (then != "map")
    forgets = any("forgets where it started" in note for note in model.summary().advice)
    assert forgets == (then != "map" and not getattr(model.summary(), "kept_its_start", False))


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_a_file_of_any_format_goes_on(file):
    model, rng, n = spqr.load(file), np.random.default_rng(0), 60
    X = pd.DataFrame(
        {
            **{name: rng.random(n) for name in ("x1", "x2", "twin")},
            "kind": rng.choice(["a", "b", "new"], n),
            "shop": rng.choice(["s1", "s7"], n),
            "size": rng.choice(["low", "high"], n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(n), "D"),
        }
    )
    brief = {"warm_start": True, "method": "map", "epochs": 1, "lr": 1e-9, "verbose": False}
    if isinstance(model, spqr.JointSPQR):
        X = X[model.estimators_[0].feature_names_in_]
        if hasattr(model, "causes_"):
            time = model.estimators_[0].sample(X, 1, 0)[:, 0]
            y = spqr.competing(time, rng.choice(model.causes_, n))
        else:
            y = pd.DataFrame(model.sample(X, 1, 0)[:, 0], columns=model.target_names_)
        for each in np.ravel([model.estimator]):
            each.set_params(**brief)
        old, links = model.estimators_, model.fit(X, y).estimators_
    else:
        y = model.sample(X, 1, 0)[:, 0]
        old, links = [copy.copy(model)], [model.set_params(**brief).fit(X, y)]
    for before, after in zip(old, links, strict=True):
        assert after.summary().earlier_rows == before.summary().n_rows
        assert after.summary().likelihood == before.summary().likelihood
    if not old[0]._is_posterior:
        np.testing.assert_allclose(links[0].spline_weights(X), old[0].spline_weights(X), atol=1e-4)


def test_a_backbone_goes_on_from_its_file(tmp_path):
    def backbone(n_inputs):
        return nn.Sequential(nn.Linear(n_inputs, 8), nn.SiLU())

    X, y, _ = shops(300, 0)
    old = AdaptiveSPQR(backbone=backbone, members=2, epochs=5, save_path=tmp_path, **QUIET).fit(
        X, y
    )
    loaded = spqr.load(tmp_path / "model.spqr", backbone=backbone)
    still = warm(loaded, X, y, lr=1e-9, epochs=1)
    np.testing.assert_allclose(still.spline_weights(X), old.spline_weights(X), atol=1e-5)
    assert warm(loaded, X, y).summary().valid_loss < old.summary().valid_loss
    with pytest.raises(InputError, match="computes something else"):
        warm(loaded, X, y, backbone=lambda n: nn.Sequential(nn.Linear(n, 8), nn.Tanh()))


def test_another_network_or_encoding_is_refused():
    with pytest.raises(InputError, match="hidden and y_step cannot change"):
        warm(fitted_on(), *shops(100, 1)[:2], hidden=(4,), y_step=None)


def test_the_first_fit_and_cross_validation_start_afresh():
    X, y = spqr.simulate(100, random_state=0)
    cold, model = (
        SPQR(epochs=3, warm_start=is_warm, **QUIET).fit(X, y) for is_warm in (False, True)
    )
    np.testing.assert_array_equal(model.predict(X), cold.predict(X))
    assert spqr.cross_validate(model, X, y).error == spqr.cross_validate(cold, X, y).error
