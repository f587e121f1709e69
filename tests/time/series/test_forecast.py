"""The forecast as a distribution, and its paths and totals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats

import spqr
from spqr.time.series.dependence import Copula

LEVELS = np.array([0.05, 0.5, 0.95])


def test_rows_are_in_order_of_first_appearance_and_follow_a_selection(forecast):
    assert list(forecast.rows) == ["shop", "t", "region", "step"]
    assert forecast.rows["shop"].tolist() == list(np.repeat(list("lkjihgfedcba"), 3))
    last = forecast[forecast.rows["step"] == 3]
    assert (last.rows["t"] == "2024-04-22").all()
    assert last.to_frame().index[0] == ("l", pd.Timestamp("2024-04-22"))
    np.testing.assert_allclose(last.quantile(0.3), forecast.quantile(0.3)[2::3])


def test_the_answers_are_those_of_one_distribution(forecast):
    np.testing.assert_allclose(forecast.cdf(forecast.quantile(LEVELS)) - LEVELS, 0, atol=1e-8)
    row = forecast[4]
    y = np.linspace(*row.quantile([1e-7, 1 - 1e-7])[0], 100_001)
    density = np.exp(row.log_prob(y[None])[0])
    mean = integrate.trapezoid(y * density, y)
    assert integrate.trapezoid(density, y) == pytest.approx(1, abs=1e-4)
    assert row.mean() == pytest.approx(mean, rel=1e-3)
    assert row.given(row.quantile(0.5)).quantile(0.5) == pytest.approx(row.quantile(0.75))


def test_each_row_of_the_paths_has_its_own_distribution(forecast):
    levels = forecast.cdf(forecast.sample(4000, random_state=0))
    assert min(stats.kstest(row, "uniform").pvalue for row in levels) > 1e-3 / len(levels)


def test_totals_are_sums_of_the_same_paths(forecast):
    paths, is_north = forecast.sample(50, 1), forecast.rows["region"] == "north"
    regions = forecast.sum(by="region")
    assert regions.rows["region"].tolist() == ["south", "north"]
    np.testing.assert_allclose(regions.sample(50, 1)[1], paths[is_north].sum(0))
    np.testing.assert_allclose(
        forecast[is_north].sum().quantile(LEVELS), regions[1].quantile(LEVELS)
    )
    nested = forecast.sum(by=["step", "region"]).sum(by="region")
    np.testing.assert_allclose(nested.quantile(LEVELS), regions.quantile(LEVELS))
    by_label = forecast.sum(by=forecast.rows["region"].tolist())
    np.testing.assert_allclose(by_label.quantile(LEVELS), regions.quantile(LEVELS))
    assert regions.sum().mean() == pytest.approx(forecast.mean().sum())


def test_totals_by_time_draw_each_series_once(forecast, monkeypatch):
    expected, drawn, scores = forecast.sample(50, 1).reshape(12, 3, 50).sum(0), [], Copula.scores

    def counting(self, series, *rest):
        drawn.extend(np.unique(series))
        return scores(self, series, *rest)

    monkeypatch.setattr(Copula, "scores", counting)
    monkeypatch.setattr("spqr.time.series.paths._RUN_VALUES", 6 * 50)
    np.testing.assert_allclose(forecast.sum(by="t").sample(50, 1), expected)
    assert drawn == list(range(12))


def test_a_total_answers_as_its_draws_do(forecast):
    total, n_paths = forecast[:3].sum(), 2000
    draws = total.sample(100_000, 0)[0]
    error = 4 * np.sqrt(LEVELS * (1 - LEVELS) / n_paths)
    assert (abs((draws <= total.quantile(LEVELS).T).mean(1) - LEVELS) < error).all()
    assert (abs(total.cdf(np.quantile(draws, LEVELS)[None]) - LEVELS) < error).all()
    excess = (draws - np.quantile(draws, 0.8)).clip(0) / 0.2
    expected = np.quantile(draws, 0.8) + excess.mean()
    assert total.shortfall(0.8) == pytest.approx(expected, abs=4 * excess.std() / n_paths**0.5)


def test_what_a_forecast_cannot_answer_is_refused(forecast):
    with pytest.raises(spqr.InputError, match="Did you mean 'region'"):
        forecast.sum(by="regions")
    with pytest.raises(spqr.InputError, match="no log_prob"):
        forecast.sum().log_prob(1)
    with pytest.raises(spqr.InputError, match="sum before given"):
        forecast.given(0).sum()


def panel_with_shared_errors(length, rng, counts):
    """12 series in 3 regions. What all share lasts longer than what is a series' own."""

    def errors(n_series, memory):
        return signal.lfilter([1], [1, -memory], rng.normal(size=(n_series, length)))

    z = errors(12, 0.4) + errors(3, 0.6).repeat(4, axis=0) + 0.7 * errors(1, 0.8)
    y = rng.poisson(np.exp(z / 3)) if counts else (z + 20) * rng.uniform(1, 2, (12, 1))
    series, t = np.divmod(np.arange(y.size), length)
    return pd.DataFrame({"s": series, "region": series // 4, "t": t, "y": y.ravel()})


@pytest.mark.parametrize(
    ("n_origins", "counts"),
    [(150, False), *(pytest.param(600, each, marks=pytest.mark.slow) for each in (False, True))],
)
def test_intervals_hold_for_steps_lead_times_regions_and_everything(forecaster, n_origins, counts):
    """The error of a coverage is that over the origins, and that of the fit's own as many."""
    rng, horizon = np.random.default_rng(0), 6
    table = panel_with_shared_errors(n_origins * horizon, rng, counts)
    model = forecaster(horizon, series="s").fit(table)
    totals = {"steps": ["s", "t"], "lead time": "s", "region": "region", "time": "t", "all": None}
    held = []
    for _ in range(n_origins):
        table = panel_with_shared_errors(60 + horizon, rng, counts)
        forecast, later = model.forecast(table[table["t"] < 60]), table[table["t"] >= 60]
        held.append({})
        for name, by in totals.items():
            y = later.groupby(by or np.zeros(len(later)))["y"].sum().to_numpy()
            total = forecast if name == "steps" else forecast.sum(by)
            below, through = total.cdf(np.c_[y - 0.5 * counts, y]).T
            levels = below + rng.random(len(y)) * (through - below)
            held[-1][name] = np.mean(abs(levels - 0.5) < 0.4)
    held = pd.DataFrame(held)
    assert (abs(held.mean() - 0.8) < 3 * np.sqrt(2) * held.sem()).all(), held.mean()


def test_independent_series_share_no_error(forecaster):
    y = np.random.default_rng(0).normal(size=(40, 400))
    series, t = np.divmod(np.arange(y.size), 400)
    table = pd.DataFrame({"s": series, "t": t, "y": y.ravel()})
    forecast = forecaster(1, series="s").fit(table).forecast(table)
    # A variance from 400 origins and 2,000 paths.
    error = np.sqrt(2 / 400 + 2 / 2000)
    assert forecast.sum().std() ** 2 == pytest.approx(np.sum(forecast.std() ** 2), rel=4 * error)
