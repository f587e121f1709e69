"""The backtest of a forecaster, beside fits and scores by hand, and the pictures of both."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss

import spqr
from spqr import InputError, plots

DAYS = pd.date_range("2024-01-01", periods=90)
DECILES = np.arange(1, 10) / 10
KEYS = ["shop", "day"]
MODEL = spqr.Forecaster(
    horizon=5,
    time="day",
    target="sold",
    series="shop",
    known="price",
    estimator=spqr.AdaptiveSPQR(members=2, hidden=(8,), epochs=2),
    random_state=0,
    verbose=False,
)


@pytest.fixture(scope="module")
def table():
    """Three shops of very different sizes, in no order. One doubles in the last week."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([["<a>", "b", "c"], DAYS], names=KEYS).to_frame(index=False)
    size = np.repeat([10, 100, 1000], 90) * (1 + (rows["day"].dt.weekday > 4))
    size *= 1 + (rows["shop"] == "b") * (rows["day"] > DAYS[-6])
    rows = rows.assign(price=rng.random(270), visits=rng.poisson(9, 270))
    rows["sold"] = size * rng.lognormal(0, 0.1, 270)
    return rows.sample(frac=1, random_state=0).rename(index="row {}".format)


@pytest.fixture(scope="module")
def result(table):
    return spqr.backtest(MODEL, table, origins=2, coverage=0.8)


@pytest.fixture(scope="module")
def forecast(table):
    past = table[table["day"] <= DAYS[-6]]
    return clone(MODEL).fit(past).forecast(past, table)


def test_forecasts_and_scores_are_those_by_hand(table, result, forecast):
    assert list(result.origins) == [DAYS[-11], DAYS[-6]]
    later = forecast.rows[KEYS].merge(table.reset_index())
    quantiles, y = forecast.quantile(DECILES), later["sold"].to_numpy()
    kept = result.predictions.loc[later["index"]]
    np.testing.assert_allclose(kept[["q0.1", "q0.5", "q0.9"]], quantiles[:, ::4], rtol=1e-5)
    assert list(kept["step"]) == [1, 2, 3, 4, 5] * 3

    wide = table.pivot(index="day", columns="shop", values="sold")
    scale = later["shop"].map(wide[:-5].diff(7).abs().mean())
    week_before = wide.shift(7).unstack()[pd.MultiIndex.from_frame(later[KEYS])].to_numpy()
    losses = [mean_pinball_loss(y, quantiles[:, at], alpha=tau) for at, tau in enumerate(DECILES)]
    expected = {
        "wql": 2 * np.mean(losses) / y.mean(),
        "mase": np.mean(abs(y - quantiles[:, 4]) / scale),
        "baseline_mase": np.mean(abs(y - week_before) / scale),
        "coverage": np.mean((quantiles[:, 0] <= y) & (y <= quantiles[:, -1])),
    }
    assert dict(result.to_frame().iloc[1][list(expected)]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("by", ["origin", "step", "series"])
def test_the_scores_of_the_parts_add_up(result, by):
    parts, size = result.to_frame(by), result.predictions.groupby(by)["y"].sum()
    assert (parts["wql"] * size).sum() / size.sum() == pytest.approx(result.wql)
    assert np.average(parts["mase"], weights=parts["rows"]) == pytest.approx(result.mase)


def test_nothing_after_an_origin_changes_its_forecasts(table, result):
    is_later = table["day"] > DAYS[-6]
    other = table.assign(sold=table["sold"].mask(is_later, -7), visits=table["visits"] * ~is_later)
    found, names = spqr.backtest(MODEL, other, [DAYS[-6]]).predictions, ["q0.1", "q0.5", "q0.9"]
    np.testing.assert_allclose(found[names], result.predictions.loc[found.index, names])


@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_gaps_ends_late_starts_and_origins_that_overlap(table):
    shop, day = table["shop"], (table["day"] - DAYS[0]).dt.days
    is_absent = (shop == "<a>") & day.isin([79, 80, 82]) | (shop == "b") & (day > 81)
    rows = table[~is_absent & ((shop != "c") | (day > 80))].assign(town="x", open=True)
    model = clone(MODEL).set_params(series=["town", "shop"])
    found = spqr.backtest(model, rows, origins=DAYS[[80, 82]])
    steps = found.predictions.groupby(["origin", "series_shop"])["step"].agg(sorted)
    assert steps.tolist() == [[1, 3, 4, 5], [1], [1, 2, 3, 4, 5], [1, 2, 3, 4, 5]]
    assert (found.predictions["horizon"] == found.predictions["step"]).all()
    assert found.predictions["y"].equals(rows["sold"][found.predictions.index].rename("y"))
    assert (abs(np.log(found.predictions["q0.5"] / found.predictions["y"])) < np.log(3)).all()
    assert found.to_frame("series").loc[("x", "b"), "rows"] == 1
    assert plots.forecast(found, levels=("x", "b"), ax=new_axes()).get_ylabel() == "sold, x, b"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(270)}, "takes no y"),
        ({"series": "shop"}, "takes no series"),
        ({"origins": 85}, "90 times with a horizon of 5 allow 1 to 84"),
        ({"origins": [DAYS[-1]]}, "no row to forecast"),
    ],
)
def test_what_cannot_be_answered_is_refused(table, change, message):
    with pytest.raises(InputError, match=message):
        spqr.backtest(MODEL, table, **change)


def test_a_weekday_that_only_later_rows_have_shifts_no_forecast(table):
    """The shops open on Sundays only after the origin, a Friday."""
    origin = pd.Timestamp("2024-03-22")
    rows = table[(table["day"].dt.weekday < 6) | (table["day"] > origin)]
    with pytest.raises(InputError, match=r"no forecast for 2024-03-2.*every='D'"):
        spqr.backtest(MODEL, rows, origins=[origin])
    daily = spqr.backtest(clone(MODEL).set_params(every="D"), rows, origins=[origin]).predictions
    assert (daily["step"] == (daily["time"] - origin).dt.days).all()


def test_the_report_starts_its_worst_series_with_the_one_that_doubled(result, tmp_path):
    page = spqr.write_backtest_report(result, tmp_path / "page.html").read_text()
    worst = page.split("<table")[-1]
    assert worst.index(">b<") < min(worst.index(">c<"), worst.index(">&lt;a&gt;<"))
    assert f"<td>{result.wql:.4g}</td>" in worst


def new_axes():
    return Figure().add_subplot()


def drawn(ax):
    """The median, the history and the outcomes."""
    outcomes = next(each for each in ax.collections if each.get_label() == "Observed")
    return ax.lines[0].get_ydata()[:-1], ax.lines[1].get_ydata(), outcomes.get_offsets()[:, 1]


def test_a_forecast_is_drawn_after_the_history_of_each_series(table, forecast):
    axes = plots.forecast(forecast, table, "sold", levels=["c", "b"], ax=new_axes()).figure.axes
    for ax, shop in zip(axes, "cb", strict=True):
        median, history, outcomes = drawn(ax)
        sold = table[table["shop"] == shop].sort_values("day")["sold"]
        np.testing.assert_allclose(median, forecast.quantile(0.5)[forecast.rows["shop"] == shop])
        np.testing.assert_allclose(np.r_[history, outcomes], sold[-35:])


def test_a_total_is_drawn_with_the_sums_that_are_complete(table, forecast):
    total, sums = forecast.sum(by="day"), table.groupby("day")["sold"].sum()
    rows = table[(table["shop"] != "c") | (table["day"] < DAYS[-1])]
    median, history, outcomes = drawn(plots.forecast(total, rows, "sold", ax=new_axes()))
    np.testing.assert_allclose(median, total.quantile(0.5))
    np.testing.assert_allclose(np.r_[history, outcomes], sums[-35:-1])


def test_what_cannot_be_drawn_is_refused(table, forecast):
    for message, arguments in {
        "no time to be drawn over": (forecast.sum(by="shop"), table, "sold"),
        "name of its target": (forecast, table),
        "no row of series 'b'": (forecast, table[table["shop"] != "b"], "sold"),
        "no row before": (forecast, table[table["day"] > DAYS[-3]], "sold"),
        "draw its forecast": (MODEL, table),
    }.items():
        with pytest.raises(InputError, match=message):
            plots.forecast(*arguments, ax=new_axes())
