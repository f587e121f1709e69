import sys

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr.export import text

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

QUICK = {"epochs": 2, "members": 1, "hidden": (8,), "random_state": 0, "verbose": False}
SPACES = [each for each in map(chr, range(sys.maxunicode + 1)) if not each.strip()]
MISSING = [None, np.nan, np.float32("nan"), pd.NA, pd.NaT]


def fitted(**columns):
    X = pd.DataFrame({k: np.resize(np.array(v, object), 60) for k, v in columns.items()})
    return spqr.SPQR(**QUICK).fit(X.astype("category"), np.random.default_rng(0).normal(size=60))


def assert_same(served, model, **columns):
    """The file gets the very objects that the estimator does."""
    feed = {name: np.array(values, object) for name, values in columns.items()}
    (answer,) = served.session.run(["mean"], feed)
    np.testing.assert_allclose(answer, model.predict(pd.DataFrame(feed)), rtol=0, atol=1e-6)


def test_any_text_gets_the_estimators_answer(serve):
    levels = ["a", "a b", "a\tb", "a\xa0b", "1", "2.5", "True", "東京"]
    model = fitted(first=[*levels, None], second=["x", "", "1.0"])
    served, rng = serve(model), np.random.default_rng(0)
    words = [*levels, "x", "1.0", "1.0.0", "1.00", "2.5.0", "tRUE", "True.0", "false", "\u200ba"]

    def padding():
        return "".join(rng.choice(SPACES, rng.integers(4)))

    texts = [f"{space}a{space}" for space in SPACES] + SPACES + [" None", "nan\n", ".0"]
    texts += [padding() + word + padding() for word in words * 20]
    assert_same(served, model, first=texts, second=texts[::-1])
    for alone in " ", "\t", "\t\t", "\u3000 a \r\n":
        assert_same(served, model, first=[alone], second=[alone])
    assert served.session.run(["mean"], dict.fromkeys(["first", "second"], np.array([], object)))


def test_each_missing_value_is_missing(serve):
    model = fitted(plan=["basic", "plus", None])
    assert_same(serve(model), model, plan=[*MISSING, "plus", "new"])


@pytest.mark.parametrize("level", ["None", "nan"])
def test_a_level_that_is_spelled_as_a_missing_value_stays_a_level(level, serve):
    model = fitted(plan=["basic", level, None])
    with pytest.warns(spqr.DataWarning, match=f"missing values and the level '{level}'"):
        served = serve(model)
    others = [value for value in MISSING if str(value) != level]
    assert_same(served, model, plan=[level, f" {level}", "basic", *others])
    assert {"", level} & set(served.facts["inputs"][0]["missing"]) == {""}


@pytest.mark.parametrize(
    ("part", "fault"),
    [
        ("WHITE_SPACE", text.WHITE_SPACE.replace("\xa0", "")),
        ("_SPELLINGS_OF_MISSING", ("",)),
        ("_SPELLINGS_OF_MISSING", ("", "None", "nan", "NaT")),
        ("_spellings", lambda column: {level: 2 + at for at, level in enumerate(column.levels)}),
    ],
)
def test_the_check_finds_misread_text(part, fault, path, monkeypatch):
    monkeypatch.setattr(text, part, fault)
    with pytest.raises(spqr.SPQRError, match="Nothing was written"):
        fitted(code=["1", "2", None]).to_onnx(path)
