"""What a file's values mean: codes for missing values, notation, and kinds of target."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

QUICK = {"epochs": 2, "random_state": 0, "verbose": False}
FIT = ["data.path=table.csv", "data.target=y", "method.epochs=2"]
NEW = ["fitted=run", "data.path=table.csv"]


def written(frame, **options):
    frame.to_csv("table.csv", index=False, **options)
    return frame


def means(run, *words):
    run("predict", *NEW, *words, "out=pred")
    return pd.read_csv("pred/predictions.csv", float_precision="round_trip")["mean"]


@pytest.fixture
def plain(table):
    return pd.DataFrame({"x": table.x1.round(3), "y": table.price.round(3)})


@pytest.fixture
def trial(plain):
    return written(plain.assign(seen=np.arange(60) % 3 > 0))


def test_missing_codes_hold_for_new_rows_also_after_calibration(run, plain):
    written(plain.assign(x=plain.x.mask(plain.index < 9, -999)))
    run("fit", *FIT, "data.na_values=[-999]", "out=run")
    assert "data.na_values=['-999']" in run("calibrate", *NEW, "out=run").err
    written(pd.DataFrame({"x": [-999, 0.5]}))
    missing, literal = spqr.load("run/model.spqr").predict(pd.DataFrame({"x": [np.nan, -999]}))
    assert missing != pytest.approx(literal)
    assert means(run)[0] == pytest.approx(missing)
    assert means(run, "data.na_values=[]")[0] == pytest.approx(literal)


@pytest.mark.parametrize(
    ("cell", "options", "value"),
    [("1,250", [], 1.25), ("1.25", [], 1.25), ("1,250", ["data.thousands=,"], 1250)],
)
def test_the_fits_marks_settle_only_what_a_new_file_leaves_open(run, plain, cell, options, value):
    written(plain, sep=";", decimal=",")
    run("fit", *FIT, "data.decimal=,", "data.sep=;", "out=run")
    Path("table.csv").write_text(f"x\tid\n{cell}\ta\n")
    expected = spqr.load("run/model.spqr").predict(pd.DataFrame({"x": [value]}))
    np.testing.assert_allclose(means(run, *options), expected)


def test_an_event_column_serves_every_verb_and_is_remembered(run, trial, result):
    X, y = trial[["x"]], spqr.censored(trial.y, trial.seen)
    run("cv", *FIT, "data.event=seen", "cv.stratified=true", "out=cv")
    folds = spqr.make_folds(y, 5, stratified=True, random_state=0)
    assert result("cv")["cv_error"] == spqr.cross_validate(spqr.SPQR(**QUICK), X, y, folds).error

    run("fit", *FIT, "data.event=seen", "out=run")
    scores = spqr.SPQR(**QUICK).fit(X, y).evaluate(X, y)
    printed = " ".join(run("evaluate", *NEW, "out=eval").out.split())
    assert scores.items() <= result("eval").items()
    assert "censored 20 of 60 rows" in printed
    assert all(f"{n} {scores[n]:.4f}" in printed for n in ("integrated_brier", "concordance"))
    run("report", *NEW, "out=report")
    assert "Kaplan" in Path("report/report.html").read_text(encoding="utf-8")

    written(trial.drop(columns="seen"))
    assert len(means(run)) == 60
    assert "As in training" in run("evaluate", *NEW, status=1).err
    assert "crps" in run("evaluate", *NEW, "data.event=null").out


def test_an_upper_column_gives_intervals(run, plain, result):
    rows = written(plain.assign(top=(plain.y + 4).mask(plain.index < 5)))
    X, y = rows[["x"]], spqr.between(rows.y, rows.top.fillna(np.inf))
    run("fit", *FIT, "data.upper=top", "out=run")
    run("evaluate", *NEW, "out=eval")
    assert result("eval")["nll"] == pytest.approx(
        spqr.SPQR(**QUICK).fit(X, y).evaluate(X, y)["nll"]
    )


def test_a_censored_model_from_python_must_be_told_the_column(run, refused, trial):
    spqr.SPQR(**QUICK).fit(trial[["x"]], spqr.censored(trial.y, trial.seen)).save("run/model.spqr")
    assert "data.event=COLUMN" in refused("evaluate", *NEW)
    assert "concordance" in run("evaluate", *NEW, "data.event=seen").out


@pytest.mark.parametrize("verb", ["fit", "cv"])
def test_the_command_says_what_it_found_and_its_advice_overrules_it(run, plain, result, verb):
    written(plain.assign(y=np.random.default_rng(0).poisson(3, 60)))
    words = [verb, *FIT, "model=adaptive", "model.hidden=[4]", "model.members=1", "out=run"]
    printed = run(*words).out
    assert "whole numbers" in printed
    assert result("run")["likelihood"].startswith("probability")
    advice = shlex.split(printed.partition("your own value or none: ")[2].splitlines()[0])
    assert "model.y_step=null" in advice
    run(*words, *advice, "model.y_masses=null")
    assert result("run")["likelihood"] == "density"


def test_probabilities_and_densities_are_ranked_apart(run, plain):
    written(plain.assign(y=np.random.default_rng(0).poisson(3, 60)))
    sweep = ["cv", "-m", *FIT, "cv.folds=2", "model.members=1", "model.y_masses=null", "out=grid"]
    outcome = run(*sweep, "model=spqr,adaptive", "model.y_step=auto,null")
    board = pd.read_csv("grid/leaderboard.csv", keep_default_na=False)
    assert "differ in likelihood" in outcome.out
    assert (board["model.y_step"].iloc[-1], list(board["rank"])) == ("auto", [1, 2, 1])

    run(*sweep, "model=adaptive", "model.y_step=null")
    assert "y_step: null" in run("fit", "experiment=grid/best.yaml", "--cfg").out


def test_censored_and_plain_readings_are_ranked_apart(run, trial):
    outcome = run("cv", "-m", *FIT, "data.features=[x]", "data.event=seen,null", "out=grid")
    assert "differ in data.event" in outcome.out


@pytest.mark.parametrize("option", ["model.y_step=1", "model.y_transform=log"])
def test_a_refused_target_names_the_row_of_the_file(refused, option):
    rows = ["x,w,y", "0.1,1,", "0.2,0,3", *(f"0.{n},1,{n}" for n in range(1, 30)), "0.5,1,-2.5"]
    Path("table.csv").write_text("\n".join(rows))
    message = refused("fit", *FIT, "data.weight=w", "model=adaptive", option)
    assert f"-2.5 in row {len(rows)} of the file" in message


def test_calibrate_names_the_censored_row_of_the_file(run, refused, trial):
    run("fit", *FIT, "data.event=seen", "out=run")
    assert "in row 2 of the file is censored" in refused("calibrate", *NEW)
