import numpy as np
import pytest

from spqr.errors import DataWarning, InputError
from spqr.tables.dataset import read_dataset, read_like

READERS = {
    "training": lambda path, **roles: read_dataset(path, target="y", **roles),
    "new rows": lambda path, **roles: read_like(path, {"x": "number"}, target="y", **roles),
}


@pytest.fixture(params=READERS)
def read(request, file):
    """Read rows "y,e" that are parted by spaces. x counts them."""

    def read(rows, **roles):
        lines = [f"{x},{row}" for x, row in enumerate(rows.split())]
        return READERS[request.param](file("\n".join(["x,y,e", *lines])), **roles)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("seen", "censored"), [("1", "0"), ("1.0", "0.0"), ("TRUE", "false"), ("T", "F"), ("Yes", "no")]
)
def test_events(read, seen, censored):
    data = read(f"5,{seen} ,oops 7,{censored} 8,{seen}", event="E")
    assert data.X.to_dict("list") == {"x": [0, 2, 3]}
    assert (list(data.y), data.event.tolist()) == ([5, 7, 8], [True, False, True])
    assert (data.upper, data.dropped_rows, data.row_number(1)) == (None, 1, 4)


def test_rs_one_and_two_are_read_as_r_does_and_announced(read):
    with pytest.warns(DataWarning, match="2 is an event"):
        assert read("5,2 7,1", event="e").event.tolist() == [True, False]


def test_ones_alone_are_events_only_where_nothing_else_makes_sense(file):
    path = file("x,y,e,flag\n1,5,1,TRUE\n2,6,1,TRUE\n")
    assert READERS["training"](path, event="e").event.all()
    assert READERS["new rows"](path, event="flag").event.all()
    with pytest.raises(InputError, match="Row 2, column 'e': '1' stands in every row"):
        READERS["new rows"](path, event="e")


def test_an_entry_needs_no_event(read):
    data = read("5,2 ,9 7,-inf", entry="e")
    assert data.target.tolist() == [(True, 5, 2), (True, 7, -np.inf)]


@pytest.mark.parametrize("causes", [[2, 0, 1], ["sold", "0", "lost"]])
def test_causes_are_numbers_or_names(read, causes):
    data = read(" ".join(f"5,{cause}" for cause in causes), event="cause:E")
    assert (data.target["cause"].tolist(), list(data.X)) == (causes, ["x"])


def test_a_column_may_have_a_name_that_looks_like_causes(file):
    data = read_dataset(file("x,y,cause:e\n1,5,1\n2,6,0\n"), target="y", event="cause:e")
    assert data.target.tolist() == [(True, 5), (False, 6)]


def test_joint_rows_need_only_their_first_target_in_training(file):
    path = file("x,a,b\n1,1,1\n2,2,\n3,,3\n")
    assert list(read_dataset(path, target="[a,b]", listed=["a", "b"]).X["x"]) == [1, 2]
    assert list(read_like(path, {"x": "number"}, target=["a", "b"]).X["x"]) == [1]


def test_an_empty_or_infinite_end_is_open(read):
    data = read("1,2 3,3 4, ,5 NA,NA -inf,6 7,Inf", upper="e")
    assert data.X.to_dict("list") == {"x": [0, 1, 2, 3, 5, 6]}
    assert list(data.y) == [1, 3, 4, -np.inf, -np.inf, 7]
    assert list(data.upper) == [2, 3, np.inf, 5, 6, np.inf]
    assert (data.event, data.dropped_rows) == (None, 1)


@pytest.mark.parametrize(
    ("rows", "roles", "message"),
    [
        (",1 5,0 6,1 7,2", {"event": "e"}, "Row 5, column 'e': '2' does not say"),
        ("5,1 6,2 7,3", {"event": "e"}, "Row 4, column 'e': '3'"),
        ("5,1 6,-1", {"event": "e"}, "Row 3, column 'e': '-1'"),
        ("5,0 6,0.5", {"event": "e"}, "Row 3, column 'e': '0.5'"),
        ("5,0 6,", {"event": "e"}, "Row 3, column 'e': ''"),
        ("5,TRUE 6,NA", {"event": "e"}, "Row 3, column 'e': 'NA'"),
        ("5,dead 6,alive", {"event": "e"}, "Row 2, column 'e': 'dead' does not say"),
        ("inf,0", {"event": "e"}, "Row 2, column 'y': 'inf' is infinite"),
        (", 1,2 4,3", {"upper": "e"}, "Row 4, column 'y': '4' is above the upper end"),
        ("inf,", {"upper": "e"}, "Row 2, column 'y': 'inf' leaves no value"),
        (",-inf", {"upper": "e"}, "Row 2, column 'e': '-inf' leaves no value"),
        (", ,", {"upper": "e"}, "missing in every row"),
        ("1,1", {"upper": "e", "event": "e"}, "not both"),
        ("5,1 6,6", {"entry": "e"}, "Row 3, column 'e': '6' is not before the row's time"),
        (",1 6,", {"entry": "e"}, "Row 3, column 'e': '' is no entry"),
        ("1,1", {"upper": "e", "entry": "x"}, "not both"),
        ("5,0 6,1 7,2", {"event": "e"}, "For competing causes, set event='cause:e'"),
        ("5,sold 6,NA", {"event": "cause:e"}, "Row 3, column 'e': 'NA' names no cause"),
        ("1,1", {"event": "Y"}, "'Y' is the target"),
    ],
)
def test_what_is_unclear_is_refused_by_row(read, rows, roles, message):
    with pytest.raises(InputError, match=message):
        read(rows, **roles)


@pytest.mark.parametrize("role", ["event", "upper"])
def test_they_cannot_be_features(file, role):
    with pytest.raises(InputError, match=f"'e' is the {role}"):
        read_dataset(file("y,e\n0,1\n"), target="y", features=["e"], **{role: "e"})
