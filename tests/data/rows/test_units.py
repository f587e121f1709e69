import numpy as np
import pytest

from spqr.data.rows.units import Units

RNG = np.random.default_rng(0)
GROUPS = np.repeat(np.arange(60), RNG.integers(1, 12, 60))
UNEVEN = Units(RNG.lognormal(0, 0.7, len(GROUPS)), GROUPS)


def correlated(rng, groups, correlation):
    """Standard normal values."""
    shared, own = rng.normal(size=groups.max() + 1)[groups], rng.normal(size=len(groups))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_rows_are_worth_what_the_variance_of_their_mean_says(correlation):
    covariance = np.where(GROUPS[:, None] == GROUPS, correlation, 0.0)
    np.fill_diagonal(covariance, 1)
    shares = UNEVEN.weight / UNEVEN.weight.sum()
    assert UNEVEN.worth(correlation) == pytest.approx(1 / (shares @ covariance @ shares))


def test_a_sample_of_the_rows_gives_the_worth_of_them_all():
    groups, rows = np.arange(200_000) // 100, np.random.default_rng(0).permutation(200_000)[:20_000]
    worth = Units(np.ones(200_000), groups)[rows].worth(0.2, sampled=0.1)
    assert worth == pytest.approx(200_000 / (1 + 99 * 0.2), rel=0.02)


@pytest.mark.parametrize("correlation", [0.2, 0.8])
def test_the_correlation_and_the_standard_error_are_recovered(correlation):
    rng = np.random.default_rng(1)
    samples = [5 + correlated(rng, GROUPS, correlation) for _ in range(400)]
    found = [UNEVEN.correlation(values) for values in samples]
    # Centring takes about one unit's share away.
    slack = 4 * np.std(found) / 20 + 1 / UNEVEN.worth()
    assert np.mean(found) == pytest.approx(correlation, abs=slack)
    variances = [UNEVEN.standard_error(values) ** 2 for values in samples]
    means = np.average(samples, axis=1, weights=UNEVEN.weight)
    assert np.mean(variances) == pytest.approx(means.var(), rel=4 * np.sqrt(2 / 400))


def test_rows_that_stand_alone_have_no_correlation_and_huge_weights_do_not_overflow():
    units = Units(np.full(50, 1e308))
    assert units.correlation(np.arange(50.0)) == 0
    assert units.worth() == pytest.approx(50)


def test_no_way_of_holding_rows_out_splits_a_group():
    order = np.arange(len(GROUPS))
    for held_out in (
        UNEVEN.validation_rows(0.2, 5, seed=0),
        UNEVEN.folds(5, seed=0),
        UNEVEN.folds(5, seed=0, stratify_by=[order % 2]),
    ):
        assert sorted(np.concatenate(held_out)) == list(order)
        assert sum(len(set(GROUPS[rows])) for rows in held_out) == 60


def test_the_bootstrap_gives_a_group_one_factor_however_its_rows_are_taken():
    rows = np.arange(len(GROUPS))
    factors = UNEVEN.bootstrap(rows, 200, seed=0)
    assert len(np.unique(factors, axis=1).T) == 60
    np.testing.assert_array_equal(UNEVEN.bootstrap(rows[::-3], 200, seed=0), factors[:, ::-3])
    distinct = np.unique(factors)
    assert distinct.mean() == pytest.approx(1, abs=4 / np.sqrt(distinct.size))
