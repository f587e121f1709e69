"""`time`: later rows, whose truth is known from the simulation."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import spqr
from spqr import AdaptiveSPQR, DataWarning, InputError
from spqr.training import callbacks
from spqr.training.guide import Guide

QUICK = {"members": 4, "random_state": 0, "verbose": False}
TINY = QUICK | {"members": 2, "hidden": (16,), "embedding": 0, "epochs": 3}
LEVELS = (np.arange(20) + 0.5) / 20
PAST, FUTURE = 1000, 200


def daily(rng, n_days=PAST + FUTURE):
    days = pd.date_range("2020-01-01", periods=n_days)
    X = pd.DataFrame({"day": days, "x": rng.normal(size=n_days)})
    return X, X["x"].to_numpy() + rng.normal(size=n_days)


def autocorrelated(rng):
    X, _ = daily(rng)
    return X, X["x"].to_numpy() + signal.lfilter([1], [1, -0.9], rng.normal(size=len(X)))


def trend(rng):
    X, y = daily(rng)
    return X, y + np.arange(len(y)) / 50


def season(rng):
    X, y = daily(rng)
    return X, y + 3 * np.sin(2 * np.pi * np.arange(len(y)) / 365.25) + 2 * (X["day"].dt.weekday > 4)


def numbered_season(rng):
    X, y = daily(rng)
    return X.assign(day=np.arange(len(y))), y + 3 * np.sin(2 * np.pi * np.arange(len(y)) / 12)


def shift(rng):
    X, y = daily(rng)
    return X, y + 4 * (np.arange(len(y)) > 0.7 * PAST)


def panel(rng):
    """Ten shops with levels and trends of their own, and a shock on each day that they share."""
    X, y = daily(rng)
    day, shop = np.divmod(np.arange(len(y)), 10)
    levels, slopes, shocks = rng.normal(0, 3, 10), rng.normal(0, 0.02, 10), rng.normal(size=len(y))
    X = X.assign(day=X["day"][day].to_numpy(), shop=shop.astype(str)).astype({"shop": "category"})
    return X, y + levels[shop] + slopes[shop] * day + shocks[day]


def held(model, X, y):
    lower, upper = model.predict_interval(X, 0.9).T
    return np.mean((lower <= y) & (y <= upper))


def crps(model, X, y):
    errors = np.asarray(y)[:, None] - model.predict_quantiles(X, LEVELS)
    return 2 * np.mean(errors * (LEVELS - (errors < 0)))


def forecaster(X, y, **options):
    model = AdaptiveSPQR(time="day", **{"random_state": 0, "verbose": False} | options)
    return model.fit(X[:PAST], y[:PAST])


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [autocorrelated, trend, season, numbered_season, shift, panel])
def test_intervals_on_later_rows_hold_their_level(simulate):
    tables = [simulate(np.random.default_rng(seed)) for seed in range(6)]
    shares = [held(forecaster(X, y), X[PAST:], y[PAST:]) for X, y in tables]
    binomial = np.sqrt(0.9 * 0.1 / FUTURE / len(shares))
    assert abs(np.mean(shares) - 0.9) < 3 * max(stats.sem(shares), binomial)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'day' is later")
def test_a_meaningless_date_costs_little():
    ratios = []
    for seed in range(4):
        X, y = spqr.simulate(PAST + 2000, random_state=seed)
        X["day"] = np.r_[np.arange(PAST), PAST + np.arange(2000) % FUTURE].astype("M8[D]")
        plain = AdaptiveSPQR(random_state=0, verbose=False).fit(X[:PAST], y[:PAST])
        timed = forecaster(X, y)
        ratios.append(crps(timed, X[PAST:], y[PAST:]) / crps(plain, X[PAST:], y[PAST:]))
    assert np.mean(ratios) < 1.02


def test_a_date_alone_carries_a_steep_trend_through_the_next_year():
    """The trend moves by twelve standard deviations of the noise in that year."""
    X = pd.DataFrame({"day": pd.date_range("2018-01-01", "2021-12-31")})
    y = np.random.default_rng(0).normal(X.index / 30)
    is_past = X["day"].dt.year < 2021
    model = AdaptiveSPQR(time="day", random_state=0, verbose=False).fit(X[is_past], y[is_past])
    assert held(model, X[~is_past], y[~is_past]) > 0.9 - 3 * np.sqrt(0.9 * 0.1 / 365)
    assert crps(model, X[~is_past], y[~is_past]) < 1.2 / np.sqrt(np.pi)  # The truth's is 1 / √π.


@pytest.fixture(scope="module")
def trending():
    X, y = trend(np.random.default_rng(0))
    shuffled = np.r_[np.random.default_rng(1).permutation(PAST), PAST : len(y)]
    return forecaster(X.iloc[shuffled], y[shuffled], **QUICK), X, y


def test_a_trend_goes_on_from_rows_in_any_order(trending):
    model, X, _ = trending
    truth = X["x"] + np.arange(len(X)) / 50
    # Held at its last value, the trend would fall short by 2 on average.
    assert abs(np.mean(model.predict(X[PAST:]) - truth[PAST:])) < 0.7
    assert "the trend goes on at" in repr(model.summary())


def test_intervals_widen_with_the_distance_and_only_then(trending):
    model, X, _ = trending
    rows = X.iloc[[500, PAST - 1, PAST + 50, PAST + 199]]
    fitted = model._fitted
    steady = AdaptiveSPQR()._adopt(replace(fitted, growth=0.0), model.summary())
    width, own = (
        np.diff(each.predict_draws(rows, "quantile", [0.1, 0.9])) for each in (model, steady)
    )
    expected = np.sqrt(1 + fitted.growth * np.array([0, 0, 51, 200]) / (PAST - 1))
    assert fitted.growth > 0
    np.testing.assert_allclose((width / own)[0, :, 0], expected)


def test_a_wandering_level_widens_faster_than_a_steady_trend(trending):
    rng = np.random.default_rng(0)
    X, y = daily(rng)
    model = forecaster(X, y + rng.normal(0, 0.5, len(y)).cumsum(), **QUICK)
    wandering, steady = (each._fitted.growth for each in (model, trending[0]))
    assert wandering > 3 * steady


@pytest.mark.parametrize(("change", "is_weighted"), [(0, False), (4, True)])
def test_recent_rows_count_more_where_an_effect_changes(change, is_weighted):
    X, y = daily(np.random.default_rng(0))
    model = forecaster(X, y + change * X["x"] * np.arange(len(y)) / PAST, **TINY)
    assert ("recent rows count more" in model.summary().forecasts) == is_weighted


def test_the_guide_takes_no_huge_slopes_where_the_bends_mimic_a_season():
    X, y = autocorrelated(np.random.default_rng(104))  # Unchecked, it ran off on these rows.
    sample = AdaptiveSPQR(time="day")._prepare(X[:PAST], y[:PAST], None, None).forgetting(3)
    held_out = sample.units.validation_rows(0.1, members=10, seed=0)
    guide = Guide.fit(sample, [np.delete(np.arange(PAST), rows) for rows in held_out])
    later = sample.features.inputs(sample.features.codes(X[PAST:]))
    assert np.abs(later @ guide.slopes.T + guide.intercepts).max() < np.ptp(sample.intervals)


def test_a_saved_model_forecasts_alike(trending, tmp_path):
    model, X, _ = trending
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    np.testing.assert_array_equal(loaded.predict_interval(X), model.predict_interval(X))
    assert loaded.time == "day"


def test_a_row_to_forecast_needs_its_time(trending):
    model, X, _ = trending
    with pytest.raises(InputError, match=r"row 2 .* is missing"):
        model.predict(X[:3].assign(day=X["day"][:3].mask([False, True, False])))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "vi", "draws": 8},
        {"method": "mcmc", "members": 1, "chains": 2, "iterations": 12, "warmup": 8},
        {"valid_fraction": 0},
    ],
    ids=["vi", "mcmc", "unvalidated"],
)
def test_every_method_forecasts(options):
    X, y = trend(np.random.default_rng(0))
    model = forecaster(X[::4], y[::4], **TINY | {"epochs": 30} | options)
    # The trend is steady. With no trial to show that, it would go on at the prior's half pace.
    assert model._fitted.features.timeline.persistence > 0.75
    assert np.isfinite(model.predict_interval(X[PAST:])).all()


def test_so_do_censored_and_joint_targets():
    X, y = trend(np.random.default_rng(0))
    y = y + 10
    censored = forecaster(X, spqr.censored(y.clip(max=28), y < 28), **QUICK)
    assert censored.predict_survival(X[-20:], [28]).mean() > 0.9
    Y = pd.DataFrame({"a": y, "b": y + np.random.default_rng(1).normal(size=len(y))})
    joint = spqr.JointSPQR(AdaptiveSPQR(time="day", **TINY)).fit(X[:PAST], Y[:PAST])
    assert all(link.summary().forecasts for link in joint.estimators_)
    assert np.isfinite(joint.sample(X[-3:], 4)).all()


@pytest.mark.parametrize("times", [[1, 2] * 5, [1, 2, 3] * 20, range(12)])
def test_a_table_with_few_times_or_rows_is_fitted(times):
    X = np.c_[times, np.arange(len(times)) % 4]
    model = AdaptiveSPQR(time=0, **TINY).fit(X, np.random.default_rng(0).normal(size=len(X)))
    assert np.isfinite(model.predict_interval(X + 1)).all()


def test_cross_validation_holds_out_whole_days(monkeypatch):
    from spqr.adaptive import selection

    X, y = panel(np.random.default_rng(0))
    seen, real = [], selection.train_and_select
    monkeypatch.setattr(
        selection, "train_and_select", lambda jobs, folds: seen.extend(folds) or real(jobs, folds)
    )
    assert np.isfinite(spqr.cross_validate(AdaptiveSPQR(time="day", **TINY), X, y, 3).error)
    assert sum(X["day"][fold].nunique() for fold in seen) == X["day"].nunique()
    with pytest.raises(InputError, match="64 blocks of time, too few for 100 folds"):
        spqr.cross_validate(AdaptiveSPQR(time="day", **TINY), X, y, 100)


def test_cross_validation_scores_the_recipe_that_the_trials_choose(monkeypatch):
    from spqr.adaptive import selection

    X, y = trend(np.random.default_rng(0))
    seen, real = [], selection.train_and_select
    monkeypatch.setattr(
        selection, "train_and_select", lambda jobs, folds: seen.extend(jobs) or real(jobs, folds)
    )
    spqr.cross_validate(AdaptiveSPQR(time="day", epochs=3, **QUICK), X[::4], y[::4], 2)
    assert len(seen) == 1


def test_a_stopped_fit_finds_its_own_folder_again(tmp_path, monkeypatch):
    X, y = trend(np.random.default_rng(0))
    whole, epochs = forecaster(X[::4], y[::4], **TINY).predict(X), []

    def press_ctrl_c_once(self, trainer, _):
        epochs.extend([trainer.current_epoch] * bool(trainer.checkpoint_callbacks))  # No trial's.
        if epochs == [0, 1, 2]:
            epochs.append("stopped")
            raise KeyboardInterrupt

    monkeypatch.setattr(callbacks, "_FREE_SECONDS", 1e9)
    monkeypatch.setattr(callbacks.KeepSigterm, "on_train_epoch_start", press_ctrl_c_once)
    with pytest.raises(KeyboardInterrupt):
        forecaster(X[::4], y[::4], **TINY, save_path=tmp_path)
    resumed = forecaster(X[::4], y[::4], **TINY, save_path=tmp_path).predict(X)
    assert epochs == [0, 1, 2, "stopped", 2]
    np.testing.assert_allclose(resumed, whole, rtol=1e-6)


@pytest.mark.parametrize("estimator", [spqr.SPQR, AdaptiveSPQR])
def test_without_time_later_dates_are_warned_of(estimator):
    X, y = daily(np.random.default_rng(0))
    model = estimator(epochs=2, random_state=0, verbose=False).fit(X[:PAST], y[:PAST])
    with pytest.warns(DataWarning, match=r"'day' is later .* in 1 rows.*time='day'"):
        model.predict(X[PAST : PAST + 1])
    with pytest.warns(DataWarning, match="'day' is later"):
        model.predict(X[: PAST + 30])
    with warnings.catch_warnings(action="error"):
        model.predict(X[: PAST + 2])  # As in a random split.


@pytest.mark.parametrize(("simulate", "is_advised"), [(autocorrelated, True), (daily, False)])
def test_the_summary_advises_time_when_errors_follow_a_date(simulate, is_advised):
    X, y = simulate(np.random.default_rng(0))
    advice = AdaptiveSPQR(**QUICK | {"members": 5}).fit(X, y).summary().advice
    assert any("time='day'" in note for note in advice) == is_advised
