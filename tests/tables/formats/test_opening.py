import gzip
from pathlib import Path

import openpyxl
import pytest
from pandas.testing import assert_frame_equal

from spqr.errors import DataWarning, InputError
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


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Old=[["x"], [1]], New=[["x"], [2]])
    with pytest.raises(InputError, match=r"'Old', 'New'.*data.sheet"):
        read_table(path)
    with pytest.raises(InputError, match="no sheet 'Newer'"):
        read_table(path, sheet="Newer")
    assert read_table(path, sheet="new")["x"][0] == read_table(path, sheet=3)["x"][0] == 2


def test_a_sheet_of_notes_is_passed_over_aloud(tmp_path):
    path = workbook(tmp_path / "t.xlsx", About=[["Sales"], [], ["As of 2024"]], Data=[["x"], [2]])
    with pytest.warns(DataWarning, match="'Data' was read, and 'About' taken for notes"):
        assert read_table(path)["x"].tolist() == [2]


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
        (b"a,b\n1,2\n3,x\0y\n", "row 3 has a zero byte"),
        ("a,b\nKöln,1\nZürich,2\n".encode() + b"x\xe9,3\n", "Row 4 is not valid utf-8"),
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
