import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

import spqr
from spqr import InputError, plots
from spqr.explain.model_and_rows import observed_rows
from spqr.report.forecast import forecast_sections

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")

DAYS = pd.date_range("2024-01-01", periods=100, tz="Asia/Tokyo")
PLACES = dates.date2num(DAYS.tz_localize(None))
SHOPS = ["_<b>", r"$\nonsense{$", "plain"]


@pytest.fixture(scope="module")
def rows():
    X = pd.DataFrame({"$_$ day": DAYS.repeat(3), "shop": SHOPS * 100})
    noise = np.random.default_rng(0).normal(size=300)
    return X, pd.Series(np.tile([0, 1, 3], 100) + noise, name="</title>$^$")


@pytest.fixture(scope="module")
def model(rows):
    X, y = rows
    settings = {"members": 2, "epochs": 10, "random_state": 0, "verbose": False}
    return spqr.AdaptiveSPQR(time="$_$ day", **settings).fit(X[:276], y[:276])


@pytest.fixture(scope="module")
def result(rows):
    model = spqr.SPQR("mle", epochs=3, random_state=0, verbose=False)
    return spqr.backtest(model, *rows, [DAYS[89], DAYS[98]], time="$_$ day", series="shop")


def marks(ax, label):
    return next(each for each in ax.collections if each.get_label() == label)


def test_a_series_has_its_history_its_forecast_and_its_outcomes(model, rows, line):
    X, y = rows
    unsorted = np.random.default_rng(0).permutation(300)
    known = y.where(y.index < 291)[unsorted]
    ax = plots.forecast(model, X.iloc[unsorted], known, series="shop", levels="plain")
    low, median, high = model.predict_quantiles(X[278::3], [0.1, 0.5, 0.9]).T
    np.testing.assert_allclose(np.array(line(ax, "Median"))[:, :-1], [PLACES[92:], median])
    edges = np.unique(marks(ax, "80%").get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(edges, np.unique([low, high]))
    np.testing.assert_allclose(ax.lines[1].get_data(), [PLACES[62:92], y[188:276:3]])
    assert sorted(marks(ax, "Observed").get_offsets()[:, 1]) == sorted(y[278:291:3])
    assert line(ax, "Origin")[0] == [PLACES[91]] * 2


def test_rows_that_share_a_time_are_drawn_as_their_mixture(model, rows):
    X = rows[0][-3:]
    band = marks(plots.forecast(model, X), "80%").get_paths()[0].vertices
    assert band[:, 0].min() < PLACES[-1] < band[:, 0].max()
    for edge, level in ((band[:, 1].min(), 0.1), (band[:, 1].max(), 0.9)):
        # Within the spacing of the levels that are kept.
        assert model.predict_cdf(X, edge).mean() == pytest.approx(level, abs=1 / 40)


def test_hours_too_close_to_draw_are_pooled_by_the_day(model, line):
    hours = pd.date_range(DAYS[92], periods=24 * 50, freq="h")
    X = pd.DataFrame({"$_$ day": hours, "shop": "plain"})
    assert len(line(plots.forecast(model, X[: 24 * 30]), "Median")[0]) == 24 * 30 + 1
    noon = PLACES[92] + np.arange(50) + 11.5 / 24
    np.testing.assert_allclose(line(plots.forecast(model, X), "Median")[0][:-1], noon, rtol=1e-12)


def test_the_report_says_why_it_has_no_forecast(model, rows):
    X, y = rows
    (past,) = forecast_sections(*observed_rows(model, X[:276], y[:276]))
    (censored,) = forecast_sections(*observed_rows(model, X, spqr.censored(y + 9, y > 0)))
    assert "no row is later" in past.guide
    assert "needs each row's value" in censored.guide


def test_a_backtests_bands_break_at_each_origin(result, line):
    x, median = line(plots.forecast(result, levels=["plain"]), "Median")
    own = result.predictions.query("series == 'plain'")["q0.5"].to_numpy()
    np.testing.assert_allclose(median, [*own[:9], np.nan, own[9], own[9], np.nan])
    np.testing.assert_allclose(x[:9], PLACES[90:99])


@pytest.mark.parametrize("place", ["add_subplot", "add_axes"])
def test_each_series_has_its_own_axes_in_the_room_that_was_given(result, line, place):
    figure = Figure()
    given = figure.add_subplot(122) if place == "add_subplot" else figure.add_axes((0.6, 0, 0.3, 1))
    room = given.get_position().bounds
    assert plots.forecast(result, ax=given) is given
    assert Bbox.union([ax.get_position() for ax in figure.axes]).bounds == pytest.approx(room)
    for ax, shop in zip(figure.axes, SHOPS, strict=True):
        own = result.predictions.loc[result.predictions["series"] == shop, "q0.5"]
        np.testing.assert_allclose(line(ax, "Median")[1][:9], own[:9])


def test_coverage_is_the_share_inside_at_each_horizon(model, rows, result, line):
    X, y = rows
    low, high = model.predict_interval(X[276:], 0.5).T
    shares = ((low <= y[276:]) & (y[276:] <= high)).to_numpy().reshape(8, 3).mean(1)
    ax = plots.coverage_by_horizon(model, X, y.where(y.index < 297), coverage=0.5)
    np.testing.assert_allclose(line(ax, "Model"), [np.arange(1, 8), shares[:7]])
    drawn = line(plots.coverage_by_horizon(result), "Baseline")[1]
    np.testing.assert_allclose(drawn, result.to_frame("horizon")["baseline_coverage"])


def test_names_stay_text(result, tmp_path):
    ax = plots.autoplot(result, "forecast")
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert [own.get_ylabel() for own in ax.figure.axes] == [f"</title>$^$, {it}" for it in SHOPS]
    assert not any(t.get_parse_math() for t in ax.figure.findobj(Text) if "$" in t.get_text())
    page = spqr.write_backtest_report(result, tmp_path / "page.html").read_text()
    assert "&lt;/title&gt;$^$" in page
    assert page.count("</title>") == 1
    assert f"<td>{result.crps:.4g}</td>" in page


def test_what_cannot_be_drawn_is_refused(model, rows, result, ensemble, data):
    X, y = rows
    for message, draw in {
        "The model has no time": lambda: plots.forecast(ensemble, *data),
        "No row is later": lambda: plots.forecast(model, X[:276]),
        "Give the rows": lambda: plots.forecast(model),
        "is censored": lambda: plots.forecast(model, X, spqr.censored(y + 9, y > 0)),
        "Name it with series": lambda: plots.forecast(model, X, levels=["plain"]),
        "'other' has no forecast": lambda: plots.forecast(result, levels=["other"]),
        "holds its own rows": lambda: plots.forecast(result, X),
        "needs outcomes": lambda: plots.coverage_by_horizon(model, X),
        "scored the coverage 0.9": lambda: plots.coverage_by_horizon(result, coverage=0.5),
    }.items():
        with pytest.raises(InputError, match=message):
            draw()
