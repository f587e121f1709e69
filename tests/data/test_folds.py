import numpy as np
import pytest

from spqr import InputError, make_folds
from spqr.data.folds import check_folds

Y = np.random.default_rng(0).exponential(size=203)
GROUPS = np.array([f"g{row % 37}" for row in range(203)])


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_folds_divide_the_rows_by_the_seed(stratified, groups):
    first, again, other = (make_folds(Y, 5, stratified, groups, seed) for seed in (1, 1, 2))
    assert sorted(np.concatenate(first)) == list(range(203))
    assert all(map(np.array_equal, first, again))
    assert not all(map(np.array_equal, first, other))
    if groups is None:
        assert {len(fold) for fold in first} == {40, 41}
    else:
        assert sum(len(set(groups[fold])) for fold in first) == 37


def test_stratified_folds_share_every_quantile_range():
    for level in (0.1, 0.5, 0.9):
        below = [
            (Y[fold] <= np.quantile(Y, level)).sum() for fold in make_folds(Y, 5, True, None, 0)
        ]
        assert np.ptp(below) <= 1


@pytest.mark.parametrize("n_folds", [1, 204, 2.5])
def test_impossible_fold_counts(n_folds):
    with pytest.raises(InputError, match="from 2 to 203"):
        make_folds(Y, n_folds)


@pytest.mark.parametrize(
    "folds",
    [[], [[]], [[0, 0]], [[-1]], [[4]], [[0.5]], [[0, 1, 2, 3]], [([0], [1])], [[True] * 4]],
)
def test_bad_folds_are_refused(folds):
    with pytest.raises(InputError, match=r"[Ff]old"):
        check_folds(folds, np.ones(4, bool))


def test_folds_follow_their_rows_when_others_are_dropped():
    folds = check_folds([[0, 1], [4, 2]], np.array([True, False, True, True, True]))
    assert [fold.tolist() for fold in folds] == [[0], [1, 3]]
