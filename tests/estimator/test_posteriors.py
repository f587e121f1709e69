"""VI, the defaults of an adaptive posterior and the horseshoe, as a user meets them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spqr
from spqr import SPQR, AdaptiveSPQR

X, Y = spqr.simulate(400, random_state=0)
NEW, NEW_Y = spqr.simulate(200, random_state=1)
TAU = [0.1, 0.5, 0.9]
QUIET = {"random_state": 0, "verbose": False}
SHORT_CHAINS = {"iterations": 250, "warmup": 125, "chains": 4}


@pytest.fixture(scope="module")
def variational():
    return AdaptiveSPQR("vi", **QUIET).fit(X, Y)


def covered_and_width(model):
    lower, _, upper = model.predict_band(NEW, "quantile", TAU)
    truth = spqr.simulation_quantiles(NEW, TAU)
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def test_bands_cover_the_truth_and_narrow_with_more_rows(variational):
    covered, width = covered_and_width(variational)
    _, narrower = covered_and_width(AdaptiveSPQR("vi", **QUIET).fit(*spqr.simulate(3200, 2)))
    assert covered > 0.85
    assert narrower < 0.7 * width
    assert not variational.summary().advice


def test_a_variational_fit_is_saved_explained_and_reported(variational, tmp_path):
    variational.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    draws = loaded.predict_draws(NEW[:3], "quantile", TAU)
    assert draws.shape == (400, 3, 3)
    np.testing.assert_array_equal(draws, variational.predict_draws(NEW[:3], "quantile", TAU))
    assert repr(loaded.summary()) == repr(variational.summary())
    assert "VI with the half-t prior" in repr(loaded.summary())
    spqr.write_report(loaded, NEW[:40], NEW_Y[:40], tmp_path / "report.html", held_out=True)
    page = (tmp_path / "report.html").read_text()
    assert "400 draws of 8 mean-field" in page
    assert "not credible" not in page


def test_the_objective_is_logged_and_stops_the_fit_once_it_has_settled(tmp_path):
    model = SPQR("vi", epochs=400, lr=0.1, patience=5, draws=4, save_path=tmp_path, **QUIET)
    summary = model.fit(X, Y).summary()
    assert 200 < summary.epochs < 400
    events = EventAccumulator(str(*(tmp_path / "tensorboard").iterdir())).Reload()
    logged = [event.value for event in events.Scalars("train/loss")]
    np.testing.assert_allclose(logged, summary.objective_history[:, 0], atol=1e-5)


def test_a_fit_that_was_cut_short_says_so():
    assert not SPQR("vi", draws=4, **QUIET).fit(X[:100], Y[:100]).summary()._on_length()
    advice = SPQR("vi", epochs=10, draws=4, **QUIET).fit(X, Y).summary().advice
    assert "bands are too narrow" in advice[0]


def test_cross_validation_scores_a_posterior_near_its_test_loss(variational):
    found = spqr.cross_validate(AdaptiveSPQR("vi", draws=60, **QUIET), X, Y, 3)
    losses = -variational.log_prob(NEW, NEW_Y)
    error = losses.std() * np.sqrt(1 / len(Y) + 1 / len(NEW_Y))
    assert np.mean(found.fold_errors) == pytest.approx(losses.mean(), abs=3 * error)


def test_chains_start_from_a_trained_fit():
    """After a few short moves, a chain from a random start would still be far from a sharp fit."""
    y = np.sin(6 * X["x1"]) + X["x2"] + np.random.default_rng(0).normal(0, 0.02, len(X))
    settings = {"iterations": 4, "warmup": 2, "chains": 2, "max_tree_depth": 2}
    model = AdaptiveSPQR("mcmc", **settings, **QUIET).fit(X, y)
    assert np.abs(model.predict(NEW) - np.sin(6 * NEW["x1"]) - NEW["x2"]).mean() < 0.05


def test_chains_need_no_second_group():
    settings = {"iterations": 4, "warmup": 2, "chains": 2, "max_tree_depth": 2, "epochs": 2}
    model = AdaptiveSPQR("mcmc", **settings, **QUIET).fit(X, Y, groups=["only"] * len(X))
    assert model.summary().recipe == "flexible"
    assert np.isfinite(model.log_prob(NEW, NEW_Y)).all()


def sparse_table(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 200))).add_prefix("x")
    X["x199"] = rng.choice(list("abc"), n_rows)
    mean = X["x7"] + 2 * np.tanh(X["x50"]) - 0.7 * X["x90"] + np.exp(X["x140"] / 2)
    return X, rng.normal(mean + 1.5 * (X["x199"] == "b"), 0.7)


@pytest.mark.parametrize("method", ["map", "vi", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_the_horseshoe_keeps_five_features_of_200_and_predicts_as_well_as_ard(method):
    settings = QUIET | (SHORT_CHAINS if method == "mcmc" else {})
    horseshoe, ard = (
        AdaptiveSPQR(method, prior=prior, **settings).fit(*sparse_table(300, seed=0))
        for prior in ("horseshoe", "ard")
    )
    kept = horseshoe.summary().kept_features
    assert set(kept[:5]) == {"x7", "x50", "x90", "x140", "x199"}
    assert len(kept) <= 8
    assert ", ".join(kept) in repr(horseshoe.summary())
    assert ard.summary().kept_features is None
    new = sparse_table(1000, seed=1)
    gains = horseshoe.log_prob(*new) - ard.log_prob(*new)
    assert gains.mean() > -2 * stats.sem(gains)


def test_the_horseshoe_keeps_nothing_of_pure_noise():
    noise = np.random.default_rng(5).normal(size=300)
    model = AdaptiveSPQR(prior="horseshoe", **QUIET).fit(sparse_table(300, seed=0)[0], noise)
    assert len(model.summary().kept_features) <= 3


@pytest.mark.parametrize(
    ("prior", "option"), [("half_t", "a_lambda"), ("horseshoe", "b_lambda"), ("ard", "a_sigma")]
)
@pytest.mark.parametrize("kind", [SPQR, AdaptiveSPQR])
def test_an_option_that_the_prior_has_no_use_for_is_warned_of_once(kind, prior, option):
    message = f"{option} has no effect under the prior '{prior}'"
    with pytest.warns(UserWarning, match=message) as caught:
        kind(prior=prior, epochs=1, members=2, **{option: 2.0}, **QUIET).fit(X, Y)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match=message):
        spqr.Prior(kind=prior, **{option: 2.0})
    with warnings.catch_warnings(action="error"):
        spqr.Prior(kind="gsm", **{option: 2.0})


def test_a_hyperprior_that_is_set_brings_a_prior_that_has_one():
    model = AdaptiveSPQR("vi", a_lambda=2, epochs=2, draws=8, **QUIET).fit(X, Y)
    assert model.summary().prior == "ard"
