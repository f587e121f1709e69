import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import train_test_split

import spqr
from spqr import DataWarning, InputError, between, censored
from spqr.data.sample import Sample
from spqr.data.target.observations import as_target, ends

INF = np.inf
X = np.arange(4.0)[:, None]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: between([1, 5], [2, 3]), r"\(5.0, 3.0\) in row 2 .* lower end above"),
        (lambda: between([1, 1], [2, np.nan]), "row 2 .* one end missing. Write an open end"),
        (lambda: between([INF], [INF]), "row 1 .* same infinity"),
        (lambda: between([1, 2], [3]), "upper has 1 values"),
        (lambda: censored([1, 2, 3], [0, 1, 2]), "event: 2 in row 3 .* not 0 or 1"),
        (lambda: censored([1, 2], [1, 2]), "event: 2 in row 2"),
        (lambda: censored([1, 2], ["dead", "alive"]), "event: 'dead' in row 1"),
        (lambda: censored([1, INF], [1, 0]), "time: inf in row 2"),
        (lambda: as_target(np.zeros(2, [("a", float), ("b", float)])), "fields a, b"),
        (lambda: Sample.prepare(X, censored([1, 2, 3, 4], [0] * 4)), "no observed event"),
        (lambda: Sample.prepare(X, between([-INF] * 4, [1, 2, 3, 4])), "on the left"),
        (
            lambda: Sample.prepare(X, censored([1, 2, 3, 4], [1, 1, 1, 0]), y_range=(0, 4)),
            "row 4 .* holds no value",
        ),
    ],
)
def test_bad_targets_are_refused_by_row(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_scikit_survivals_array_is_read_whatever_its_fields_are_called(order):
    fields = [("died", bool), ("days", int)][order]
    y = np.array([(True, 3)[order], (False, 7)[order]], dtype=fields)
    assert np.array(ends(as_target(y))).T.tolist() == [[3, 3], [7, INF]]


def test_a_censored_target_keeps_its_name_through_splits_and_pickles():
    y = censored(pd.Series(np.arange(8.0), name="days"), [1, 1, 1, 0] * 2)
    part = pickle.loads(pickle.dumps(train_test_split(y, test_size=4, random_state=0)[0]))
    assert Sample.prepare(X, part).target.name == "days"


def test_a_row_with_a_missing_time_or_event_is_dropped():
    y = censored([1, np.nan, 3, 4], pd.array([True, True, None, False]))
    with pytest.warns(DataWarning, match="Dropped 2 of 4"):
        assert Sample.prepare(X, y).y.tolist() == [(True, 1), (False, 4)]


def test_the_papers_support_leaves_room_for_the_last_censored_row():
    sample = Sample.prepare(X, censored([1, 2, 3, 4], [1, 0, 1, 0]))
    assert sample.target.support == (1, 5)
    assert sample.intervals.tolist() == [[0, 0], [0.25, INF], [0.5, 0.5], [0.75, INF]]
    np.testing.assert_allclose(sample.log_jacobian, [-np.log(4), 0] * 2)


def test_stratified_folds_share_out_the_events():
    y = censored(np.arange(100.0), np.arange(100) % 10 == 0)
    folds = spqr.make_folds(y, 5, stratified=True, random_state=0)
    assert [y["event"][fold].sum() for fold in folds] == [2] * 5
