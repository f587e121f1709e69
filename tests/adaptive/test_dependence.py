"""Posteriors on rows that come in groups, or have uneven weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import spqr
from spqr import SPQR, AdaptiveSPQR

QUIET = {"n_jobs": 1, "random_state": 0, "verbose": False}
SHORT_CHAINS = {"iterations": 200, "warmup": 100, "chains": 2}
TAU = np.array([0.1, 0.5, 0.9])


def clustered(n_groups, size, shared=0.9, seed=0):
    """The noise has variance one, of which a group's rows share so much."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    X = np.c_[rng.normal(size=(n_groups, 3))[groups], rng.normal(size=len(groups))]
    noise = shared**0.5 * rng.normal(size=n_groups)[groups]
    noise += (1 - shared) ** 0.5 * rng.normal(size=len(groups))
    return X, X[:, 0] + 2 * np.abs(X[:, 3]) + noise, groups


def likelihood_weight(*rows):
    model = AdaptiveSPQR("vi")
    return model._jobs(model._prepare(*rows))[0].likelihood_weight


@pytest.mark.parametrize("shared", [0, 0.4, 0.9])
def test_the_design_effect_is_found_from_the_rows(shared):
    X, y, groups = clustered(150, 8, shared)
    correlation = (1 / likelihood_weight(X, y, None, groups) - 1) / 7
    # The largest standard error of an intraclass correlation, for these groups, is 0.04.
    assert correlation == pytest.approx(shared, abs=3 * 0.04)


def test_each_group_counts_as_one_row_if_the_pilot_diverges(monkeypatch):
    def diverge(jobs):
        raise spqr.DivergenceError

    monkeypatch.setattr("spqr.training.fit.train", diverge)
    X, y, groups = clustered(30, 5)
    assert likelihood_weight(X, y, None, groups) == 1 / 5


def test_weights_count_by_kish_and_even_ones_change_nothing():
    X, y, _ = clustered(400, 1)
    assert likelihood_weight(X, y, np.tile([1, 9], 200), None) == pytest.approx(25 / 41, abs=0.005)
    assert likelihood_weight(X, y, np.full(400, 0.3), np.arange(400)) == 1


@pytest.mark.parametrize("method", ["vi", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_intervals_bands_and_loo_hold_for_new_groups(method):
    (X, y, groups), (new, new_y, _) = clustered(40, 10), clustered(1000, 1, seed=1)
    model = AdaptiveSPQR(method, **QUIET, **(SHORT_CHAINS if method == "mcmc" else {}))
    summary = model.fit(X, y, groups=groups).summary()
    assert f"count as {summary.effective_rows:.0f} independent ones" in repr(summary)
    # What was learned of the noise rests on 40 groups.
    scores = model.evaluate(new, new_y)
    assert scores["coverage"] == pytest.approx(0.9, abs=2 * np.sqrt(0.9 * 0.1 / 40))
    lower, _, upper = model.predict_band(new[:200], "quantile", TAU)
    truth = (new[:200, :1] + 2 * np.abs(new[:200, 3:])) + stats.norm.ppf(TAU)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.88
    if method == "mcmc":
        error = summary.elpd_loo_se / len(y)
        assert -summary.elpd_loo / len(y) == pytest.approx(scores["nll"], abs=3 * error)
        assert error > 0.5 * np.sqrt(0.5 / 40)  # A normal row's loss has the variance ½.


@pytest.mark.parametrize("method", ["vi", "mcmc"])
def test_the_papers_posterior_is_kept_and_said_to_be_too_sure(method):
    X, y, groups = clustered(30, 6)
    brief = {"epochs": 3, "draws": 4, "valid_fraction": 0, "iterations": 20, "warmup": 10}
    plain, grouped, weighted = (
        SPQR(method, chains=1, **brief, **QUIET).fit(X, y, **rows)
        for rows in ({}, {"groups": groups}, {"sample_weight": np.tile([1, 1, 20], 60)})
    )
    np.testing.assert_array_equal(plain.predict(X), grouped.predict(X))
    assert "independent ones" not in repr(plain.summary())
    assert "Given their groups, the 180 rows are worth about" in repr(grouped.summary())
    assert "Given their weights, the 180 rows are worth about 72" in repr(weighted.summary())


def cluster_trial(seed):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(60), 12)
    X = pd.DataFrame(rng.normal(size=(60, 2))[groups], columns=["size", "wealth"])
    X["t"] = rng.permutation(np.arange(60) % 2)[groups]
    return X, rng.normal(size=60)[groups] + 0.5 * rng.normal(size=len(groups)), groups


def test_a_cluster_trial_has_overlap():
    X, y, groups = cluster_trial(0)
    result = spqr.treatment_effect(SPQR(epochs=2, **QUIET), X, y, "t", groups=groups, folds=3)
    assert result.overlap.outside < 0.05


def test_a_posterior_effect_in_a_cluster_trial_is_as_unsure_as_its_clusters():
    X, y, groups = cluster_trial(1)
    model = AdaptiveSPQR("vi", hidden=(8,), embedding=0, members=4, draws=100, **QUIET)
    # An effect too large for the prior to shrink away.
    effect = spqr.treatment_effect(
        model, X, y + 2 * X["t"], "t", groups=groups, folds=2, propensity=LogisticRegression()
    ).mean_effect
    by_clusters = 2 * 1.96 * np.sqrt(4 * (1 + 0.25 / 12) / 60)  # By rows it is a third of this.
    assert 0.7 < (effect.upper - effect.lower) / by_clusters < 2
    assert effect.lower < 2 < effect.upper
