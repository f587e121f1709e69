from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

BOTH = ["data.target=[price,x2]", "method=mle"]
GIVEN = ["fitted=run", "data.path=table.csv"]


@pytest.fixture
def model(run, data):
    run("fit", *data, *BOTH, "out=run")
    return spqr.load("run/model.spqr")


def test_scores_that_do_not_add_up_stay_with_their_targets(model, result):
    figures = result("run")
    assert not figures.keys() & {"valid_coverage", "valid_crps", "baseline_crps"}
    coverages = [own["valid_coverage"] for own in figures["targets"].values()]
    assert coverages == [link.summary().valid_coverage for link in model.estimators_]


def test_fit_predict_and_evaluate_give_what_python_gives(run, model, table, result):
    X, Y = table[["x1", "shop"]], table[["price", "x2"]]
    own = spqr.JointSPQR(spqr.SPQR("mle", epochs=2, random_state=0, verbose=False)).fit(X, Y)
    assert model.log_prob(X, Y) == pytest.approx(own.log_prob(X, Y))
    losses = [link.summary().valid_loss for link in own.estimators_]
    assert result("run")["valid_loss"] == pytest.approx(sum(losses))

    run("predict", *GIVEN, "tau=[0.3]", "coverage=0.8", "keep=[id]", "out=pred")
    written = pd.read_csv("pred/predictions.csv")
    assert list(written)[:6] == [
        "id",
        *(f"price_{n}" for n in ("mean", "q0.3", "lower", "upper")),
        "x2_mean",
    ]
    assert written[["price_mean", "x2_mean"]].to_numpy() == pytest.approx(own.predict(X))
    assert written[["x2_lower", "x2_q0.3"]].to_numpy() == pytest.approx(
        own.predict_quantiles(X, [0.1, 0.3])[:, 1]
    )

    expected = own.evaluate(X, Y)
    table.rename(columns={"price": "paid"}).to_csv("table.csv", index=False)
    outcome = run("evaluate", *GIVEN, "data.target=[x2,paid]", "out=eval")
    assert f"{expected['energy_score']:.4f}" in outcome.out
    assert result("eval")["targets"]["x2"]["crps"] == pytest.approx(
        expected["targets"]["x2"]["crps"]
    )


def test_the_report_leaves_out_rows_that_lack_a_target(run, model, table):
    table.assign(x2=table["x2"].where(table.index > 1)).to_csv("table.csv", index=False)
    assert "dropped 2 rows" in run("report", *GIVEN, "out=rep").err
    page = Path("rep/report.html").read_text()
    assert all(text in page for text in ("58 rows", "Energy score", "x2 given X, price"))


def test_a_column_whose_name_looks_like_a_list_is_one_target(run, table):
    table.rename(columns={"price": "[x1,x2]"}).to_csv("table.csv", index=False)
    named = ["data.path=table.csv", "data.target=[x1,x2]"]
    run("fit", *named, "method.epochs=2", "out=run")
    assert list(spqr.load("run/model.spqr").feature_names_in_) == ["x1", "x2", "shop"]
    assert "crps" in run("evaluate", "fitted=run", *named).out


def test_a_sweep_ranks_joint_fits_and_its_winner_is_joint(run, table):
    table.rename(columns={"x2": "it's, 2"}).to_csv("table.csv", index=False)
    Path("study.yaml").write_text('data: {path: table.csv, target: [price, "it\'s, 2"]}')
    run("fit", "-m", "experiment=study.yaml", "method.epochs=1,2", "out=grid")
    assert np.isfinite(pd.read_csv("grid/leaderboard.csv")["valid_loss"]).all()
    run("fit", "experiment=grid/best.yaml", "out=run")
    assert spqr.load("run/model.spqr").target_names_ == ["price", "it's, 2"]


def test_what_cannot_be_done_is_refused(refused, data, model):
    for words, message in [
        (["cv", *data, *BOTH], "cv takes one target"),
        (["fit", *data, *BOTH, "data.event=x1"], "cannot be censored"),
        (["fit", *data, *BOTH, "data.features=[x1,x2]"], "'x2' is the target"),
        (["fit", *data, "data.target=[price,Price]"], "one column twice"),
        (["fit", *data, "data.target=[price,x9]"], "no column 'x9'"),
        (["calibrate", *GIVEN], "a model of one target"),
        (["evaluate", *GIVEN, "data.target=price"], "targets are 'price', 'x2'"),
    ]:
        assert message in refused(*words)
