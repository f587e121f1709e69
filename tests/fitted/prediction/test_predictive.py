"""`Predictive` as a user meets it: its rows, its shapes, its messages, and its totals."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spqr
from spqr.errors import InputError
from spqr.fitted.prediction.mean_error import MeanError, shared_drift

QUICK = {"random_state": 0, "verbose": False}


def policies(n, rng):
    X = pd.DataFrame({"risk": rng.normal(size=n), "zone": rng.choice(["n", "s", "w"], n)})
    return X.set_axis(np.arange(n)[::-1] + 100), np.exp(0.5 * X.risk.to_numpy())


OUTCOMES = {
    "counts": lambda mean, rng: rng.poisson(mean / 2),
    "zeros": lambda mean, rng: (rng.random(len(mean)) < 0.2) * rng.gamma(2, mean),
    "skew": lambda mean, rng: mean * rng.lognormal(0, 0.8, len(mean)),
    "normal": lambda mean, rng: rng.normal(mean - 1),
}
X, MEAN = policies(600, np.random.default_rng(0))
Y = {kind: draw(MEAN, np.random.default_rng(1)) for kind, draw in OUTCOMES.items()}


@pytest.fixture(scope="module")
def model():
    return spqr.AdaptiveSPQR(members=3, **QUICK).fit(X, Y["zeros"])


@pytest.fixture(scope="module")
def d(model):
    return model.predict_distribution(X)


@pytest.mark.parametrize(
    "rows", [slice(5, 1, -2), X.zone == "n", (X.risk > 1).to_numpy(), [3, -1, 3], [], slice(0)]
)
def test_rows_are_taken_as_pandas_takes_them(d, rows):
    expected = d.to_frame([0.95]).iloc[
        np.asarray(rows) if hasattr(rows, "index") and len(rows) else rows
    ]
    pd.testing.assert_frame_equal(d[rows].to_frame([0.95]), expected)
    assert list(expected) == ["mean", "q0.95"]


def test_one_position_is_one_row(d):
    assert [row.index[0] for row in d[:3]] == list(X.index[:3])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: d.cdf([1, 2]), r"cdf\(np.asarray\(y\)\[None, :\]\)"),
        (lambda d: d.shortfall(np.full((2, 2), 0.5)), r"shortfall\(np.ravel"),
        (lambda d: d.shortfall(0.9, tail="both"), "'upper' or 'lower'"),
        (lambda d: d[[True, False]], "2 values, but there are 600 rows"),
        (lambda d: d["n"], "isin"),
        (lambda d: d.sum(dict(X.zone)), "a label for each row"),
        (lambda d: d.sum([X.zone] * 600), "a label for each row"),
        (lambda d: d.sum(X[[]]), "a label for each row"),
        (lambda d: d.sum("zone"), r"sum\(by=X\['zone'\]\)"),
        (lambda d: d.sum(X.zone[:5]), "5 labels, but there are 600 rows"),
        (lambda d: d.sum().log_prob(1), "no log_prob"),
        (lambda d: d.sum(X.zone).given(1).sum(), "sum before given"),
    ],
)
def test_a_wrong_call_is_shown_the_right_one(d, ask, message):
    with pytest.raises(InputError, match=message):
        ask(d)


def test_it_prints_its_first_rows(d):
    lines = repr(d).splitlines()
    assert lines[0] == "Predictive of y, 600 rows"
    assert lines[2].split()[:2] == ["699", f"{d.mean()[0]:.4g}"]
    assert len(lines) == 8


def test_it_outlives_a_refit_a_change_of_x_and_a_pickle():
    rows, model = X[["risk"]].to_numpy(copy=True), spqr.AdaptiveSPQR(epochs=2, **QUICK)
    d = model.fit(rows, Y["skew"]).predict_distribution(rows)
    before = d.sum().quantile(0.9)
    rows += 1
    model.fit(rows, Y["normal"])
    assert pickle.loads(pickle.dumps(d)).sum().quantile(0.9) == before


def test_each_row_may_have_its_own_level(d):
    levels = np.linspace(0.5, 0.99, 20)[:, None]
    expected = d[:20].shortfall(levels[:, 0]).diagonal()
    np.testing.assert_allclose(d[:20].shortfall(levels)[:, 0], expected)


def test_the_shortfall_is_the_mean_given_its_quantile(d):
    np.testing.assert_allclose(d.shortfall(0.95), d.given(d.quantile(0.95)).mean(), rtol=1e-5)


def test_no_shortfall_is_a_count_that_has_been_outlived():
    d = spqr.AdaptiveSPQR(members=1, **QUICK).fit(X, Y["counts"]).predict_distribution(X[:3])
    np.testing.assert_array_equal(d.given([0, 1, 2]).shortfall(0, tail="lower"), [1, 2, 3])


@pytest.mark.parametrize("index", [0.8, 3])
def test_a_tail_without_a_mean_is_said_to_have_none(index, recwarn):
    rng = np.random.default_rng(0)
    X, mean = policies(3000, rng)
    model = spqr.AdaptiveSPQR(members=3, **QUICK).fit(X, mean * rng.pareto(index, len(X)))
    model.predict_distribution(X[:3]).shortfall(0.1, tail="lower")
    assert not any("no mean" in str(each.message) for each in recwarn)
    model.predict_distribution(X[:3]).shortfall(0.9)
    assert any("upper tail of y may have no mean" in str(e.message) for e in recwarn) == (index < 1)


def test_segments_come_in_order_of_first_appearance_and_keep_their_gaps(d):
    labels = X.zone.where(X.risk < 1).astype(pd.CategoricalDtype(["unused", "w", "s", "n"]))
    totals = d.sum(labels)
    expected = pd.Series(d.mean(), X.index).groupby(labels.astype(object).fillna("?"), sort=False)
    assert list(totals.index.astype(object).fillna("?")) == list(expected.sum().index)
    np.testing.assert_allclose(totals.mean(), expected.sum())
    alone = d[labels == totals.index[1]].sum()
    np.testing.assert_allclose(totals[1].quantile([0.1, 0.9]), alone.quantile([0.1, 0.9]))


def test_totals_of_totals_still_share_their_error(d):
    parts = d.sum(X.assign(high=X.risk > 0)[["zone", "high"]])
    assert parts.index.names == ["zone", "high"]
    np.testing.assert_allclose(parts.sum().std(), d.sum().std())
    assert parts.sum().std() > np.linalg.norm(parts.std())


def test_a_mass_at_zero_stays_in_a_total(d):
    total = d[:4].sum()
    assert total.cdf(0) == pytest.approx(d[:4].cdf(0).prod())
    assert total.cdf(-1e-9) == 0
    assert total.quantile(0.1) == 0
    assert total.given(0).mean() == pytest.approx(total.mean() / total.survival(0), rel=1e-3)


def test_a_total_of_rows_that_have_survived_starts_where_they_are(d):
    total = d[:3].given([1, 2, 3]).sum()
    draws = d[:3].given([1, 2, 3]).sample(4000, 0).sum(0)
    assert total.quantile(0) == 6
    assert stats.kstest(draws, lambda y: total.cdf(y[None])[0]).pvalue > 0.001


@pytest.mark.parametrize("kind", OUTCOMES)
def test_the_shared_error_of_a_large_total_does_not_average_out(kind):
    model = spqr.AdaptiveSPQR(members=1, epochs=5, **QUICK).fit(X, Y[kind])
    model._fitted = replace(model._fitted, mean_error=MeanError.of_independent_rows(10**4))
    row = model.predict_distribution(X[:1])
    n, total = 30_000, row[np.zeros(30_000, int)].sum()
    deviation = row.std() * np.sqrt(n + n * (n - 1) / 10**4)
    assert total.std() == pytest.approx(deviation)
    found = (total.quantile(stats.norm.cdf([-1, 0, 1]))[0] - n * row.mean()) / deviation
    np.testing.assert_allclose(found, [-1, 0, 1], atol=0.04)


def test_a_total_holds_no_array_of_draws(d):
    rows = d[np.arange(30_000) % len(d)]
    tracemalloc.start()
    rows.sum().interval()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * len(rows)


def test_a_saved_model_gives_the_same_totals(model, d, tmp_path):
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr").predict_distribution(X)
    np.testing.assert_array_equal(loaded.sum(X.zone).interval(), d.sum(X.zone).interval())


def test_weights_and_groups_count_in_the_error_of_a_total():
    def shared_error(y, **given):
        d = spqr.AdaptiveSPQR(members=3, **QUICK).fit(X, y, **given).predict_distribution(X)
        return np.sqrt(d.sum().std()[0] ** 2 - np.sum(d.std() ** 2)) / len(X)

    rng, groups = np.random.default_rng(2), np.arange(600) // 10
    y, weight = rng.normal(size=600), np.where(groups < 6, 30, 1)
    assert shared_error(y) == pytest.approx(600**-0.5, rel=0.15)
    expected = np.linalg.norm(weight) / weight.sum()
    assert shared_error(y, sample_weight=weight) == pytest.approx(expected, rel=0.3)
    y = y / 10 + rng.normal(size=60)[groups]
    assert shared_error(y, groups=groups) == pytest.approx(60**-0.5, rel=0.3)


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_adds_up_on_the_training_rows(kind, seed):
    weight = np.random.default_rng(seed).uniform(0.5, 2, len(X))
    model = spqr.AdaptiveSPQR(random_state=seed, verbose=False).fit(X, Y[kind], weight)
    residuals = weight * (Y[kind] - model.predict(X))
    assert abs(residuals.sum()) < np.linalg.norm(residuals) / 10


def test_a_mean_is_not_moved_to_meet_a_gross_error():
    y = np.r_[1e4, Y["normal"][1:]]
    model = spqr.AdaptiveSPQR(members=3, **QUICK).fit(X, y)
    assert np.median(y - model.predict_quantiles(X, 0.5)[:, 0]) == pytest.approx(0, abs=0.15)


def test_a_mean_that_does_not_add_up_is_advised_of():
    model = spqr.SPQR(epochs=1, **QUICK).fit(X, Y["skew"])
    assert any("do not add up" in note for note in model.summary().notes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*OUTCOMES, "groups"])
def test_intervals_of_the_total_of_ten_times_the_training_rows_hold(kind):
    n_rows, n_trials, levels = 500, 40, []
    for trial in range(n_trials):
        rng, groups = np.random.default_rng(trial), None
        X, mean = policies(11 * n_rows, rng)
        if kind == "groups":
            groups = np.arange(len(X)) // 10
            mean = mean * rng.lognormal(0, 0.5, len(X))[groups]
        y = OUTCOMES.get(kind, OUTCOMES["skew"])(mean, rng)
        model = spqr.AdaptiveSPQR(members=3, random_state=trial, verbose=False)
        model.fit(X[:n_rows], y[:n_rows], groups=None if groups is None else groups[:n_rows])
        levels.append(model.predict_distribution(X[n_rows:]).sum().cdf(y[n_rows:].sum())[0])
    held = np.mean(np.abs(np.array(levels) - 0.5) < 0.45)
    assert held == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / n_trials))
    # Coverage alone would let intervals be far too wide.
    spread = stats.norm.ppf(levels).std()
    assert spread == pytest.approx(1, abs=3 / np.sqrt(2 * n_trials))


def test_a_plot_scores_the_calibrated_interval():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("2020", periods=900), "x": rng.normal(size=900)})
    y = X["x"] + rng.normal(size=900) * np.where(np.arange(900) < 500, 1, 4)
    model = spqr.AdaptiveSPQR(time="day", members=3, epochs=20, **QUICK)
    model.fit(X[:500], y[:500]).calibrate(X[500:700], y[500:700])
    drawn = spqr.plots.coverage_by_horizon(model, X[700:], y[700:]).lines[0].get_ydata()
    assert np.mean(drawn) == pytest.approx(model.evaluate(X[700:], y[700:])["coverage"], abs=0.03)


def test_a_survival_curve_takes_one_pass_through_the_network(model, monkeypatch):
    from spqr.fitted.prediction import model as module

    calls, forward = [], module.forward_pass
    monkeypatch.setattr(module, "forward_pass", lambda *args: calls.append(1) or forward(*args))
    model.predict_survival(X[:20], np.linspace(0, 10, 400))
    assert len(calls) == 1


def test_totals_by_a_category_of_many_levels_hold_their_level():
    rng, n_levels = np.random.default_rng(0), 150
    effects = rng.normal(0, 0.5, n_levels)

    def table(n_rows):
        shop, x = rng.integers(n_levels, size=n_rows), rng.normal(size=n_rows)
        y = pd.Series(x + effects[shop] + rng.normal(size=n_rows))
        return pd.DataFrame({"x": x, "shop": pd.Categorical(shop)}), y

    model = spqr.AdaptiveSPQR(members=2, **QUICK).fit(*table(20 * n_levels))
    new, y = table(200 * n_levels)
    each = model.predict_distribution(new)
    totals = each.sum(new.shop)
    (lower, upper), truth = totals.interval().T, y.groupby(new.shop, observed=True).sum()
    held = truth.reindex(totals.index).between(lower, upper).mean()
    assert held == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / n_levels))
    # The levels' errors are not counted again in the whole, which has that of 3,000 rows' mean.
    noise = np.sqrt(np.mean(each.std() ** 2))
    assert each.sum().std() == pytest.approx(noise * np.sqrt(30_000 + 30_000**2 / 3000), rel=0.2)


@pytest.mark.filterwarnings("ignore::spqr.errors.DataWarning")
def test_an_unseen_level_gets_a_wider_total_than_a_seen_one(model):
    seen, unseen = (model.predict_distribution(X.assign(zone=z)).sum().std() for z in ("n", "new"))
    assert unseen > 3 * seen


def test_the_shared_drift_is_that_of_a_random_walk():
    rng = np.random.default_rng(0)
    times, units = rng.uniform(0, 3, 40), rng.uniform(1, 2, 40)
    covariance = np.outer(units, units) * np.minimum.outer(times, times)
    widenings = np.sqrt(1 + times)
    expected = covariance.sum() - covariance.trace()
    assert shared_drift(widenings, units * widenings) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::spqr.errors.DataWarning")
def test_a_forecasts_drift_does_not_average_out_in_a_total():
    rng, day = np.random.default_rng(0), np.arange(300.0).repeat(2)
    y = rng.normal(0, 0.5, 300).cumsum().repeat(2) + rng.normal(size=600)
    model = spqr.AdaptiveSPQR(time=0, members=2, epochs=20, **QUICK).fit(day[:, None], y)
    last, later = (model.predict_distribution(np.full((1000, 1), at)) for at in (299.0, 400.0))
    drift = np.sqrt(later[0].std() ** 2 - last[0].std() ** 2)
    assert drift > last[0].std() / 2
    assert later.sum().std() > 0.8 * 1000 * drift


@pytest.mark.parametrize("size", [1e-170, 1e160])
def test_a_total_is_the_same_in_any_unit(size):
    def total(size):
        model = spqr.AdaptiveSPQR(members=2, epochs=3, **QUICK).fit(X, size * Y["normal"])
        summed = model.predict_distribution(X).sum()
        return np.r_[summed.std(), summed.quantile(0.99)] / size

    np.testing.assert_allclose(total(size), total(1.0), rtol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_small_total_of_a_binary_target_is_quiet_and_exact():
    model = spqr.AdaptiveSPQR(members=2, epochs=3, **QUICK).fit(X, 1.0 * (Y["counts"] > 0))
    each = model.predict_distribution(X[:3])
    assert each.sum().cdf(0) == pytest.approx(each.cdf(0).prod())
