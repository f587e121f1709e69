from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spqr
from spqr import DataWarning, InputError, check

REGIONS = ["north", "east", "south", "west", "centre"]


def rows(kind, n, seed, factor=1.0):
    """`factor` multiplies the rate of claims, or of events."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"region": np.resize(REGIONS, n), "x": rng.random(n)})
    size = np.exp(X["x"] + (X["region"] == "east") / 2).to_numpy()
    if kind == "normal":
        return X, 3 * size + rng.normal(size=n)
    if kind in ("claims", "costs"):
        claims = rng.poisson(factor * size / 30)
        return X, claims if kind == "claims" else rng.gamma(claims + 1e-300, 900).round(2)
    time, limit = rng.exponential(size / factor), rng.uniform(1, 3, n)
    entry = rng.uniform(-0.5, 0.5, n).clip(0) * (kind == "late")
    seen = time > entry
    entry = entry[seen] if kind == "late" else None
    return X[seen], spqr.censored(np.minimum(time, limit)[seen], (time < limit)[seen], entry=entry)


@cache
def fitted(kind, seed=0):
    n = 20_000 if kind in ("claims", "costs") else 2000
    return spqr.AdaptiveSPQR(members=3, random_state=0, verbose=False).fit(*rows(kind, n, seed))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "claims", "costs", "censored", "late"])
def test_under_a_tenth_of_the_checks_of_like_rows_raise_an_alarm(kind):
    checks = [
        check(fitted(kind, fit), *rows(kind, 2000, 100 * fit + new), by="region")
        for fit in range(1, 5)
        for new in range(10, 22)
    ]
    assert sum(bool(each.alarms) for each in checks) < len(checks) / 10


def test_half_a_standard_deviation_is_found_in_its_own_segment():
    X, y = rows("normal", 2000, 1)
    result = check(fitted("normal"), X, y + 0.5 * (X["region"] == "west"), by="region")
    frame = result.to_frame()
    assert list(frame.index) == ["all", *REGIONS]
    assert frame["alarm"].dtype == bool
    assert list(frame.index[frame["alarm"]]) == ["west"]
    (alarm,) = result.alarms
    assert alarm.startswith("In the segment west, the level rose")
    assert frame.at["west", "shift"] == pytest.approx(0.5, abs=4 * np.sqrt(2 / 400))


def test_47_percent_more_claims_are_found():
    X, y = rows("claims", 5000, 1, factor=1.47)
    result = check(fitted("claims"), X, y)
    assert result.alarms[0].startswith(f"In all rows, the level rose: the total is {y.sum()}, ")
    (whole,) = result.to_frame().itertuples()
    assert whole.upper < whole.actual
    assert whole.coverage > 0.9  # Which is why coverage alone would not tell.


def test_47_percent_more_claims_are_found_from_their_costs_even_if_the_total_is_the_same():
    X, y = rows("costs", 5000, 1, factor=1.47)
    result = check(fitted("costs"), X, (y / 1.47).round(2))
    words = f"In all rows, the share of outcomes at 0 fell: it is {np.mean(y == 0):.1%}, "
    assert any(alarm.startswith(words) for alarm in result.alarms)


def test_a_few_rows_without_a_claim_raise_no_alarm():
    X, _ = rows("claims", 4000, 1)
    frame = check(fitted("claims"), X, np.zeros(4000), by=np.arange(4000) // 10).to_frame()
    assert list(frame.index[frame["alarm"]]) == ["all"]
    assert frame["shift"].between(-0.5, 0).all()


@pytest.mark.parametrize("shift", [3, 2_000])
def test_a_large_shift_is_no_change_of_spread(shift):
    X, y = rows("normal", 1000, 1)
    result = check(fitted("normal"), X, y + shift)
    assert result.to_frame().at["all", "moved"] == "level"
    assert "e+" not in result.alarms[0]


@pytest.mark.parametrize("kind", ["censored", "late"])
def test_more_events_are_found_among_censored_rows(kind):
    X, y = rows(kind, 2000, 1, factor=1.47)
    result = check(fitted(kind), X, y)
    assert "the level fell, as events came sooner: their number" in result.alarms[0]
    (whole,) = result.to_frame().itertuples()
    assert whole.actual == y["event"].sum()
    # Both the training rows and these have about 1,000 events.
    assert np.log(whole.actual / whole.expected / 1.47) == pytest.approx(0, abs=4 * np.sqrt(2e-3))
    assert np.isnan(whole.crps)


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        (lambda noise: noise - 1, "level"),
        (lambda noise: 1.6 * noise, "spread"),
        (lambda noise: 0.6 * noise, "spread"),
        (lambda noise: np.where(noise > 1.1, noise + 0.55, noise), "upper tail"),
        (lambda noise: noise.clip(-1.3), "lower tail"),
    ],
)
def test_it_says_what_moved(change, moved):
    model, (X, _) = fitted("normal"), rows("normal", 3000, 1)
    scores = change(np.random.default_rng(0).normal(size=3000))
    y = model.predict_distribution(X).quantile(stats.norm.cdf(scores.clip(-7, 7))[:, None])[:, 0]
    result = check(model, X, y)
    assert result.to_frame().at["all", "moved"] == moved
    assert f"the {moved}" in result.alarms[0]


def test_a_gap_that_is_certain_but_slight_raises_no_alarm():
    model, (X, _) = fitted("normal"), rows("normal", 10_000, 1)
    result = check(model, X, model.sample(X, 1, 0)[:, 0] + 0.13)
    (whole,) = result.to_frame().itertuples()
    assert whole.actual > whole.upper
    assert result.alarms == []


def test_one_giant_row_raises_no_alarm():
    X, y = rows("normal", 500, 1)
    assert check(fitted("normal"), X, np.r_[1e4, y[1:]]).alarms == []


def test_groups_that_share_their_errors_count_for_less():
    model, (X, _) = fitted("normal"), rows("normal", 2000, 1)
    groups = np.arange(2000) // 250
    shared = stats.norm.ppf((np.arange(8) + 0.5) / 8) * 0.5 + 0.25
    y = model.predict(X) + shared[groups] + np.random.default_rng(0).normal(0, 0.87, 2000)
    assert check(model, X, y).alarms
    assert not check(model, X, y, groups=groups).alarms


def test_a_segment_that_is_one_group_counts_for_as_little():
    model, (X, _) = fitted("normal"), rows("normal", 1000, 1)
    groups = np.arange(1000) // 50
    shared = stats.norm.ppf((np.arange(20) + 0.5) / 20) * 0.5
    y = model.predict(X) + shared[groups] + np.random.default_rng(0).normal(0, 0.87, 1000)
    assert check(model, X, y, by=groups).alarms
    assert not check(model, X, y, by=groups, groups=groups).alarms


def test_a_segments_figures_are_those_of_its_own_rows():
    model, (X, y) = fitted("claims"), rows("claims", 600, 1)
    y, labels = np.r_[np.nan, y[1:]], ["gone", *np.resize(["all", None], 599)]
    with pytest.warns(DataWarning, match="Left out 1 of 600"):
        frame = check(model, X, y, by=labels, coverage=0.8).to_frame()
    assert frame["rows"].tolist() == [599, 300, 299]
    own, found = slice(1, None, 2), frame.loc["all"]
    scores = model.evaluate(X[own], y[own], coverage=0.8)
    total = model.predict_distribution(X[own]).sum()
    expected = [
        y[own].sum(),
        *total.mean(),
        *total.interval(0.8)[0],
        scores["coverage"],
        scores["crps"],
    ]
    names = ["actual", "expected", "lower", "upper", "coverage", "crps"]
    np.testing.assert_allclose(found[names].astype(float), expected)


def test_segments_may_be_several_columns_and_single_rows():
    X, y = rows("normal", 7, 1)
    frame = check(fitted("normal"), X.assign(new=X["x"] > 2), y, by=["region", "new"]).to_frame()
    assert list(frame.index[:2]) == ["all", ("north", False)]
    assert frame["rows"].tolist() == [7, 2, 2, 1, 1, 1]
    with pytest.raises(InputError, match="area"):
        check(fitted("normal"), X, y, by="area")
