import numpy as np
import pytest
from scipy import stats

from spqr.fitted import survival

RNG = np.random.default_rng(0)
TIME, EVENT = RNG.integers(1, 30, 201).astype(float), RNG.random(201) < 0.6
WEIGHT = RNG.integers(1, 4, 201)


def test_kaplan_meier_matches_scipy_with_weights_as_repeats():
    data = stats.CensoredData.right_censored(TIME.repeat(WEIGHT), ~EVENT.repeat(WEIGHT))
    at = np.arange(0, 32, 0.5)
    found = survival.kaplan_meier(TIME, EVENT, at, WEIGHT)
    np.testing.assert_allclose(found, stats.ecdf(data).sf.evaluate(at))


def test_concordance_counts_every_pair_whose_order_is_known():
    upper = TIME + RNG.choice([0, 3, np.inf], 201)
    predicted = (TIME + 10 * RNG.normal(size=201)).round()
    known = (upper[:, None] < TIME) * np.outer(WEIGHT, WEIGHT)
    right = (1 + np.sign(predicted - predicted[:, None])) / 2
    expected = (known * right).sum() / known.sum()
    assert survival.concordance(predicted, TIME, upper, WEIGHT) == pytest.approx(expected)
    assert np.isnan(survival.concordance(predicted, TIME, TIME + np.inf, WEIGHT))


@pytest.mark.parametrize("rounding", [np.asarray, np.ceil])
def test_the_brier_score_of_censored_rows_estimates_that_of_the_full_rows(rounding):
    rng, n = np.random.default_rng(0), 40_000
    rate = rng.uniform(0.1, 1, n)
    time, end = rounding(rng.exponential(1 / rate)), rounding(rng.exponential(3, n))
    at = np.linspace(1, 4, 7)
    curves = np.exp(-rate[:, None] * at)
    losses = ((curves - (time[:, None] > at)) ** 2).mean(1)
    found = survival.integrated_brier(curves, at, np.minimum(time, end), time <= end, np.ones(n))
    # A quarter of the rows are still uncensored at the last time, which doubles the error.
    assert found == pytest.approx(losses.mean(), abs=4 * 2 * stats.sem(losses))
