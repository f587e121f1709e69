import numpy as np
import pandas as pd
import pytest

from spqr.errors import InputError
from spqr.tables.dataset import read_dataset, read_like


@pytest.fixture
def orders(file):
    rows = [f"{n},A{n},0{n}/02/2024,,{n}.5,{'ab'[n % 2]},00{n % 3},2,{n}" for n in range(1, 8)]
    header = ",id,day,note,size,kind,shop,w,Price"
    return file("\n".join([header, *rows, ",,,,,,,,", "8,A8,,,oops,a,001,2,NA"]))


def test_features_are_chosen_and_the_rest_explained(orders):
    data = read_dataset(orders, target="price", weight="w", groups="shop")
    assert list(data.X) == ["size", "kind"]
    assert {name: reason[:10] for name, reason in data.left_out.items()} == {
        "column 1": "row number",
        "id": "identifier",
        "day": "dates",
        "note": "empty",
    }
    assert (data.y.name, list(data.y), data.dropped_rows) == ("price", [1, 2, 3, 4, 5, 6, 7], 1)
    assert list(data.X["size"]) == list(data.y + 0.5)
    assert list(data.weight) == [2] * 7
    assert list(data.groups[:3]) == ["001", "002", "000"]


def test_what_is_asked_for_is_used(file, orders):
    data = read_dataset(orders, target="price", categorical=["id", "shop"], fold="w")
    assert (data.X["id"][0], data.X["shop"][0], data.fold[0]) == ("A1", "001", 2)
    dated = read_dataset(file("day,y\n2024-01-02,1\n"), target="y", features=["day"])
    assert dated.X["day"][0] == pd.Timestamp("2024-01-02")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,\n2,NA\n", {}, "missing in every row"),
        ("x,y\n1,low\n2,high\n", {}, "Row 2, column 'y': 'low' is not a number"),
        ("x,y\n1,\n2,3\ninf,4\n", {}, "Row 4, column 'x': 'inf' is infinite"),
        ("x,y\n2024-01-01,1\n", {}, "no features. 'x' is left out: dates"),
        ("x,y\n1,2\n", {"features": ["x", "Y"]}, "'Y' is the target"),
        ("x,y\n1,2\n", {"features": ["x", "X"]}, "one column"),
        ("x,x,y\n1,2,3\n", {}, "Duplicate"),
        ("x,g,y\n1,a,2\n1,,2\n", {"groups": "g"}, "Row 3, column 'g'"),
    ],
)
def test_unusable_training_data(text, options, message, file):
    with pytest.raises(InputError, match=message):
        read_dataset(file(text), target="y", **options)


def test_columns_are_read_as_in_training(file):
    path = file("extra,SHOP,id, size\noops,007,12345678901234567890,1\n1,8,NA,2\n")
    data = read_like(path, {"Size": "number", "shop": "category"}, keep=["id"])
    assert list(data.X.to_dict("list").items()) == [("Size", [1, 2]), ("shop", ["007", "8"])]
    assert list(data.kept["id"]) == ["12345678901234567890", "NA"]
    assert data.y is None
    with pytest.raises(InputError, match="Row 2, column 'extra'"):
        read_like(path, {"extra": "number"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1\n\n3\n\n\n", [1, np.nan, 3]),
        ('x\n1\n""\n', [1, np.nan]),
        ("x,z\n1,1\n,\n\n3,3\n,\n", [1, np.nan, 3, np.nan]),
        ("x,z\n,\n  \n3,3\n", [np.nan, 3]),
    ],
)
def test_prediction_has_a_row_for_each_input_row(text, expected, file):
    np.testing.assert_array_equal(read_like(file(text), {"x": "number"}).X["x"], expected)


def test_evaluation_drops_rows_without_a_target_everywhere(file):
    path = file("id,x,w,y\na,1,1,\nb,2,3,4\n")
    data = read_like(path, {"x": "number"}, target="y", keep=["id"], weight="w")
    assert (data.kept["id"][0], data.X["x"][0], data.weight[0], data.y[0]) == ("b", 2, 3, 4)
    assert data.dropped_rows == 1


def test_training_level_is_a_level_even_in_a_row_sent_alone(file):
    data = read_like(file("c\nNA\n"), {"c": "category"}, levels={"c": ["DE", "NA"]})
    assert list(data.X["c"]) == ["NA"]
