"""Fits at the defaults recover simulated targets of every kind."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import spqr
from spqr import SPQR, AdaptiveSPQR, InputError

N = 2000
X = np.random.default_rng(0).uniform(-1, 1, (20 * N, 2))
SIGNAL = X[:, 0]
TRAIN, TEST = slice(N), slice(N, 2 * N)
QUIET = {"random_state": 0, "verbose": False}

# How to draw y, which values are possible, and those with a mass.
SIMULATIONS = {
    "poisson": (
        lambda rng: rng.poisson(np.exp(SIGNAL)),
        lambda y: (y >= 0) & (y % 1 == 0),
        range(6),
    ),
    "negative binomial": (
        lambda rng: rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(1.5 + SIGNAL))),
        lambda y: (y >= 0) & (y % 1 == 0),
        range(12),
    ),
    "zero-inflated gamma": (
        lambda rng: rng.binomial(1, special.expit(1.5 * SIGNAL - 1)) * rng.gamma(2, 500, len(X)),
        lambda y: y >= 0,
        [0],
    ),
    "capped": (
        lambda rng: rng.normal(60 + 40 * SIGNAL, 30).clip(0, 100),
        lambda y: (y >= 0) & (y <= 100),
        [0, 100],
    ),
    "a spike inside": (
        lambda rng: rng.binomial(1, special.expit(1 + SIGNAL)) * rng.normal(2 + SIGNAL, 2),
        np.isfinite,
        [0],
    ),
    "log-normal": (lambda rng: rng.lognormal(8 + 1.5 * SIGNAL, 1), lambda y: y > 0, []),
}


def simulated(name):
    return SIMULATIONS[name][0](np.random.default_rng(1))


@pytest.mark.parametrize("name", SIMULATIONS)
def test_the_defaults_recover_the_target(name):
    y, (_, possible, masses) = simulated(name), SIMULATIONS[name]
    model = AdaptiveSPQR(**QUIET).fit(X[TRAIN], y[TRAIN])
    draws = model.sample(X[TEST], 20, random_state=0)
    assert possible(draws).all()
    for mass in masses:
        assert np.mean(draws == mass) == pytest.approx(np.mean(y == mass), abs=0.03)
    assert model.predict(X[TEST]).mean() == pytest.approx(y.mean(), rel=0.1)
    # Kolmogorov's 0.1% limit, for the sampling error of both the training and the test rows.
    assert stats.kstest(model.pit(X[TEST], y[TEST]), "uniform").statistic < 1.95 * np.sqrt(2 / N)
    assert not [line for line in model.summary().advice if "calibration" in line]


def survival_rows(n=N):
    """Log-normal times, and an independent censoring time that hides half of them."""
    rng = np.random.default_rng(1)
    return rng.lognormal(0.5 * SIGNAL[:n], 0.5), rng.lognormal(0, 0.8, n)


def censor(side, time, limit):
    if side == "right":
        return spqr.censored(np.minimum(time, limit), time <= limit), np.minimum(time, limit)
    if side == "left":
        seen = np.maximum(time, limit)
        return spqr.between(np.where(time < limit, -np.inf, time), seen), seen
    # Half of the rows are seen only at the first of some regular visits after the event.
    seen = np.where(limit > 1, np.ceil(time / limit) * limit, time)
    return spqr.between(np.where(limit > 1, seen - limit, time), seen), seen


@pytest.mark.parametrize(
    ("estimator", "side"),
    [(SPQR, "right"), *((AdaptiveSPQR, side) for side in ("right", "left", "interval"))],
)
def test_quantiles_are_recovered_where_ignoring_the_censoring_is_biased(estimator, side):
    y, seen = censor(side, *survival_rows())
    tau, rows = np.array([0.25, 0.5, 0.75]), X[TEST]

    def error(target):
        model = estimator(n_knots=20, **QUIET).fit(X[TRAIN], target)
        quantiles = model.predict_quantiles(rows, tau)
        levels = stats.norm.cdf(np.log(quantiles), 0.5 * rows[:, :1], 0.5)
        return np.abs(levels.mean(0) - tau).max()

    limit = 4 * np.sqrt(0.25 / (N / 2))
    assert error(y) < limit < 2 * limit < error(seen)


@pytest.mark.parametrize("estimator", [SPQR, AdaptiveSPQR])
def test_censored_rows_are_scored_or_refused(estimator, tmp_path):
    time, limit = survival_rows(600)
    y, rows = censor("right", time, limit)[0], X[:600]
    model = estimator(epochs=30, **QUIET).fit(rows, y)
    model.save(tmp_path / "model.spqr")
    scores = spqr.load(tmp_path / "model.spqr").evaluate(rows, y)
    assert scores == model.evaluate(rows, y)
    assert (scores["censored"], "crps" in scores) == ((time > limit).sum(), False)

    at = np.linspace(*np.quantile(y["time"], [0.05, 0.9]), 50)
    losses = ((model.predict_survival(rows, at) - (time[:, None] > at)) ** 2).mean(1)
    assert scores["integrated_brier"] == pytest.approx(losses.mean(), abs=4 * stats.sem(losses))
    assert model.score(rows, y) == scores["concordance"] > 0.6
    density, beyond = (f(rows, y["time"]) for f in (model.predict_pdf, model.predict_survival))
    likelihood = np.where(y["event"], density.diagonal(), beyond.diagonal())
    assert scores["nll"] == pytest.approx(-np.log(likelihood).mean())

    for refusing in (model.calibrate, model.pit):
        with pytest.raises(InputError, match=r"row \d+ .* is censored.* needs each row's value"):
            refusing(rows, y)
    assert "integrated_brier" not in model.evaluate(rows, censor("left", time, limit)[0])
    assert spqr.cross_validate(model, rows, y, 2).error == pytest.approx(scores["nll"], abs=0.2)
    assert (cross_val_score(model, rows, y, cv=2) > 0.6).all()


@pytest.mark.parametrize("name", ["poisson", "zero-inflated gamma", "log-normal"])
def test_the_training_loss_is_the_log_likelihood_in_the_targets_units(name):
    y = simulated(name)[:300]
    model = AdaptiveSPQR(members=1, epochs=1, lr=1e-12, valid_fraction=0, **QUIET).fit(X[:300], y)
    model._fitted = replace(model._fitted, shift=0.0)  # The mean is shifted after training.
    assert model.summary().train_loss == pytest.approx(-model.log_prob(X[:300], y).mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "sign"),
    [
        (SPQR(**QUIET), 1),
        (SPQR(**QUIET), -1),
        (AdaptiveSPQR(epochs=30, **QUIET), 1),
        (AdaptiveSPQR(epochs=30, y_range=(0, None), y_step=None, y_masses=None, **QUIET), 1),
    ],
    ids=["paper", "paper, capped", "adaptive", "adaptive, continuous"],
)
def test_calibration_with_rows_on_a_bound(model, sign, tmp_path):
    y = sign * np.random.default_rng(1).normal(1 + 3 * SIGNAL).clip(0)
    fitted = clone(model).fit(X[:1000], y[:1000]).calibrate(X[1000:N], y[1000:N])
    fitted.save(tmp_path / "model.spqr")
    lower, upper = spqr.load(tmp_path / "model.spqr").predict_interval(X[TEST]).T
    error = 4 * np.sqrt(0.9 * 0.1 * (1 / 1000 + 1 / N))
    assert np.mean((lower <= y[TEST]) & (y[TEST] <= upper)) == pytest.approx(0.9, abs=error)
    # Without rows on the bound, the true 90% interval would be 3.29 wide.
    width, low, high = upper - lower, SIGNAL[TEST] < -0.8, SIGNAL[TEST] > 0.8
    assert width[low].mean() < 1.5 < width[high].mean() < 4.5
    assert np.minimum(sign * lower, sign * upper)[high].min() > 0.5


@pytest.mark.parametrize("name", ["poisson", "zero-inflated gamma", "capped"])
def test_the_papers_intervals_hold_the_rows_on_a_bound(name, tmp_path):
    y = simulated(name)
    SPQR(**QUIET).fit(X[TRAIN], y[TRAIN]).save(tmp_path / "model.spqr")
    coverage = spqr.load(tmp_path / "model.spqr").evaluate(X[TEST], y[TEST])["coverage"]
    assert coverage > 0.9 - 4 * np.sqrt(0.9 * 0.1 * 2 / N)


def test_calibrated_intervals_of_counts_cover_and_are_no_wider_than_the_truth():
    y, truth = simulated("poisson"), stats.poisson(np.exp(SIGNAL[TEST]))
    model = AdaptiveSPQR(epochs=30, **QUIET).fit(X[:1000], y[:1000])
    coverages = []
    for start in range(2 * N, 2 * N + 60 * 39, 39):
        rows = slice(start, start + 39)
        lower, upper = copy.copy(model).calibrate(X[rows], y[rows]).predict_interval(X[TEST]).T
        coverages.append(np.mean(truth.cdf(upper) - truth.cdf(lower - 1)))
    assert np.mean(coverages) > 0.9 - 4 * stats.sem(coverages)
    interval = model.calibrate(X[1000:N], y[1000:N]).predict_interval(X[TEST])
    assert (interval % 1 == 0).all()
    assert np.diff(interval).mean() <= np.mean(truth.ppf(0.95) - truth.ppf(0.05))


@pytest.mark.parametrize("name", ["poisson", "zero-inflated gamma", "log-normal"])
def test_the_papers_model_advises_the_adaptive_one(name):
    summary = SPQR(epochs=2, **QUIET).fit(X[TRAIN], simulated(name)[TRAIN]).summary()
    assert "Use AdaptiveSPQR" in repr(summary)


def test_poor_calibration_is_reported_and_good_calibration_is_not():
    rows, y = spqr.simulate(N, random_state=0)
    assert not SPQR(**QUIET).fit(rows, y).summary().notes
    sharp = SIGNAL[TRAIN] + 0.01 * np.random.default_rng(1).normal(size=N)
    # No stretch gives an untrained network two modes.
    two_modes = sharp + 0.3 * np.random.default_rng(2).choice([-1, 1], N)
    for model, y in (SPQR(**QUIET), sharp), (AdaptiveSPQR(epochs=1, lr=1e-6, **QUIET), two_modes):
        (note,) = model.fit(X[TRAIN], y).summary().notes
        assert "validation rows show poor calibration" in note


def test_a_failed_save_leaves_the_estimator_as_it_was(tmp_path, monkeypatch):
    rows, y = spqr.simulate(50, random_state=0)
    model = SPQR(epochs=1, **QUIET).fit(rows, y)
    before = model.predict(rows)

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("spqr.estimator.paper.write_model", full)
    with pytest.raises(OSError, match="No space"):
        model.set_params(save_path=tmp_path).fit(rows, y + 5)
    np.testing.assert_array_equal(model.predict(rows), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "shift"),
    [(stats.norm(), 0), (stats.t(2), 0), (stats.lognorm(1), 0), (stats.pareto(2.5), 10)],
    ids=["normal", "student", "log-normal", "positive pareto"],
)
def test_far_quantiles_are_exceeded_about_as_often_as_they_should_be(noise, shift):
    """Five fits of 5,000 rows see 25 values past the 0.999 quantile, so that is the error."""
    rows, exceeded = X[:5000], []
    for seed in range(5):
        y = shift + rows[:, 0] + noise.rvs(5000, random_state=seed)
        quantiles = AdaptiveSPQR(**QUIET).fit(rows, y).predict_quantiles(rows[:500], 0.999)
        exceeded.append(noise.sf(quantiles[:, 0] - shift - rows[:500, 0]).mean())
    assert np.mean(exceeded) == pytest.approx(0.001, rel=4 / np.sqrt(25))
