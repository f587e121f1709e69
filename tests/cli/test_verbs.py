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


def test_calibrate_replaces_its_input_or_its_own_output_but_no_other_model(
    run, refused, given, data, model
):
    run("fit", *data, "out=other")
    model.save("saved/model.spqr")
    for _ in range(2):
        run("calibrate", *given, "out=calibrated")
    run("calibrate", *given, "fitted=other", "out=other")
    for folder in ("other", "saved"):
        before = Path(folder, "model.spqr").read_bytes()
        assert "is another model" in refused("calibrate", *given, f"out={folder}")
        assert Path(folder, "model.spqr").read_bytes() == before


def test_report(run, given):
    outcome = run("report", *given, "tau=[0.35]", "held_out=false", "verbose=false", "out=out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (outcome.out, outcome.err) == ("Wrote out/report.html\n", "")
    assert all(word in page for word in ("price", "shop", "0.35"))
    assert "cannot tell" not in page


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_predict_writes_shortfalls_and_totals(run, given, model, table, format):
    read = getattr(pd, f"read_{format}")
    zones = np.resize(["007", "=west", "007"], len(table))
    table.assign(zone=zones).to_csv("table.csv", index=False)
    words = "tau=[0.9]", "shortfall=0.25", "tail=lower", f"format={format}", "out=out"
    run("predict", *given, *words, "totals=[zone]")

    rows, written = model.predict_distribution(table), read(f"out/predictions.{format}")
    assert list(written) == ["mean", "q0.9", "shortfall_0.25"]
    np.testing.assert_allclose(written["shortfall_0.25"], rows.shortfall(0.25, tail="lower"))
    totals, written = rows.sum(zones), read(f"out/totals.{format}")
    assert list(written.zone) == ["007", "'=west" if format == "csv" else "=west"]
    assert list(written.rows) == [np.sum(zones == "007"), np.sum(zones == "=west")]
    expected = np.c_[totals.to_frame(0.9), totals.shortfall(0.25, tail="lower")]
    np.testing.assert_allclose(written.iloc[:, 2:], expected)

    run("predict", *given, *words, "totals=[]", "after=1")
    written = read(f"out/totals.{format}")
    np.testing.assert_allclose(written["mean"], rows.given(1).sum().mean())
