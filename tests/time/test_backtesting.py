import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss

import spqr
from spqr import InputError
from spqr.time.origins import find_origins

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

DAYS = pd.date_range("2024-01-01", periods=80, tz="Europe/Paris")
PAPER = spqr.SPQR("mle", epochs=3, random_state=0, verbose=False)
ADAPTIVE = spqr.AdaptiveSPQR(time="day", epochs=2, members=2, random_state=0, verbose=False)


@pytest.fixture(scope="module")
def panel():
    """Two shops' counts on 80 days, in no order and under labels of their own."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": DAYS.repeat(2), "shop": pd.Categorical(["a", "b"] * 80)})
    X["size"] = pd.Categorical(rng.choice(["S", "M", "L"], 160), ["S", "M", "L"], ordered=True)
    X["price"] = rng.random(160)
    X = X.sample(frac=1, random_state=0).rename(index="row {}".format)
    y = pd.Series(rng.poisson(np.where(X["shop"] == "a", 3, 9)), X.index, float, "sales")
    return X, y, rng.uniform(1, 3, 160)


@pytest.fixture(scope="module")
def result(panel):
    X, y, weight = panel
    return spqr.backtest(
        PAPER, X, y, 2, time="day", series="shop", sample_weight=weight, coverage=0.8
    )


def test_scores_are_those_of_fits_by_hand(panel, result):
    X, y, weight = panel
    assert list(result.origins) == [DAYS[39], DAYS[59]]
    for origin, end in ((DAYS[39], DAYS[59]), (DAYS[59], DAYS[79])):
        past, later = X["day"] <= origin, X["day"].between(origin, end, "right")
        model = clone(PAPER).fit(X[past], y[past], weight[past])
        quantiles = model.predict_quantiles(X[later], [0.1, 0.5, 0.9])
        kept = result.predictions[result.predictions["origin"] == origin]
        assert list(kept.index) == list(X.index[later])
        np.testing.assert_allclose(kept[["q0.1", "q0.5", "q0.9"]], quantiles)

        grid = np.linspace(-1, 25, 26_001)
        steps = grid >= y[later].to_numpy()[:, None]
        crps = np.trapezoid((model.predict_cdf(X[later], grid) - steps) ** 2, grid)
        losses = [
            mean_pinball_loss(y[later], q, alpha=tau, sample_weight=weight[later])
            for tau, q in zip((0.1, 0.5, 0.9), quantiles.T, strict=True)
        ]
        is_inside = (quantiles[:, 0] <= y[later]) & (y[later] <= quantiles[:, 2])
        scores = result.to_frame().loc[origin]
        assert scores["rows"] == 40
        assert scores["crps"] == pytest.approx(np.average(crps, weights=weight[later]), abs=1e-3)
        assert scores["pinball"] == pytest.approx(np.mean(losses))
        assert scores["coverage"] == pytest.approx(np.average(is_inside, weights=weight[later]))
    assert not hasattr(PAPER, "n_features_in_")


def test_totals_and_horizons_are_weighted_means_of_the_rows(panel, result):
    X, _, weight = panel
    rows = result.predictions.assign(weight=pd.Series(weight, X.index))

    def mean(values, part=rows):
        return pytest.approx(np.average(values, weights=part["weight"]))

    assert result.crps == mean(rows["crps"])
    assert result.coverage == mean(rows["y"].between(rows["lower"], rows["upper"]))
    assert result.pinball[0.5] == mean((rows["y"] - rows["q0.5"]).abs() / 2)
    by_horizon = result.to_frame("horizon")
    assert list(by_horizon.index) == [2, 5, 7, 10, 12, 15, 17, 20]
    second = rows[(rows["time"] - rows["origin"]).dt.days.between(3, 5)]
    assert by_horizon.loc[5, "crps"] == mean(second["crps"], second)
    assert f"all 80 {result.crps:.4g} {result.baseline_crps:.4g}" in " ".join(repr(result).split())


def test_the_baseline_is_each_series_last_four_weeks(panel, result):
    X, y, weight = panel
    crps = []
    for row in result.predictions.itertuples():
        is_recent = X["day"].between(row.origin - pd.Timedelta(days=27), row.origin)
        own = is_recent & (X["shop"] == row.series)
        z, share = y[own].to_numpy(), weight[own] / weight[own].sum()
        crps.append(share @ abs(z - row.y) - share @ abs(z[:, None] - z) @ share / 2)
    assert result.baseline_crps == pytest.approx(
        np.average(crps, weights=weight[X["day"] > DAYS[39]])
    )


def test_the_baseline_knows_the_hour_and_serves_a_new_series():
    hours = pd.date_range("2024-01-01", periods=96, freq="h")
    X, y = hours.hour.to_frame(index=False), hours.hour.to_numpy(float)
    assert spqr.backtest(PAPER, X, y, 1, time=hours).baseline_crps == 0
    renamed = spqr.backtest(PAPER, X, y, 1, time=hours, series=np.arange(96) // 48)
    past, later = y[20:48], y[48:]
    expected = abs(past - later[:, None]).mean() - abs(past - past[:, None]).mean() / 2
    assert renamed.baseline_crps == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [PAPER, ADAPTIVE, clone(ADAPTIVE).set_params(monotonic_cst={"size": 1})],
    ids=["paper", "adaptive", "monotone"],
)
def test_no_row_after_an_origin_changes_another_rows_forecast(panel, model):
    X, y, weight = panel
    changed = ((X["day"] > DAYS[59]) & (np.arange(160) % 2 == 0)).to_numpy()
    groups = np.arange(160) // 4

    def forecasts(X, y, weight, groups):
        options = {"series": "shop", "sample_weight": weight, "groups": groups}
        found = spqr.backtest(model, X, y, [DAYS[59]], time="day", **options)
        others = ~found.predictions.index.isin(X.index[changed])
        return found.predictions[others], found.scores[others]

    # New levels, an outlier, a gap, a later time, and a target that is no longer a count.
    other = X.assign(
        day=X["day"].mask(changed, DAYS[-1] + pd.Timedelta(hours=9001)),
        shop=X["shop"].cat.set_categories(["0", "a", "b"]).mask(changed, "0"),
        size=X["size"].cat.set_categories(["XS", "S", "M", "L"]).mask(changed, "XS"),
        price=X["price"].mask(changed, np.resize([1e6, 0, np.nan], 160)),
    )
    before = forecasts(X, y, weight, groups)
    after = forecasts(other, y.mask(changed, -1e3 / 7), weight + 99 * changed, groups * ~changed)
    assert len(before[0]) > 10
    for ours, theirs in zip(before, after, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)


def test_an_array_with_numbered_times_and_rows_that_do_not_count(capsys):
    X, y = np.c_[np.arange(40) // 2, np.arange(40) % 2], np.sin(np.arange(40.0))
    y[-4:], weight = np.nan, np.r_[np.ones(34), 0, 0, np.ones(4)]
    model = clone(PAPER).set_params(verbose=True)
    found = spqr.backtest(model, X, y, 2, time=0, series=1, sample_weight=weight)
    assert list(found.origins) == [8, 12]
    assert list(found.predictions.index) == list(range(18, 34))
    progress = capsys.readouterr().err
    assert "2/2" in progress
    assert "epoch" not in progress


def test_origins_are_a_count_or_times():
    years = pd.Index([2003.0, 2001, 2002, 2004, 2004])
    assert list(find_origins(years, 2)) == [2002, 2003]
    assert list(find_origins(years, np.array([2003, 2001.5]))) == [2001.5, 2003]
    same = ["2024-02-01", pd.Period("2024-02"), "2024-01-31T23:00Z", np.datetime64("2024-02-01")]
    assert list(find_origins(DAYS, same)) == list(find_origins(DAYS, same[0])) == [DAYS[31]]


def test_months_of_unequal_length_share_their_horizon():
    months = pd.period_range("2020-01", periods=24, freq="M")
    found = spqr.backtest(PAPER, np.arange(24.0)[:, None], np.sin(np.arange(24)), time=months)
    assert list(found.to_frame("horizon")["rows"]) == [4, 4, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": None}, "needs each row's time"),
        ({"time": "shop"}, "neither a date nor a number"),
        ({"time": DAYS}, "time has 80 values"),
        ({"model": ADAPTIVE, "time": "price"}, "differs from the model's own"),
        ({"model": spqr.JointSPQR()}, "takes one target"),
        ({"model": "spqr"}, "needs an SPQR"),
        ({"y": spqr.censored(np.arange(160), np.arange(160) % 2)}, "only learned after it"),
        ({"series": "shops"}, "no column 'shops'"),
        ({"origins": 79}, "80 distinct times allow 1 to 78"),
        ({"origins": 0}, "allow 1 to 78"),
        *(({"origins": bad}, "a list of dates") for bad in ([], [3], ["soon"], [None], 2.5, True)),
        ({"origins": ["2023-01-01"]}, "before the first time"),
        ({"origins": [DAYS[-1]]}, "no row to forecast from the origin 2024-03-20"),
        ({"origins": ["2024-02-01", "2024-02-01 12:00"]}, "no row to forecast"),
        ({"model": ADAPTIVE, "origins": [DAYS[0]]}, "At the origin 2024-01-01.*one value only"),
        ({"coverage": 90}, "strictly between"),
    ],
)
def test_what_cannot_be_answered_is_refused(panel, change, message):
    X, y, _ = panel
    with pytest.raises(InputError, match=message):
        spqr.backtest(**{"model": PAPER, "X": X, "y": y, "time": "day"} | change)


@pytest.mark.parametrize("day", [5, 70])
def test_a_faulty_row_is_named_by_its_place_in_the_whole_table(panel, day):
    X, y, _ = panel
    row = np.flatnonzero(X["day"] == DAYS[day])[1]
    X = X.assign(price=X["price"].mask(np.arange(160) == row, np.inf))
    with pytest.raises(InputError, match=f"inf in row {row + 1} "):
        spqr.backtest(PAPER, X, y, 1, time="day")


def test_a_series_of_numbers_keeps_its_monotone_constraint():
    X = pd.DataFrame({"size": np.tile([1, 2, 3, 4], 100), "day": np.arange(100).repeat(4)})
    y = X["size"] + np.random.default_rng(0).normal(size=400)
    model = spqr.AdaptiveSPQR(time="day", monotonic_cst={"size": 1}, epochs=2, members=2)
    result = spqr.backtest(model, X, y, 1, series="size", tau=[0.5])
    assert (np.diff(result.predictions["q0.5"].to_numpy().reshape(-1, 4)) >= 0).all()
