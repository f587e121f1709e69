"""The baseline of a backtest, on series whose best naive forecast is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spqr

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

MODEL = spqr.SPQR("mle", epochs=1, random_state=0, verbose=False)
HOURS = pd.date_range("2024-01-01", periods=240, freq="h")
# The CRPS of a normal forecast that is right, over its standard deviation.
NORMAL = 1 / np.sqrt(np.pi)


def backtest(times, y, origins=1, series=None, **columns):
    X = pd.DataFrame({"x": np.arange(len(y)) % 2 / 2 + 0.01 * np.arange(len(y)), **columns})
    return spqr.backtest(MODEL, X, y, origins, time=times, series=series)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize(
    ("times", "season"),
    [
        (HOURS, 24),
        (pd.date_range("2024-01-01", periods=100), 7),
        (pd.bdate_range("2024-01-01", periods=100), 5),
        (pd.date_range("2001-01-01", periods=100, freq="ME"), 12),
        (pd.date_range("2024-01-01", periods=600, freq="min"), 60),
        (pd.Index(np.arange(200)), 9),
    ],
)
def test_within_a_season_it_is_the_textbooks_seasonal_naive(times, season):
    y = 9 * np.sin(2 * np.pi * np.arange(len(times)) / season) + noise(len(times))
    found = backtest(times, y, [times[-season - 1]]).scores
    changes, errors = (y[season:] - y[:-season])[:-season], y[-season:] - y[-2 * season : -season]
    spread = np.sqrt(np.mean(changes**2))
    np.testing.assert_allclose(found["baseline_mase"], np.abs(errors) / np.abs(changes).mean())
    z = errors / spread
    np.testing.assert_array_equal(found["baseline_coverage"], np.abs(z) < stats.norm.ppf(0.95))
    crps = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - NORMAL)
    # It is that of 39 quantiles, which miss the outer 2.5% of each tail.
    np.testing.assert_allclose(found["baseline_crps"], crps, atol=spread / 40)


@pytest.mark.parametrize(
    "shape", [np.asarray, lambda steps: steps.cumsum(1)], ids=["level", "walk"]
)
def test_many_seasons_ahead_its_intervals_hold_and_are_no_wider(shape):
    days = pd.date_range("2020-01-01", periods=400)
    y, series = shape(noise(150, 400)).ravel(), np.arange(150).repeat(400)
    by_series = backtest(np.tile(days, 150), y, [days[-43]], series).to_frame("series")
    held = by_series["baseline_coverage"]
    assert abs(held.mean() - 0.9) < 3 * stats.sem(held)


def test_a_series_keeps_to_its_own_values_when_the_hour_of_its_reading_varies():
    days = pd.Series(np.tile(pd.date_range("2024-01-01", periods=41), 30))
    meter = np.arange(30).repeat(41)
    hours = pd.to_timedelta(np.random.default_rng(0).uniform(8, 18, len(days)), "h")
    y = 100 * meter + noise(len(days))
    plain, stamped = (backtest(at, y, ["2024-02-01 23:00"], meter) for at in (days, days + hours))
    assert stamped.baseline_crps == pytest.approx(plain.baseline_crps)


def test_the_series_of_a_panel_are_found_if_they_are_not_named():
    shop, y = np.repeat(list("abc"), 240), np.repeat([10, 100, 1000], 240) + noise(720)
    named, found = (backtest(np.tile(HOURS, 3), y, 1, by, shop=shop) for by in ("shop", None))
    assert found.baseline_crps == pytest.approx(named.baseline_crps)
    assert "seasonal naive of the series in 'shop'" in repr(found)


def test_a_new_series_gets_the_values_of_the_others_at_its_hour():
    y = 10.0 * HOURS.hour.to_numpy()
    assert backtest(HOURS, y, [HOURS[-25]], np.arange(240) >= 216).baseline_crps == 0


def test_rows_that_are_no_series_get_the_values_at_the_last_28_times():
    days, y = np.arange(60).repeat(20), noise(1200) + 50 * (np.arange(1200) >= 20 * 22)
    found = backtest(days, y, [49])
    assert "beside the recent values" in repr(found)
    assert abs(found.baseline_crps - NORMAL) < 3 * stats.sem(found.scores["baseline_crps"])


def test_it_is_not_negative_where_no_row_is():
    y = np.tile([0.0, 0, 0, 0, 9], 20)
    found = backtest(
        pd.date_range("2024-01-01", periods=100), np.r_[y[:93], np.zeros(7)], ["2024-04-02"]
    )
    # Of the loss at 0.1, 0.5 and 0.9 about a centre of 0, only the upper level's is left.
    spread = np.sqrt(np.mean((y[7:93] - y[:86]) ** 2))
    assert found.scores["baseline_pinball"][0] == pytest.approx(
        0.1 * stats.norm.ppf(0.9) * spread / 3
    )
