from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

FEATURES = ["x1", "x2", "shop"]


@pytest.fixture(scope="module")
def model(table):
    return spqr.SPQR(epochs=2, random_state=0, verbose=False).fit(table[FEATURES], table.price)


@pytest.fixture
def given(model, data):
    model.save("model.spqr")
    return ["fitted=model.spqr", "data.path=table.csv"]


def predictions():
    return pd.read_csv("out/predictions.csv", float_precision="round_trip")


def test_predict_matches_columns_by_name_and_keeps_rows_in_order(run, given, model, table):
    new = table.iloc[::-1, ::-1].drop(columns="price").assign(id=["=1+1", *table.id[1:]])
    new.rename(columns={"x1": " X1"}).to_csv("table.csv", index=False)
    run("predict", *given, "tau=[0.9,0.025,1]", "keep=[id]", "coverage=0.8", "out=out")

    written = predictions()
    assert list(written) == ["id", "mean", "q0.9", "q0.025", "q1", "lower", "upper"]
    assert list(written.id[:2]) == ["'=1+1", "row001"]
    quantiles, interval = (
        model.predict_quantiles(new, [0.9, 0.025, 1]),
        model.predict_interval(new, 0.8),
    )
    np.testing.assert_allclose(written.iloc[:, 1:], np.c_[model.predict(new), quantiles, interval])


def test_an_unseen_category_is_one_warning_and_an_answer(run, given, table):
    table.assign(shop="west").to_csv("table.csv", index=False)
    (line,) = run("predict", *given, "verbose=false", "out=out").err.splitlines()
    assert line.startswith("spqr: warning: Column 'shop' has an unseen category")
    assert predictions().notna().all(axis=None)


def test_predict_refuses_what_would_mislead(run, refused, given, table):
    assert "tau must lie in [0, 1]" in refused("predict", *given, "tau=[50]")
    assert "Leave data.features out" in refused("predict", *given, "data.features=[x1]")
    table.assign(mean=1).to_csv("predictions.csv", index=False)
    words = ["predict", *given, "data.path=predictions.csv"]
    assert "Cannot keep 'mean'" in refused(*words, "keep=[mean]")
    assert "replace their input" in refused(*words, "out=.")


def test_a_model_of_an_array_is_told_its_columns(run, refused, given, table):
    X = table[["x2", "x1"]].to_numpy()
    model = spqr.SPQR(epochs=2, random_state=0, verbose=False).fit(X, table.price)
    model.save("model.spqr")
    assert "Name its 2 columns" in refused("predict", *given)
    run("predict", *given, "data.features=[x2,x1]", "out=out")
    np.testing.assert_allclose(predictions()["mean"], model.predict(X))


def test_evaluate_is_the_python_evaluate(run, given, model, table, result):
    weight = np.arange(60) % 3
    table.assign(w=weight).rename(columns={"price": "sold"}).to_csv("table.csv", index=False)
    options = ["data.target=sold", "data.weight=w", "tau=0.25", "coverage=0.5"]
    run("evaluate", *given, *options, "out=out")
    expected = model.evaluate(table, table.price, weight, tau=[0.25], coverage=0.5)
    expected["pinball"] = {"0.25": expected["pinball"][0.25]}
    assert expected.items() <= result("out").items()


def test_an_infinite_nll_is_null_and_explained(run, given, table, result):
    table.assign(price=[1e6, *table.price[1:]]).to_csv("table.csv", index=False)
    assert "1 of 60 rows lie outside" in run("evaluate", *given, "out=out").out
    scores = result("out")
    assert (scores["nll"], scores["outside_support"]) == (None, 1)
    assert np.isfinite(scores["nll_inside_support"])


def test_calibrate_changes_the_interval_that_predict_writes(run, given, model, table):
    run("calibrate", *given, "out=calibrated")
    run("predict", *given, "fitted=calibrated", "coverage=0.8", "out=out")
    expected = spqr.load("model.spqr").calibrate(table, table.price).predict_interval(table, 0.8)
    np.testing.assert_allclose(predictions()[["lower", "upper"]], expected)
    assert not np.allclose(expected, model.predict_interval(table, 0.8))


def test_report(run, given):
    outcome = run("report", *given, "tau=[0.35]", "held_out=false", "verbose=false", "out=out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (outcome.out, outcome.err) == ("Wrote out/report.html\n", "")
    assert all(word in page for word in ("price", "shop", "0.35"))
    assert "cannot tell" not in page
