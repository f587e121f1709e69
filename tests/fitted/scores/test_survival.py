import numpy as np
import pytest
from scipy import stats

from spqr.data.target.observations import Histories
from spqr.fitted.scores import survival

RNG = np.random.default_rng(0)
TIME, EVENT = RNG.integers(1, 30, 201).astype(float), RNG.random(201) < 0.6
WEIGHT = RNG.integers(1, 4, 201)


def test_the_baseline_is_scipys_kaplan_meier_with_weights_as_repeats():
    data = stats.CensoredData.right_censored(TIME.repeat(WEIGHT), ~EVENT.repeat(WEIGHT))
    at = survival.brier_times(TIME)
    curves = np.tile(stats.ecdf(data).sf.evaluate(at), (201, 1))
    found = survival.baseline_brier(Histories(TIME, EVENT, TIME - np.inf), WEIGHT)
    assert found == pytest.approx(survival.integrated_brier(curves, at, TIME, EVENT, WEIGHT))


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


ENTRY = np.where(RNG.random(201) < 0.7, TIME - RNG.integers(1, 15, 201), -np.inf)
CAUSE = EVENT * RNG.integers(1, 3, 201)
ROWS = Histories(TIME, EVENT, ENTRY)


def by_hand(hazards_of):
    """Survival and the first cause's incidence after each time, a row of both hazards at a time."""
    alive, incidence, curves = 1, 0, []
    for first, second in hazards_of:
        alive, incidence = alive * (1 - first - second), incidence + alive * first
        curves.append((alive, incidence))
    return np.array(curves).T


def test_the_estimates_and_their_variances_count_the_rows_at_risk():
    times = np.unique(TIME)[:-1]
    at_risk = [(t > ENTRY) & (t <= TIME) for t in times]
    hazards = np.array(
        [
            [np.mean((t == TIME)[rows] & (CAUSE[rows] == k)) for k in (1, 2)]
            for t, rows in zip(times, at_risk, strict=True)
        ]
    )
    # The delta method, by numerical slopes and each time's multinomial covariance.
    variances = 0
    for j, (own, rows) in enumerate(zip(hazards, at_risk, strict=True)):
        nudges = np.zeros((2, *hazards.shape))
        nudges[:, j] = np.eye(2)
        slopes = np.array([by_hand(hazards + nudge) - by_hand(hazards) for nudge in nudges])
        covariance = (np.diag(own) - np.outer(own, own)) / rows.sum()
        variances += np.einsum("act,ab,bct->ct", slopes, covariance, slopes)
    estimates = survival.survival_estimate(ROWS), survival.incidence_estimate(ROWS, CAUSE == 1)
    for found, curve, variance in zip(estimates, by_hand(hazards), variances, strict=True):
        np.testing.assert_allclose(np.array(found)[:, :-1], [times, curve, variance], atol=1e-12)


def test_concordance_compares_a_row_only_with_those_at_risk():
    upper, predicted = np.where(EVENT, TIME, np.inf), (TIME + 10 * RNG.normal(size=201)).round()
    known = ((upper[:, None] > ENTRY) & (upper[:, None] < TIME)) * np.outer(WEIGHT, WEIGHT)
    right = (1 + np.sign(predicted - predicted[:, None])) / 2
    found = survival.concordance(predicted, TIME, upper, WEIGHT, ENTRY)
    assert found == pytest.approx((known * right).sum() / known.sum())


def late_rows(n_rows):
    """Two kinds of row with constant hazards. Frail rows enter later, if they live to."""
    rng = np.random.default_rng(0)
    rate = rng.choice([0.1, 0.5], n_rows)
    entry, life = rng.uniform(0, 2 + 4 * rate), rng.exponential(1 / rate)
    end, seen = entry + rng.exponential(8, n_rows), life > entry
    rows = Histories(np.minimum(life, end)[seen], (life <= end)[seen], entry[seen])
    return rows, rate[seen, None], life[seen, None]


def test_the_true_hazards_are_expected_to_follow_kaplan_meier_under_late_entry():
    rows, rate, _ = late_rows(20_000)
    kept, rows = survival.well_watched(rows)
    at = np.linspace(rows.entry.min(), 8, 200)
    incidence = -np.expm1(-rate[kept] * (at - rows.entry[:, None]).clip(0))
    expected = 1 - survival.expected_incidence(rows, at, incidence[:, None])[0]
    times, estimate, variance = survival.survival_estimate(rows)
    steps = times.searchsorted(at[20:]) - 1
    assert (np.abs(expected[20:] - estimate[steps]) < 4 * np.sqrt(variance[steps])).all()


def test_the_brier_score_under_late_entry_is_that_of_the_remaining_lives():
    rows, rate, life = late_rows(40_000)
    watched, at, points = survival.horizons(rows)
    curves, weight = np.exp(-rate * at), np.ones(len(rate))
    losses = ((curves - (life > points)) ** 2).mean(1)
    found = survival.integrated_brier(curves, at, watched, rows.event, weight)
    assert found == pytest.approx(losses.mean(), abs=4 * 2 * stats.sem(losses))
    assert found < survival.baseline_brier(rows, weight) < 0.25
