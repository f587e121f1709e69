import dataclasses
import tracemalloc

import numpy as np
import pyro
import pytest
import torch
from arviz_stats.base import array_stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spqr

ENGINES = ["compiled", "pyro"]


def medians(model, X):
    return model.predict_draws(X[:3], "quantile", [0.5])


@pytest.mark.parametrize("prior", ["ard", pytest.param("gp", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_r_spqr(reference, beta_919, prior):
    [expected] = [case for case in reference("posterior") if case["prior"] == prior]
    settings = {"normalize": False, "iterations": 1500, "random_state": 0, "verbose": False}
    model = spqr.SPQR(method="mcmc", prior=prior, **settings).fit(*beta_919)
    summary = model.summary()
    assert summary.elpd_loo == pytest.approx(683.4, abs=4)
    assert summary.elpd_waic == pytest.approx(683.9, abs=4)

    draws = model.predict_draws(np.array(expected["X"]), "quantile", expected["tau"])
    draws = np.moveaxis(draws.reshape(4, 1000, 5, 3), (0, 1), (2, 3))
    sd = np.array(expected["sd"])
    # R's error is that of four chain means, pooled over the quantiles as four is few.
    their_variance = np.mean((np.array(expected["sd_of_chain_means"]) / sd) ** 2) / 4
    error = np.sqrt(1 / array_stats.ess(draws, method="mean") + their_variance)
    assert (np.abs(draws.mean((2, 3)) - expected["mean"]) / sd < 4 * error).all()
    assert (np.abs(draws.std((2, 3)) / sd - 1) < 4 * error / np.sqrt(2)).all()
    if prior == "ard":
        scales = summary.prior_scales
        assert scales["x2"] < 0.2 * min(scales["x0"], scales["x1"])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fit_survives_save_and_load_and_leaves_global_state_alone(quick, small, tmp_path, engine):
    def global_state():
        validation = pyro.infer.is_validation_enabled()
        return torch.get_rng_state().tolist(), torch.get_num_threads(), validation

    before = global_state()
    with torch.no_grad():
        model = quick(engine=engine, prior="gsm", thin=4).fit(*small)
    assert global_state() == before

    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    assert medians(loaded, small[0]).shape == (14, 3, 1)
    np.testing.assert_array_equal(medians(loaded, small[0]), medians(model, small[0]))
    np.testing.assert_equal(*(dataclasses.asdict(m.summary()) for m in (loaded, model)))
    assert f"NUTS, {engine} engine" in repr(loaded.summary())


@pytest.mark.parametrize("engine", ENGINES)
def test_the_state_of_the_process_does_not_change_a_fit(quick, small, engine, process_state):
    length = {"iterations": 30, "warmup": 20, "chains": 1, "max_tree_depth": 2}
    model = quick(spqr.AdaptiveSPQR, engine=engine, verbose=True, **length)
    expected = medians(model.fit(*small), small[0])
    with process_state():
        np.testing.assert_allclose(medians(model.fit(*small), small[0]), expected, rtol=1e-5)


def test_thinning_keeps_every_nth_draw_of_the_same_chains(quick, small):
    every, thinned = (quick(thin=thin).fit(*small).summary() for thin in (1, 7))
    np.testing.assert_allclose(thinned.log_likelihood, every.log_likelihood[:, 6::7], rtol=1e-12)
    np.testing.assert_array_equal(thinned.accept_prob, every.accept_prob[:, 6::7])
    assert thinned.accept_rate == every.accept_rate


def test_a_single_draw_without_warmup_still_has_a_summary(quick, small):
    summary = quick(iterations=1, warmup=0, chains=1).fit(*small).summary()
    assert np.isfinite(summary.elpd_loo)
    assert "too few draws" in repr(summary)


def test_log_densities_are_in_the_targets_units(quick, small):
    X, y = small
    unit, scaled = (quick().fit(X, factor * y) for factor in (1, 1024))
    shift = 60 * np.log(1024)
    assert scaled.summary().elpd_loo == pytest.approx(unit.summary().elpd_loo - shift)
    assert scaled.summary().elpd_waic == pytest.approx(unit.summary().elpd_waic - shift)
    densities = scaled.predict_draws(X, "pdf", 1024 * y).diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(scaled.summary().log_likelihood.ravel(), np.log(densities).sum(1))


def test_sample_weights_are_relative_and_tilt_the_posterior(quick):
    X, y = np.linspace(0, 1, 200)[:, None], np.tile([0.2, 0.8], 100)
    weight, model = np.tile([1.0, 4.0], 100), quick(normalize=False, iterations=400, warmup=150)
    below = model.fit(X, y, weight).predict_cdf(X, [0.5])
    assert below.mean() == pytest.approx(0.2, abs=0.04)
    np.testing.assert_array_equal(model.fit(X, y, 8 * weight).predict_cdf(X, [0.5]), below)


@pytest.mark.parametrize(
    ("engine", "y_range"),
    [
        ("compiled", None),
        ("compiled", (0, None)),
        pytest.param("pyro", (0, None), marks=pytest.mark.slow),
    ],
)
def test_the_adaptive_model_recovers_a_heteroscedastic_conditional(quick, engine, y_range):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(300, 1))
    y = 100 + 30 * X[:, 0] + (1 + 4 * X[:, 0]) * rng.normal(size=300)
    length = {"iterations": 400, "warmup": 200, "chains": 1, "max_tree_depth": 5}
    model = quick(spqr.AdaptiveSPQR, engine=engine, y_range=y_range, **length).fit(X, y)
    at, sd = np.array([[0.25], [0.75]]), np.array([[2], [4]])
    truth = 100 + 30 * at + sd * [-1, 0, 1]
    # About 100 rows inform each point, so a quantile's standard error is near 0.15 sd.
    assert (np.abs(model.predict_quantiles(at, [0.1587, 0.5, 0.8413]) - truth) < 0.6 * sd).all()


def zero_inflated(rng, x):
    return rng.gamma(2, 1 + x) * (rng.uniform(size=len(x)) < 0.3)


@pytest.mark.parametrize("draw", [zero_inflated, lambda rng, x: rng.poisson(0.2 + x)])
def test_masses_and_counts_have_probabilities_and_diagnostics_that_move(quick, tmp_path, draw):
    rng = np.random.default_rng(0)
    X, weight = rng.uniform(size=(400, 1)), rng.uniform(0.5, 1.5, 400)
    y = draw(rng, X[:, 0])
    length = {"iterations": 400, "warmup": 200, "max_tree_depth": 5, "save_path": tmp_path}
    model = quick(spqr.AdaptiveSPQR, **length).fit(X, y, weight)
    summary = model.summary()
    zeros = np.average(model.predict_pdf(X, [0])[:, 0] - (y == 0), weights=weight)
    assert abs(zeros) < 2 * 0.5 / 400**0.5
    # Every draw has this quantile at 0, which must not pass for a chain that is stuck.
    assert not model.predict_draws(X[:1], "quantile", [0.1]).any()
    assert summary.rhat < 1.5

    own = np.hstack([model.predict_draws(X[[i]], "pdf", y[i])[:, 0] for i in range(400)])
    np.testing.assert_allclose(summary.log_likelihood.ravel(), np.log(own) @ weight / weight.mean())
    [folder] = (tmp_path / "tensorboard").iterdir()
    last = EventAccumulator(str(folder)).Reload().Scalars("log_likelihood/chain1")[-1]
    assert last.value == pytest.approx(summary.log_likelihood[1, -4:].mean(), rel=1e-5)


def test_the_pointwise_log_likelihood_is_never_whole_in_memory(quick):
    rng = np.random.default_rng(0)
    model = quick(iterations=2000, warmup=0, chains=1, step_size=0.01, max_tree_depth=1)

    def peak(rows):
        tracemalloc.start()
        try:
            model.fit(rng.uniform(size=(rows, 1)), rng.uniform(size=rows))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    model.fit(rng.uniform(size=(10, 1)), rng.uniform(size=10))
    whole_matrix = 2000 * 500 * 8
    assert peak(700) - peak(200) < whole_matrix / 10


def test_progress_and_tensorboard(quick, small, tmp_path, capsys):
    X, y = small
    summary = quick(save_path=tmp_path, verbose=True).fit(X, 10 * y).summary()
    assert "120/120" in capsys.readouterr().err
    [folder] = (tmp_path / "tensorboard").iterdir()
    events = EventAccumulator(str(folder)).Reload()
    for name in "log_likelihood", "accept_prob", "n_steps", "diverged":
        points = events.Scalars(f"{name}/chain1")
        assert [point.step for point in points] == list(range(1, 61))
        values = [point.value for point in points[30:]]
        np.testing.assert_allclose(values, getattr(summary, name)[1], rtol=1e-5)
    assert not list(tmp_path.glob("checkpoints/*/last*"))
