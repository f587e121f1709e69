"""Weibull lives, of which only those are seen that outlast a uniform entry."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.base import clone

import spqr
from spqr import SPQR, AdaptiveSPQR, InputError

TIMES = np.array([5.0, 8.0, 15.0])
EVERYONE = np.linspace(-1, 1, 41)[:, None]
QUIET = {"random_state": 0, "verbose": False}
SMALL = {"hidden": (8,), **QUIET}
CHAIN = {"iterations": 100, "warmup": 50, "chains": 1, "max_tree_depth": 4}


def truth(X):
    return stats.weibull_min(1.5, scale=10 * np.exp(X / 2))


def cohort(n_rows, seed=0, first_entry=0):
    """A fifth of the rows are seen from the first entry on, and the others only later."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n_rows, 1))
    life = truth(X[:, 0]).rvs(random_state=rng)
    entry = first_entry + rng.uniform(-3, 12, n_rows).clip(0)
    end, seen = entry + rng.uniform(0, 30, n_rows), life > entry
    return X[seen], spqr.censored(
        np.minimum(life, end)[seen], (life <= end)[seen], entry=entry[seen]
    )


def error(model):
    """Of the whole population's survival."""
    return (model.predict_survival(EVERYONE, TIMES) - truth(EVERYONE).sf(TIMES)).mean(0)


@pytest.fixture(scope="module")
def model():
    return AdaptiveSPQR(members=2, epochs=40, **SMALL).fit(*cohort(3000))


@pytest.mark.parametrize(
    "estimator",
    [
        SPQR("mle", **QUIET),
        SPQR("map", **QUIET),
        AdaptiveSPQR("mle", members=2, epochs=40, **SMALL),
        AdaptiveSPQR("map", members=2, epochs=40, **SMALL),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                SPQR("vi", **QUIET),
                SPQR("mcmc", **CHAIN, **QUIET),
                AdaptiveSPQR("vi", epochs=60, **SMALL),
                AdaptiveSPQR("mcmc", **CHAIN, **SMALL),
            )
        ),
    ],
    ids=lambda each: f"{type(each).__name__}-{each.method}",
)
def test_survival_is_recovered_where_ignoring_the_entry_is_far_off(estimator):
    X, y = cohort(3000)
    # Kaplan–Meier's standard error on these 2,100 rows is about 0.014.
    assert np.abs(error(clone(estimator).fit(X, y))).max() < 3 * 0.014
    assert error(clone(estimator).fit(X, spqr.censored(y["time"], y["event"])))[1] > 0.12


@pytest.mark.parametrize("kind", [SPQR, AdaptiveSPQR])
def test_both_engines_train_alike(kind):
    X, y = cohort(300)
    compiled, plain = (
        kind(engine=engine, epochs=3, members=1, **SMALL).fit(X, y)
        for engine in ("compiled", "torch")
    )
    for history in ("train_history", "valid_history"):
        found, expected = (getattr(each.summary(), history) for each in (compiled, plain))
        assert found == pytest.approx(expected, abs=1e-4)
    assert compiled.log_prob(X, y) == pytest.approx(plain.log_prob(X, y), abs=1e-3)


def test_a_rows_likelihood_is_given_its_entry(model):
    X, y = cohort(30, 1)
    alone = model.log_prob(X, spqr.censored(y["time"], y["event"]))
    survived = np.diag(model.predict_survival(X, y["entry"]))
    assert model.log_prob(X, y) == pytest.approx(alone - np.log(survived))


def test_the_validation_loss_is_given_the_entries():
    X, y = cohort(200)
    model = SPQR("mle", epochs=1, lr=1e-12, valid_fraction=0, **QUIET).fit(X, y)
    assert model.summary().train_loss == pytest.approx(-model.log_prob(X, y).mean(), abs=1e-4)


def test_pyros_kernel_takes_the_entries():
    x, time = torch.zeros(20, 1).double(), np.linspace(0.5, 0.9, 20)
    network = spqr.SplineNetwork(1)

    def energy(entry):
        y = spqr.censored(time, np.ones(20), entry=entry)
        weights = torch.zeros(network.architecture.n_weights).double()
        return spqr.GibbsKernel(network, x, y)._posterior.potential({"weights": weights}).item()

    # With no weights the distribution is symmetric, so half of it lies above the entry.
    assert energy(np.full(20, 0.5 - 1e-9)) - energy(None) == pytest.approx(20 * np.log(0.5), 1e-5)


def test_scores_prefer_the_fit_that_knows_the_entries(model):
    X, y = cohort(3000)
    naive = clone(model).fit(X, spqr.censored(y["time"], y["event"]))
    X, y = cohort(3000, 1)
    ours, theirs = model.evaluate(X, y), naive.evaluate(X, y)
    assert ours["nll"] < theirs["nll"]
    assert ours["integrated_brier"] < theirs["integrated_brier"]
    at_risk = (y["entry"] < y["time"][:, None]) & (y["time"][:, None] < y["time"])
    in_order = (X < X.T)[at_risk & y["event"][:, None]]
    assert ours["concordance"] == pytest.approx(in_order.mean(), abs=0.005)
    summary = model.summary()
    assert summary.valid_brier == pytest.approx(ours["integrated_brier"], abs=0.015)
    assert summary.valid_brier < summary.baseline_brier
    assert not summary.advice


def test_the_plot_allows_for_the_entries(model):
    ax = spqr.plots.kaplan_meier(model, *cohort(3000, 1), groups=1)
    for line in ax.lines[:2]:
        found = np.interp(TIMES, *line.get_xydata().T)
        assert found == pytest.approx(truth(EVERYONE).sf(TIMES).mean(0), abs=3 * 0.014)


@pytest.mark.parametrize("kind", [SPQR, AdaptiveSPQR])
def test_a_curve_starts_at_the_first_entry_and_the_summary_says_so(kind):
    X, y = cohort(400, first_entry=6)
    model = kind(epochs=3, members=1, **SMALL).fit(X, y)
    assert model.predict_quantiles(X[:2], 0).tolist() == [[6], [6]]
    assert any("given survival to 6" in line for line in model.summary().advice)


def test_rows_that_all_ended_are_still_no_plain_sample(tmp_path):
    X, y = cohort(150)
    X, y = X[y["event"]], y[y["event"]]
    model = AdaptiveSPQR(epochs=3, members=1, **SMALL).fit(X, y)
    assert "crps" not in model.evaluate(X, y)
    assert model.summary().valid_crps is None
    assert "entered late" in spqr.write_report(model, X, y, tmp_path / "a.html").read_text()
    for call in (model.calibrate, model.pit):
        with pytest.raises(InputError, match=r"row 1 .* entered late"):
            call(X, y)
    with pytest.raises(InputError, match="entered late"):
        spqr.treatment_effect(model, pd.DataFrame({"x": X[:, 0], "t": X[:, 0] > 0}), y, "t", [0.5])


def test_a_whole_number_entry_has_been_outlived():
    X, y = cohort(400)
    y = spqr.censored(np.ceil(y["time"]) + 2, y["event"], entry=np.floor(y["entry"]) + 2)
    model = AdaptiveSPQR(epochs=3, members=1, **SMALL).fit(X, y)
    assert model.predict_quantiles(X[:1], 0).item() == 3
    chances = np.exp(model.log_prob(X[[0, 0]], spqr.censored([6, 6], [1, 0], entry=[5, 5])))
    assert chances.sum() == pytest.approx(1)


def test_competing_risks_take_an_entry_too():
    X, y = cohort(3000)
    cause = y["event"] * np.where(y["time"] < 5, 1, 2)
    link = AdaptiveSPQR(members=2, epochs=40, **SMALL)
    model = spqr.JointSPQR(link).fit(X, spqr.competing(y["time"], cause, entry=y["entry"]))
    early, whole = truth(EVERYONE).cdf([5, 15]).mean(0)
    found = model.predict_incidence(EVERYONE, 15).mean(0)[:, 0]
    assert found == pytest.approx([early, whole - early], abs=3 * 0.014)
