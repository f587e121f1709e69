"""Reading a time column, the blocks that it makes, its inputs and its periods."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import spqr
from spqr import AdaptiveSPQR, DataWarning, InputError
from spqr.data.sample import Sample
from spqr.time.axis.periods import find_periods

DAYS = pd.date_range("2023-01-01", periods=200)


def prepare(times, y=None, *, time="t", groups=None, monotonic_cst=None, **columns):
    y = np.random.default_rng(0).normal(size=len(times)) if y is None else y
    X = pd.DataFrame({"x": np.arange(len(times)) % 3, "t": times, **columns})
    options = {"scaling": "robust", "time": time, "monotonic_cst": monotonic_cst}
    return Sample.prepare(X, y, groups=groups, **options)


def with_third(values, third):
    values = list(values)
    values[2] = third
    return values


@pytest.mark.parametrize(
    "times",
    [
        DAYS.strftime("%Y-%m-%d"),
        DAYS.date,
        DAYS.to_period("D"),
        pd.Categorical(DAYS),
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DAYS.strftime("%Y-%m-%dT09:00+09:00"),
        pd.array(DAYS.date, "date32[pyarrow]"),
        pd.array(DAYS.astype(str), pd.ArrowDtype(pa.string())),
    ],
    ids=["text", "dates", "periods", "categories", "zoned", "zoned text", "arrow", "arrow text"],
)
def test_every_form_of_a_date_is_the_same_time(times):
    np.testing.assert_array_equal(prepare(times).times, 1_672_531_200 + 86_400 * np.arange(200))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (with_third(DAYS, pd.NaT), "'t': NaT in row 3 .* is missing"),
        (with_third(range(200), np.nan), "row 3 .* is missing"),
        (with_third(range(200), np.inf), "row 3 .* is infinite"),
        (with_third(DAYS.astype(str), "soon"), "'soon' in row 3 .* neither a date nor a number"),
        (DAYS.strftime("%d/%m/%Y"), "neither a date nor a number.*pd.to_datetime"),
        (with_third(DAYS, pd.Timestamp("2023-01-03", tz="Asia/Tokyo")), "mixes time zones"),
        (with_third(DAYS.strftime("%Y-%m-%dT00:00Z"), "2023-01-03T00:00+01:00"), "mixes time"),
        ([DAYS[0]] * 200, "takes one value only"),
        (10**18 + np.arange(200) % 2, "takes one value only"),
    ],
)
def test_a_time_that_cannot_order_the_rows_is_refused(times, message):
    with pytest.raises(InputError, match=message):
        prepare(times)


@pytest.mark.parametrize(
    ("time", "message"),
    [("day", "must name a column"), (7, "must name a column"), (DAYS, "got a DatetimeIndex")],
)
def test_time_must_name_a_column(time, message):
    with pytest.raises(InputError, match=message):
        prepare(DAYS, time=time)


@pytest.mark.parametrize(
    "times",
    [
        pd.array(range(200), "int64[pyarrow]"),
        pd.array(range(200), "Int64"),
        [f"{step:04}" for step in range(200)],
        pd.array([str(step) for step in range(200)], pd.ArrowDtype(pa.string())),
        pd.array(pd.to_timedelta(range(200), "s"), "duration[s][pyarrow]"),
    ],
    ids=["arrow", "nullable", "padded", "arrow text", "arrow durations"],
)
def test_every_form_of_a_count_is_the_same_time(times):
    np.testing.assert_array_equal(prepare(times).times, np.arange(200))


@pytest.mark.parametrize("start", ["1600-01-01", "2300-01-01"])
@pytest.mark.parametrize("dtype", ["M8[s]", str, object])
def test_a_date_out_of_reach_is_refused_with_the_range(start, dtype):
    with pytest.raises(InputError, match="between 1678 and 2261"):
        prepare((np.datetime64(start) + np.arange(200)).astype(dtype))


def test_a_stray_date_does_not_silence_the_warning_of_a_far_one():
    features = prepare(with_third(DAYS, pd.Timestamp(0))).features
    with pytest.warns(DataWarning, match="'t' lies far outside .* 1 row"):
        features.check_limits(features.codes(pd.DataFrame({"x": 0, "t": ["2023-09", "2029-01"]})))


@pytest.mark.parametrize("columns", [["x"], []])
@pytest.mark.parametrize("levels", [["t"], ["shop", "t"]])
def test_a_time_in_the_index_is_the_first_column(levels, columns):
    table = pd.DataFrame({"t": DAYS.tz_localize("CET"), "x": np.arange(200) % 3, "shop": "a"})
    X, y = table.set_index(levels)[columns], np.random.default_rng(0).normal(size=200)
    found, expected = (
        Sample.prepare(each, y, scaling="robust", time="t") for each in (X, table[["t", *columns]])
    )
    assert found.features == expected.features
    np.testing.assert_array_equal(found.features.codes(X), expected.codes)
    assert list(X) == columns


def test_an_index_without_a_name_is_pointed_to():
    with pytest.raises(InputError, match=r"X.rename_axis\('t'\)"):
        Sample.prepare(pd.DataFrame({"x": 1}, DAYS), range(200), scaling="robust", time="t")
    with pytest.raises(InputError, match="X is empty"):
        Sample.prepare(pd.DataFrame(index=DAYS.rename("t")), range(200))


def test_every_use_of_a_model_finds_the_time_in_the_index():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": DAYS, "x": rng.random(200)})
    X, y = table.assign(shop=["a", "b"] * 100).set_index(["shop", "t"]), rng.normal(size=200)
    model = AdaptiveSPQR(time="t", members=1, epochs=2, random_state=0, verbose=False)
    found = spqr.backtest(model, X, y, DAYS[[149]], series="shop").predictions
    expected = spqr.backtest(model, table, y, DAYS[[149]], series=["a", "b"] * 100).predictions
    pd.testing.assert_frame_equal(found, expected.set_axis(X.index[150:]))
    joint = spqr.JointSPQR(model).fit(X[:150], np.c_[y, y + rng.normal(size=200)][:150])
    np.testing.assert_array_equal(joint.predict(X[:3]), joint.predict(table[:3]))
    model = joint.estimators_[0]
    np.testing.assert_array_equal(*(spqr.ale(model, each, "t", 0.5).effect for each in (X, table)))
    ax = spqr.plots.forecast(model, X, y, series="shop", ax=Figure().subplots())
    assert ax.get_xlabel() == "t"


@pytest.mark.parametrize("times", [("t", None), (None, "t")])
@pytest.mark.parametrize("has_causes", [False, True])
def test_all_links_get_a_time_that_one_finds_in_the_index(times, has_causes):
    rng = np.random.default_rng(0)
    table, Y = pd.DataFrame({"t": DAYS, "x": rng.random(200)}), rng.gamma(2, size=(200, 2))
    Y = spqr.competing(Y[:, 0], np.where(Y[:, 1] < 2, "sold", "lost")) if has_causes else Y
    options = {"members": 1, "epochs": 2, "random_state": 0, "verbose": False}
    model = spqr.JointSPQR([AdaptiveSPQR(time=time, **options) for time in times])
    found, expected = (model.fit(X, Y).log_prob(X, Y) for X in (table.set_index("t"), table))
    np.testing.assert_array_equal(found, expected)


def test_the_time_cannot_be_constrained():
    with pytest.raises(InputError, match="cannot constrain the time"):
        prepare(DAYS, monotonic_cst={"t": 1})


@pytest.mark.filterwarnings("ignore:Dropped 1 of")
def test_a_row_without_a_target_needs_no_time():
    y = with_third(np.arange(200.0) % 7, np.nan)
    assert len(prepare(with_third(DAYS, pd.NaT), y)) == 199


def test_blocks_are_runs_of_whole_times_in_any_order_of_the_rows():
    times = np.random.default_rng(0).permutation(np.arange(300).repeat(4))
    blocks = pd.Series(times).groupby(prepare(times).units.index).agg(["min", "max", "size"])
    blocks = blocks.sort_values("min")
    assert len(blocks) == 64
    assert (blocks["min"].to_numpy()[1:] > blocks["max"].to_numpy()[:-1]).all()
    assert blocks["size"].between(16, 20).all()


@pytest.mark.parametrize("times", [np.arange(300) % 3, np.arange(300).clip(max=20)])
def test_no_blocks_are_made_of_a_few_times_or_where_most_rows_share_one(times):
    assert prepare(times).units.are_rows


@pytest.mark.parametrize("groups", [np.arange(900) // 3, np.arange(900) % 30])
def test_blocks_split_no_group(groups):
    units = prepare(np.arange(900) // 30, groups=groups).units
    assert (pd.Series(units.index).groupby(groups).nunique() == 1).all()
    assert 30 <= units.count <= 64


def test_past_the_end_only_the_line_moves_and_at_its_persistence():
    timeline = prepare(np.arange(101.0)).features.with_timeline(persistence=0.5).timeline
    inputs = timeline.indicators(np.array([0.0, 100, 120, 140]))
    pace = (inputs[1, 0] - inputs[0, 0]) / 100
    np.testing.assert_allclose(np.diff(inputs[1:, 0]), 0.5 * 20 * pace)
    np.testing.assert_allclose(inputs[:, 1:], 0, atol=1e-12)


def test_a_stray_date_does_not_stretch_the_span():
    timeline = prepare(with_third(DAYS, pd.Timestamp(0))).features.timeline
    assert (timeline.first, timeline.last) == (DAYS[0].timestamp(), DAYS[-1].timestamp())


def test_a_stray_date_gives_no_yearly_season():
    assert prepare(with_third(DAYS, pd.Timestamp(0))).features.timeline.cycles == ("weekday",)


def test_a_stray_number_hides_no_period():
    years = 2000 + np.arange(240) / 12
    y = np.sin(2 * np.pi * years) + np.random.default_rng(0).normal(0, 0.5, 240)
    assert prepare(with_third(years, 0), y).features.timeline.periods == pytest.approx((1,))


@pytest.mark.parametrize(("form", "step"), [("%Y%m%d", "D"), ("%Y%m", "MS")])
@pytest.mark.parametrize("dtype", [int, float, str])
def test_dates_written_as_digits_are_pointed_out(form, step, dtype):
    digits = pd.date_range("2003-01-01", periods=200, freq=step).strftime(form).astype(dtype)
    with pytest.warns(DataWarning, match=f"seems to hold dates.*format='{form}'"):
        prepare(digits)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [1900, 200_301, 20_030_101])
def test_a_count_that_starts_like_a_date_is_not(start):
    assert prepare(start + np.arange(200)).features.timeline.first == start


def test_a_column_that_repeats_the_time_gives_no_input_but_a_lag_does():
    trending = np.random.default_rng(0).normal(1, 0.3, 200).cumsum()
    assert np.corrcoef(trending, np.arange(200))[0, 1] > 0.999
    features = prepare(DAYS, again=2023 + np.arange(200) / 365, lag=trending).features
    assert [column.spread > 0 for column in features.columns] == [True, True, False, True]


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (np.arange(120), (12,)),
        (2000 + np.arange(120) / 12, (1,)),
        (np.arange(2000), (24, 168)),
        (np.arange(60).repeat(5), (4,)),
        (np.random.default_rng(0).permutation(1500)[:700], (7,)),
        (np.arange(600), (29.53,)),
    ],
)
def test_the_periods_of_a_number_are_found_beside_a_trend(times, periods):
    seasons = sum(np.sin(2 * np.pi * times / period + 1) for period in periods)
    noise = np.random.default_rng(1).normal(0, 0.5, len(times))
    found = find_periods(times, seasons + 5 * times / np.ptp(times) + noise)
    np.testing.assert_allclose(sorted(found), periods, rtol=0.003)


@pytest.mark.parametrize("shape", [np.asarray, np.cumsum, np.zeros_like])
def test_noise_and_a_wandering_level_seldom_have_one(shape):
    noises = np.random.default_rng(0).normal(size=(40, 500))
    assert sum(bool(find_periods(np.arange(500), shape(noise))) for noise in noises) <= 4


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_date_that_no_validation_row_has_gives_no_advice():
    x, noise = np.random.default_rng(0).normal(size=(2, 240))
    days = pd.date_range("2022-01-01", periods=240)
    X = pd.DataFrame({"day": days.where(np.arange(240) < 2), "x": x})
    model = AdaptiveSPQR(epochs=3, members=2, hidden=(8,), embedding=0, random_state=0)
    assert not any("To forecast" in note for note in model.fit(X, x + noise).summary().notes)
