"""A table that is read in pieces gives what it would give whole, wherever the pieces end."""

import gzip
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from spqr.errors import DataWarning, InputError
from spqr.tables.options import TableFormat
from spqr.tables.streaming.whole_or_in_pieces import new_rows, training_rows


@pytest.fixture(autouse=True)
def _small_pieces(in_miniature):
    with in_miniature():
        yield


def joined(data):
    """All rows, with categories as text."""
    frames = []
    for piece in data.pieces():
        frame = piece.X.astype(dict.fromkeys(piece.X.select_dtypes("category"), object))
        others = {"y": piece.y, "event": piece.event, "upper": piece.upper, "row": piece.rows}
        frames.append(frame.assign(**{k: v for k, v in others.items() if v is not None}))
    return pd.concat(frames, ignore_index=True)


def column(early, late, header="x;y"):
    """Sixty rows of one cell, and a last row of another."""
    return "\n".join([header, *[f"{early};1"] * 60, f"{late};1", ""])


@pytest.mark.parametrize(
    ("early", "late", "kind", "expected"),
    [
        ("1.234", "1.234.567", "number", 1234),
        ("1.234", "0.5", "number", 1.234),
        ("1,234", "0,5", "number", 1.234),
        ("1,234", "1,234.5", "number", 1234),
        ("01/02/2024", "13/02/2024", "date", np.datetime64("2024-02-01")),
        ("01/02/2024", "01/13/2024", "date", np.datetime64("2024-01-02")),
    ],
)
def test_the_last_row_settles_what_the_first_ones_mean(early, late, kind, expected, file):
    path = file(column(early, late))
    for data in (
        new_rows(path, True, {"x": kind}),
        training_rows(path, True, target="y", features="x"),
    ):
        assert data.stream
        assert (joined(data)["x"][:60] == expected).all()


@pytest.mark.parametrize(
    ("early", "late", "message"),
    [
        ("1.5", "many", "Row 62, column 'x': 'many' is not a number"),
        ("1.5", "1,5", "Row 62, column 'x': '1,5' is not a number with the decimal mark '.'"),
        ("5%", "5", "Row 62, column 'x': '5' lacks the %"),
        ("1", "TRUE", "Row 62, column 'x': 'TRUE' is not a number"),
        ("1", "inf", "Row 62, column 'x': 'inf' is infinite"),
        ("1", "1;2", "Row 62 has 3 field"),
        ("1", '1;"open', "Row 62 opens a quote"),
        ("1.234", "1.235", "Row 2, column 'x': '1.234' has either"),
    ],
)
def test_a_late_fault_is_refused_with_its_row_before_any_piece_is_given(early, late, message, file):
    with pytest.raises(InputError, match=message):
        new_rows(file(column(early, late)), True, {"x": "number"})


def test_a_column_that_turns_to_text_is_categories_from_its_first_row(file):
    cells = ["007"] * 30 + ["north", "south"] * 40
    path = file("x,y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert joined(training_rows(path, True, target="y"))["x"].tolist() == cells


@pytest.mark.parametrize(("late", "first"), [("DE", "NA"), ("Germany", None)])
def test_na_is_a_level_only_if_all_others_are_codes(late, first, file):
    path = file(column("NA", "FR") + f"{late};1\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        read = joined(training_rows(path, True, target="y"))["x"]
    assert read.where(read.notna(), None)[0] == first
    assert len(caught) == (first is None)


def test_a_late_two_makes_ones_censored(file):
    path = file("x,y,e\n" + "1,5,1\n" * 60 + "1,5,2\n")
    with pytest.warns(DataWarning, match="as R does"):
        data = new_rows(path, True, {"x": "number"}, target="y", event="e")
    assert joined(data)["event"].tolist() == [False] * 60 + [True]


def test_rows_without_a_target_settle_nothing_and_are_counted(file):
    path = file("x;y\n" + "1.234.567;\nword;-999,0\n;\n" * 20 + "1.234;1\n" * 20 + "0.5;1\n")
    data = training_rows(path, True, target="y", format=TableFormat(na_values=[-999]))
    assert joined(data)["x"].tolist() == [1.234] * 20 + [0.5]
    assert (data.n_rows, data.dropped_rows) == (21, 40)


def test_a_late_accent_settles_the_encoding(file):
    path = file(gzip.compress(column("Bonn", "Köln").encode("cp1252")))
    with pytest.warns(DataWarning, match="Windows-1252.*Köln") as caught:
        cities = joined(new_rows(path, True, {"x": "category"}))["x"]
    assert (cities.iloc[-1], len(caught)) == ("Köln", 1)


@pytest.mark.parametrize(("total", "n_rows"), [(60, 60), (61, 61)])
def test_a_last_row_is_a_total_only_if_it_sums_all_pieces(total, n_rows, file):
    path = file("name,x\n" + "a,1\n" * 60 + f"Total,{total}\n" + ",\n" * 20 * (total == 60))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(joined(new_rows(path, True, {"x": "number"}))) == n_rows
    assert [str(each.message)[:20] for each in caught] == ["Row 62 holds totals,"] * (total == 60)


def test_empty_lines_are_values_only_between_those_of_one_column(file):
    path = file("x\n1\n" + "\n" * 200 + "2\n" + "\n" * 200)
    assert_array_equal(joined(new_rows(path, True, {"x": "number"}))["x"], [1, *[np.nan] * 200, 2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_blocks_may_end_within_a_character_a_line_end_or_a_quote(
    encoding, newline, file, in_miniature
):
    cells = ['5" nail', f"two{newline}lines", 'a "b", c', "Zürich 🙂"] * 3
    spelled = [
        cell if cell.startswith("5") else '"' + cell.replace('"', '""') + '"' for cell in cells
    ]
    lines = ["Title", "", "x,n", *(f"{cell},{n}" for n, cell in enumerate(spelled)), "last,bad"]
    path = file(newline.join(lines).encode(encoding))
    for block in (1, 5, 23):
        with in_miniature(block=block, piece=5):
            assert joined(new_rows(path, True, {"x": "category"}))["x"].tolist()[:-1] == cells
            with pytest.raises(InputError, match="Row 19, column 'n'"):
                new_rows(path, True, {"n": "number"})


FAMILIES = [
    ["1.234", "1.234", "12", "0.5", "1.234.567", "1,5", "", "NA"],
    ["1,234", "1,234", "7", "0,123", "1,234.5", "1 234", "-"],
    ["5%", "1.250%", "2,5%", "$3", "4", ""],
    ["TRUE", "false", "1", "0", "2", ""],
    ["01/02/2024", "03/03/2024", "13/02/2024", "02/13/2024", "2024-02-01", "01/02/24", ""],
    ["NA", "DE", "FR", "Peru", "null", '"a\nb"', '"x;y"', ' "c"', ""],
]


@st.composite
def runs_of_cells(draw, n_rows=24):
    """Long runs of one cell, so that pieces differ."""
    cells = draw(st.lists(st.sampled_from(draw(st.sampled_from(FAMILIES))), min_size=1, max_size=3))
    return sorted(draw(st.permutations((cells * n_rows)[:n_rows])), key=cells.index)


@settings(max_examples=50, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    x=runs_of_cells(),
    other=runs_of_cells(),
    y=st.lists(st.sampled_from(["1", "2.500", "0.5", ""]), min_size=24, max_size=24).map(sorted),
    roles=st.sampled_from([{}, {"features": ["x"]}, {"event": "other"}, {"upper": "other"}]),
)
def test_any_file_is_read_or_refused_as_it_is_whole(x, other, y, roles, file):
    path = file(
        "x;other;y\n" + "".join(f"{';'.join(row)}\n" for row in zip(x, other, y, strict=True))
    )
    outcomes = []
    for stream in (False, True):
        try:
            with warnings.catch_warnings(action="ignore"):
                data = training_rows(path, stream, target="y", **roles)
            outcomes.append((joined(data), data.left_out, data.dropped_rows))
        except InputError:
            outcomes.append(None)
    whole, streamed = outcomes
    assert (whole is None) == (streamed is None)
    if whole:
        assert_frame_equal(streamed[0], whole[0], check_exact=True)
        assert streamed[1:] == whole[1:]


def test_columns_are_chosen_from_all_of_their_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("spqr.tables.streaming.overview.SAMPLE_CELLS", 5)
    late = [None] * 199
    table = pd.DataFrame({"id": [f"r{n}" for n in range(200)], "none": np.nan, "y": 1.0})
    table.assign(rare=[*late, 2.5], word=[*late, "a"]).to_parquet(tmp_path / "t")
    data = training_rows(tmp_path / "t", True, target="y")
    assert list(data.X) == ["rare", "word"]
    assert data.left_out == {
        "id": "identifier-like text, with most values different",
        "none": "empty",
    }


def test_an_empty_column_of_dates_keeps_its_kind(tmp_path):
    pd.DataFrame({"day": pd.to_datetime([None] * 9), "y": 1.0}).to_parquet(tmp_path / "t")
    assert (
        training_rows(tmp_path / "t", True, target="y", features="day").X["day"].dtype.kind == "M"
    )


def test_doubtful_columns_are_chosen_and_typed_as_they_are_whole(tmp_path, in_miniature):
    n, rng = 40_000, np.random.default_rng(0)
    columns = {
        # Most of their levels are too rare for any sample to hold them all.
        f"{levels} levels": [f"s{k}" for k in rng.permutation(np.arange(n).clip(1, levels))]
        for levels in (10_000, 10_001)
    }
    columns["factor"] = pd.Categorical(rng.integers(3000, size=n).astype(str))
    # Half are numbers, so that each sample tosses a coin.
    columns |= {f"toss {k}": rng.choice(["1", "word"], n) for k in range(8)}
    table = pd.DataFrame(columns)
    is_common = table["10000 levels"].eq("s10000") & table["10001 levels"].eq("s10001")
    table["y"] = np.where(is_common & (rng.random(n) < 0.2), np.nan, 1)

    def outcome(names, stream):
        table[[*names, "y"]].to_parquet(tmp_path / "t")
        try:
            data = training_rows(tmp_path / "t", stream, target="y")
        except InputError:
            return "a word among numbers"
        return list(data.X), list(data.left_out)

    with in_miniature(piece=15_000):
        for stream in (False, True):
            expected = ["10000 levels", "factor"], ["10001 levels"]
            assert outcome(list(columns)[:3], stream) == expected
        for name in list(columns)[3:]:
            assert outcome([name], False) == outcome([name], True)


def test_the_sample_of_a_sorted_table_is_even_and_holds_what_is_rare(tmp_path, in_miniature):
    n = 20_000
    table = pd.DataFrame(
        {"x": np.arange(n) % 100.0, "shop": "a", "w": 1.0, "y": 10.0 * np.arange(n)}
    )
    rare = {101: ("x", -5), 202: ("x", 500), 303: ("x", np.nan), 404: ("shop", "b")}
    rare |= {505: ("shop", None), 606: ("y", 6065), 707: ("y", 0.5), 808: ("w", 9)}
    for row, (name, value) in rare.items():
        table.loc[row, name] = value
    table.loc[909, ["shop", "w", "y"]] = "weightless", 0, -1
    table.to_parquet(tmp_path / "t", row_group_size=3000)
    with in_miniature(piece=1000, sample=1000):
        data = training_rows(tmp_path / "t", True, target="y", weight="w")
    assert {0, n - 1, *rare} <= set(data.rows)
    assert 909 not in data.rows
    assert (data.n_rows, data.stream.n_weighted) == (n, n - 1)
    assert_array_equal(data.y, table["y"][data.rows])
    # Each quarter gets a binomial 250 ± 14.
    assert np.abs(np.bincount(data.rows // 5000) - 250).max() < 4 * 14


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("change", ["rewritten", "cut short", "removed"])
def test_a_file_that_changes_during_a_pass_or_between_two_is_refused(suffix, change, tmp_path):
    path, table = tmp_path / f"t.{suffix}", pd.DataFrame({"x": np.arange(100.0)})
    getattr(table, f"to_{suffix}")(path)
    data = new_rows(path, True, {"x": "number"})
    next(begun := data.pieces())
    if change == "rewritten":
        getattr(table[::-1], f"to_{suffix}")(path)
    elif change == "cut short":
        os.truncate(path, 100)
    else:
        path.unlink()
    for pieces in (begun, data.pieces()):
        with pytest.raises(InputError, match=f"t.{suffix} changed while it was being read"):
            list(pieces)


def test_another_format_is_read_whole_unless_streaming_is_demanded(tmp_path):
    pd.DataFrame({"x": [1, 2]}).to_excel(path := tmp_path / "t.xlsx", index=False)
    assert new_rows(path, None, {"x": "number"}).X["x"].tolist() == [1, 2]
    with pytest.raises(InputError, match="Only a file of Parquet or delimited text"):
        new_rows(path, True, {"x": "number"})
