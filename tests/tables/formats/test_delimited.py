import bz2
import gzip

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from spqr.errors import DataWarning, InputError
from spqr.tables.dataset import read_table


def european(text):
    return text.replace(",", ";").replace(".", ",")


def before_lines(text, starts):
    return "".join(map(str.__add__, starts, text.splitlines(keepends=True)))


SPELLINGS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "Windows lines": lambda text: "Title\r\n\r\n" + text.replace("\n", "\r\n"),
    "Mac lines": lambda text: "Title\r\r" + text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "decimal commas": european,
    "declared separator": lambda text: "sep=;\n" + european(text),
    "thousands": lambda text: text.replace("2500000", '"2,500,000"'),
    "European thousands": lambda text: european(text).replace("12000", "12.000"),
    "spaced thousands": lambda text: european(text).replace("12000", "12\u202f000"),
    "title": lambda text: "Sales, by city\n\n" + text,
    "title of two lines": lambda text: '"Sales\nby city"\n' + text,
    "padded title": lambda text: "Sales,,,,\nfrom,the,shop,,\n,,,,\n" + text,
    "comment": lambda text: "# a,b,c,d,e\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n\n,,,,\n  \n"),
    "blank columns": lambda text: before_lines(text.replace("\n", ",,\n"), [","] * 4),
    "separator ends the rows": lambda text: text.replace("\n", ",\n").replace("price,", "price"),
    "separator ends the header": lambda text: text.replace("price", "price,"),
    "spaces": lambda text: text.replace(",", " , ").replace("Zürich ", '"Zürich"'),
    "row numbers": lambda text: before_lines(text, ['"",', '"1",', '"2",', '"3",']),
    "row numbers read twice": lambda text: before_lines(text, ["Unnamed: 0,", "7,", "0,", "3,"]),
    "write.table": lambda text: before_lines(text, ["", '"1",', '"2",', '"3",']),
}


@pytest.mark.parametrize("respell", SPELLINGS.values(), ids=SPELLINGS)
def test_spelling_reads_as_the_clean_file(respell, file, sales, sales_csv):
    assert_frame_equal(read_table(file(respell(sales_csv))), sales, check_exact=True)


def test_code_page_is_assumed_aloud(file, sales, sales_csv):
    with pytest.warns(DataWarning, match="'Zürich'.*data.encoding"):
        assert_frame_equal(read_table(file(sales_csv.encode("cp1252"))), sales)
    polish = file("city,x\nŁódź,1\n".encode("cp1250"))
    assert read_table(polish, encoding="cp1250")["city"][0] == "Łódź"


def test_row_of_totals_is_left_out_only_if_it_adds_up(file):
    with pytest.warns(DataWarning, match="Row 4 holds totals"):
        assert list(read_table(file("a,b\n1,2\n3,4\nTotal,6\n"))["a"]) == [1, 3]
    assert len(read_table(file("a,b\nx,2\ny,4\nTotal,9\n"))) == 3


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x\n1,5\n2,25\n", {}, {"x": [1.5, 2.25]}),
        ("home city\nNew York\n", {}, {"home city": ["New York"]}),
        ('"x" "y"\n"1" 0.5 2\n"5" 1.5 3\n', {}, {"x": [0.5, 1.5], "y": [2, 3]}),
        (",x\n0,5\n1,6\n", {}, {"x": [5, 6]}),
        ("a,,c\n1,2,3\n", {}, {"a": [1], "column 2": [2], "c": [3]}),
        ("2019,2020\n1,2\n", {}, {"2019": [1], "2020": [2]}),
        ("0,1\n5,6\n", {}, {"0": [5], "1": [6]}),
        ("0.1,0.9\n5,6\n", {"header_row": 1}, {"0.1": [5], "0.9": [6]}),
        ("by,me\n\na,b\n1,2\n", {"header_row": 3}, {"a": [1], "b": [2]}),
        ("a:b\n1:2\n", {"sep": ":"}, {"a": [1], "b": [2]}),
        ('"a\nb",c\n1,"x,""y"""\n', {}, {"a\nb": [1], "c": ['x,"y"']}),
    ],
)
def test_layout(text, options, expected, file):
    assert read_table(file(text), **options).to_dict("list") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", r"Row 4 has 2 field.*'4,5'.*data.sep"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Row 3 has 3 field"),
        ("a,b\n1,5,2\n7,5,3\n", "Row 2 has 3 field"),
        ("a,b\n1,5,2,5\n7,5,3,5\n", "Row 2 "),
        ('a,b\n1,x\n2,"y\n3,z\n', "Row 3 opens a quote"),
        ('a,b\n1,"x\n2,y\n3,"z"\n4,w\n', "Row 2 opens a quote"),
        ('a,b\n1,x\n2,"y', "Row 3 opens a quote"),
        ("1.5,2\n3,4\n", "Row 1 looks like data.*header_row=1"),
        ("a,b,a\n1,2,3\n", "2 columns are called 'a'"),
        ('Title\n\na,b\n1,"x\ny"\n\n2,z\noops,z\n', "Row 8, column 'a': 'oops'"),
    ],
)
def test_fault_is_reported_with_its_row(text, message, file):
    with pytest.raises(InputError, match=message):
        read_table(file(text))


@pytest.mark.parametrize(
    "text",
    [
        '"y" "t" "s"\n"1" 5 2024-01-01 10:00:00 "a, b"\n"2" 6 2024-01-02 "a, b"\n"3" 7 NA "a, b"\n',
        '"y" "t" "s"\n5 2024-01-01 10:00:00 "a, b"\n6 2024-01-02 00:00:00 "a, b"\n7 NA "a, b"\n',
        "y t s\n1 5 2024-01-01 10:00:00 a\n2 6 2024-01-02 00:00:00 a\n3 7 NA a\n",
    ],
    ids=["row names", "none", "no quotes"],
)
def test_rs_write_table_with_bare_times(text, file):
    frame = read_table(file(text))
    assert (list(frame), list(frame["y"])) == (["y", "t", "s"], [5, 6, 7])
    assert list(frame["t"]) == [
        pd.Timestamp("2024-01-01 10:00"),
        pd.Timestamp("2024-01-02"),
        pd.NaT,
    ]


def test_a_date_and_a_time_that_the_header_names_stay_apart(file):
    frame = read_table(file('y day time s\n5 2024-01-01 10:00 "at 2024-01-01 10:00 h"\n'))
    assert list(frame.iloc[0]) == [5, pd.Timestamp("2024-01-01"), "10:00", "at 2024-01-01 10:00 h"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b c\n1 5 2024-01-01 10:00\n2 6 2024-01-01 11:00\n", "Row 2 may start with a row name"),
        ("x y city\n1.5 2 Rio de Janeiro\n2.5 3 Rio de Janeiro\n", "Row 2 has 5 field"),
        ('"a" "b"\nx y z w\n', "Row 2 has 4 field"),
    ],
)
def test_spaced_rows_that_do_not_fit_are_not_one_column(text, message, file):
    with pytest.raises(InputError, match=message):
        read_table(file(text))
