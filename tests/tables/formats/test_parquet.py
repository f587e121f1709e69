import datetime
import decimal
import gzip
import json
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from spqr.errors import DataWarning, InputError
from spqr.tables.dataset import read_table
from spqr.tables.streaming.whole_or_in_pieces import new_rows


@pytest.fixture
def folder(tmp_path):
    """Writes each table of columns under its path, and gives the folder."""

    def write(files):
        for name, columns in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table(columns), tmp_path / name)
        return tmp_path

    return write


@pytest.mark.filterwarnings("error")
def test_parquet_types(tmp_path):
    stored = {
        "count": pd.array([1, None], "Int8"),
        "flag": pd.array([None, True], "boolean"),
        "money": [decimal.Decimal("1.234"), decimal.Decimal("2.500")],
        "code": pd.Categorical(["007", "NA"]),
        "day": [datetime.date(2024, 1, 2), None],
        "time": pd.to_datetime(["2024-01-02 01:00+01:00", None]),
        "wait": pd.to_timedelta(["1min", None]),
        "nested": [[1], [2, 3]],
    }
    pd.DataFrame(stored).to_parquet(tmp_path / "t")
    days = pd.to_datetime(["2024-01-02", None]).as_unit("ns")
    expected = {"count": [1, None], "flag": [None, 1], "money": [1.234, 2.5]}
    expected |= {"code": stored["code"], "day": days, "time": stored["time"], "wait": [60, None]}
    assert_frame_equal(read_table(tmp_path / "t", expected), pd.DataFrame(expected))
    with pytest.raises(InputError, match="'nested' holds list"):
        read_table(tmp_path / "t")


def test_partitions_are_columns_of_text_like_any_other(tmp_path):
    table = pd.DataFrame(
        {"x": [1.0, 2, 3], "year": [2020, 2021, 2021], "shop": ["007", "a/b é", None]}
    )
    table.to_parquet(root := tmp_path / "kind=sales", partition_cols=["year", "shop"])
    (root / "_SUCCESS").touch()
    read = read_table(root, categorical="shop").sort_values("x")
    assert list(read) == ["x", "year", "shop"]
    assert read["year"].tolist() == [2020, 2021, 2021]
    assert read["shop"].tolist() == ["007", "a/b é", np.nan]


def test_files_are_matched_by_name_and_may_differ_in_type(folder):
    first = {"x": [1], "shop": pa.array(["7"]).dictionary_encode(), "z": [None]}
    second = {"z": [2.0], "new": [4.0], "shop": ["8"], "x": [0.5]}
    with pytest.warns(DataWarning, match="a.parquet has no 'new'"):
        read = read_table(folder({"a.parquet": first, "b.parquet": second}))
    assert_array_equal(read[["x", "z", "new"]], [[1, np.nan, np.nan], [0.5, 2, 4]])
    assert read["shop"].tolist() == ["7", "8"]


def test_a_fault_names_its_file(folder):
    root = folder({"a.parquet": {"x": [1.0, 2.0]}, "more/b.parquet": {"x": [3.0, np.inf]}})
    with pytest.raises(InputError, match=r"Row 2 \(more/b.parquet\), column 'x'"):
        new_rows(root, None, {"x": "number"})
    (root / "c.parquet").write_text("x\n1\n")
    with pytest.raises(InputError, match=r"c\.parquet cannot be read as Parquet"):
        read_table(root)


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
@pytest.mark.parametrize("path", ["lake", "lake/sales", "lake/sales/data/year=2024", "linked"])
def test_a_versioned_table_is_refused_from_above_and_within(folder, log, name, path):
    root = folder({"lake/sales/data/year=2024/a.parquet": {"x": [1]}, f"lake/sales/{log}": {}})
    (root / "linked").mkdir()
    (root / "linked/part").symlink_to(root / "lake/sales/data")
    with pytest.raises(InputError, match=f"sales is a table of {name}"):
        read_table(root / path)


def test_only_the_files_that_a_spark_stream_committed_are_read(folder):
    root = folder({f"k={n // 3}/part {n}.parquet": {"x": [n]} for n in range(1, 5)})
    (root / "_spark_metadata").mkdir()
    for batch, n in (("9.compact", 1), ("10", 3), (".11.tmp", 4)):
        entry = json.dumps({"path": f"file:///was/k={n // 3}/part%20{n}.parquet", "action": "add"})
        (root / "_spark_metadata" / batch).write_text(f"v1\n{entry}")
    for path, expected in ((root, [1, 3]), (root / "k=1", [3])):
        with pytest.warns(DataWarning, match="_spark_metadata, lacks .* left out"):
            assert read_table(path)["x"].tolist() == expected


def test_no_rows_are_passed_over_in_silence(folder):
    root = folder({"t/_k=1/a.parquet": {"x": [1]}, "elsewhere/b.parquet": {"x": [2]}})
    (root / "t/_k=2").symlink_to(root / "elsewhere")
    assert read_table(root / "t").to_dict("list") == {"x": [1, 2], "_k": [1, 2]}
    (root / "elsewhere").rename(root / "unmounted")
    with pytest.raises(InputError, match="_k=2: it is a broken link"):
        read_table(root / "t")


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_int96_times_do_not_wrap_around(tmp_path, file, compress):
    times = [datetime.datetime(2020, 1, 2, 3, 4, 5, 6), datetime.datetime(9999, 12, 31)]
    pq.write_table(pa.table({"t": times}), tmp_path / "t", use_deprecated_int96_timestamps=True)
    path = file(compress((tmp_path / "t").read_bytes()))
    with pytest.raises(InputError, match=r"Row 2, column 't': '9999-12-31.*na_values"):
        read_table(path)
    assert read_table(path, na_values="9999-12-31")["t"].tolist() == [times[0], pd.NaT]


def test_a_named_index_is_a_column_and_row_numbers_are_not(tmp_path, in_miniature):
    frame, path = pd.DataFrame({"x": np.arange(20.0)}), tmp_path / "t"
    frame.rename_axis("__null_dask_index__").to_parquet(path, index=True)
    assert list(read_table(path)) == ["x"]
    frame.set_axis(pd.RangeIndex(2040, 2000, -2, name="year")).to_parquet(path)
    with in_miniature():
        assert_array_equal(read_table(path)["year"], 2040 - 2 * frame["x"])
    # These rows keep the notes of all twenty, which no longer say what their years are.
    pq.write_table(pq.read_table(path)[5:], path)
    assert list(read_table(path)) == ["x"]
    pq.write_table(pa.table({"x": [1]}, metadata={"pandas": "{no JSON"}), path)
    assert list(read_table(path)) == ["x"]


DAY, MIDNIGHT = datetime.date(2024, 1, 2), pd.Timestamp("2024-01-02")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([decimal.Decimal("1.859")], [40], [1.859, 40]),
        ([decimal.Decimal("1.859")], [0.5], [1.859, 0.5]),
        ([2**60 + 1], [0.5], [2.0**60, 0.5]),
        (pa.array([2**63], pa.uint64()), [-1], [2.0**63, -1]),
        ([True], [2], [1, 2]),
        (pa.array([-999.9], pa.float32()), [0.5], [np.nan, 0.5]),
        (pa.array([60], pa.duration("s")), pa.array([500], pa.duration("ms")), [60, 0.5]),
        (["late"], pa.nulls(1, pa.float64()), ["late", np.nan]),
        (["A7", "B8"], [12.0], ["A7", "B8", "12"]),
        ([1.859], ["1.859", "n/a"], [1.859, 1859, np.nan]),
        ([DAY], ["2024-01-02"], [MIDNIGHT] * 2),
        ([DAY], [np.nan], [MIDNIGHT, pd.NaT]),
        ([datetime.datetime(9999, 12, 31)], pd.DatetimeIndex([MIDNIGHT]), [pd.NaT, MIDNIGHT]),
    ],
)
def test_a_type_may_drift_between_files(folder, first, second, expected):
    root = folder({"a.parquet": {"x": first}, "b.parquet": {"x": second}})
    read = read_table(root, decimal=",", na_values=[-999.9, "9999-12-31"])["x"]
    assert_series_equal(pd.Series(read.tolist()), pd.Series(expected), check_dtype=False, rtol=0)


def test_days_beside_as_many_times_with_a_zone_are_all_in_utc(folder):
    zoned = pd.to_datetime(["2024-01-02 01:00+01:00"])
    with pytest.warns(DataWarning, match="taken as UTC"):
        read = read_table(folder({"a.parquet": {"x": [DAY]}, "b.parquet": {"x": zoned}}))["x"]
    assert read.tolist() == [MIDNIGHT] * 2


def test_long_integers_of_several_types_stay_exact(folder):
    ids = {"a.parquet": {"id": [2**60 + 1]}, "b.parquet": {"id": [decimal.Decimal(7)]}}
    assert read_table(folder(ids), categorical="id")["id"].tolist() == [str(2**60 + 1), "7"]


def test_numbers_in_one_file_do_not_settle_the_text_of_another(folder, in_miniature):
    texts = ["1.234"] * 20 + ["1.234.567"]
    root = folder({"a.parquet": {"x": [0.5, 1.234] * 5}, "b.parquet": {"x": texts}})
    with in_miniature():
        pieces = new_rows(root, True, {"x": "number"}).pieces()
        read = [value for piece in pieces for value in piece.X["x"]]
    assert read == [0.5, 1.234] * 5 + [1234] * 20 + [1234567]


def test_types_that_do_not_fit_are_refused_only_if_used(folder):
    first = {"x": [1], "tags": [[1]], "more": [{"a": 1}], "wait": [datetime.timedelta(1)]}
    second = {"x": [2], "tags": [2.5], "more": [{"b": "new", "a": 0.5}], "wait": [5]}
    root = folder({"a.parquet": first, "b.parquet": second})
    assert read_table(root, "x")["x"].tolist() == [1, 2]
    with pytest.raises(InputError, match=r"'tags' holds list.*a.parquet but double in .*b.parquet"):
        read_table(root, "tags")
    with pytest.raises(InputError, match=r"'wait' holds duration.* but int64"):
        read_table(root, "wait")


def test_a_file_that_is_added_during_a_run_is_noticed(folder):
    data = new_rows(folder({"a.parquet": {"x": [1.0]}}), True, {"x": "number"})
    folder({"b.parquet": {"x": [2.0]}})
    with pytest.raises(InputError, match="changed while it was being read"):
        list(data.pieces())


def test_only_the_wanted_columns_are_streamed_whatever_their_names(tmp_path):
    columns = [[1.0], [{"b": 2.0}], [3.0], [4.0], [5.0]]
    pq.write_table(pa.table(columns, names=["a.b", "a", "twice", "twice", " c "]), tmp_path / "t")
    (piece,) = new_rows(tmp_path / "t", True, {"a.b": "number", "c": "number"}).pieces()
    assert piece.X.to_numpy().tolist() == [[1, 5]]


def test_a_partition_alone_gives_all_rows_and_a_list_can_be_kept(folder):
    root = folder({"k=1/a.parquet": {"tags": [[1], []]}, "k=2/a.parquet": {"tags": [[2, 3]]}})
    assert new_rows(root, True, {"k": "number"}).X["k"].tolist() == [1, 1, 2]
    (piece,) = new_rows(root, True, {"k": "number"}, keep="tags", keep_types=True).pieces()
    assert piece.kept["tags"].tolist() == [[1], [], [2, 3]]


@pytest.mark.parametrize("known_to_arrow", [True, False])
def test_a_period_of_pandas_is_its_first_day(known_to_arrow, tmp_path, request):
    quarters = pd.period_range("2020Q4", periods=2, freq="Q", name="quarter")
    frame = pd.DataFrame({"month": pd.PeriodIndex(["1969-02", None], freq="M")}, quarters)
    frame.to_parquet(tmp_path / "t")
    if not known_to_arrow:
        request.addfinalizer(partial(pa.register_extension_type, pa.array(frame["month"]).type))
        pa.unregister_extension_type("pandas.period")
    expected = {"month": ["1969-02-01", None], "quarter": ["2020-10-01", "2021-01-01"]}
    assert_frame_equal(read_table(tmp_path / "t"), pd.DataFrame(expected, dtype="datetime64[ns]"))
