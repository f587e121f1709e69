from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

FEATURES = ["x1", "x2", "shop"]
QUICK = {"epochs": 2, "random_state": 0, "verbose": False}


def test_fit_is_the_python_fit(run, data, table, result):
    table = table.assign(w=np.arange(60) % 4, day=np.arange(60) // 3)
    table.to_csv("table.csv", index=False)
    run("fit", *data, "data.weight=w", "data.groups=day", "model.hidden=[4,3]", "seed=3", "out=run")

    X = table[FEATURES]
    model = spqr.SPQR(**QUICK | {"hidden": (4, 3), "random_state": 3})
    model.fit(X, table.price, table.w, table.day)
    np.testing.assert_array_equal(spqr.load("run/model.spqr").predict(X), model.predict(X))
    recorded = result("run")
    assert recorded["valid_loss"] == model.summary().valid_loss
    assert recorded["settings"]["model"]["hidden"] == [4, 3]
    assert recorded["settings"]["method"]["lr"] == 0.01
    assert any(Path("run").glob("checkpoints/*/best.ckpt"))


def test_adaptive_is_the_python_fit(run, data, table):
    run("fit", *data, "model=adaptive", "model.y_range=[0,null]", "out=run")
    X = table[FEATURES]
    model = spqr.AdaptiveSPQR(y_range=(0, None), **QUICK).fit(X, table.price)
    np.testing.assert_array_equal(spqr.load("run/model.spqr").predict(X), model.predict(X))


def test_mcmc_records_its_diagnostics(run, data, result):
    sampler = ["method.iterations=30", "method.warmup=10", "method.chains=2", "trainer.n_jobs=1"]
    outcome = run("fit", *data[:2], "method=mcmc", *sampler, "out=run")
    summary, recorded = spqr.load("run/model.spqr").summary(), result("run")
    assert "elpd LOO" in outcome.out
    assert (summary.chains, summary.draws) == (2, 20)
    assert recorded["standard_error"] == summary.elpd_loo_se
    for name in ("elpd_loo", "elpd_waic", "accept_rate", "divergences", "rhat", "ess"):
        assert recorded[name] == getattr(summary, name)


def test_the_run_says_what_it_did_with_the_table(run, data, table, result):
    table = table.assign(
        price=table.price.mask(table.index < 3), when=pd.date_range("2020", None, 60)
    )
    table.to_csv("table.csv", index=False)
    notes = run("fit", *data, "out=run").err
    assert "features: 'x1', 'x2', 'shop'" in notes
    assert "left out 'id': identifier" in notes
    assert "left out 'when': dates" in notes
    assert "dropped 3 rows" in notes
    facts = result("run")["data"]
    assert (facts["rows"], facts["dropped_rows"], list(facts["left_out"])) == (
        57,
        3,
        ["id", "when"],
    )


def test_format_options_reach_the_reader(run, data, table, result):
    run("fit", *data, "out=clean")
    table.to_csv("table.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    run("fit", *data, "data.sep=;", "data.decimal=,", "data.encoding=cp1250", "out=local")
    assert result("local")["valid_loss"] == result("clean")["valid_loss"]


def test_without_a_file_the_data_is_the_simulation_and_folders_differ(run, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "one-second")
    for _ in range(2):
        run("fit", "method.epochs=2", "simulation.rows=50")
    X, y = spqr.simulate(50, random_state=0)
    expected = spqr.SPQR(**QUICK).fit(X, y).predict(X)
    first, second = Path("outputs").iterdir()
    for folder in (first, second):
        np.testing.assert_array_equal(spqr.load(folder / "model.spqr").predict(X), expected)


@pytest.mark.parametrize("stratified", [False, True])
def test_cv_is_the_python_cv_with_folds_of_their_own_seed(run, data, table, result, stratified):
    run("cv", *data, "cv.folds=3", "cv.seed=7", f"cv.stratified={stratified}", "out=cv")
    folds = spqr.make_folds(table.price, 3, stratified, random_state=7)
    expected = spqr.cross_validate(spqr.SPQR(**QUICK), table[FEATURES], table.price, folds)
    recorded = result("cv")
    assert recorded["fold_errors"] == list(expected.fold_errors)
    assert recorded["cv_error"] == expected.error
    assert recorded["standard_error"] == expected.standard_error


def test_own_folds_and_groups(run, data, table, result):
    model, X = spqr.SPQR(**QUICK), table[["x1", "x2"]]
    run("cv", *data, "data.fold=shop", "out=own")
    folds = [np.flatnonzero(table.shop == shop) for shop in ("east", "north", "south")]
    expected = spqr.cross_validate(model, X, table.price, folds)
    assert result("own")["fold_errors"] == list(expected.fold_errors)

    run("cv", *data, "data.groups=shop", "cv.folds=3", "out=grouped")
    folds = spqr.make_folds(table.price, 3, groups=table.shop, random_state=0)
    assert result("grouped")["cv_error"] == spqr.cross_validate(model, X, table.price, folds).error
