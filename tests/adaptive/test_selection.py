"""AdaptiveSPQR at its defaults, on tables where flexibility does harm, and its own scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import BayesianRidge

import spqr
from spqr import AdaptiveSPQR

QUIET = {"random_state": 0, "verbose": False}
LEVELS = (np.arange(50) + 0.5) / 50


def crps(quantiles, y):
    errors = np.asarray(y)[:, None] - quantiles
    return 2 * np.mean(errors * (LEVELS - (errors < 0)))


def normal(mean, sd):
    return stats.norm.ppf(LEVELS, np.c_[mean], np.c_[sd])


def linear(rng, n):
    X = rng.normal(size=(n, 5))
    return X, X @ [2, -1, 1, 0.5, 0] + rng.normal(size=n)


def wide(rng, n):
    """Every one of 150 features is a noisy view of three causes."""
    causes = rng.normal(size=(n, 3))
    X = causes @ rng.normal(size=(3, 150)) + 2 * rng.normal(size=(n, 150))
    return X, causes.sum(1) + 0.7 * rng.normal(size=n)


def noise(rng, n):
    return rng.normal(size=(n, 10)), rng.normal(size=n)


@pytest.mark.parametrize(("table", "n_rows"), [(linear, 60), (wide, 80), (noise, 100)])
def test_it_is_close_to_the_right_simple_model(table, n_rows):
    ratios = []
    for seed in range(3):
        X, y = table(np.random.default_rng(seed), n_rows + 2000)
        (X, new), (y, truth) = np.split(X, [n_rows]), np.split(y, [n_rows])
        simple = normal([y.mean()], [y.std(ddof=1)])
        if table is not noise:
            simple = normal(*BayesianRidge().fit(X, y).predict(new, return_std=True))
        ours = AdaptiveSPQR(**QUIET).fit(X, y).predict_quantiles(new, LEVELS)
        ratios.append(crps(ours, truth) / crps(simple, truth))
    assert np.mean(ratios) < 1.06


def test_out_of_fold_scores_hold_for_new_groups_only_if_groups_are_given():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2100, 8))
    y = X[:, 0] + rng.normal(size=2100)
    groups = np.repeat(np.arange(100), 6)
    copies = X[groups] + 0.01 * rng.normal(size=(600, 8)), y[groups] + 0.01 * rng.normal(size=600)
    honest, leaky = (
        AdaptiveSPQR(epochs=100, **QUIET).fit(*copies, groups=g) for g in (groups, None)
    )
    new, summary = honest.evaluate(X[100:], y[100:]), honest.summary()
    # A normal row's CRPS has a standard deviation of 0.7 of its mean, and there are 100 groups.
    assert summary.valid_crps == pytest.approx(new["crps"], rel=3 * 0.7 / 10)
    assert summary.valid_coverage == pytest.approx(new["coverage"], abs=3 * 0.3 / 10)
    assert leaky.summary().valid_crps < 0.5 * leaky.evaluate(X[100:], y[100:])["crps"]


@pytest.mark.parametrize("kind", [spqr.SPQR, AdaptiveSPQR])
def test_the_summary_sets_the_fit_beside_ignoring_the_features(kind):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1500, 2))
    y, weight = 3 * X[:, 0] + rng.normal(size=1500), np.where(X[:, 0] > 0, 1, 1e-9)
    summary = kind(epochs=40, valid_fraction=0.5, members=2, **QUIET).fit(X, y, weight).summary()
    kept = y[X[:, 0] > 0]
    assert summary.baseline_crps == pytest.approx(
        np.abs(kept - kept[:, None]).mean() / 2, rel=0.005
    )
    assert summary.valid_crps == pytest.approx(np.pi**-0.5, rel=4 * 0.7 / np.sqrt(750))
    assert f"CRPS {summary.valid_crps:.4g}, against {summary.baseline_crps:.4g}" in repr(summary)
    assert "no better than ignoring" not in repr(summary)
    useless = kind(epochs=10, **QUIET).fit(X[:, 1:], y).summary()
    assert "no better than ignoring the features" in repr(useless)


def test_a_censored_fit_is_set_beside_kaplan_meier():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2600, 1))
    time, limit = rng.exponential(np.exp(X[:, 0])), rng.exponential(3, 2600)
    y = spqr.censored(np.minimum(time, limit), time < limit)
    model = AdaptiveSPQR(epochs=30, **QUIET).fit(X[:600], y[:600])
    summary, new = model.summary(), model.evaluate(X[600:], y[600:])["integrated_brier"]
    assert summary.valid_brier == pytest.approx(new, abs=0.02)
    assert summary.valid_brier < 0.85 * summary.baseline_brier


def test_intervals_are_calibrated_where_there_is_no_noise(tmp_path):
    X = np.random.default_rng(0).uniform(-1, 1, (3800, 2))
    y = np.sin(3 * X[:, 0]) * X[:, 1]
    AdaptiveSPQR(epochs=60, **QUIET).fit(X[:800], y[:800]).save(tmp_path / "model.spqr")
    model = spqr.load(tmp_path / "model.spqr")
    error = np.sqrt(0.9 * 0.1 * (1 / 800 + 1 / 3000))
    assert model.evaluate(X[800:], y[800:])["coverage"] == pytest.approx(0.9, abs=4 * error)
    assert model._fitted.widening * model._fitted.stretch == model.summary().stretch < 0.9


def test_what_is_set_is_obeyed_and_the_rest_follows_it():
    X, y = spqr.simulate(600, random_state=0)
    model = AdaptiveSPQR(hidden=(5,), members=3, embedding=1, epochs=2, **QUIET).fit(X, y)
    assert model.summary().layers[:2] == [6, 5]
    assert model.summary().recipes == ["flexible"]
    assert model.predict_draws(X[:1], "quantile", 0.5).shape == (3, 1, 1)
    sample = model._prepare(X, y, None, None)
    small, large = (AdaptiveSPQR(batch_size=n)._jobs(sample)[0].options for n in (6, 600))
    assert small.epochs == pytest.approx(large.epochs / 10, abs=1)
    assert small.patience < large.patience
    assert small.averaging < large.averaging


def test_rare_levels_shrink_towards_the_rest():
    """Effects and noise are both standard normal, so m rows earn m / (m + 1) of their mean."""
    rng = np.random.default_rng(0)
    sizes = np.repeat([1, 30], [150, 20])
    level = np.repeat(np.arange(170), sizes)
    y = 5 + rng.normal(size=170)[level] + rng.normal(size=len(level))
    model = AdaptiveSPQR(**QUIET).fit(pd.DataFrame({"level": pd.Categorical(level)}), y)
    predicted = model.predict(pd.DataFrame({"level": np.arange(170)}))
    means = np.bincount(level, y) / sizes
    rare, common = (np.polyfit(means[own], predicted[own], 1)[0] for own in (sizes == 1, sizes > 1))
    assert 0.2 < rare < 0.7
    assert common > 0.85
    assert predicted[sizes == 1].mean() == pytest.approx(5, abs=0.4)


def test_an_ordered_category_lends_its_order_to_thin_levels():
    rng = np.random.default_rng(0)
    grade = np.arange(120) % 60
    y, errors = grade / 15 + rng.normal(size=120), []
    for ordered in True, False:
        X = pd.DataFrame({"grade": pd.Categorical(grade, ordered=ordered)})
        errors.append(np.std(AdaptiveSPQR(**QUIET).fit(X, y).predict(X) - grade / 15))
    # A line has the error √(2 / 120), and the best guess from a level's own two rows 0.6.
    assert errors[0] < 0.35 < errors[1]


def test_a_date_gives_its_calendar_and_stays_one_feature():
    rng = np.random.default_rng(0)
    hours = pd.to_timedelta(np.sort(rng.integers(4 * 8760, size=1000)), unit="h")
    when = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + hours
    season = np.cos(2 * np.pi * when.dayofyear / 365)
    truth = np.asarray((when.weekday > 4) + season + ((when.hour >= 8) & (when.hour < 18)))
    X, y = pd.DataFrame({"when": when}), truth + 0.3 * rng.normal(size=1000)
    model = AdaptiveSPQR(epochs=60, **QUIET).fit(X[:750], y[:750])
    in_utc = X[750:].assign(when=when[750:].tz_convert("UTC"))
    assert np.std(model.predict(in_utc) - truth[750:]) < 0.25  # The least of the three is 0.45.
    assert list(spqr.importance(model, X[:100], 0.5).index) == ["when"]


def test_a_feature_that_acts_through_the_guide_is_relevant_and_an_outlier_hides_nothing():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 6))
    y = 5 * X[:, 0] + 0.1 * rng.normal(size=90)
    y[0] = 1e12
    summary = AdaptiveSPQR(epochs=20, **QUIET).fit(X, y).summary()
    assert max(summary.prior_scales, key=summary.prior_scales.get) == "x0"
    assert "no better than ignoring" not in repr(summary)


@pytest.mark.parametrize("n_folds", [5, 10])
def test_cross_validation_estimates_the_loss_on_new_rows(n_folds):
    X, y = linear(np.random.default_rng(0), 400)
    weight = np.full(400, 1e308)  # Only the ratios count.
    result = spqr.cross_validate(AdaptiveSPQR(epochs=30, **QUIET), X, y, n_folds, weight)
    # A normal row's loss has the variance ½.
    assert result.error == pytest.approx(stats.norm.entropy(), abs=3 * np.sqrt(0.5 / 400))
