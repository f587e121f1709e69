"""data.time, and the verb backtest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

TIMED = ["data.time=day", "model=adaptive", "model.members=2"]
BACKTEST = ["backtest", "data.time=day", "method=mle", "backtest.origins=2"]
DAYS = pd.date_range("2024-01-01", periods=20)
# The clocks change after the 40th.
AROUND_CHANGE = pd.date_range("2024-02-21", periods=60, tz="Europe/Berlin")


@pytest.fixture
def table(table):
    return table.assign(day=DAYS.repeat(3))


def time_of(folder):
    model = spqr.load(f"{folder}/model.spqr")
    links = [link._fitted.features for link in getattr(model, "estimators_", [model])]
    (found,) = {(each.names[each.time], each.columns[each.time].kind) for each in links}
    return found


def test_a_date_that_is_left_out_is_pointed_to(run, data):
    notes = run("fit", *data, "method=mle").err
    assert "left out 'day': dates" in notes
    assert "use the dates with data.time=day model=adaptive" in notes


def test_the_time_is_a_feature_of_every_later_verb(run, data, table, result):
    assert "use the dates" not in run("fit", *data, *TIMED, "out=run").err
    assert time_of("run") == ("day", "date")
    later = table.assign(day=table["day"] + pd.Timedelta(days=10))
    later.to_csv("later.csv", index=False, date_format="%d.%m.%Y")
    for verb in ("predict", "evaluate", "report"):
        run(verb, "fitted=run", "data.path=later.csv", f"out={verb}")
    model = spqr.load("run/model.spqr")
    np.testing.assert_allclose(pd.read_csv("predict/predictions.csv")["mean"], model.predict(later))
    assert result("evaluate")["crps"] == pytest.approx(
        model.evaluate(later, later["price"])["crps"]
    )
    assert 'alt="Coverage by horizon"' in Path("report/report.html").read_text()


@pytest.mark.parametrize("stream", ["false", "true"])
def test_a_time_in_months_starts_on_their_first_days(run, table, stream):
    months = pd.period_range("2022-01", periods=len(table), freq="M")
    table.assign(day=months.astype(str)).to_csv("months.csv", index=False)
    words = ["data.path=months.csv", "data.target=price", f"data.stream={stream}"]
    run("fit", *words, *TIMED, "out=run")
    run("predict", "fitted=run", "data.path=months.csv", "out=predict")
    expected = spqr.load("run/model.spqr").predict(table.assign(day=months.start_time))
    np.testing.assert_allclose(pd.read_csv("predict/predictions.csv")["mean"], expected)


def test_a_month_among_days_is_refused(table):
    table.assign(day=["2024-01", *table["day"][1:].astype(str)]).to_csv("cut.csv", index=False)
    with pytest.raises(spqr.InputError, match="'2024-01' is not a date"):
        spqr.read_table("cut.csv")


@pytest.mark.parametrize(
    "words",
    [
        ["data.features=[x1]", "data.stream=true"],
        ["data.stream=true"],
        ["data.target=[price,x2]", "data.features=[DAY,x1]"],
    ],
)
def test_it_reaches_every_kind_of_fit(run, data, words):
    run("fit", *data, *TIMED, *words, "out=run")
    name, kind = time_of("run")
    assert (name.lower(), kind) == ("day", "date")


def test_cv_deals_the_folds_as_python_does(run, data, table, result):
    run("cv", *data, *TIMED, "cv.folds=2", "out=run")
    model = spqr.AdaptiveSPQR(time="day", members=2, epochs=2, random_state=0, verbose=False)
    expected = spqr.cross_validate(model, table[["x1", "x2", "shop", "day"]], table["price"], 2)
    assert result("run")["fold_errors"] == pytest.approx(expected.fold_errors)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("", "Row 6, column 'day': '' is a missing value"),
        ("soon", "Row 6, column 'day': 'soon' is not a date"),
        ("2024-01-02T00:00+01:00", "has no time zone, though other rows do"),
    ],
)
def test_a_faulty_time_is_named(refused, data, table, cell, message):
    table.assign(day=table["day"].astype(str).mask(table.index == 4, cell)).to_csv("table.csv")
    assert message in refused("fit", *data, *TIMED)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "data.time=day"], "Add model=adaptive, or leave out data.time"),
        (["cv", "data.time=day"], "Add model=adaptive, or leave out data.time"),
        (["cv", *TIMED, "cv.seed=1"], "no effect when data.time decides the folds"),
        (["fit", "model.time=day"], "Did you mean data.time?"),
        (["fit", *TIMED, "data.time=shop"], "'north' is not a date"),
        (["fit", *TIMED, "data.time=price"], "is the target, so it cannot be the time"),
        (["fit", *TIMED, "data.categorical=[day]"], "is the time. Remove it"),
        (["backtest"], "backtest needs data.path"),
        ([*BACKTEST, "data.target=[price,x1]"], "backtest takes one target"),
        ([*BACKTEST, "data.event=x1"], "backtest has no option 'data.event'"),
        ([*BACKTEST, "backtest.origins=[2030-01-01]"], "no row to forecast"),
    ],
)
def test_what_cannot_be_answered_is_refused(refused, data, words, message):
    assert message in refused(words[0], *data, *words[1:])


def test_backtest_writes_what_python_gives(run, data, table, result):
    asked = ["backtest.origins=[2024-01-12,2024-01-16]", "backtest.series=shop", "coverage=0.8"]
    outcome = run(*BACKTEST, *data, *asked, "tau=[0.5]", "out=run")
    expected = spqr.backtest(
        spqr.SPQR("mle", epochs=2, random_state=0, verbose=False),
        table[["x1", "x2", "shop"]],
        table["price"],
        ["2024-01-12", "2024-01-16"],
        time=table["day"],
        series="shop",
        tau=0.5,
        coverage=0.8,
    )
    assert repr(expected) in outcome.out
    figures = result("run")
    assert figures["crps"] == pytest.approx(expected.crps)
    assert figures["baseline_crps"] == pytest.approx(expected.baseline_crps)
    assert [each["origin"] for each in figures["by_origin"]] == ["2024-01-12", "2024-01-16"]
    assert [each["horizon"] for each in figures["by_horizon"]] == [1, 2, 3, 4]
    written = pd.read_csv("run/predictions.csv")
    np.testing.assert_allclose(written["q0.5"], expected.predictions["q0.5"])
    assert Path("run/backtest.html").read_text().count('src="data:image/svg') == 3


def write(table, path):
    (table.to_csv if path.endswith("csv") else table.to_parquet)(path, index=False)
    return f"data.path={path}"


@pytest.mark.parametrize(
    ("path", "n_past", "words"),
    [
        ("rows.parquet", 30, []),
        ("rows.parquet", 30, ["data.stream=true"]),
        ("rows.csv", 50, []),
        ("rows.csv", 50, ["data.stream=true"]),
        ("rows.csv", 30, ["data.time_zone=Europe/Berlin"]),
    ],
)
def test_a_zone_goes_from_the_file_to_the_model(run, table, path, n_past, words):
    table = table.assign(day=AROUND_CHANGE)
    run("fit", write(table[:n_past], path), "data.target=price", *TIMED, *words, "out=run")
    model = spqr.load("run/model.spqr")
    assert model._fitted.features.timeline.zone == "Europe/Berlin"
    outcome = run("predict", "fitted=run", write(table[n_past:], path), "keep=[day]", "out=new")
    assert "zone" not in outcome.err
    written = pd.read_csv("new/predictions.csv")
    np.testing.assert_allclose(written["mean"], model.predict(table[n_past:]))
    assert written["day"].str.match(r".* 00:00:00.*\+0[12]:?00").all()


@pytest.mark.parametrize("path", ["rows.parquet", "rows.csv"])
def test_a_backtest_goes_by_the_files_clock(run, table, path):
    words = [write(table.assign(day=AROUND_CHANGE), path), "data.target=price", "method.epochs=2"]
    run(*BACKTEST, *words, "backtest.origins=[2024-03-25]", "out=run")
    written = pd.read_csv("run/predictions.csv")
    assert set(written["origin"]) == {"2024-03-25 00:00:00+01:00"}
    assert list(written["time"]) == [str(day) for day in AROUND_CHANGE[34:]]


@pytest.mark.parametrize("shops", [["007", "7", "NA"], [7, 8, 90]])
def test_the_series_is_a_label_also_in_a_refit(run, data, table, shops):
    write(table.assign(shop=shops * 20), "table.csv")
    run(*BACKTEST, *data, "backtest.series=shop", "backtest.origins=1", "-m", "out=grid")
    (path,) = Path("grid").glob("*/predictions.csv")
    written = pd.read_csv(path, dtype=str, keep_default_na=False)
    assert list(written["series"]) == list(map(str, shops * 10))
    run("fit", "experiment=grid/best.yaml", "out=final")
    assert spqr.load("final/model.spqr")._fitted.features.columns[2].kind == "category"


def test_the_series_need_not_be_a_feature(run, data):
    run(*BACKTEST, *data, "backtest.series=shop", "data.groups=shop", "out=run")
    assert set(pd.read_csv("run/predictions.csv")["series"]) == {"north", "south", "east"}


@pytest.mark.parametrize("is_plain", [False, True])
def test_durations_in_a_file_are_told_from_plain_numbers(run, table, is_plain):
    waits = table.assign(x1=pd.to_timedelta(table["x1"], unit="h"))
    trained = write(table if is_plain else waits, "old.parquet")
    run("fit", trained, "data.target=price", "method.epochs=2", "out=run")
    outcome = run("predict", "fitted=run", write(waits, "new.parquet"), "out=new")
    assert ("'x1' holds durations" in outcome.err) == is_plain


def test_later_rows_have_no_say_in_the_features(run, refused, data, table, result):
    is_later = table["day"] > DAYS[5]
    names = table["id"].where(is_later, "same")
    table.assign(note=names, new=table["x1"].where(is_later)).to_csv("table.csv", index=False)
    words = [*BACKTEST, *data, "backtest.origins=[2024-01-06]"]
    run(*words, *TIMED, "method=map", "out=run")
    assert result("run")["data"]["features"] == ["x1", "x2", "shop", "day", "note"]
    assert result("run")["data"]["left_out"]["new"] == "empty"
    # Mostly words, which would make categories of the earlier numbers too.
    table.assign(x2=table["shop"].where(is_later, "1.5")).to_csv("table.csv", index=False)
    assert "Row 20, column 'x2'" in refused(*words)


@pytest.mark.parametrize("score", ["crps", "pinball"])
def test_a_sweep_is_ranked_and_its_winner_refitted(run, data, result, score):
    grid = ["-m", "method.lr=0.001,0.3", "backtest.origins=1", f"backtest.rank_by={score}"]
    run(*BACKTEST, *data, *grid, "out=grid")
    board = pd.read_csv("grid/leaderboard.csv")
    assert board.columns[2] == score
    assert list(board[score]) == pytest.approx(
        [result(f"grid/{f}")[score] for f in board["folder"]]
    )
    assert board[score][0] < board[score][1]
    run("fit", "experiment=grid/best.yaml", "out=final")
    assert result("final")["settings"]["method"]["lr"] == board["method.lr"][0]


def test_other_origins_are_ranked_apart(run, data):
    outcome = run(*BACKTEST, *data, "-m", "backtest.origins=1,[2024-01-15]")
    assert "the jobs differ in backtest.origins" in outcome.out
