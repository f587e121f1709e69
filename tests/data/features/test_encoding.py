import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from spqr import DataWarning, InputError
from spqr.data.features.columns import numbers_of
from spqr.data.sample import Sample
from spqr.data.scaling import centre_and_spread

Y = [1.0, 2.0, 5.0, 3.0]
FRAME = pd.DataFrame({"colour": ["red", "blue", "red", "red"], "size": [10, 20, 50, 30]})
ENCODED = [[0, 0, 1], [0.25, 1, 0], [1, 0, 1], [0.5, 0, 1]]


def encode(train, new=None):
    features = Sample.prepare(train, Y).features
    return features.inputs(features.codes(train if new is None else new)).tolist()


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"colour": "category", "size": "float32"}),
        FRAME.astype({"size": "uint8"}).set_index(pd.Index([7, 7, 1, 0])),
        FRAME.astype({"size": str}),
        FRAME.to_numpy(),
        FRAME.to_numpy().tolist(),
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).cast({"colour": pl.Categorical}),
    ],
)
def test_every_kind_of_table_encodes_alike(frame):
    assert encode(frame) == ENCODED


@pytest.mark.parametrize("dtype", [float, "float32", "uint8", "Int64", str, {"a": bool}])
def test_a_table_of_numbers_gives_them_as_codes_in_an_array_of_their_own(dtype):
    frame = pd.DataFrame({"a": [0, 1, 1, 0], "b": [10, 20, 50, 30]})
    features, new = Sample.prepare(frame, Y).features, frame.astype(dtype)
    for given in (new, new[["b", "a"]]):
        codes = features.codes(given)
        assert codes.tolist() == [[0, 10], [1, 20], [1, 50], [0, 30]]
        assert not np.shares_memory(codes, given["b"].to_numpy())


def test_a_table_of_numbers_is_checked_too():
    features = Sample.prepare(FRAME[["size"]], Y).features
    with pytest.raises(InputError, match=r"'size': inf in row 2 .* is infinite"):
        features.codes(pd.DataFrame({"size": [1, np.inf]}))
    with pytest.warns(DataWarning, match="training median"):
        features.codes(pd.DataFrame({"size": [1, np.nan]}))


def test_columns_are_matched_by_name():
    new = FRAME[["size", "colour"]].assign(extra="x").rename(columns={"size": " SIZE"})
    assert encode(FRAME, new) == ENCODED
    with pytest.raises(InputError, match="no column 'size'"):
        encode(FRAME, FRAME[["colour"]])


def test_integer_labels_are_names_too():
    years = pd.DataFrame({2020: [0, 1, 2, 4], 2021: [4, 2, 1, 0]})
    assert encode(years, years[[2021, 2020]]) == encode(years)


def test_missing_values_get_the_median_and_an_indicator():
    frame = pd.DataFrame({"a": pd.array([0, None, 1, 4]), "b": ["x", None, "x", "x"]})
    assert encode(frame) == [[0, 0, 1, 0], [0.25, 1, 0, 1], [0.25, 0, 1, 0], [1, 0, 1, 0]]


@pytest.mark.parametrize(
    ("row", "message", "expected"),
    [
        (["green", 10], "unseen category, such as 'green'", [0, 0.25, 0.75]),
        ([None, 10], "'colour' is missing", [0, 0.25, 0.75]),
        (["red", None], "'size' is missing", [0.375, 0, 1]),
    ],
)
def test_new_kinds_of_value_get_a_warning_and_an_answer(row, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert encode(FRAME, pd.DataFrame([row], columns=FRAME.columns)) == [expected]


@pytest.mark.parametrize("again", [[1.0, 2.0, 1.0, 1.0], ["1", "2", "1.0", " 1"]])
def test_numbered_categories_match_however_they_are_typed(again):
    train = pd.DataFrame({"a": pd.Categorical([1, 2, 1, 1])})
    assert encode(train, pd.DataFrame({"a": again})) == encode(train)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_each_time_in_text_has_its_own_zone(dtype):
    text = pd.Series(["1970-01-01T10:00+02:00", "1970-01-01T10:00", None], dtype=dtype)
    np.testing.assert_array_equal(numbers_of(text, "date") / 3600, [8, 10, np.nan])
    with pytest.raises(InputError, match=r"'now' in row 2 .* is not a date"):
        numbers_of(pd.Series(["2024-01-01", "now"], dtype=dtype), "date")


def test_dates_become_numbers_whatever_their_unit():
    text = pd.DataFrame({"day": ["2024-01-01", "2024-01-02", "2024-01-05", "2024-01-03"]})
    dates = text.astype("datetime64[s]")
    for new in (dates, dates.astype("datetime64[ns]"), text):
        assert encode(dates, new) == [[0], [0.25], [1], [0.5]]
    with pytest.raises(InputError, match="held dates"):
        encode(dates, pd.DataFrame({"day": [1]}))


@pytest.mark.parametrize("unit", ["s", "us"])
def test_a_date_beyond_the_calendar_is_refused(unit):
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=4)})
    with pytest.raises(InputError, match=r"3000-01-01.* is not a date"):
        encode(days, pd.DataFrame({"day": np.array(["3000-01-01"], f"M8[{unit}]")}))


@pytest.mark.parametrize(
    "levels",
    [[0.1, 0.7], np.float32([0.1, 0.7]), [True, False], pd.date_range("2024", periods=2, tz="CET")],
)
def test_a_level_is_the_same_in_a_categorical_and_outside(levels):
    plain = pd.DataFrame({"level": pd.Series(levels).take([0, 1, 1, 0])})
    assert encode(plain.astype("category"), plain) == encode(plain.astype("category"))


def test_categories_that_no_row_has_are_not_unseen():
    colour = pd.Categorical(FRAME.colour, ["white", "red", "green", "blue"])
    with warnings.catch_warnings(action="error"):
        assert encode(FRAME, FRAME.assign(colour=colour)) == ENCODED


def test_a_constant_column_has_no_effect_even_when_it_changes():
    assert encode(np.full((4, 1), 0.1), np.array([[99.0]])) == [[0]]


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (FRAME.assign(size=[1, 2, "n/a?", 4]), Y, r"'size': 'n/a\?' in row 3 .* not a number"),
        (FRAME.assign(size=[1, np.inf, 3, 4]), Y, "'size': inf in row 2 .* infinite"),
        (FRAME.assign(size=[-1e308, 1e308, 3, 4]), Y, "Rescale"),
        (FRAME.set_axis(["a", "a"], axis=1), Y, "Duplicate column name"),
        (FRAME, [1, 2, np.inf, 4], "y: inf in row 3"),
        (FRAME, [1, 2, "x", 4], "'x' in row 3"),
        (FRAME, [1, 1, 1, 1], "constant"),
        (FRAME, Y[:3], "3 values, but there are 4 rows"),
        (FRAME, np.ones((4, 2)), "1d array"),
        (FRAME[:1], Y[:1], "at least 2 rows"),
        (FRAME[[]], Y, "empty"),
        (pd.DataFrame({"id": [f"r{i}" for i in range(10_001)]}), range(10_001), "category levels"),
    ],
)
def test_bad_data_is_named(X, y, message):
    with pytest.raises(InputError, match=message):
        Sample.prepare(X, y)


def test_rows_without_a_target_are_dropped_and_counted():
    with pytest.warns(DataWarning, match="Dropped 1 of 4 rows"):
        sample = Sample.prepare(FRAME, [1, 2, None, 3])
    assert sample.intervals[:, 0].tolist() == [0, 0.5, 1]


def test_robust_spread_ignores_outliers_and_survives_ties():
    normal = np.random.default_rng(0).normal(5, 2, 100_000)
    assert centre_and_spread(normal, "robust") == pytest.approx((5, 2), abs=0.03)
    assert centre_and_spread(np.r_[normal, [1e9] * 5000], "robust")[1] < 2.5
    assert centre_and_spread(np.r_[[0.0] * 99, 3], "robust")[1] > 1


@pytest.mark.parametrize("trained_on", [[0, 1, 2], [2, 0, 1]])
def test_columns_called_by_numbers_are_matched_by_them(trained_on):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)))
    sample = Sample.prepare(X[trained_on], range(5))
    for new in (X, X[[2, 1, 0]], X[trained_on].to_numpy()):
        np.testing.assert_array_equal(sample.features.codes(new), X[trained_on])


@pytest.mark.parametrize("dtype", [int, float])
def test_what_is_masked_is_missing(dtype):
    X = np.ma.masked_equal(np.array([[1], [-99], [3], [4]], dtype), -99)
    y = np.ma.masked_equal(np.array([1, 2, -99, 4], dtype), -99)
    with pytest.warns(DataWarning, match="Dropped 1 of 4"):
        sample = Sample.prepare(X, y)
    np.testing.assert_array_equal(sample.codes[:, 0], [1, np.nan, 4])
    assert sample.y.tolist() == [1, 2, 4]
    for name in ("sample_weight", "groups"):
        with pytest.raises(InputError, match=f"{name}: nan in row 3"):
            Sample.prepare(X, range(4), **{name: y})


def test_a_sparse_matrix_is_its_dense_form_unless_that_is_too_large():
    X = sparse.random_array((6, 3), density=0.5, random_state=0)
    np.testing.assert_array_equal(Sample.prepare(X, range(6)).codes, X.toarray())
    with pytest.raises(InputError, match="encoded values are over the limit"):
        Sample.prepare(sparse.coo_array((10**6, 10**5)), range(10**6))


@pytest.mark.filterwarnings("error")
def test_an_index_in_another_order_is_reported():
    X, y = pd.DataFrame({"x": [1.0, 2, 3]}), pd.Series([4.0, 5, 6])
    with pytest.warns(DataWarning, match="index of y .* paired by position"):
        assert Sample.prepare(X, y[::-1]).y.tolist() == [6, 5, 4]
    Sample.prepare(X[::-1], y[::-1])
    Sample.prepare(X, y.set_axis([7, 8, 9]))


def adaptive_inputs(train, new):
    features = Sample.prepare(train, np.arange(len(train)), scaling="robust").features
    return pd.DataFrame(features.inputs(features.codes(new)), columns=features.input_names)


def test_the_adaptive_model_reads_a_dates_calendar_by_its_own_clock():
    dates = pd.to_datetime(["2023-01-02 00:00", "2024-07-06 18:00", None]).tz_localize("CET")
    table = pd.DataFrame({"t": dates})
    inputs = adaptive_inputs(table, table)
    assert inputs[["t=Monday", "t=Saturday", "t=missing"]].to_numpy().tolist() == np.eye(3).tolist()
    np.testing.assert_allclose(
        inputs[["t=midnight", "t=6:00"]], [[1, 0], [0, -1], [0, 0]], atol=1e-9
    )
    np.testing.assert_allclose(inputs["t=January"], [1, -1, 0], atol=0.01)
    with pytest.warns(DataWarning, match="time zone None, but had CET"):
        adaptive_inputs(table, table.assign(t=dates.tz_localize(None)))
    sundays = pd.DataFrame({"t": pd.date_range("2024-01-07", periods=9, freq="7D")})
    assert list(adaptive_inputs(sundays, sundays)) == ["t"]


def test_the_adaptive_model_ranks_ordered_levels():
    sizes = pd.Categorical(["S", "L", "M", "S"], ["S", "M", "L"], ordered=True)
    with pytest.warns(DataWarning, match="unseen"):
        inputs = adaptive_inputs(
            pd.DataFrame({"size": sizes}), pd.DataFrame({"size": list("SMLX")})
        )
    np.testing.assert_allclose(inputs["size"] / 12**0.5 + 0.5, [0.25, 0.625, 0.875, 0.5])


@pytest.mark.parametrize(
    ("values", "seconds"),
    [
        (pd.PeriodIndex(["1970-01", None, "1970-03"], freq="M"), [0, np.nan, 59 * 86_400]),
        ([datetime.time(0, 1), None, datetime.time(13, 0, 0, 500_000)], [60, np.nan, 46_800.5]),
        (
            pd.Series([datetime.timedelta(1), None, datetime.timedelta(0)], dtype=object),
            [86_400, np.nan, 0],
        ),
    ],
)
def test_periods_times_of_day_and_durations_are_seconds(values, seconds):
    sample = Sample.prepare(pd.DataFrame({"t": values}), [1, 2, 3])
    np.testing.assert_array_equal(sample.codes[:, 0], seconds)


def test_an_unscaled_constant_has_no_effect():
    features = Sample.prepare([[5, 0.1], [5, 0.7]], [0.2, 0.4], scaling="none").features
    assert features.inputs(features.codes([[5, 0.3], [90, 0.3]])).tolist() == [[0, 0.3]] * 2
