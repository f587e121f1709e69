"""Reading `monotonic_cst`, and the inputs of a constrained column."""

import numpy as np
import pandas as pd
import pytest

from spqr import InputError
from spqr.data.sample import Sample

X = pd.DataFrame(
    {
        "area": [50, 80, np.nan, 120, 65, 200],
        "town": list("abcabc"),
        "lift": pd.Categorical(["yes", "no"] * 3, ["no", "yes"], ordered=True),
        "day": pd.date_range("2020", periods=6, freq="100D", tz="Europe/Oslo"),
    }
)


def encoding(monotonic_cst, x=X):
    y = np.arange(len(x)) - 2.5
    return Sample.prepare(x, y, scaling="robust", monotonic_cst=monotonic_cst).features


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ({"aera": 1}, "monotonic_cst .* no column 'aera'. Did you mean 'area'"),
        ({"aera": 0}, "no column 'aera'"),
        ({"area": 1, "AREA": -1}, "column 'area' twice"),
        ({"town": 1}, "'town', whose categories have no order"),
        ([1, 0], "has 2 values, but there are 4 features"),
        ([], "has 0 values"),
        ({"area": 2}, "but got 2 for column 'area'"),
        ({"area": 0.5}, "but got 0.5"),
        ({"area": "1"}, "but got '1'"),
        ({"area": False}, "but got False"),
        ([1, 0, np.nan, 0], "but got nan for column 'lift'"),
        ([1, 0, None, 0], "but got None"),
        ("area", "must give directions by column"),
        (1, "must give directions by column"),
        ({"area"}, "must give directions by column"),
        ([[1, 0, 0, 0]], "must give directions by column"),
    ],
)
def test_a_bad_constraint_is_refused_by_name(given, fault):
    with pytest.raises(InputError, match=fault):
        encoding(given)


def test_a_constrained_column_gives_only_inputs_that_rise_with_it():
    features = encoding({"area": 1, "lift": -1, "day": -1})
    directions = dict(zip(features.input_names, features.directions, strict=True))
    assert features.constraints == {"area": 1, "lift": -1, "day": -1}
    assert [name for name, each in directions.items() if not each] == [
        "area=missing",
        *("town=a", "town=b", "town=c"),
    ]
    codes = features.codes(X.dropna())
    inputs = features.inputs(np.sort(codes, axis=0))[:, np.nonzero(features.directions)[0]]
    assert (np.diff(inputs, axis=0) >= 0).all()
    assert np.ptp(inputs, axis=0).all()


def test_an_ordered_category_of_many_levels_is_no_lookup():
    x = pd.DataFrame({"rank": pd.Categorical(np.arange(2000) % 40, ordered=True)})
    assert encoding(None, x).lookups
    assert not encoding([1], x).lookups


def test_the_columns_of_an_array_are_named_or_listed():
    x = np.random.default_rng(0).normal(size=(9, 2))
    assert encoding({"x1": -1}, x).constraints == encoding((0, -1), x).constraints == {"x1": -1}


@pytest.mark.parametrize("values", [3.0, np.nan])
def test_a_column_without_variation_may_be_constrained(values):
    features = encoding({"area": 1}, X.assign(area=values))
    assert np.isfinite(features.inputs(features.codes(X.assign(area=values)))).all()
