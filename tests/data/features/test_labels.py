"""What only looks like a plain number: a code, a series, a duration."""

from datetime import time, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spqr
from spqr.data.features.columns import learn_column
from spqr.tables.streaming.whole_or_in_pieces import training_rows

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = [
    (["00417", "10234", "99501"], "category"),
    (["007", "7", "12"], "category"),
    ([*map(str, range(10_000, 10_060)), "02134"], "category"),
    (["417", "0", "12"], "number"),
    (["007", "12.5", "3"], "number"),
    (["007", "-012", "100"], "number"),
    ([*map(str, range(60)), "07"], "number"),
]


@pytest.mark.parametrize(("cells", "kind"), COLUMNS)
@pytest.mark.parametrize("dtype", [object, "string", pd.ArrowDtype(pa.string())])
def test_padded_digits_are_labels_in_a_frame(cells, kind, dtype):
    column = learn_column(pd.Series([*cells, None], dtype=dtype, name="shop"), "robust")
    assert column.kind == kind
    assert kind == "number" or set(column.levels) == set(cells)


@pytest.mark.parametrize(("cells", "kind"), COLUMNS)
@pytest.mark.parametrize("form", ["csv", "parquet", "excel"])
def test_and_in_a_file(cells, kind, form, tmp_path):
    getattr(pd.DataFrame({"shop": cells}), f"to_{form}")(path := tmp_path / "t.xlsx", index=False)
    assert list(spqr.read_table(path)["shop"]) == (
        cells if kind == "category" else list(map(float, cells))
    )


@pytest.mark.parametrize("stream", [False, True])
def test_the_last_row_of_a_long_file_can_tell(stream, tmp_path):
    codes = ["10234", "99501"] * 20_000 + ["00417"]
    pd.DataFrame({"shop": codes, "y": 1}).to_csv(path := tmp_path / "t.csv", index=False)
    assert set(training_rows(path, stream, target="y").X["shop"]) == set(codes)


def test_a_model_that_took_codes_for_numbers_still_does():
    column = learn_column(pd.Series([417, 12], name="shop"), "robust")
    assert list(column.codes(pd.Series(["00417", "00012"], dtype="category"))) == [417, 12]


def test_a_series_of_numbers_is_a_category_in_a_backtest():
    X = pd.DataFrame({"t": np.arange(63) // 3, "shop": [7, 8, 9] * 21})
    y = np.random.default_rng(0).normal(size=63)
    model = spqr.SPQR("mle", epochs=2, random_state=0, verbose=False)
    found, expected = (
        spqr.backtest(model, each, y, 1, time="t", series="shop").predictions
        for each in (X, X.astype({"shop": "category"}))
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "waits",
    [
        pd.Series([timedelta(minutes=2)]),
        pd.Series([timedelta(minutes=2)], dtype=object),
        pd.Series([timedelta(minutes=2)], dtype="duration[s][pyarrow]"),
        pd.Series([time(0, 2)]),
        pd.Series([time(0, 2)], dtype="time64[us][pyarrow]"),
    ],
)
def test_a_duration_for_a_plain_number_is_pointed_out(waits):
    plain = learn_column(pd.Series([1, 5], name="wait"), "minmax")
    with pytest.warns(spqr.DataWarning, match="'wait' holds durations, but held plain numbers"):
        assert plain.codes(waits) == [120]
    from_earlier_release = type(plain)(**plain.model_dump(exclude={"is_duration"}))
    for column in (learn_column(waits.rename("wait"), "minmax"), from_earlier_release):
        assert column.codes(waits) == [120]
