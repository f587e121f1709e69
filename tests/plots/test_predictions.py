"""Curves of one row, the PIT and the fan."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose
from scipy import optimize, stats

from spqr import DataWarning, InputError, plots


def limits(band, x):
    """The lower and upper outline of a filled band at each x."""
    across, up = band.get_paths()[0].vertices.T
    return np.array([[up[across == at].min(), up[across == at].max()] for at in x]).T


def drawn(ax):
    (lines,) = (each for each in ax.collections if isinstance(each, LineCollection))
    return np.array(lines.get_segments())[..., 1]


@pytest.mark.parametrize(
    ("kind", "method"),
    [("pdf", "predict_pdf"), ("cdf", "predict_cdf"), ("quantile", "predict_quantiles")],
)
def test_a_curve_shows_the_prediction_and_its_band(posterior, data, legend, kind, method):
    row = data[0][:1]
    ax = getattr(plots, kind)(posterior, row, level=0.8)
    at, values = ax.lines[0].get_data()
    assert_allclose(values, getattr(posterior, method)(row, at)[0])
    lower, _, upper = posterior.predict_band(row, kind, at, 0.8)
    assert_allclose(limits(ax.collections[0], at), [lower[0], upper[0]], atol=1e-12)
    assert legend(ax) == ["80% credible band"]

    ax = getattr(plots, kind)(posterior, row, draws=True)
    assert_allclose(drawn(ax), posterior.predict_draws(row, kind, at)[:, 0])
    assert legend(ax) == ["60 posterior draws"]


def test_an_ensembles_band_is_its_range_and_is_not_called_credible(ensemble, data, legend):
    ax = plots.pdf(ensemble, data[0][:1])
    at, density = ax.lines[0].get_data()
    members = ensemble.predict_draws(data[0][:1], "pdf", at)[:, 0]
    assert_allclose(limits(ax.collections[0], at), [members.min(0), members.max(0)], atol=1e-12)
    assert legend(ax) == ["Range of 3 members"]
    assert np.trapezoid(density, at) == pytest.approx(1, abs=0.01)


def test_a_row_can_take_many_forms_and_each_call_a_new_colour(ensemble, data):
    series = data[0].iloc[3]
    ax = None
    for row in (data[0][3:4], series[::-1], series.to_dict(), series.to_numpy(), list(series)):
        ax = plots.cdf(ensemble, row, level=None, ax=ax)
    assert not ax.collections
    assert len({each.get_color() for each in ax.lines}) == 5
    assert_allclose([each.get_xydata() for each in ax.lines], [ax.lines[0].get_xydata()] * 5)
    assert plots.cdf(ensemble, series, c="red", lw=3).lines[0].get_color() == "red"
    with pytest.raises(InputError, match="one row, but got 2"):
        plots.cdf(ensemble, data[0][:2])


def test_the_pit_plot_sorts_the_pit_against_uniform_order_statistics(posterior, data, line):
    X, y = data
    ax = plots.pit(posterior, X, y, draws=True)
    expected, values = line(ax, "200 rows")
    order = stats.beta(np.arange(1, 201), np.arange(200, 0, -1))
    assert_allclose(expected, order.mean())
    assert_allclose(values, np.sort(posterior.pit(X, y)))
    assert_allclose(limits(ax.collections[-1], expected), order.interval(0.95))
    each = np.diagonal(posterior.predict_draws(X, "cdf", y), axis1=1, axis2=2)
    assert_allclose(drawn(ax), np.sort(each, axis=1), atol=1e-12)


def test_rows_without_a_target_are_left_out_with_a_warning(ensemble, data, legend):
    X, y = data
    with pytest.warns(DataWarning, match="50 of 200"):
        assert "150 rows" in legend(plots.pit(ensemble, X, y.where(y.index >= 50)))
    with pytest.raises(InputError, match="every row"):
        plots.pit(ensemble, X, y * np.nan)


def test_a_fan_with_a_row_shows_that_rows_quantiles(ensemble, data, line):
    X, y = data
    ax = plots.fan(ensemble, X, y, "x2", row=[0.3, 0.0, 0.7])
    x, median = line(ax, "Median")
    rows = np.column_stack([np.full(len(x), 0.3), x, np.full(len(x), 0.7)])
    assert_allclose(median, ensemble.predict_quantiles(rows, 0.5)[:, 0])
    bands = {band.get_label(): band for band in ax.collections}
    for name, coverage in {"50%": 0.5, "80%": 0.8, "95%": 0.95}.items():
        assert_allclose(limits(bands[name], x).T, ensemble.predict_interval(rows, coverage))
    assert_allclose(ax.collections[-1].get_offsets(), np.column_stack([X["x2"], y]))


def test_a_fan_mixes_the_rows_nearby(ensemble, data, line):
    X, y = data
    X = X.assign(x1=X["x1"].round())
    medians = line(plots.fan(ensemble, X, y, "x1"), "Median")[1][::3]
    for median, (_, rows) in zip(medians, X.groupby("x1"), strict=True):
        exact = optimize.brentq(lambda v, r=rows: ensemble.predict_cdf(r, v).mean() - 0.5, 0, 1)
        assert median == pytest.approx(exact, abs=0.002)  # less than a pixel
