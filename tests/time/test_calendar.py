"""The cycles that a model finds in dates, and the dates that it cannot speak for."""

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr import AdaptiveSPQR, DataWarning

DAYS = pd.date_range("2021-01-01", "2023-12-31")
HOURS = pd.date_range("2024-01-01", periods=24 * 60, freq="h")
MINUTES = pd.date_range("2024-03-05", periods=1440, freq="min")
MONTHS = pd.date_range("2000-01-01", periods=240, freq="MS")
TINY = {"members": 2, "hidden": (16,), "embedding": 0, "epochs": 3}


def model(**options):
    return AdaptiveSPQR(time="t", **{"members": 4, "random_state": 0, "verbose": False} | options)


def noisy(mean, seed=0):
    return np.random.default_rng(seed).normal(np.asarray(mean, float))


def timeline(times, mean, seed=0):
    X = pd.DataFrame({"t": times})
    return model()._prepare(X, noisy(mean + np.zeros(len(X)), seed), None, None).features.timeline


def wave(times, period):
    return np.sin(2 * np.pi * np.asarray((times - times[0]) / pd.Timedelta(period)))


@pytest.mark.parametrize(
    ("times", "period", "of_calendar"),
    [
        (MINUTES, "1h", "1D"),
        (HOURS, "12.42h", "1D"),
        (DAYS, "14D", "7D"),
        (DAYS, "29.53D", "365.25D"),
        (DAYS[DAYS.weekday < 5], "28D", "7D"),
        (MONTHS, "1461D", "365.25D"),
    ],
)
def test_a_cycle_off_the_calendar_is_found_beside_a_stronger_one_on_it(times, period, of_calendar):
    found = timeline(times, 2 * wave(times, period) + 3 * wave(times, of_calendar))
    assert found.periods == pytest.approx([pd.Timedelta(period).total_seconds()], rel=0.02)
    assert "day of month" not in found.cycles


@pytest.mark.parametrize(
    ("times", "mean"),
    [
        (HOURS, 5 * (HOURS.hour > 8) * (HOURS.weekday < 5)),
        (HOURS, wave(HOURS, "1D") * np.linspace(2, 20, len(HOURS))),
        (DAYS, (4 + 3 * wave(DAYS, "365.25D")) * (DAYS.weekday > 4)),
        (MONTHS, 9 * (MONTHS.month == 12)),
    ],
)
def test_the_calendar_is_not_found_again(times, mean):
    assert timeline(times, mean).periods == ()


@pytest.mark.parametrize(
    "mean", [2 * (DAYS.day == 25), -2 * DAYS.is_month_end, DAYS.day / 10 + np.arange(len(DAYS)) / 9]
)
def test_the_day_of_the_month_counts_where_it_matters(mean):
    assert "day of month" in timeline(DAYS, mean).cycles


def test_and_seldom_elsewhere():
    walks = (
        np.random.default_rng(0).normal(size=(30, len(DAYS))).cumsum(1) + 50 * DAYS.is_year_start
    )
    assert sum("day of month" in timeline(DAYS, y, at).cycles for at, y in enumerate(walks)) <= 1


def test_both_go_on_in_a_forecast_that_is_saved_and_exported(tmp_path):
    days = pd.date_range("2021-01-01", "2024-04-30", tz="America/New_York")
    mean = np.asarray(12 * days.is_month_end + 4 * wave(days, "10D"))
    X, is_past = pd.DataFrame({"t": days}), days.year < 2024
    model().fit(X[is_past], noisy(mean)[is_past]).save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    assert np.abs(loaded.predict(X[~is_past]) - mean[~is_past]).max() < 3
    assert "day of month, period 10 days" in loaded.summary().forecasts
    pytest.importorskip("onnxruntime")
    loaded.to_onnx(tmp_path / "model.onnx")  # It refuses a file that differs from the model.


def test_the_weekday_of_a_month_is_no_input():
    assert timeline(MONTHS, 0).cycles == ("season",)


@pytest.mark.parametrize(
    ("times", "unseen", "part"),
    [
        (pd.bdate_range("2023-01-02", periods=100), "2024-02-24", "a weekday"),
        (MONTHS, "2020-01-31", "a day of the month"),
        (MONTHS + pd.offsets.MonthEnd(0), "2020-02-01", "a day of the month"),
        (DAYS[DAYS.quarter == 3], "2024-01-10", "a month"),
        (HOURS[(HOURS.hour > 8) & (HOURS.hour < 18)], "2024-03-01 03:00", "an hour"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_part_of_the_calendar_that_training_skipped_is_pointed_out(times, unseen, part):
    column = timeline(times[:-20], 0)
    column.codes(times[-20:].to_series(name="t"))
    with pytest.warns(DataWarning, match=f"'t' has {part} that training never had in 1 rows"):
        column.codes(pd.Series([times[-1], pd.Timestamp(unseen)], name="t"))


@pytest.mark.parametrize(
    "times", [MINUTES, HOURS, DAYS, DAYS[::7], DAYS.to_series().sample(200, random_state=0).index]
)
@pytest.mark.filterwarnings("error")
def test_a_part_that_it_had_yet_to_reach_is_not(times):
    times = times.sort_values()
    for n_rows in (10, 25, 70, len(times) // 2):
        timeline(times[:n_rows], 0).codes(times.to_series(name="t"))


@pytest.mark.parametrize(("n_rows", "is_advised"), [(12, True), (60, False)])
def test_a_series_too_short_for_a_trial_forecast_says_so(n_rows, is_advised):
    fitted = model(**TINY).fit(pd.DataFrame({"t": MONTHS[:n_rows]}), noisy(np.arange(n_rows)))
    assert any("are guesses" in note for note in fitted.summary().advice) == is_advised


@pytest.mark.parametrize("wanders", [True, False])
def test_a_forecaster_is_advised_for_series_that_wander(wanders):
    X = pd.MultiIndex.from_product([list("abcd"), list("xyz"), DAYS[:100]]).to_frame(
        index=False, name=["shop", "item", "t"]
    )
    errors = np.random.default_rng(0).normal(size=(12, 100))
    y = np.arange(12)[:, None] + (errors.cumsum(1) if wanders else errors)
    advice = model().fit(X, y.ravel()).summary().advice
    assert any("Forecaster(series=['shop', 'item']" in note for note in advice) == wanders
