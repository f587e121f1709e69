"""A forecaster from a file, and the folder of a backtest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

DAYS = pd.date_range("2024-01-01", periods=63)
QUICK = ["model.members=2", "model.hidden=[8]", "method.epochs=2"]
SERIES = ["data.path=sales.csv", "data.target=sold", "data.time=day", *QUICK]
SERIES += ["forecast.horizon=3", "forecast.series=[region,shop]", "forecast.known=[price]"]
BACKTEST = ["backtest", "data.time=t", "method=mle", "out=past"]


@pytest.fixture
def sales():
    """The history's last target is not in yet. Labels look like numbers, and like missing ones."""
    rng = np.random.default_rng(0)
    shops = {"region": np.repeat(["NA", "NA", "EU"], 63), "shop": np.repeat(["007", "7", "7"], 63)}
    rows = pd.DataFrame(shops).assign(day=np.tile(DAYS, 3), price=rng.random(189).round(2))
    rows["sold"] = np.where(rows["day"] == DAYS[59], np.nan, rng.poisson(20, 189))
    history, future = rows[rows["day"] <= DAYS[59]], rows[rows["day"] > DAYS[59]]
    history.to_csv("sales.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    future.drop(columns="sold").to_csv("next.csv", index=False)
    return history, future


def in_python(**options):
    estimator = spqr.AdaptiveSPQR(members=2, hidden=(8,), epochs=2, random_state=0, verbose=False)
    columns = {"time": "day", "target": "sold", "series": ["region", "shop"], "known": "price"}
    return spqr.Forecaster(horizon=3, estimator=estimator, **columns, **options)


def read(path):
    return pd.read_csv(path, dtype={"shop": str, "series_shop": str}, keep_default_na=False)


def test_fit_and_forecast_write_what_python_gives(run, refused, sales):
    run("fit", *SERIES, "out=run")
    words = ["forecast", "fitted=run", "data.path=sales.csv", "out=next"]
    assert "Fill in next/future.csv" in refused(*words)
    assert list(read("next/future.csv")["day"].str[:10]) == list(DAYS[60:].astype(str)) * 3
    run(*words, "data.future=next.csv", "tau=[0.9]", "totals=[region]")
    expected = in_python().fit(sales[0]).forecast(*sales)
    steps, totals = read("next/forecast.csv"), read("next/totals.csv")
    assert list(steps) == ["region", "shop", "day", "step", "mean", "q0.9"]
    assert list(steps["shop"]) == list(expected.rows["shop"])
    np.testing.assert_allclose(steps["mean"], expected.mean())
    assert list(totals["region"]) == ["NA", "EU"]
    np.testing.assert_allclose(totals["q0.9"], expected.sum("region").quantile(0.9))
    Path("next/forecast.csv").rename("next/predictions.csv")
    assert "belongs to" in refused(*words, "data.future=next.csv", "totals=[]")
    assert "is a forecaster" in refused("predict", "fitted=run", "data.path=sales.csv")
    assert "would replace their input" in refused(*words, "data.future=next/forecast.csv")


def test_a_sweep_of_backtests_is_ranked_and_its_winner_refitted(run, sales, result):
    grid = ["-m", "forecast.seasons=[],[7]", "backtest.origins=1", "backtest.rank_by=wql"]
    run("backtest", *SERIES, *grid, "out=grid")
    board = pd.read_csv("grid/leaderboard.csv")
    weekly = board.set_index("forecast.seasons").loc["[7]"]
    expected = spqr.backtest(in_python(seasons=[7]), sales[0], 1)
    assert weekly["wql"] == pytest.approx(expected.wql)
    assert list(board["rank"]) == [1, 2]
    assert board["wql"].is_monotonic_increasing
    folder = f"grid/{weekly['folder']}"
    assert [each["step"] for each in result(folder)["by_step"]] == [1, 2, 3]
    assert sorted(read(f"{folder}/scores_by_series.csv")["series_shop"]) == ["007", "7", "7"]
    run("fit", "experiment=grid/best.yaml", "out=final")
    assert str(list(spqr.load("final/model.spqr").seasons_)) == board["forecast.seasons"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=spqr"], "built on model=adaptive"),
        (["data.weight=price"], "takes no data.weight"),
        (["data.time=null"], "needs data.path=FILE, data.target=COLUMN and data.time"),
        (["forecast.horizon=null", "model=adaptive"], "no effect without forecast.horizon"),
        (["forecast.series=[shop]"], "two rows for 2024-01-01"),
        (["forecast.known=[prise]"], "Did you mean 'price'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(refused, sales, words, message):
    assert message in refused("fit", *SERIES, *words)


@pytest.fixture
def table(table):
    return table.assign(t=np.arange(60))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_backtest_replaces_an_earlier_one_whole_or_not_at_all(run, data, result, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    run(*BACKTEST, *data, "backtest.origins=2")
    before = contents("past")
    with monkeypatch.context() as patch:
        patch.setattr(spqr, "write_backtest_report", full_disk)
        run(*BACKTEST, *data, "backtest.origins=3", status=1)
    assert before.items() <= contents("past").items()
    run(*BACKTEST, *data, "backtest.origins=1")
    assert (
        len(result("past")["by_origin"])
        == pd.read_csv("past/predictions.csv")["origin"].nunique()
        == 1
    )
    assert list(Path("past").rglob("model.spqr")) == [Path("past/origin-1/model.spqr")]


def test_predict_and_backtest_leave_each_others_predictions(run, refused, data):
    run(*BACKTEST, *data, "backtest.origins=1")
    words = ["fitted=past/origin-1", "data.path=table.csv"]
    assert "of `spqr backtest`" in refused("predict", *words, "out=past")
    assert "is no forecaster" in refused("forecast", *words)
    run("predict", *words, "out=new")
    assert "of `spqr predict`" in refused(*BACKTEST, *data, "out=new")
