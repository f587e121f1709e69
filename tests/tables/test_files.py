import datetime
import decimal
import gzip
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

from spqr.errors import InputError
from spqr.tables.dataset import read_table

XLS = Path(__file__).with_name("sales.xls")
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.set_axis([7, 3, 5]).to_parquet(path),
    "csv.gz": lambda frame, path: frame.to_csv(path),
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_format_reads_alike_and_is_refused_when_cut_short(suffix, sales, tmp_path, file):
    path = tmp_path / f"sales.{suffix}"
    WRITERS[suffix](sales.astype({"open": bool}), path)
    assert_frame_equal(read_table(file(path.read_bytes())), sales, check_exact=True)
    with pytest.raises(InputError, match="cut short"):
        read_table(file(path.read_bytes()[:-30]))


def test_xls(sales):
    assert_frame_equal(read_table(XLS), sales, check_exact=True)


def test_rds(sales, tmp_path):
    # rdata cannot write dates or a factor with a missing value: the next test has those.
    frame = sales.drop(columns="day").fillna({"city": "Zürich"})
    stored = frame.astype({"open": "boolean"}).assign(n=pd.array([1, None, 3], "Int32"))
    rdata.write_rds(tmp_path / "sales.rds", stored)
    assert_frame_equal(read_table(tmp_path / "sales.rds"), frame.assign(n=[1, None, 3]))
    rdata.write_rds(tmp_path / "list.rds", [1, 2])
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "list.rds")


def test_rds_tibble_with_dates_and_a_factor(file):
    def text(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    # R's ASCII serialisation, in which 787 is a list, 782 doubles and 781 integers.
    tokens = [
        "A 2 262915 131840 787 3",
        f"782 2 19737 NA {attribute('class', text('Date'))} 254",
        f"782 2 86400.5 NA {attribute('class', text('POSIXct', 'POSIXt'))} 254",
        f"781 2 1 NA {attribute('levels', text('007'))} {attribute('class', text('factor'))} 254",
        attribute("names", text("day", "time", "code")),
        attribute("row.names", "13 2 NA -2"),
        attribute("class", text("tbl_df", "tbl", "data.frame")),
        "254 ",
    ]
    frame = read_table(file(" ".join(tokens).replace(" ", "\n")))
    dates = [pd.Timestamp("2024-01-15"), pd.Timestamp("1970-01-02 00:00:00.5")]
    assert list(frame.iloc[0]) == [*dates, "007"]
    assert frame.iloc[1].isna().all()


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


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Old=[["x"], [1]], New=[["x"], [2]])
    with pytest.raises(InputError, match=r"'Old', 'New'.*data.sheet"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'Newer'"):
        read_table(path, sheet="Newer")
    assert read_table(path, sheet="new")["x"][0] == read_table(path, sheet=3)["x"][0] == 2


def test_stored_number_is_not_reread_in_the_style_of_text_cells(tmp_path):
    path = workbook(tmp_path / "t.xlsx", A=[["x", "y"], [1.234, 1], ["2,5", "#DIV/0!"]])
    assert list(read_table(path, "x")["x"]) == [1.234, 2.5]
    with pytest.raises(InputError, match="Row 3, column 'y': '#DIV/0!'"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n \n", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"a,b\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"<!DOCTYPE html>\n<p>Sign in, please</p>", "HTML"),
        (gzip.compress(b"RDX3\nX\n"), "saveRDS"),
        (b"a,b\n" + b"1,2\n" * 2000 + bytes(50), "damaged"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "Row 2 is not valid utf-16"),
        (XLS.read_bytes()[:1000], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(content, message, file):
    with pytest.raises(InputError, match=message):
        read_table(file(content))


@pytest.mark.parametrize("name", ["absent.csv", "~absent.csv", "."])
def test_path_that_is_no_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"Cannot read {name}"):
        read_table(name)
