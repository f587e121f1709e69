import struct

import numpy as np
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

from spqr.errors import InputError
from spqr.tables.dataset import read_dataset, read_like, read_table

pytestmark = pytest.mark.filterwarnings("error")


def test_rds(sales, tmp_path):
    # rdata cannot write dates or a factor with a missing value: see below.
    frame = sales.drop(columns="day").fillna({"city": "Zürich"})
    stored = frame.astype({"open": "boolean"}).assign(n=pd.array([1, None, 3], "Int32"))
    rdata.write_rds(tmp_path / "sales.rds", stored)
    assert_frame_equal(read_table(tmp_path / "sales.rds"), frame.assign(n=[1, None, 3]))
    rdata.write_rds(tmp_path / "list.rds", [1, 2])
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "list.rds")


def r(kind, values, **attributes):
    """A vector in R's ASCII serialisation, as tokens. `class_` and `row_names` are R's names."""
    code = {"logical": 10, "integer": 13, "double": 14, "text": 16, "list": 19}[kind]
    if kind == "text":
        values = [f"262153 {len(word)} {word}" for word in values]
    tokens = [code + 512 * bool(attributes) + 256 * ("class_" in attributes), len(values), *values]
    for name, value in attributes.items():
        name = {"class_": "class", "row_names": "row.names"}.get(name, name)
        tokens.append(f"1026 1 262153 {len(name)} {name} {value}")
    return " ".join(map(str, tokens + [254] * bool(attributes)))


def text(*words):
    return r("text", words)


def r_frame(n_rows, **columns):
    classes, rows = text("tbl_df", "tbl", "data.frame"), r("integer", ["NA", -n_rows])
    return r("list", list(columns.values()), names=text(*columns), row_names=rows, class_=classes)


def r_matrix(columns, names=None, **attributes):
    if names:
        attributes["dimnames"] = r("list", [254, text(*names)])
    shape = r("integer", [len(columns[0]), len(columns)])
    return r("double", [value for column in columns for value in column], dim=shape, **attributes)


def surv(kind, states=(), **columns):
    facts = {"type": text(kind)} | ({"states": text(*states)} if states else {})
    return r_matrix(list(columns.values()), list(columns), **facts, class_=text("Surv"))


@pytest.fixture
def rds(file):
    return lambda n_rows, **columns: file(
        f"A 2 262915 131840 {r_frame(n_rows, **columns)} ".replace(" ", "\n")
    )


@pytest.mark.parametrize(
    ("zone", "shown"),
    [("Europe/Oslo", "02:00:00+02:00"), ("UTC", "00:00:00+00:00"), ("Nowhere", "00:00:00")],
)
def test_rds_times_keep_their_zone(rds, zone, shown):
    times = r("double", [1719792000, "NA"], class_=text("POSIXct", "POSIXt"), tzone=text(zone))
    assert list(map(str, read_table(rds(2, at=times))["at"])) == [f"2024-07-01 {shown}", "NaT"]


def test_rds_tibble_with_dates_and_a_factor(rds):
    path = rds(
        2,
        day=r("double", [19737, "NA"], class_=text("Date")),
        whole_day=r("integer", [-1, "NA"], class_=text("IDate", "Date")),
        time=r("double", [86400.5, "NA"], class_=text("POSIXct", "POSIXt")),
        code=r("integer", [1, "NA"], levels=text("007"), class_=text("factor")),
        flag=r("logical", [1, "NA"]),
    )
    frame = read_table(path)
    dates = map(pd.Timestamp, ["2024-01-15", "1969-12-31", "1970-01-02 00:00:00.5"])
    assert list(frame.iloc[0]) == [*dates, "007", 1]
    assert frame.iloc[1].isna().all()


def test_rds_columns_that_hold_columns(rds):
    (bits,) = struct.unpack("d", struct.pack("q", 5_000_000_000))
    path = rds(
        2,
        scaled=r_matrix([[1, 2]]),
        poly=r_matrix([[3, 4], [5, 6]]),
        range=r_matrix([[7, 8], [9, 10]], ["low", "high"]),
        inner=r_frame(2, a=r("double", [11, 12])),
        named=r("double", [13, 14], names=text("p", "q")),
        big=r("double", [bits, -0.0], class_=text("integer64")),
    )
    expected = {"scaled": [1, 2], "poly.1": [3, 4], "poly.2": [5, 6], "range.low": [7, 8]}
    expected |= {"range.high": [9, 10], "inner.a": [11, 12], "named": [13, 14], "big": [5e9, None]}
    assert_frame_equal(read_table(path), pd.DataFrame(expected, dtype=float))


def test_rds_labels_and_missing_codes_of_haven(rds):
    labels = r("double", [1, 2, 9], names=text("no", "yes", "refused"))
    classes = text("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
    column = r("double", [2, 9, 1], labels=labels, na_values=r("double", [9]), class_=classes)
    assert list(read_table(rds(3, a=column))["a"]) == ["yes", np.nan, "no"]


def test_a_surv_column_gives_a_time_and_an_event(rds):
    path = rds(3, x=r("double", [1, 2, 3]), S=surv("right", time=[5, 6, 7], status=[1, 0, 1]))
    data = read_dataset(path, target="S.time", event="S.status")
    assert (list(data.X), list(data.y), list(data.event)) == (["x"], [5, 6, 7], [1, 0, 1])
    late = read_like(path, {"x": "number"}, target="S.time", event="S.status", entry="x")
    assert list(late.entry) == [1, 2, 3]
    with pytest.raises(InputError, match=r"Set target='S.time'.* and event='S.status'"):
        read_dataset(path, target="S.time")
    with pytest.raises(InputError, match=r"no features.*'S.time' is left out: part of a censored"):
        read_dataset(path, target="x")


def test_a_counting_surv_gives_an_entry_too(rds):
    column = surv("counting", start=[1, "NA", 3], stop=[5, 6, 7], status=[1, 1, 0])
    path = rds(3, x=r("double", [1, 2, 3]), S=column)
    data = read_dataset(path, target="S.stop", event="S.status", entry="S.start")
    assert (list(data.X), data.target.tolist()) == (["x"], [(True, 5, 1), (False, 7, 3)])
    with pytest.raises(InputError, match=r"Set entry='S.start'.* and event='S.status'"):
        read_dataset(path, target="S.stop", event="S.status")


def test_a_surv_of_several_states_gives_their_names_as_causes(rds):
    column = surv("mright", ["relapse", "death"], time=[5, 6, 7], status=[2, 0, 1])
    path = rds(3, x=r("double", [1, 2, 3]), S=column)
    data = read_dataset(path, target="S.time", event="cause:S.status")
    assert data.target.tolist() == [("death", 5), ("0", 6), ("relapse", 7)]
    with pytest.raises(InputError, match=r"event='cause:S.status'"):
        read_dataset(path, target="S.time", event="S.status")


@pytest.mark.parametrize(
    ("column", "lower", "upper"),
    [
        (surv("left", time=[5, 6, 7, 8], status=[1, 0, 1, "NA"]), [5, -np.inf, 7], [5, 6, 7]),
        (
            surv("interval", time1=[5, 6, 7, 8], time2=[1, 1, 1, 9], status=[0, 1, 2, 3]),
            [5, 6, -np.inf, 8],
            [np.inf, 6, 7, 9],
        ),
    ],
    ids=["left", "interval"],
)
def test_other_censoring_gives_two_ends(rds, column, lower, upper):
    path = rds(4, x=r("double", range(4)), S=column)
    data = read_dataset(path, target="S.lower", upper="S.upper")
    assert (list(data.y), list(data.upper)) == (lower, upper)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (surv("spiral", time=[3, 4], status=[1, 2]), "of the type spiral"),
        (r("list", [r("double", [1]), r("double", [2, 3])]), "lists"),
    ],
    ids=["Surv", "list"],
)
def test_an_unusable_column_is_refused_only_if_used(rds, column, message):
    path = rds(2, S=column, x=r("double", [1, 2]))
    assert list(read_table(path, ["x"])["x"]) == [1, 2]
    with pytest.raises(InputError, match=f"'S' holds .*{message}"):
        read_table(path)


def test_a_name_that_cbind_repeated_is_refused_only_if_used(file):
    columns = [r("double", [1, 2]), r("double", [3, 4]), r("double", [5, 6])]
    facts = {"names": text("x", "y", "x"), "row_names": text("p", "q")}
    frame = r("list", columns, **facts, class_=text("data.frame"))
    path = file(f"A 2 262915 131840 {frame} ".replace(" ", "\n"))
    assert list(read_table(path, ["y"])["y"]) == [3, 4]
    with pytest.raises(InputError, match="2 columns are called 'x'"):
        read_table(path)
