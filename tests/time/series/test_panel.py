"""Reading a table. pandas' own ranges are the oracle for the next times."""

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr.time.series.seasons import seasons_of


def read(times, y=1.0, horizon=5, others=None, **options):
    table = pd.DataFrame({"t": times, "y": y} | (others or {}))
    return spqr.Forecaster(horizon=horizon, time="t", target="y", **options)._panel(table)


def dates(frequency, start="2021-01-04", periods=65, **options):
    return pd.date_range(start, periods=periods, freq=frequency, **options)


FREQUENCIES = {
    "s": "second",
    "250ms": "250 milliseconds",
    "15min": "15 minutes",
    "h": "hour",
    "D": "day",
    "B": "business day",
    "W-WED": "week",
    "2W": "2 weeks",
    "4W": "4 weeks",
    **dict.fromkeys(["MS", "ME", "BMS", "BME"], "month"),
    **dict.fromkeys(["QS", "QE", "QS-FEB", "BQE"], "quarter"),
    "6MS": "2 quarters",
    "YS": "year",
    "YE-JUN": "year",
}


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_the_next_times_follow_from_shuffled_rows_with_gaps(frequency, is_named):
    times = dates(frequency)
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(60), [7, 8, 30]))
    panel = read(times[kept], kept * 1.0, every=frequency if is_named else None)
    assert panel.future_rows()["t"].tolist() == times[60:].tolist()
    assert panel.frequency.unit == FREQUENCIES[frequency]
    np.testing.assert_array_equal(panel.y[panel.seen], panel.seen)
    assert np.isnan(panel.y[[7, 8, 30]]).all()


@pytest.mark.parametrize(
    "times",
    [
        dates("h", "2021-10-28 13:00", tz="Europe/Berlin"),
        dates("h", "2021-10-30", tz="Europe/Berlin"),
        dates("30min", "2021-03-26 19:00", tz="Europe/Berlin"),
        dates("D", "2021-01-26", tz="Europe/Berlin"),
        dates("D", "2021-03-01", tz="UTC").tz_convert("America/New_York"),
        dates("6h", "2021-03-20").tz_localize("Europe/Berlin"),
        dates("MS", tz="Australia/Sydney"),
        dates("bh", periods=131),
        dates(pd.offsets.CustomBusinessDay(weekmask="1111110")),
        dates(pd.DateOffset(months=1), "2020-01-15 09:30"),
        dates("D").as_unit("s"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.period_range("2020-01-01", periods=40, freq="W"),
        pd.Index(range(1950, 2020, 5)),
        pd.Index(np.arange(40) / 4 - 3),
    ],
    ids=lambda times: str(times[-1]),
)
def test_clock_changes_opening_hours_periods_and_numbers(times):
    panel = read(times[:-5])
    assert panel.future_rows()["t"].tolist() == times[-5:].tolist()
    assert len(panel.seen) == panel.ends[0] + 1


def test_dates_as_text_and_rounded_decimal_years():
    assert read(dates("ME").strftime("%Y-%m-%d")).future_rows()["t"][0] == pd.Timestamp(
        "2026-06-30"
    )
    years = 1990 + np.arange(65) / 12
    np.testing.assert_allclose(read(years[:60].round(3)).future_rows()["t"], years[60:], atol=1e-3)


def test_each_series_goes_on_from_its_own_last_row():
    times = [*dates("W-MON", periods=9), *dates("W-FRI", periods=4), pd.Timestamp("2022-01-01")]
    others = {"a": [*"x" * 9, *"x" * 4, "w"], "b": [2] * 9 + [1] * 5}
    panel = read(times, [1.0] * 12 + [np.nan] * 2, 1, others, series=["a", "b"])
    assert panel.future_rows().astype(str).to_numpy().tolist() == [
        ["x", "2", "2021-03-08", "1"],
        ["x", "1", "2021-02-05", "1"],
        ["w", "1", "2022-01-08", "1"],
    ]


def test_columns_get_their_roles(shops):
    model = spqr.Forecaster(horizon=1, time="t", target="y", series="shop", known="promo")
    with pytest.warns(spqr.DataWarning, match="leaves out 'receipt'"):
        panel = model._panel(shops.assign(receipt="r" + shops.index.astype(str)).set_index("t"))
    assert (panel.columns.static, panel.columns.past) == (("region",), ("event", "visits"))


DAYS = list(dates("D", periods=30))
TWO = {"others": {"s": ["a"] * 30 + ["b"] * 10}, "series": "s"}
IRREGULAR = DAYS[0] + pd.to_timedelta(np.cumsum([1, 1, 3, 2, 4, 6, 5, 7, 9, 8]), "D")


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (DAYS + DAYS[:9] + DAYS[8:9], TWO, "two rows for 2021-01-12.* series 'b'.*series="),
        (dates("h", "2021-10-30", tz="Europe/Berlin").tz_localize(None), {}, "tz_localize"),
        ([*DAYS, *dates("W", periods=10)], TWO, "unclear. In series 'b'.*every="),
        ([*DAYS, *dates("MS", periods=10)], TWO, "unclear. In series 'b'.*every="),
        (IRREGULAR, {}, "unclear.*every="),
        (DAYS + DAYS[:9] + [DAYS[9] + pd.Timedelta("5h")], TWO, "series 'b'.*05:00.*resample"),
        (DAYS + DAYS[:9] + [pd.NaT], TWO, "series 'b', 't' is NaT in row 40"),
        (DAYS, {"every": "B"}, "2021-01-09.*every business day"),
        (DAYS, {"every": "fortnight"}, "no frequency"),
        (DAYS, {"every": 7}, "no frequency"),
        (range(30), {"every": "D"}, "time is a number"),
        ([*range(30), 10**9], {}, "nearly all gaps"),
        (pd.to_timedelta(range(30), "D"), {}, "dates or numbers"),
        (DAYS * 1 + DAYS[:10], TWO | {"y": [1] * 39 + [np.inf]}, "series 'b', 'y' is inf"),
        (DAYS, {"y": [1] * 29 + ["n/a"]}, "'y' is n/a in row 30"),
        (DAYS, {"y": np.nan}, "missing in every row"),
        (DAYS, {"others": {"s": range(30)}, "series": "s"}, "No series has two rows"),
        (DAYS, {"others": {"s": [None] + ["a"] * 29}, "series": "s"}, "'s' is missing in row 1"),
        (DAYS, {"series": "shop"}, "no column 'shop'"),
        (DAYS, {"known": ["y"]}, "named twice"),
        (DAYS, {"others": {"due": DAYS}, "known": "due"}, "'due' holds dates"),
        (DAYS, {"horizon": 0}, "horizon must"),
    ],
)
def test_bad_tables_are_refused_with_the_series_and_a_cure(times, options, message):
    with pytest.raises(spqr.InputError, match=message):
        read(times, **options)


def test_a_named_frequency_makes_gaps_of_irregular_rows():
    assert read(IRREGULAR, every="D").ends[0] == 45


def test_dates_as_digits_get_a_warning():
    with pytest.warns(spqr.DataWarning, match="seems to hold dates"):
        read(dates("MS").strftime("%Y%m").astype(int))


@pytest.mark.parametrize(
    ("frequency", "length", "seasons"),
    [
        *[("h", 400, (24, 168)), ("h", 100, (24,)), ("D", 100, (7,)), ("D", 800, (7, 364))],
        *[("B", 100, (5,)), ("W", 200, (52,)), ("QE", 40, (4,)), ("YS", 40, ())],
    ],
)
def test_the_calendar_gives_the_seasons_that_the_history_can_show(frequency, length, seasons):
    assert seasons_of(read(dates(frequency, periods=length)), "auto") == seasons


@pytest.mark.parametrize("seed", range(5))
def test_a_numeric_time_gets_its_seasons_from_the_values(seed):
    rng, t = np.random.default_rng(seed), np.arange(1200)
    noise, wave = rng.normal(size=len(t)), np.sin(2 * np.pi * t / 24)
    cases = [
        (noise, ()),
        (noise + 0.1 * t + 5 * (t % 7 == 0), (7,)),
        (noise + 3 * wave, (24,)),
        (noise + 5 * wave + 4 * (t % 168 >= 120), (24, 168)),
    ]
    for y, seasons in cases:
        assert seasons_of(read(t, y), "auto") == seasons


def test_seasons_can_be_given():
    panel = read(DAYS)
    assert [seasons_of(panel, each) for each in (None, 12, [365.25, 7])] == [(), (12,), (7, 365)]
    with pytest.raises(spqr.InputError, match="seasons must"):
        seasons_of(panel, "weekly")
