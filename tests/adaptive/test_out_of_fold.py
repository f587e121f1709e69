"""Calibration and advice, on networks whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest

import spqr
from spqr.adaptive.out_of_fold import OutOfFold
from spqr.fitted.prediction.model import FittedModel

N = 30_000
X = np.random.default_rng(0).normal(size=(N, 1))
HALVES = np.split(np.arange(N), 2)


def judged(y, widening=1.0, shift=0.0):
    """Rows that are drawn from a network, and then predicted by it with these faults."""
    model = spqr.AdaptiveSPQR(hidden=(3,), embedding=0, members=2, y_transform=None)
    sample = model._prepare(X, y, None, None)
    network = spqr.SplineNetwork(**model._jobs(sample)[0].architecture.model_dump(), seed=0)
    network = network.double().requires_grad_(False)
    for weights in network.parameters():
        weights[1] = weights[0]
    network.layers[-1].bias[:, -2] -= 1.5
    truth = FittedModel(sample.features, sample.target, network, widening)
    drawn = truth.predict(sample.codes).quantile(np.random.default_rng(1).random((N, 1)))[:, 0]
    network.layers[-1].bias[:, -2] += shift
    return OutOfFold.of(replace(sample, y=drawn), [network], HALVES)


@pytest.mark.parametrize("widening", [0.5, 1.0, 1.6])
def test_the_widening_is_the_one_that_the_rows_were_drawn_with(widening):
    rows = judged(X[:, 0], widening)
    assert len(rows.rows) == N
    # The standard error of a log scale is under 1 / √n, and the search stops within 0.005.
    assert rows.widening == pytest.approx(widening, rel=4 / np.sqrt(N) + 0.005)
    assert rows.stretch_of_ensemble() == pytest.approx(1)  # The members agree.


def test_rare_counts_are_calibrated_though_their_90_percent_interval_says_nothing():
    rows = judged(np.random.default_rng(2).poisson(0.1, N), widening=0.85)
    assert np.mean(rows.values > 0) < 0.05
    error = np.sqrt((rows.values**2).sum())
    assert rows.predicted.mean().sum() == pytest.approx(rows.values.sum(), abs=error)


@pytest.mark.slow
def test_a_default_fit_predicts_the_total_of_rare_claims():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80_000, 4))
    rate = 0.03 * np.exp(0.5 * features[:, 0] + 0.3 * np.abs(features[:, 1]))
    y = rng.poisson(rate * rng.gamma(2, 0.5, len(rate)))
    model = spqr.AdaptiveSPQR(random_state=0, verbose=False).fit(features, y)
    # Half of the rows calibrate it.
    assert model.predict(features).sum() == pytest.approx(y.sum(), abs=3 * np.sqrt(y @ y))
    twice = model.predict_survival(features, [1]).sum()
    assert twice == pytest.approx(np.sum(y > 1), abs=3 * np.sqrt(np.sum(y > 1)))
