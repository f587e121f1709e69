import numpy as np
import pandas as pd
import pytest

from spqr.errors import DataWarning, InputError
from spqr.tables.dataset import read_like, read_table


@pytest.fixture
def read(file):
    """Read cells as one column of a file, with None for what is missing."""

    def read(cells, between=";", beside="1", **options):
        rows = [("x", "other"), *((f'"{cell}"', f'"{beside}"') for cell in cells)]
        values = read_table(file("\n".join(map(between.join, rows))), "x", **options)["x"]
        return [None if pd.isna(value) else value for value in values]

    return read


@pytest.mark.parametrize(
    ("cells", "context", "expected"),
    [
        (["1.234", "2.500"], {"between": ","}, [1.234, 2.5]),
        (["1.234", "0.500"], {}, [1.234, 0.5]),
        (["1.234", "2,5"], {}, [1234, 2.5]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1,234"], {"beside": "0.5"}, [1234]),
        (["1,234"], {"beside": "0,5"}, [1.234]),
        (["1.234"], {"beside": "0,5"}, [1234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["1,234"], {"thousands": ","}, [1234]),
        (["1.234"] * 6000 + ["0.5"], {"beside": "0,5"}, [1.234] * 6000 + [0.5]),
        (["1'234.5", "12,34,567", "+.5", "−2", "1E3"], {}, [1234.5, 1234567, 0.5, -2, 1000]),
        (["$1,200.50", "($3.00)", "-$4"], {}, [1200.5, -3, -4]),
        (["12,3 %", "1e1%"], {}, [0.123, 0.1]),
        (["１．５", "－２０", "3"], {}, [1.5, -20, 3]),
        (["true", "FALSE", "NA"], {}, [1, 0, None]),
        (["1", "NA", "n/a", "#N/A", "null", "None", "-", "?", ".", " "], {}, [1] + [None] * 9),
        (["1", "-999.0", "lost", "NA"], {"na_values": [-999, "lost"]}, [1, None, None, None]),
        (["-Inf", "1e-320"], {}, [-np.inf, 1e-320]),
    ],
)
def test_numbers(cells, context, expected, read):
    assert read(cells, **context) == expected


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01/02/2024", "13/02/2024"], {}, "2024-02-01"),
        (["01/02/2024", "2/13/2024"], {}, "2024-01-02"),
        (["01/02/2024"], {"date_format": "%d/%m/%Y"}, "2024-02-01"),
        (["20240201"], {"date_format": "%Y%m%d"}, "2024-02-01"),
        (["01/01/2024", "NA"], {}, "2024-01-01"),
        (["01.02.2024 13:30", "02.02.2024"], {}, "2024-02-01 13:30"),
        (["2/13/24 1:30 PM"], {}, "2024-02-13 13:30"),
        (["1-May-24"], {}, "2024-05-01"),
        (["February 1, 2024"], {}, "2024-02-01"),
        (["2024-02-01T01:00:00+01:00", "2024-02-02"], {}, "2024-02-01"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*others without one")
def test_dates(cells, options, expected, read):
    assert read(cells, **options)[0] == pd.Timestamp(expected)


def test_a_time_without_a_zone_does_not_take_that_of_the_row_above(read):
    with pytest.warns(DataWarning, match="others without one, such as '2024-02-01T10:00'"):
        times = read(["2024-02-01T10:00+02:00", "2024-02-01T10:00", "2024-02-01 10:00-0100"])
    assert [time.hour for time in times] == [8, 10, 11]


@pytest.mark.parametrize(
    ("cells", "context", "message"),
    [
        (["7", "1,234"], {}, r"Row 3, column 'x': '1,234'.*decimal=','.*data.decimal"),
        (["1,234"], {"between": ","}, "data.decimal"),
        (["1.234"], {}, "data.decimal"),
        (["1.5", "2,5", "3.5"], {}, "Row 3.*'2,5' is not a number with the decimal mark '.'"),
        (["1,5"], {"decimal": "."}, "'1,5' is not a number"),
        (["1", "oops"], {}, r"Row 3.*'oops'.*data.na_values.*data.categorical"),
        (["1.5"] * 9000 + ["oops"], {}, "Row 9002.*'oops'"),
        (["1", "2", "lost", "lost", "lost"], {}, "3 cells are not"),
        (["１", "2", "１０²"], {}, "Row 4.*is not a number"),
        (["5%", "7"], {}, "Row 3.*lacks the %"),
        (["$5", "€7"], {}, "Row 3.*one unit"),
        (["5 €", "12€50"], {}, "Row 3.*'12€50' is not a number"),
        (["01/01/2024", "01/02/2024"], {}, r"Row 3.*'01/02/2024'.*%d/%m/%Y.*data.date_format"),
        (["2024-01-01", "soon"], {}, "Row 3.*'soon' is not a date"),
        (["31/01/2024", "today"], {"date_format": "%d/%m/%Y"}, "Row 3.*'today' is not a date"),
        (["2024-01-01", "2024-02-30"], {}, "Row 3.*not a date"),
        (["2024-01-01", "9999-12-31"], {}, "Row 3.*2261"),
    ],
)
def test_doubtful_cell_is_refused(cells, context, message, read):
    with pytest.raises(InputError, match=message):
        read(cells, **context)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["None", "Mild", "-"], {}),
        (["DE", "NA", "ZA"], {}),
        (["NA", "EMEA"], {"na_values": []}),
        (["007", "7", "1.50"], {"categorical": ["X"]}),
    ],
)
def test_levels_are_kept(cells, options, read):
    assert read(cells, **options) == cells


def test_text_is_read_as_missing_aloud(read):
    with pytest.warns(DataWarning, match=r"'NA' was read as a missing value.*na_values=\[\]"):
        assert read(["red", "NA", ""]) == ["red", None, None]


def test_fault_in_a_column_not_asked_for_does_not_matter(file):
    path = file("a,a, Net  Price ,b,c\n1,2,3,oops,01/02/2024\n1,2,4,5,01/02/2024\n")
    assert read_table(path, ["net price"]).to_dict("list") == {"net price": [3, 4]}


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"encoding": "klingon"},
        {"header_row": 0},
        {"header_row": 9},
        {"date_format": "%Q"},
        {"decimal": ",", "thousands": ","},
        {"delimiter": ";"},
    ],
)
def test_bad_option_is_named(options, read):
    with pytest.raises(InputError, match=next(iter(options))):
        read(["2024-01-01"], **options)


@pytest.mark.parametrize(
    "cell", ["75.25-", "75,25-", "75.25 -", "$75.25-", "75,25- €", "–75.25", "- 75.25", "75.25−"]
)
def test_a_minus_sign_wherever_it_stands(cell, file):
    assert list(read_table(file(f"x;y\n{cell};1\n{cell};2\n"))["x"]) == [-75.25] * 2


def test_a_trailing_minus_among_other_numbers(file):
    assert list(read_table(file('x\n120.50\n"1,075.25-"\n10-\n'))["x"]) == [120.5, -1075.25, -10]
    with pytest.raises(InputError, match="Row 3, column 'x': '-5-'"):
        read_table(file("x\n1\n-5-\n2\n"))


@pytest.mark.parametrize("cell", ["{}.5 kg", "<{}.5", "EUR {}.50", "{}.25 CR", "{}.2k"])
def test_numbers_with_text_do_not_become_categories_silently(cell, file):
    path = file("\n".join(["x,y", *(f"{cell.format(n)},1" for n in range(3))]))
    with pytest.warns(DataWarning, match="'x' was read as categories"):
        read_table(path)


@pytest.mark.filterwarnings("error")
def test_ordinary_categories_pass_without_a_warning(file):
    path = file("term,age,size\n36 months,18-24,1.5 l\n60 months,25-34,2.0 l\n")
    assert read_table(path, categorical="size").dtypes.eq("category").all()


@pytest.mark.parametrize("other", ["são paulo", "São  Paulo", "Sa\u0303o Paulo"])
def test_levels_that_look_alike_are_named(other, file):
    with pytest.warns(DataWarning, match="'city'.*kept apart") as caught:
        frame = read_table(file(f"city,y\nSão Paulo,1\n{other},2\nRio,3\nRio ,4\n"))
    assert list(frame["city"]) == ["São Paulo", other, "Rio", "Rio"]
    assert all(repr(level) in str(caught[0].message) for level in ("São Paulo", other))
    assert "Rio" not in str(caught[0].message)
    with pytest.warns(DataWarning, match="kept apart"):
        read_like(file(f"city\n{other}\n"), {"city": "category"}, levels={"city": ["São Paulo"]})
