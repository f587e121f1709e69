"""Times as people have them: as durations, with slips, and followed only for so long."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spqr
from spqr import SPQR, DataWarning, InputError

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (200, 1))
# Most rows never end, and none is followed for over 180 days.
EVENT = RNG.random(200) < 0.3
DAYS = np.where(EVENT, RNG.integers(2, 60, 200), np.linspace(100, 180, 200).round())
DAYS[np.flatnonzero(~EVENT)[-1]] = 180
SPANS = pd.Series(pd.to_timedelta(DAYS, "D"), name="wait")


def fit(y, **options):
    return SPQR(**{"epochs": 30, "lr": 0.05, "random_state": 0, "verbose": False} | options).fit(
        X, y
    )


@pytest.fixture(scope="module")
def plain():
    return fit(spqr.censored(DAYS, EVENT))


@pytest.fixture(scope="module")
def timed(tmp_path_factory):
    fit(spqr.censored(SPANS, EVENT)).save(path := tmp_path_factory.mktemp("timed") / "model.spqr")
    return spqr.load(path)


@pytest.mark.parametrize(
    "spans",
    [SPANS, SPANS.to_numpy("m8[h]"), [datetime.timedelta(days) for days in DAYS], pl.Series(SPANS)],
    ids=["pandas", "numpy", "list", "polars"],
)
def test_durations_are_days(spans):
    assert np.array_equal(spqr.censored(spans, EVENT)["time"], DAYS)
    assert np.array_equal(spqr.between(spans, spans)["upper"], DAYS)
    assert np.array_equal(spqr.competing(spans, EVENT, entry=SPANS / 2)["entry"], DAYS / 2)


def test_a_missing_duration_or_entry_is_a_missing_row():
    spans = pd.to_timedelta([None, "2D", "3D"])
    y = spqr.censored(spans, [1, 1, 1], entry=pd.to_timedelta(["1D", None, "12h"]))
    np.testing.assert_array_equal(y["time"], [np.nan, np.nan, 3])


@pytest.mark.filterwarnings("ignore:.*past the follow-up")
def test_a_model_of_durations_is_asked_in_durations_or_days(plain, timed):
    week, month = pd.Timedelta(weeks=1), np.timedelta64(720, "h")
    expected = plain.predict_survival(X[:2], [7, 30], after=2)
    for times, after in (([week, month], datetime.timedelta(2)), ([7, 30], 2)):
        assert np.array_equal(timed.predict_survival(X[:2], times, after=after), expected)
    assert np.array_equal(timed.predict_cdf(X, month), plain.predict_cdf(X, 30))
    assert np.array_equal(
        timed.predict_probability(X, 0, SPANS), plain.predict_probability(X, 0, DAYS)
    )
    assert timed.evaluate(X, spqr.censored(SPANS, EVENT)) == plain.evaluate(
        X, spqr.censored(DAYS, EVENT)
    )
    assert "in days" in timed.summary().target
    assert fit(SPANS, epochs=1).score(X, SPANS) == fit(DAYS, epochs=1).score(X, DAYS)


def test_a_unit_that_is_not_known_is_never_guessed(plain, timed):
    for call, message in [
        (lambda: plain.predict_survival(X, SPANS[:2]), "y holds durations, but the model"),
        (lambda: plain.predict(X, after=SPANS), "after holds durations"),
        (lambda: plain.evaluate(X[:9], spqr.censored(SPANS, EVENT)[:9]), "y holds durations"),
        (lambda: spqr.censored(SPANS, EVENT, entry=DAYS / 2), "only one holds durations"),
        (lambda: timed.predict_cdf(X, np.timedelta64(2, "M")), "no fixed length"),
        (lambda: timed.predict_cdf(X, np.datetime64("2020-01-01")), "not dates"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_an_entry_at_or_after_its_exit_is_refused_by_row():
    with pytest.raises(InputError, match=r"entry: 8.0 in row 2 .* before its time, like 1 more"):
        spqr.censored([5, 8, 3], [1, 0, 1], entry=[0, 8, 4])


@pytest.mark.filterwarnings("error::spqr.DataWarning")
def test_a_negative_time_is_named_unless_the_range_allows_it():
    y = spqr.censored(np.where(np.arange(200) == 6, -3, DAYS), EVENT)
    with pytest.warns(DataWarning, match=r"time: -3.0 in row 7 .* is negative"):
        fit(y, epochs=1)
    fit(y, epochs=1, y_range=(None, None))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.predict_survival(X, [170, 730, 365]), "time = 365 lies past"),
        (lambda m: m.predict_probability(X, 0, 200), "time = 200 lies past"),
        (lambda m: m.predict_survival(X, 10, after=181), "time = 181 lies past"),
        (lambda m: m.predict_quantiles(X, [0.1, 0.9, 0.6]), "The 0.6 quantile .* in 200 rows"),
        (lambda m: m.predict_interval(X), "The 0.95 quantile"),
        (lambda m: m.predict_band(X, "quantile", 0.6), "The 0.6 quantile"),
        (lambda m: m.predict(X), "The mean reaches past .* in 200 rows"),
        (lambda m: m.predict_std(X), "The standard deviation"),
        (lambda m: m.sample(X, 1), "The sample"),
    ],
)
def test_a_question_past_the_follow_up_gets_a_warning(timed, ask, message):
    with pytest.warns(DataWarning, match=message.replace("time", "wait")) as caught:
        ask(timed)
    assert "which ends at 180 days" in str(caught[0].message)


@pytest.mark.filterwarnings("error::spqr.DataWarning")
def test_other_questions_get_none(plain):
    plain.predict_survival(X, [7, 180, np.inf])
    plain.predict_quantiles(X, [0.1, 1])
    plain.predict_probability(X, 100, np.inf)
    plain.evaluate(X, spqr.censored(DAYS + 10, EVENT))
    fit(DAYS, epochs=1).predict_survival(X, 365)
