from collections import deque
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
import torch

import spqr
from spqr import AdaptiveSPQR, InputError

X, Y = spqr.simulate(60, random_state=0)
X, Y = pd.DataFrame(X, columns=list("abc")), np.where(Y < 0.3, 0, Y)
TINY = {"epochs": 1, "members": 1, "hidden": (3,), "embedding": 0, "verbose": False}


@pytest.mark.parametrize(
    ("name", "given", "loaded"),
    [
        ("y_masses", {0}, (0,)),
        ("y_masses", {0: "none"}.keys(), (0,)),
        ("y_masses", pd.Series([0.0], index=[7]), (0,)),
        ("y_range", pd.Series({"min": 0, "max": 5}), (0, 5)),
        ("y_range", torch.tensor([0, np.inf]), (0, np.inf)),
        ("hidden", deque([np.int8(3), 2]), (3, 2)),
        ("hidden", pd.Index([3]), (3,)),
        ("lr", Decimal("0.25"), 0.25),
        ("lr", Fraction(1, 4), 0.25),
        ("monotonic_cst", pd.Series({"b": -1}), {"b": -1}),
        ("monotonic_cst", MappingProxyType({"a": np.int64(1)}), {"a": 1}),
    ],
    ids=repr,
)
def test_an_argument_of_any_type_comes_back_with_its_meaning(name, given, loaded, tmp_path):
    model = AdaptiveSPQR(**TINY | {name: given}, random_state=0).fit(X, Y)
    model.save(tmp_path / "model.spqr")
    again = spqr.load(tmp_path / "model.spqr")
    assert again.get_params()[name] == loaded
    np.testing.assert_array_equal(again.fit(X, Y).predict(X), model.predict(X))


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState])
def test_a_loaded_model_fits_as_its_generator_would_have_next(kind, tmp_path):
    model = AdaptiveSPQR(**TINY, random_state=kind(0)).fit(X, Y)
    model.save(tmp_path / "model.spqr")
    again = spqr.load(tmp_path / "model.spqr")
    np.testing.assert_array_equal(again.fit(X, Y).predict(X), model.fit(X, Y).predict(X))


def test_an_argument_that_a_file_cannot_give_back_is_refused(tmp_path):
    model = AdaptiveSPQR(**TINY, y_masses=iter([0])).fit(X, Y)
    with pytest.raises(InputError, match="cannot hold y_masses"):
        model.save(tmp_path / "model.spqr")
    assert not list(tmp_path.iterdir())
