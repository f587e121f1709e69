import numpy as np
import pytest
import torch
from scipy import integrate
from sklearn.metrics import mean_pinball_loss

import spqr

RNG = np.random.default_rng(0)
Y, WEIGHT = RNG.uniform(size=30), RNG.uniform(size=30)
# These weights make the spline density flat, so every score has a closed form.
UNIFORM = torch.tensor([1, 2, 3, 2, 1], dtype=float).log()


def uniform_crps(y):
    return integrate.quad(lambda t: (t - (t >= y)) ** 2, 0, 1, points=[y])[0]


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        (spqr.CRPS(), np.average([uniform_crps(y) for y in Y], weights=WEIGHT)),
        (spqr.PinballLoss(0.2), mean_pinball_loss(Y, [0.2] * 30, sample_weight=WEIGHT, alpha=0.2)),
        (spqr.IntervalCoverage(0.6), np.average(abs(Y - 0.5) <= 0.3, weights=WEIGHT)),
    ],
)
def test_scores_over_unequal_batches(metric, expected):
    for rows in (slice(0, 7), slice(7, 30)):
        y, weight = torch.tensor(Y[rows]), torch.tensor(WEIGHT[rows])
        metric.update(spqr.SplineMixture(UNIFORM.expand(len(y), -1)), y, weight)
    assert metric.compute().item() == pytest.approx(expected)


def test_nll_keeps_members_apart_and_skips_weightless_rows():
    metric = spqr.NegativeLogLikelihood(members=2)
    members = torch.distributions.Exponential(torch.tensor([[1.0], [2.0]]))
    metric.update(members, torch.tensor([1, 3, np.inf]), torch.tensor([1.0, 1, 0]))
    np.testing.assert_allclose(metric.compute(), [2, 4 - np.log(2)], rtol=1e-6)
