import warnings

import numpy as np
import pandas as pd
import pytest

from spqr import AdaptiveSPQR, DataWarning, between, censored

N = 1000
RNG = np.random.default_rng(3)
X = RNG.uniform(-1, 1, (N, 2))
SIGNAL, NOISE, COIN = X[:, 0], RNG.normal(size=N), RNG.random(N)
NORMAL, POSITIVE = SIGNAL + NOISE, np.exp(2 * SIGNAL + NOISE)
COUNTS = RNG.poisson(np.exp(1 + SIGNAL))
RATINGS = (3 + NORMAL).round().clip(1, 5)
FORMS = {
    "plain": lambda y: y,
    "censored": lambda y: censored(y, (COIN < 0.8) | (np.arange(N) < 2)),
    "between": lambda y: between(y, np.where(COIN < 0.8, y, y + 1)),
}


def prepared(y, **arguments):
    return AdaptiveSPQR(**arguments)._prepare(X, y, None, None)


def spoiled(y, odd):
    return np.r_[odd, y[len(odd) :]]


def kind_of(target):
    return target.step, target.masses, target.support, target.transform


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("y", "odd", "taken"),
    [
        (POSITIVE, [-2], [0]),
        (POSITIVE, [-0.01, -999, -5], [0]),
        (POSITIVE * (NOISE > 0), [-40], [0]),
        (COUNTS, [-1, -1], [0]),
        (COUNTS, [2.37], [2]),
        (RNG.poisson(np.exp(4 + 2 * SIGNAL)), [-2], [0]),
        (10 + (2 * NORMAL).round() / 2, [9.123], [9]),
    ],
    ids=["refund", "refunds", "zeros", "code", "fraction", "large counts", "halves"],
)
def test_a_row_that_the_others_rule_out_is_moved_and_named(y, odd, taken, form):
    assert COIN[0] < 0.8  # The first row is exact in every form.
    with pytest.warns(
        DataWarning, match=f"{odd[0]}.* in row 1 .* the nearest such value"
    ) as caught:
        sample = prepared(FORMS[form](spoiled(y, odd)))
    assert len(caught) == 1
    assert kind_of(sample.target) == kind_of(prepared(FORMS[form](y)).target)
    assert sample.y[0] == FORMS[form](spoiled(y, taken))[0]
    assert (sample.intervals[:, 0] < np.inf).all()


@pytest.mark.parametrize(
    ("y", "odd"),
    [
        (NORMAL.clip(-1, 2), [9.0]),
        (RATINGS, [99, 99]),
        (COIN < 0.3, [9]),
        (1 + 2 * COIN + SIGNAL**2, [1e6]),
        (POSITIVE, [1e-15]),
    ],
    ids=["past a cap", "past a scale", "past yes", "huge", "tiny"],
)
def test_a_far_row_stays_possible_and_changes_no_step_mass_or_transform(y, odd):
    with warnings.catch_warnings(action="error"):
        sample, clean = prepared(spoiled(y, odd)), prepared(y).target
    target = sample.target
    assert (target.step, target.masses) == (clean.step, clean.masses)
    assert target.transform == clean.transform
    assert target.support[0] <= sample.y[0] == odd[0] <= target.support[1]


@pytest.mark.parametrize(
    ("y", "arguments"),
    [
        (NORMAL - np.sort(NORMAL)[3], {}),
        (spoiled(POSITIVE, -POSITIVE[:30]), {}),
        (spoiled(np.zeros(N), 100 * NORMAL[:8]), {}),
        (spoiled(POSITIVE, [-2]), {"y_range": (None, None)}),
        (spoiled(POSITIVE, [-2]), {"y_masses": [-2]}),
        (spoiled(COUNTS, [2.37]), {"y_step": None}),
    ],
    ids=["a tail", "too many", "rare signal", "declared range", "declared mass", "no step"],
)
def test_rows_that_belong_are_left_alone(y, arguments):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(prepared(y, **arguments).y, y)


def test_a_refund_does_not_widen_the_smallest_shop():
    shop = np.arange(600) % 4
    size, table = 10.0**shop, pd.DataFrame({"shop": pd.Categorical(shop)})
    sales = spoiled(size * (10 + NOISE[:600]), [-2])
    with pytest.warns(DataWarning, match="the nearest such value"):
        model = AdaptiveSPQR(members=3, random_state=0, verbose=False).fit(table, sales)
    ((lower, upper),) = model.predict_interval(table[:1])
    assert upper - lower == pytest.approx(2 * 1.645, rel=0.5)


@pytest.mark.parametrize("place", [5_412_345.678, 48.137154, -122.4194])
@pytest.mark.parametrize("share", [1e-7, 1e-9, 1e-12])
def test_a_target_that_varies_little_is_continuous(place, share):
    assert prepared(place * (1 + share * NORMAL)).target.step is None


def test_a_narrow_target_gets_its_true_width():
    y = 5_412_345.678 + 0.004 * NORMAL
    model = AdaptiveSPQR(members=2, epochs=30, random_state=0, verbose=False).fit(X, y)
    assert np.ptp(model.predict_interval(X), axis=1).mean() == pytest.approx(0.0132, rel=0.15)
    assert model.evaluate(X, y)["crps"] == pytest.approx(0.004 / np.sqrt(np.pi), rel=0.1)


@pytest.mark.parametrize(("y", "odd"), [(POSITIVE, -5), (COUNTS, 2.5)])
def test_few_rows_with_much_of_the_weight_are_not_odd(y, odd):
    weight = spoiled(np.ones(len(y)), [len(y) / 3])
    assert AdaptiveSPQR()._prepare(X, spoiled(y, [odd]), weight, None).y[0] == odd


def test_a_negative_time_that_is_not_moved_is_still_named():
    with pytest.warns(DataWarning, match="-40.* in row 1 .* is negative"):
        prepared(censored(spoiled(POSITIVE, [-40]), np.arange(len(POSITIVE)) % 5 > 0))


def test_one_open_lower_end_leaves_the_scale_and_the_bound():
    sample = prepared(between(spoiled(POSITIVE, [-np.inf]), POSITIVE))
    assert kind_of(sample.target) == kind_of(prepared(POSITIVE).target)
