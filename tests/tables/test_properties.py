import csv
import io
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spqr.errors import InputError
from spqr.tables.dataset import read_dataset, read_table
from spqr.tables.formats.writing import write_table

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
floats = st.floats(allow_nan=False)
words = st.text("abé ,;\t|\"'\n", max_size=6).map(lambda middle: f"w{middle}z")


@seeded
@given(values=st.lists(floats, min_size=1))
def test_written_floats_come_back_bit_for_bit(values, tmp_path):
    write_table(pd.DataFrame({"x": values}), tmp_path / "t.csv")
    assert list(map(float.hex, read_table(tmp_path / "t.csv")["x"])) == list(map(float.hex, values))


@seeded
@given(
    rows=st.lists(st.tuples(floats, words), min_size=1, max_size=8),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouping=st.sampled_from(["", "_"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from([[], [["Report"], []], [["Report", "", ""]]]),
)
def test_any_dialect_gives_the_values(rows, sep, decimal, grouping, encoding, newline, title, file):
    marks = str.maketrans({".": decimal, "_": "," if decimal == "." else "."})
    # The halves show the decimal mark, so that no file is ambiguous.
    body = [[f"{x:{grouping}}".translate(marks), word, f"0{decimal}5"] for x, word in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=sep, lineterminator=newline)
    writer.writerows([*title, ["x", "word", "half"], *body])
    frame = read_table(file(text.getvalue().encode(encoding)))
    assert list(zip(frame["x"], frame["word"], strict=True)) == rows


@seeded
@given(values=st.lists(floats, min_size=1), word=words, data=st.data())
def test_stray_word_is_always_found(values, word, data, file):
    at = data.draw(st.integers(0, len(values)))
    text = io.StringIO()
    cells = ["x", *values[:at], word, *values[at:]]
    csv.writer(text).writerows([cell, "text"] for cell in cells)
    with pytest.raises(InputError, match=f"Row {at + 2}, column 'x'"):
        read_table(file(text.getvalue()))


@pytest.mark.filterwarnings("ignore::spqr.errors.DataWarning")
@settings(seeded, max_examples=300)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 130),
            st.integers(0, 40),
            st.binary(max_size=2) | st.text(',;"\n\r .1-%(', max_size=4).map(str.encode),
        ),
        max_size=4,
    )
)
def test_damaged_file_gives_data_or_an_input_error(edits, sales_csv, file):
    content = bytearray(sales_csv.encode())
    for start, length, replacement in edits:
        content[start : start + length] = replacement
    with suppress(InputError):
        assert all(dtype.kind in "fMO" for dtype in read_table(file(content)).dtypes)
    with suppress(InputError):
        data = read_dataset(file(content), target="price")
        assert len(data.X) == data.y.count()
