from datetime import datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spqr.errors import InputError
from spqr.tables.dataset import read_dataset, read_like, read_table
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
        ([datetime(1900, 1, 1), datetime(1900, 1, 1, 1)], "1900-01-01"),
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


def workbook(path, **columns):
    book = openpyxl.Workbook()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    book.save(path)
    return path


def test_excels_durations_are_seconds(tmp_path):
    waits = [timedelta(hours=30), time(1, 30), None, 0]
    path = workbook(tmp_path / "waits.xlsx", wait=waits, odd=[*waits[:2], 0, 2])
    np.testing.assert_array_equal(read_table(path, "wait")["wait"], [108_000, 5400, np.nan, 0])
    with pytest.raises(InputError, match="Row 5, column 'odd': '2' is a plain number among"):
        read_table(path)
    # The levels of a model that took them for categories.
    assert read_like(path, {"wait": "category"}).X["wait"][0] == "1 day, 6:00:00"


def test_a_label_that_excel_took_for_a_duration_stays_a_label(tmp_path):
    wait = timedelta(hours=3)
    path = workbook(tmp_path / "a.xlsx", mix=["wet", "dry", wait], wait=["n/a", "n/a", wait])
    table = read_table(path)
    assert list(table["mix"]) == ["wet", "dry", "3:00:00"]
    np.testing.assert_array_equal(table["wait"], [np.nan, np.nan, 10_800])


@pytest.mark.parametrize("form", ["workbook", "folder"])
def test_a_date_stored_among_text_keeps_its_value(form, tmp_path):
    stored, written = [datetime(2024, 1, 2), datetime(1999, 1, 1)], ["2024-13-02"]
    if form == "workbook":
        path = workbook(tmp_path / "days.xlsx", day=stored + written)
    else:
        for name, days in enumerate([stored, written]):
            pd.DataFrame({"day": days}).to_parquet((path := tmp_path) / f"{name}.parquet")
    days = read_table(path, date_format="%Y-%d-%m", na_values="1999-01-01T00:00")["day"]
    assert list(days.astype(str)) == ["2024-01-02", "NaT", "2024-02-13"]


def test_excels_dates_and_durations_are_carried_over_as_parquets_are(tmp_path):
    path = workbook(tmp_path / "a.xlsx", day=[datetime(2024, 1, 2)], wait=[timedelta(minutes=1)])
    kept = read_like(path, {"wait": "number"}, keep=["day", "wait"], keep_types=True).kept
    assert list(kept.iloc[0]) == [datetime(2024, 1, 2), 60]


@pytest.mark.parametrize("other", [1e8, "100000000"])
def test_a_code_is_matched_in_the_precision_of_its_own_file(other, tmp_path):
    pd.DataFrame({"pay": np.float32([99_999_999, 1])}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"pay": [other]}).to_parquet(tmp_path / "b.parquet")
    pay = read_table(tmp_path, na_values=99_999_999)["pay"]
    np.testing.assert_array_equal(pay, [np.nan, 1, 1e8])


def test_time_zone_converts_only_times_that_have_one(tmp_path):
    times = pd.to_datetime(["2024-07-01"])
    pd.DataFrame({"utc": times.tz_localize("UTC"), "local": times}).to_parquet(tmp_path / "a")
    row = read_table(tmp_path / "a", time_zone="Europe/Oslo").iloc[0]
    assert list(map(str, row)) == ["2024-07-01 02:00:00+02:00", "2024-07-01 00:00:00"]
    with pytest.raises(InputError, match="no time zone 'Oslo'"):
        read_table(tmp_path / "a", time_zone="Oslo")
