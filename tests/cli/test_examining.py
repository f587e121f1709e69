from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr


@pytest.fixture
def model(run, data):
    run("fit", *data, "model=adaptive", "model.members=2", "method.epochs=30", "out=run")
    return spqr.load("run/model.spqr")


@pytest.mark.parametrize(("asked", "tau"), [("mean", None), ("0.9", 0.9)])
def test_predict_writes_each_rows_reasons(asked, tau, run, model, table):
    table[:2].to_csv("two.csv", index=False)
    words = ["fitted=run", "data.path=two.csv", f"contributions={asked}", "keep=[id,x1]"]
    run("predict", *words, "background=table.csv", "out=p")
    written, predictions = pd.read_csv("p/contributions.csv"), pd.read_csv("p/predictions.csv")
    expected = spqr.contributions(model, table[:2], table, tau=tau)
    assert list(written["id"]) == ["row000", "row001"]
    np.testing.assert_allclose(written.filter(like="share_"), expected.to_frame(), atol=1e-9)
    np.testing.assert_allclose(written["baseline"], expected.baseline)
    np.testing.assert_allclose(written["prediction"], predictions["q0.9" if tau else "mean"])


def test_a_table_is_its_own_background_unless_it_is_too_small(run, refused, model, table):
    run("predict", "fitted=run", "data.path=table.csv", "contributions=mean", "out=p")
    assert pd.read_csv("p/contributions.csv")["baseline"][0] == pytest.approx(
        model.predict(table).mean()
    )
    table[:1].to_csv("one.csv", index=False)
    assert "background=FILE" in refused(
        "predict", "fitted=run", "data.path=one.csv", "contributions=mean"
    )
    assert "no effect" in refused("predict", "fitted=run", "background=table.csv")
    again = run("predict", "fitted=run", "data.path=one.csv", "out=p")
    assert "contributions.csv is from an earlier run" in again.err


def test_evaluate_ends_with_its_own_status_on_an_alarm(run, result, model, table):
    new = pd.concat([table] * 5, ignore_index=True).assign(area=np.resize(["01", "02"], 300))
    new["price"] = model.sample(new, 1, random_state=0)[:, 0]
    new.to_csv("like.csv", index=False)
    run("evaluate", "fitted=run", "data.path=like.csv", "check=true", "out=e")
    assert (result("e")["alarms"], len(pd.read_csv("e/check.csv"))) == ([], 1)

    new.loc[new["area"] == "02", "price"] += 100
    new.to_csv("moved.csv", index=False)
    words = ["fitted=run", "data.path=moved.csv", "by=[area]", "out=e"]
    outcome, expected = (
        run("evaluate", *words, status=3),
        spqr.check(model, new, new["price"], by="area"),
    )
    assert result("e")["alarms"] == expected.alarms
    assert any("segment 02, the level rose" in line for line in outcome.out.splitlines())
    written = pd.read_csv("e/check.csv", dtype={"segment": str}, index_col="segment")
    np.testing.assert_allclose(
        written.loc[["01", "02"], "actual"], new.groupby("area")["price"].sum()
    )


def test_a_check_refuses_weights(refused, model):
    words = ["fitted=run", "data.path=table.csv", "check=true", "data.weight=x1"]
    assert "cannot be made with data.weight" in refused("evaluate", *words)


def test_a_faulty_request_is_refused_before_anything_is_written(refused, model):
    words = ["fitted=run", "data.path=table.csv", "out=p"]
    assert "check is false" in refused("evaluate", *words, "by=[shop]", "check=false")
    assert "between 0 and 1" in refused("predict", *words, "contributions=1.5")
    assert not list(Path().glob("p/*.csv"))
