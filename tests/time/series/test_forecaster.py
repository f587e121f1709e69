import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from lightning.pytorch import Callback
from sklearn.base import clone

import spqr
from spqr.time.series.inputs import inputs_of

LEVELS = [0.05, 0.5, 0.95]


def answers(forecast):
    return np.c_[forecast.quantile(LEVELS), forecast.sample(5, random_state=0)]


def long(y, **columns):
    """From an array with a row for each series."""
    series, t = np.divmod(np.arange(y.size), y.shape[1])
    return pd.DataFrame({"s": series, "t": t, "y": y.ravel()} | columns)


def test_it_follows_each_size_the_week_and_a_known_covariate(fitted, history, shops):
    """The sizes lie a million times apart, and the forecast starts on a Saturday."""
    size = 10 ** np.linspace(-3, 3, 12)[:, None] * [1.5, 1, 1]
    for promo in False, True:
        median = fitted.forecast(history, shops.assign(promo=promo)).quantile(0.5).reshape(12, 3)
        # Each value's own noise is 10%.
        assert np.abs(np.log(median / size / (1 + promo))).mean() < 0.1


def test_no_row_of_the_fit_knows_anything_after_its_origin(fitted, shops):
    """So the estimator learns, and the dependence is measured, from true forecasts."""
    is_later = shops["t"] > "2024-03-01"
    changed = shops.assign(**{name: shops[name].mask(is_later, 1e4) for name in ("y", "visits")})

    def inputs(table):
        panel = fitted._panel(table)
        origins = panel.starts + 60
        assert (panel.times(origins) == "2024-03-01").all()
        return inputs_of(fitted._plan, panel, origins, panel.ahead(origins))

    whole, *others = map(inputs, (shops, changed))
    pd.testing.assert_frame_equal(whole.features, others[0].features, check_exact=True)
    np.testing.assert_array_equal(whole.placement, others[0].placement)


def test_nothing_after_the_origin_changes_a_forecast_but_known_covariates(fitted, history, shops):
    expected = fitted.forecast(history, shops)
    is_later = shops["t"] > history["t"].max()
    changed = shops.assign(y=shops["y"].mask(is_later, -1e4), visits=99.0, region="west")
    model = clone(fitted).fit(history)
    model.forecast(shops.assign(y=shops["y"] * 7)[shops["t"] < "2024-04-25"], shops).sum().std()
    again = model.forecast(history, changed)
    np.testing.assert_array_equal(answers(again), answers(expected))
    np.testing.assert_array_equal(answers(again.sum("region")), answers(expected.sum("region")))


def test_multiplying_one_series_multiplies_its_forecast_alone(fitted, forecast, history, shops):
    larger = history.assign(y=history["y"] * np.where(history["shop"] == "h", 1000, 1))
    factors = np.where(forecast.rows["shop"] == "h", 1000, 1)[:, None]
    result = answers(fitted.forecast(larger, shops))
    np.testing.assert_allclose(result, answers(forecast) * factors, rtol=1e-6)


def test_neither_the_order_of_rows_nor_the_other_series_matter(fitted, forecast, history, shops):
    some = history[history["shop"] < "d"].sample(frac=1, random_state=0)
    future = shops[shops["shop"] < "d"].sample(frac=1, random_state=1)
    result = fitted.forecast(some, future).to_frame()
    pd.testing.assert_frame_equal(result, forecast.to_frame().loc[result.index])


def test_a_past_covariate_that_leads_the_target_is_used(forecaster):
    x = np.random.default_rng(0).normal(size=(30, 101))
    table = long(x[:, :-1] + 0.1 * np.random.default_rng(1).normal(size=(30, 100)))
    table["lead"] = x[:, 1:].ravel()
    median = forecaster(1, series="s").fit(table).forecast(table).quantile(0.5)
    assert np.corrcoef(median, x[:, -1])[0, 1] > 0.9


def test_a_new_series_is_forecast_from_its_static_columns(forecaster):
    is_large = np.arange(200) % 2
    y = np.random.default_rng(0).normal(10 + 10 * is_large[:, None], 1, (200, 60))
    model = forecaster(series="s", epochs=20).fit(long(y, kind=is_large.repeat(60)))
    new = pd.DataFrame({"s": [-1, -2, -3], "t": 59, "y": [np.nan, np.nan, 300], "kind": [0, 1, 1]})
    medians = model.forecast(new).quantile(0.5)[::3]
    np.testing.assert_allclose(medians, [10, 20, 300], rtol=0.25)


def test_missing_last_targets_make_a_forecast_from_further_back(forecaster):
    table = long(np.random.default_rng(0).normal(size=(20, 80)).cumsum(1))
    model = forecaster(4, series="s").fit(table)
    late = model.forecast(table.assign(y=table["y"].mask(table["t"] > 77)))
    early = model.forecast(table[table["t"] <= 77])
    assert late.rows["t"][:4].tolist() == [80, 81, 82, 83]
    np.testing.assert_allclose(late[::4].quantile(LEVELS), early[2::4].quantile(LEVELS))


def test_counts_stay_counts_among_gaps_late_starts_and_zeros(forecaster):
    rng = np.random.default_rng(0)
    rates = np.array([0, 0.1, 3, 1e6]).repeat(10)
    table = long(rng.poisson(rates[:, None], (40, 100)))
    table = table[(table["t"] >= table["s"] % 10 * 5) & (rng.random(4000) < 0.9)]
    forecast = forecaster(series="s", epochs=20).fit(table).forecast(table)
    for values in answers(forecast), answers(forecast.sum("s")):
        assert (values % 1 == 0).all()
        assert (values >= 0).all()
    assert (forecast[:30].quantile(0.9) == 0).all()
    np.testing.assert_allclose(forecast.mean().reshape(4, -1).mean(1), rates[::10], 0.15, 0.06)
    chances = np.exp(forecast[60].log_prob(np.arange(30.0)[None]))
    np.testing.assert_allclose(chances.cumsum(), forecast[60].cdf(np.arange(30.0)[None])[0])


def test_a_positive_target_stays_positive(forecaster):
    table = long(np.random.default_rng(0).lognormal(0, 1.5, (10, 60)))
    forecast = forecaster(series="s").fit(table).forecast(table)
    assert (forecast.quantile(1e-9) > 0).all()
    assert (forecast.sample(1000, 0) > 0).all()
    assert np.isfinite(forecast.mean()).all()


@pytest.mark.parametrize("value", [0, 5, -2.5])
def test_a_constant_series_goes_on(forecaster, value):
    table = long(np.full((1, 60), value)).drop(columns="s")
    with pytest.warns(spqr.DataWarning, match="is always"):
        model = forecaster().fit(table)
    np.testing.assert_allclose(model.forecast(table).interval(), value, rtol=1e-3)


def test_the_estimator_can_say_what_the_target_is(forecaster):
    table = long(np.random.default_rng(0).binomial(4, 0.8, (5, 60)))
    model = forecaster(series="s", estimator={"y_step": None, "y_range": (None, 4)}).fit(table)
    draws = model.forecast(table).sample(200, 0)
    assert draws.max() == 4
    assert (draws % 1).any()


def test_a_history_that_the_fit_rules_out_widens_the_forecast(fitted, history, shops):
    with pytest.warns(spqr.DataWarning, match=r"series 'l', 'y' is -.*Fit again"):
        forecast = fitted.forecast(history.assign(y=-history["y"]), shops)
    assert (forecast.quantile(0.5) < 0).all()


def test_future_frame_has_the_rows_that_future_needs(fitted, forecast, history, shops):
    future = fitted.future_frame(history)
    assert list(future) == ["shop", "t"]
    future = future.merge(shops[["shop", "t", "promo", "event"]])
    np.testing.assert_array_equal(answers(fitted.forecast(history, future)), answers(forecast))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: None, "known columns 'promo', 'event'. future_frame"),
        (lambda f: f.drop(columns="event"), "future needs.*no column 'event'"),
        (lambda f: f.drop(index=231), "no row for series 'k' at 2024-04-21.*future_frame"),
        (lambda f: pd.concat([f, f.loc[[231]]]), "two rows for series 'k' at 2024-04-21"),
        (lambda f: f.assign(event=f["event"].drop(231)), "no value of 'event' for series 'k'"),
        (lambda f: f.assign(promo="yes"), "series 'l', 'promo' is yes"),
        (lambda f: f.assign(t=f["t"].dt.tz_localize("UTC")), "zone UTC"),
        (lambda f: f.assign(t=1), "holds numbers, but held dates"),
    ],
)
def test_a_bad_future_is_refused(fitted, history, shops, change, message):
    with pytest.raises(spqr.InputError, match=message):
        fitted.forecast(history, change(shops))


def test_what_would_be_dropped_in_silence_gets_a_warning(forecaster, fitted, history, shops):
    with pytest.warns(spqr.DataWarning, match="no forecast for series 'a'"):
        fitted.forecast(history[history["shop"] != "a"], shops)
    model = forecaster(series="shop", epochs=1).fit(history)
    with pytest.warns(spqr.DataWarning, match="future is not used.*'promo'"):
        model.forecast(history, shops)
    with pytest.warns(spqr.DataWarning, match="time zone Asia/Tokyo"):
        model.forecast(history.assign(t=history["t"].dt.tz_localize("Asia/Tokyo")))


def test_a_history_of_another_frequency_is_refused(fitted, history, shops):
    with pytest.raises(spqr.InputError, match=r"series 'l'.*every day"):
        fitted.future_frame(history.assign(t=history["t"][0] + pd.to_timedelta(history.index, "h")))
    with pytest.warns(spqr.DataWarning, match="series 'l'.*every day"):
        fitted.future_frame(history[history["t"].dt.dayofweek == 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 200}, "series 'l', spans 110"),
        ({"estimator": spqr.SPQR()}, "must be an AdaptiveSPQR"),
        ({"estimator": spqr.AdaptiveSPQR(time="t")}, "cannot have time="),
        ({"estimator": spqr.AdaptiveSPQR(warm_start=True)}, "no warm start"),
        ({"estimator": spqr.AdaptiveSPQR(y_range=(1, None))}, "series 'l'.*y_range"),
    ],
)
def test_bad_arguments_are_refused(fitted, history, options, message):
    with pytest.raises(spqr.InputError, match=message):
        clone(fitted).set_params(**options).fit(history)


def test_a_saved_forecaster_answers_and_refits_alike(fitted, forecast, history, shops, tmp_path):
    fitted.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    for model in loaded, clone(loaded).fit(history):
        np.testing.assert_array_equal(answers(model.forecast(history, shops)), answers(forecast))


def test_the_users_own_callback_is_called(forecaster, history):
    class Counter(Callback):
        fits = 0

        def on_fit_end(self, *_):
            self.fits += 1

    counter = Counter()
    trainer = {"callbacks": [counter]}
    forecaster(series="shop", epochs=1, estimator={"trainer": trainer}).fit(history)
    assert counter.fits == 1


def test_a_backbone_is_trained_and_loaded(forecaster, history, tmp_path):
    def backbone(n_inputs):
        return torch.nn.Linear(n_inputs, 4)

    model = forecaster(series="shop", epochs=1, estimator={"backbone": backbone}).fit(history)
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr", backbone=backbone)
    assert model.estimator_.backbone is backbone
    np.testing.assert_allclose(answers(loaded.forecast(history)), answers(model.forecast(history)))


def test_the_file_does_not_grow_with_the_history(forecaster, tmp_path):
    sizes = []
    for n_series in 50, 500:
        table = long(np.random.default_rng(0).normal(size=(n_series, 60)))
        folder = tmp_path / str(n_series)
        forecaster(series="s", epochs=1, estimator={"save_path": folder}).fit(table)
        assert isinstance(spqr.load(folder / "model.spqr"), spqr.Forecaster)
        sizes.append((folder / "model.spqr").stat().st_size)
    assert sizes[1] - sizes[0] < 450 * 8  # less than a number for each further series


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "vi", "mcmc"])
def test_every_method_forecasts(method):
    table = long(np.random.default_rng(0).normal(size=(4, 100)))
    estimator = spqr.AdaptiveSPQR(method=method, verbose=False)
    model = spqr.Forecaster(horizon=2, time="t", target="y", series="s", estimator=estimator)
    widths = np.diff(model.set_params(random_state=0).fit(table).forecast(table).interval(0.8))
    assert widths.mean() == pytest.approx(2 * 1.2816, rel=0.2)


@pytest.mark.parametrize("far", ["1600-01-01", "9999-12-31"])
def test_a_date_beyond_nanoseconds_is_named(forecaster, far):
    days = np.array(["2024-01-01", "2024-01-02", far], "M8[s]")
    with pytest.raises(spqr.InputError, match=f"series 0, 't' is {far}.* 1678 to 2261"):
        forecaster(series="s").fit(long(np.ones((1, 3)), t=days))


def test_a_new_series_that_is_announced_on_a_sunday_starts_on_monday(forecaster):
    days = pd.bdate_range("2024-01-01", periods=30)
    model = forecaster(series="s", epochs=1).fit(long(np.arange(30)[None], t=days))
    new = pd.DataFrame({"s": [1], "t": pd.Timestamp("2024-02-11"), "y": np.nan})
    assert model.forecast(new).rows["t"].dt.day.tolist() == [12, 13, 14]


def test_a_calm_positive_series_is_forecast_at_its_own_level(forecaster):
    """Like the frequency of a power grid."""
    table = long(np.random.default_rng(0).normal(50, 0.02, (3, 100)))
    quantiles = forecaster(series="s").fit(table).forecast(table).quantile([0.16, 0.5, 0.84])
    np.testing.assert_allclose(quantiles - [49.98, 50, 50.02], 0, atol=0.02)


def test_a_flag_that_is_blank_for_no_is_not_dropped_in_silence():
    y = np.random.default_rng(0).normal(size=(2, 30))
    table = long(y, promo=np.where(np.arange(60) % 7, np.nan, 1))
    forecaster = spqr.Forecaster(horizon=2, time="t", target="y", series="s")
    with pytest.warns(spqr.DataWarning, match="nothing from 'promo'.*fill it with 0"):
        forecaster._panel(table)
    with pytest.raises(spqr.InputError, match="must be a data frame"):
        forecaster.fit(pl.from_pandas(table).lazy())
