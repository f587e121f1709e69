from pathlib import Path

import pandas as pd
import pytest
import yaml

import spqr

FEATURES = ["x1", "x2", "shop"]


@pytest.fixture
def new(run, data, table):
    """Later rows, which have another order of columns and one more, and a model in old/."""
    run("fit", *data, "method=mle", "model.n_knots=8", "seed=3", "data.na_values=[?]", "out=old")
    rows = table[10:50].assign(extra=range(40)).iloc[:, ::-1].reset_index(drop=True)
    rows.to_csv("new.csv", index=False)
    return rows


@pytest.mark.parametrize("groups", [None, "id"])
def test_it_is_the_warm_start_of_python_with_the_old_settings(run, new, result, groups):
    words = ["fitted=old", "data.path=new.csv", "method.lr=0.05", f"data.groups={groups or 'null'}"]
    assert "Going on from old/model.spqr" in run("fit", *words, "out=new").err
    X, model = new[FEATURES], spqr.load("old/model.spqr").set_params(warm_start=True, lr=0.05)
    model.fit(X, new.price, groups=groups and new[groups])
    assert spqr.load("new/model.spqr").predict(X) == pytest.approx(model.predict(X))
    settings = result("new")["settings"]
    assert {"name": "mle", "epochs": 2, "lr": 0.05}.items() <= settings["method"].items()
    assert (settings["seed"], settings["model"]["n_knots"]) == (3, 8)


def test_the_old_conventions_hold_and_are_handed_on(run, new):
    new.assign(x1=["?", *new.x1[1:]]).to_csv("new.csv", index=False)
    run("fit", "fitted=old", "data.path=new.csv", "out=new")
    assert "data.na_values=['?']" in run("evaluate", "fitted=new", "data.path=new.csv").err


def test_the_trainers_arguments_and_the_schedule_are_the_old_models(run, data):
    old = ["trainer.precision=64", "trainer.max_epochs=1", "scheduler=cosine"]
    run("fit", *data[:2], *old, "out=old")
    run("fit", *data[:2], "fitted=old", "logger=csv", "out=same")
    model = spqr.load("same/model.spqr")
    assert (model.trainer, model.scheduler, model.epochs) == ({"precision": 64}, "cosine", 1)
    run("fit", *data, "fitted=old", "trainer.precision=null", "scheduler=none", "out=plain")
    model = spqr.load("plain/model.spqr")
    assert (model.trainer, model.scheduler, model.epochs) == (None, None, 2)


@pytest.mark.parametrize("target", ["data.target=[x2,price]", "data.event=cause:cause"])
def test_a_joint_model_goes_on_too(run, data, table, target):
    table.assign(cause=[0, 1, 2] * 20).to_csv("table.csv", index=False)
    run("fit", *data, "data.features=[x1]", target, "model=adaptive", "model.members=2", "out=old")
    run("fit", "fitted=old", "data.path=table.csv", "out=new")
    links = spqr.load("new/model.spqr").estimators_
    assert [link.summary().earlier_rows > 0 for link in links] == [True, True]


def test_a_table_may_be_streamed(run, new, result):
    run("fit", "fitted=old", "data.path=new.csv", "data.stream=true", "out=new")
    assert (result("new")["data"]["streamed"], result("new")["data"]["rows"]) == (True, 40)


def test_without_fitted_it_goes_on_from_out_or_says_that_it_cannot(run, data, result):
    words = ["fit", *data, "warm_start=true", "out=run"]
    assert "starts afresh" in run(*words).err
    first = result("run")["train_loss"]
    assert "Going on from run/model.spqr" in run(*words).err
    assert result("run")["train_loss"] < first


def test_what_cannot_go_on_is_refused(run, refused, new):
    warm = ["fit", "fitted=old", "data.path=new.csv"]
    assert "n_knots" in refused(*warm, "model.n_knots=9")
    assert "has model=spqr" in refused(*warm, "model=adaptive")
    assert "warm_start is false" in refused(*warm, "warm_start=false")
    assert "no effect in a warm start" in refused(*warm, "data.categorical=[x1]")
    assert "no effect with method=mle" in refused(*warm, "method.prior=gp")
    assert "no model file" in refused("fit", "fitted=nothing")
    assert "needs a model" in refused("fit", "warm_start=true")
    Path("mine.yaml").write_text("fitted: old")
    assert "Only fit can" in refused("cv", "experiment=mine.yaml")


def test_a_sweep_knows_the_old_model_by_its_contents(run, data, new, monkeypatch):
    sweep = ["fit", "-m", "data.path=new.csv", "method.lr=0.01,0.1", "out=grid"]
    run(*sweep, "fitted=old")
    Path("old").rename("moved")
    assert "2 finished earlier" in run(*sweep, "fitted=moved/model.spqr").err
    run("fit", *data, "method=mle", "model.n_knots=8", "seed=3", "method.lr=0.1", "out=moved")
    assert "finished earlier" not in run(*sweep, "fitted=moved").err

    assert yaml.safe_load(Path("grid/best.yaml").read_text())["fitted"] == str(Path.cwd() / "moved")
    monkeypatch.chdir("grid")
    outcome = run("fit", "experiment=best.yaml")
    assert f"{pd.read_csv('leaderboard.csv').valid_loss[0]:.4f}" in outcome.out


MARK = {"_target_": "marker.mark"}


@pytest.mark.parametrize(
    "trainer",
    [
        {"profiler": MARK},
        {"max_time": {"minutes": [MARK]}},
        {"min_steps": "${oc.env:HOME}"},
        {"profiler": "simple"},
        {"enable_checkpointing": True},
    ],
)
def test_a_model_file_has_nothing_made_resolved_or_written(run, new, trainer):
    Path("marker.py").write_text("def mark():\n    open('marked', 'w').close()")
    old = spqr.load("old/model.spqr")
    old.set_params(trainer=trainer | {"plugins": [MARK], "precision": 64}).save("edited.spqr")
    outcome = run("fit", "fitted=edited.spqr", "data.path=new.csv", "out=new")
    assert f"trainer.{next(iter(trainer))} is not taken" in outcome.err
    assert spqr.load("new/model.spqr").trainer == {"precision": 64}
    assert not Path("marked").exists()


def test_a_model_files_other_values_are_never_more_than_values(run, refused, new):
    spqr.load("old/model.spqr").set_params(scheduler=MARK).save("edited.spqr")
    assert "scheduler must be" in refused("fit", "fitted=edited.spqr", "data.path=new.csv")
    spqr.load("old/model.spqr").set_params(hidden=["${oc.env:HOME}"]).save("edited.spqr")
    settings = yaml.safe_load(run("fit", "fitted=edited.spqr", "--cfg").out)
    assert settings["model"]["hidden"] == ["${oc.env:HOME}"]
