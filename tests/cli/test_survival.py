from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

pytestmark = pytest.mark.filterwarnings("ignore:.*past the follow-up")
QUICK = spqr.SPQR(epochs=2, random_state=0, verbose=False)
FIT = "data.path=rows.csv", "data.target=exit", "method.epochs=2", "out=run"
NEW = "fitted=run", "data.path=rows.csv", "out=new"


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 5, 60).round(2)
    rows = pd.DataFrame({"x": rng.normal(size=60).round(2), "entry": entry})
    rows["exit"] = (entry + rng.uniform(0.1, 9, 60)).round(2)
    rows["how"] = np.resize(["sold", "censored", "lost"], 60)
    rows["ended"] = rows["how"] != "censored"
    rows.to_csv("rows.csv", index=False)
    return rows


def test_an_entry_serves_every_verb_and_is_remembered(run, rows, result):
    X, y = rows[["x"]], spqr.censored(rows.exit, rows.ended, entry=rows.entry)
    words = *FIT, "data.features=[x]", "data.event=ended", "data.entry=entry"
    run("fit", *words)
    run("evaluate", *NEW)
    assert QUICK.fit(X, y).evaluate(X, y).items() <= result("new").items()
    run("evaluate", *NEW, "data.entry=null")
    assert result("new")["nll"] == -QUICK.log_prob(X, spqr.censored(rows.exit, rows.ended)).mean()
    run("cv", *words, "cv.folds=2", "out=cv")
    folds = spqr.make_folds(y, 2, random_state=0)
    assert result("cv")["cv_error"] == spqr.cross_validate(QUICK, X, y, folds).error


def test_entries_stream(run, rows, result, in_miniature):
    words = "data.features=[x]", "data.event=ended", "data.entry=entry", "method.lr=1e-12"
    with in_miniature():
        run("fit", *FIT, *words, "method=mle", "method.valid_fraction=0")
        run("evaluate", *NEW)
    y, model = spqr.censored(rows.exit, rows.ended, entry=rows.entry), spqr.load("run/model.spqr")
    expected = -model.log_prob(rows[["x"]], y).mean()
    assert result("run")["data"]["streamed"]
    assert [result("run")["train_loss"], result("new")["nll"]] == pytest.approx(
        [expected] * 2, 1e-4
    )
    assert model.predict_quantiles(rows[:1], 0).item() == rows.entry.min()


@pytest.mark.parametrize("n_late", [1, 30])
def test_entries_stream_where_whole_pieces_have_none(run, rows, result, in_miniature, n_late):
    rows.loc[n_late:, "entry"] = -np.inf
    rows.to_csv("rows.csv", index=False)
    words = "data.features=[x]", "data.event=ended", "data.entry=entry", "method.lr=1e-12"
    with in_miniature(sample=3):
        run("fit", *FIT, *words, "method=mle", "method.valid_fraction=0")
    y, model = spqr.censored(rows.exit, rows.ended, entry=rows.entry), spqr.load("run/model.spqr")
    assert result("run")["train_loss"] == pytest.approx(-model.log_prob(rows, y).mean(), 1e-4)
    assert "with late entry" in model.summary().target


def test_a_late_model_from_python_must_be_told_the_column(refused, rows):
    QUICK.fit(rows[["x"]], spqr.censored(rows.exit, rows.ended, entry=rows.entry))
    QUICK.save("run/model.spqr")
    assert "data.entry=COLUMN" in refused("evaluate", *NEW, "data.event=ended")


@pytest.mark.parametrize("option", ["after=3", "data.after=entry"])
def test_predictions_given_survival_so_far(run, rows, option):
    run("fit", *FIT, "data.features=[x]", "data.event=ended")
    outcome = run("predict", *NEW, option, "tau=0.5", "at=[6,99]")
    model, after = spqr.load("run/model.spqr"), 3 if option == "after=3" else rows.entry
    expected = np.c_[
        model.predict(rows, after=after),
        model.predict_quantiles(rows, 0.5, after=after),
        model.predict_survival(rows, [6, 99], after=after),
    ]
    written = pd.read_csv("new/predictions.csv")
    assert list(written) == ["mean", "q0.5", "survival_6", "survival_99"]
    assert written.to_numpy() == pytest.approx(expected)
    assert (
        f"warning: exit = 99 lies past the follow-up, which ends at {rows.exit.max():g}"
        in outcome.err
    )


def test_competing_causes_go_through_every_verb(run, refused, rows, result):
    X, y = rows[["x"]], spqr.competing(rows.exit, rows.how, entry=rows.entry)
    model = spqr.JointSPQR(QUICK).fit(X, y)
    words = *FIT, "data.features=[x]", "data.event=cause:how", "data.entry=entry"
    assert "one of the causes 'lost', 'sold'" in run("fit", *words).out
    run("predict", *NEW, "at=6")
    written = pd.read_csv("new/predictions.csv")[["incidence_lost_6", "incidence_sold_6"]]
    assert written.to_numpy() == pytest.approx(model.predict_incidence(X, 6)[..., 0])
    assert "cause sold integrated_brier" in run("evaluate", *NEW).out
    assert model.evaluate(X, y).items() <= result("new").items()
    run("report", *NEW)
    assert "Aalen" in Path("new/report.html").read_text(encoding="utf-8")
    assert "data.event=cause:COLUMN" in refused("evaluate", *NEW, "data.event=ended")
    assert "with one cause" in refused("cv", *words, "out=cv")


def test_a_negative_time_is_named_by_its_row_in_the_file(run, rows):
    rows.loc[[2, 5], "exit"] = np.nan, -3
    rows.to_csv("rows.csv", index=False)
    outcome = run("fit", *FIT, "data.features=[x]", "data.event=ended")
    assert "warning: time: -3.0 in row 7 of the file is negative" in outcome.err


def test_stored_durations_are_days_for_a_model_of_durations(run, rows, result):
    rows["exit"] = pd.to_timedelta(rows["exit"], "D")
    rows.to_parquet("rows.parquet")
    QUICK.fit(rows[["x"]], y := spqr.censored(rows.exit, rows.ended)).save("run/model.spqr")
    run("evaluate", *NEW, "data.path=rows.parquet", "data.event=ended")
    assert result("new")["nll"] == pytest.approx(QUICK.evaluate(rows, y)["nll"])
