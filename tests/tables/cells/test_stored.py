import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spqr.tables.dataset import read_dataset, read_table
from spqr.tables.options import TableFormat

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def parquet(tmp_path):
    def write(**columns):
        pq.write_table(pa.table(columns), tmp_path / "t")
        return tmp_path / "t"

    return write


@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"thousands": "."}])
def test_a_decimal_is_its_nearest_float_whatever_the_marks_of_text(parquet, options):
    prices = [Decimal(thousandths).scaleb(-3) for thousandths in range(1001, 3000)]
    path = parquet(price=prices, pumps=["1,2"] * len(prices))
    assert read_table(path, "price", **options)["price"].tolist() == list(map(float, prices))


@pytest.mark.parametrize("categorical", [(), "x"])
@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (np.array([-999.9, 1], "f4"), -999.9),
        (np.array([-999.9, 1], "f4"), "-999,9"),
        (np.array([99999999, 1], "f4"), 99999999),
        (np.array([1e20, 1], "f4").astype("f8"), 1e20),
        ([1e20, 1.0], 1e20),
        ([np.inf, 1.0], "Inf"),
        ([-999, 1], -999.0),
        ([Decimal("-9.90"), Decimal(1)], -9.9),
        ([datetime.datetime(1900, 1, 1), datetime.datetime(1900, 1, 1, 1)], "1900-01-01"),
        (pd.to_datetime(["1900-01-01", "2000-01-01"], utc=True), "1900-01-01T01:00+01:00"),
    ],
)
def test_na_values_go_by_the_stored_value(parquet, cells, code, categorical):
    read = read_table(parquet(x=cells), categorical=categorical, na_values=code)
    assert read["x"].isna().tolist() == [True, False]


def test_a_round_number_near_a_code_is_a_value(parquet):
    assert read_table(parquet(x=[1e8]), na_values=99999999)["x"].tolist() == [1e8]


def test_a_column_of_nothing_but_a_code_is_empty(parquet):
    path = parquet(gauge=np.full(2, -999.9, "f4"), x=[1, 2], y=[3, 4])
    data = read_dataset(path, target="y", format=TableFormat(na_values=-999.9))
    assert data.left_out == {"gauge": "empty"}
