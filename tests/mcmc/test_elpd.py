import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from spqr.mcmc.elpd import score_rows


def test_loo_and_waic_match_r(reference):
    expected = reference("elpd")
    log_likelihood = np.array(expected["loglik"]).T
    scores = score_rows(log_likelihood, log_likelihood)
    assert scores.loo.sum() == pytest.approx(expected["elpd_loo"], abs=1e-8)
    assert scores.waic.sum() == pytest.approx(expected["elpd_waic"], abs=1e-8)


def test_weighted_scores_match_exact_refits_of_a_normal_mean():
    rng = np.random.default_rng(0)
    y, weight = rng.normal(size=40), np.tile([0.2, 1.8], 20)
    means = rng.normal(weight @ y / 40, 40**-0.5, 50_000)
    log_likelihood = stats.norm.logpdf(y[:, None], means)
    scores = score_rows(log_likelihood, weight[:, None] * log_likelihood)

    rest = 40 - weight
    exact = stats.norm.logpdf(y, (weight @ y - weight * y) / rest, np.sqrt(1 + 1 / rest))
    optimism = np.abs(scores.fitted - exact).max()
    np.testing.assert_allclose(scores.loo, exact, atol=0.05 * optimism)
    np.testing.assert_allclose(scores.waic, exact, atol=0.1 * optimism)


def test_a_row_is_left_out_with_its_group_as_in_exact_refits_of_a_normal_mean():
    rng, groups = np.random.default_rng(0), np.arange(60) // 3
    y = rng.normal(size=20)[groups] * 0.6 + 0.8 * rng.normal(size=60)
    log_likelihood = stats.norm.logpdf(y[:, None], rng.normal(y.mean(), 60**-0.5, 50_000))
    scores = score_rows(log_likelihood, log_likelihood.reshape(20, 3, -1).sum(1)[groups])

    others = (y.sum() - np.bincount(groups, y)[groups]) / 57
    exact = stats.norm.logpdf(y, others, np.sqrt(1 + 1 / 57))
    optimism = np.abs(scores.fitted - exact).max()
    np.testing.assert_allclose(scores.loo, exact, atol=0.05 * optimism)
    np.testing.assert_allclose(scores.waic, exact, atol=0.1 * optimism)


@pytest.mark.parametrize("n_draws", [1, 2, 10, 500])
def test_draws_without_a_tail_give_the_plain_estimate_and_an_infinite_k(n_draws):
    scores = score_rows(*np.full((2, 3, n_draws), -1.5))
    np.testing.assert_allclose([scores.loo, scores.waic], -1.5)
    assert np.isposinf(scores.pareto_k).all()


@pytest.mark.parametrize("n_draws", [25, 200, 3000])
def test_smoothing_matches_arviz(n_draws):
    spreads = np.array([0.01, 0.3, 1, 5])[:, None]
    log_likelihood = -((spreads * np.random.default_rng(0).normal(size=(4, n_draws))) ** 2)
    log_ratios, k = zip(*map(array_stats.psislw, log_likelihood), strict=True)
    scores = score_rows(log_likelihood, log_likelihood)
    np.testing.assert_allclose(scores.pareto_k, k, rtol=1e-9)
    np.testing.assert_allclose(scores.loo, special.logsumexp(log_ratios + log_likelihood, axis=1))
