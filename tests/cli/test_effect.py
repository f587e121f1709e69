from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

EFFECT = ["effect", "data.treatment=offer", "effect.folds=2", "method=mle", "out=run"]


@pytest.fixture
def table(table):
    return table.assign(offer=np.resize(["<yes>", "no"], 60))


def test_it_writes_what_python_gives(run, data, table, result):
    asked = ["data.treated=<yes>", "effect.population=treated", "effect.level=0.8", "tau=[0.4,0.5]"]
    outcome = run(*EFFECT, *data, "data.features=[x1,shop]", *asked)
    expected = spqr.treatment_effect(
        spqr.SPQR("mle", epochs=2, random_state=0, verbose=False),
        table[["x1", "shop", "offer"]],
        table["price"],
        "offer",
        [0.4, 0.5],
        treated="<yes>",
        population="treated",
        folds=2,
        level=0.8,
    )
    written = pd.read_csv("run/effects.csv", index_col="statistic")
    pd.testing.assert_frame_equal(written, expected.to_frame())
    assert repr(expected) in outcome.out
    assert result("run")["effects"]["mean"]["effect"] == expected.mean_effect.estimate
    page = Path("run/effect.html").read_text()
    assert page.count('src="data:image/svg') == page.count("src=") == 3
    assert "nothing confounds beyond X" in page
    assert "Treated (offer = &lt;yes&gt;) against control (offer = no), for the treated" in page


def test_an_experiment_may_name_the_treatment_but_no_censoring(run, refused, data):
    Path("study.yaml").write_text("data: {treatment: offer}\neffect: {folds: 3}\n")
    assert "folds: 3" in run("effect", *data, "experiment=study.yaml", "--cfg").out
    assert "offer" not in run("fit", *data, "experiment=study.yaml", "--cfg").out
    Path("study.yaml").write_text("data: {event: x1}")
    assert "cannot correct for censoring" in refused(*EFFECT, *data, "experiment=study.yaml")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.treatment=null"], "effect needs data.path"),
        (["data.treatment=shop"], "must take two values, but takes 3"),
        (["data.treatment=price"], "is the target"),
        (["data.treated=maybe"], "no value of 'offer'"),
        (["data.target=[price,x1]"], "effect takes one target"),
        (["data.event=x1"], "effect has no option 'data.event'"),
        (["effect.folds=1"], "folds should be greater than or equal to 2"),
        (["-m"], "-m is for fit, cv and backtest"),
    ],
)
def test_what_cannot_be_answered_is_refused(refused, data, words, message):
    assert message in refused(*EFFECT, *data, *words)
    assert not Path("run").exists()


def test_a_missing_treatment_is_named_by_its_row_in_the_file(refused, data, table):
    table.assign(offer=table["offer"].where(table.index != 4)).to_csv("table.csv", index=False)
    assert "row 6 of the file is missing" in refused(*EFFECT, *data)
