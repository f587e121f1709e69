from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr.export.tracing import Tracer

QUICK = {"epochs": 2, "members": 1, "hidden": (8,), "random_state": 0, "verbose": False}
Y = np.random.default_rng(0).normal(size=60)


def test_odd_names_and_levels_survive(agrees):
    levels = ['say "hi"', "crème brûlée", "it's", "two  spaces", "東京", "a\\b,c"]
    names = ['größe "in" cm', " l'été ", "mean", "mean_", "", "v0", "a/b:0"]
    X = pd.DataFrame(np.random.default_rng(1).random((60, 7)), columns=names)
    X[" l'été "] = levels * 10
    inputs = agrees(spqr.SPQR(**QUICK).fit(X, Y), X, Y.std()).facts["inputs"]
    assert [each["column"] for each in inputs] == names
    assert [each["name"] for each in inputs] == [*names[:2], "mean__", "mean_", "_", *names[5:]]
    assert inputs[1]["levels"] == sorted(levels)


def test_levels_are_read_as_the_estimator_reads_them(agrees):
    X = pd.DataFrame({"code": [1, 2, 3] * 20, "sold": [True, False] * 30}, dtype="category")
    X["note"] = ["", "a b", "a b", "c"] * 15
    new = pd.DataFrame(
        {
            "code": ["1.0", " 2", "3.00", None],
            "sold": ["TRUE", "false", "True ", "yes"],
            "note": ["", " a b ", "a  b", "  "],
        }
    )
    agrees(spqr.SPQR(**QUICK).fit(X, Y), new, Y.std())


def test_empty_text_beside_missing_values_is_refused(path):
    model = spqr.SPQR(**QUICK).fit(pd.DataFrame({"note": ["", "a", None] * 20}), Y)
    with pytest.raises(spqr.InputError, match="'note' has both missing values and empty text"):
        model.to_onnx(path)


def test_the_columns_of_an_array_are_numbered(agrees):
    X = np.random.default_rng(1).random((60, 1))
    agrees(spqr.SPQR(**QUICK).fit(X, Y), pd.DataFrame(X, columns=["x0"]), Y.std())


@pytest.mark.parametrize(
    "zone",
    [
        "America/New_York",
        pytest.param("Australia/Lord_Howe", marks=pytest.mark.slow),
        pytest.param(ZoneInfo("Europe/Paris"), marks=pytest.mark.slow),
        pytest.param("+05:45", marks=pytest.mark.slow),
    ],
)
def test_cycles_follow_the_clock_of_the_time_zone(zone, agrees):
    X = pd.DataFrame({"at": pd.date_range("2022-01-01", periods=60, freq="293h", tz=zone)})
    model = spqr.AdaptiveSPQR(**QUICK).fit(X, Y)
    assert len(model._fitted.features.columns[0].cycles) == 3
    # Changes of the clocks, leap days, new years, and the time before 1970.
    days = ["2024-03-10", "2024-11-03", "2024-04-06", "2024-10-05", "2024-02-29", "2024-12-31"]
    days += ["2100-02-28", "1969-12-31", "1900-03-01"]
    halves = [pd.date_range(day, periods=60, freq="30min", tz="UTC").to_series() for day in days]
    times = pd.concat([*halves, *(each - pd.Timedelta("1s") for each in halves)])
    agrees(model, pd.DataFrame({"at": [*times.dt.tz_convert(zone), pd.NaT]}), Y.std())


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, {"day": 1}])
def test_dates_without_a_zone_and_durations(constraints, agrees):
    X = pd.DataFrame({"day": pd.date_range("2022-01-01", periods=60, freq="293h")})
    X["wait"] = pd.to_timedelta(np.arange(60) % 7, "min")
    model = spqr.AdaptiveSPQR(**QUICK, monotonic_cst=constraints).fit(X, Y)
    X["wait"] = 60.0 * (np.arange(60) % 7)
    agrees(model, X, Y.std())


def test_a_row_that_the_estimator_would_refuse_gets_nan(stored, rows, serve):
    served = serve(stored("format1/adaptive-map"))
    feed = served.feed(rows[:3])
    before = served.session.run(None, feed)
    feed["x1"], feed["day"] = feed["x1"].copy(), feed["day"].copy()
    feed["x1"][0], feed["day"][1] = np.inf, 1.7e12  # The date is in milliseconds.
    for answer, expected in zip(served.session.run(None, feed), before, strict=True):
        assert np.isnan(answer[:2]).all()
        np.testing.assert_allclose(answer[2], expected[2], equal_nan=False)


@pytest.mark.parametrize(
    "times",
    [pd.date_range("2020-01-01", periods=400, freq="41h", tz="Europe/Rome"), np.arange(400.0)],
    ids=["dates", "numbers with a period"],
)
def test_a_forecast_goes_on_and_widens_as_the_estimators_does(times, agrees):
    rng, steps = np.random.default_rng(0), np.arange(400)
    X = pd.DataFrame({"x": rng.normal(size=400), "when": times})
    y = steps / 100 + np.sin(2 * np.pi * steps / 12) + rng.normal(0, 0.3, 400)
    options = {"epochs": 5, "members": 2, "hidden": (8,), "random_state": 0, "verbose": False}
    model = spqr.AdaptiveSPQR(time="when", **options).fit(X[50:300], y[50:300])
    served = agrees(model, X, y.std())
    without_time = served(X[:2].assign(when=X["when"][:2].mask([True, False])))["mean"]
    np.testing.assert_array_equal(np.isnan(without_time), [True, False])


@pytest.fixture(scope="module")
def forecaster():
    """Its members differ and have two modes, so that a quantile takes several steps to find."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"t": np.arange(300.0), "x": rng.normal(size=300)})
    y = X["t"] / 30 + rng.standard_t(3, 300) + rng.choice([0, 0, 9], 300)
    options = QUICK | {"members": 3, "epochs": 20}
    return spqr.AdaptiveSPQR(time="t", **options).fit(X, y), X[:12]


def test_a_bad_row_changes_no_other(forecaster, serve):
    model, X = forecaster
    served = serve(model, tau=[0.01, 0.5, 0.99], coverage=0.9, at=[3])
    before = served(X)
    for name, value, row in product(X, [np.nan, np.inf, 1e308, -1e308, 1e160], [0, 5, 11]):
        spoilt = X.copy()
        spoilt.loc[row, name] = value
        for output, answer in served(spoilt).items():
            others = X.index != row
            np.testing.assert_allclose(answer[others], before[output][others], 0, 1e-7, False)


def test_the_check_finds_a_bad_row_that_stops_the_search(forecaster, path, monkeypatch):
    repeat = Tracer.repeat

    def stopping_at_nan(tracer, step, state, most):
        def hasty(*now):
            goes_on, low, y, high = step(*now)
            return goes_on & (y.isnan().sum((0, 1)) < 1), low, y, high

        return repeat(tracer, hasty, state, most)

    monkeypatch.setattr(Tracer, "repeat", stopping_at_nan)
    with pytest.raises(spqr.SPQRError, match="Nothing was written"):
        forecaster[0].to_onnx(path, tau=[0.01, 0.5, 0.99])
