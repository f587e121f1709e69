import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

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
    expected |= {"code": stored["code"], "day": days, "time": days, "wait": [60, None]}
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
    with pytest.raises(InputError, match=r"columns of .*c.parquet do not fit"):
        read_table(folder({"c.parquet": {"x": ["text"]}}))
    (root / "c.parquet").write_text("x\n1\n")
    with pytest.raises(InputError, match=r"c\.parquet cannot be read as Parquet"):
        read_table(root)


def test_a_versioned_table_is_refused(folder):
    with pytest.raises(InputError, match="Delta Lake"):
        read_table(folder({"a.parquet": {"x": [1]}, "_delta_log/0.parquet": {"add": [1]}}))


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
