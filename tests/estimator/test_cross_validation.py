import numpy as np
import pytest

import spqr
from spqr import InputError, cross_validate

X, Y = spqr.simulate(300, random_state=0)
FOLDS = spqr.make_folds(Y, 3, random_state=0)


def quick(kind=spqr.SPQR, **options):
    return kind(
        **{"epochs": 25, "lr": 0.05, "hidden": (8,), "random_state": 0, "verbose": False} | options
    )


@pytest.mark.parametrize("model", [quick(), quick(spqr.AdaptiveSPQR, members=2)])
def test_the_error_is_near_the_true_nll_and_in_the_units_of_y(model):
    result = cross_validate(model, X, Y, FOLDS)
    assert result.error == pytest.approx(result.fold_errors.mean())
    assert -0.85 < result.error < -0.45  # a flat density scores 0, the truth about -0.7
    scaled = cross_validate(model, X, 8 * Y, FOLDS)
    np.testing.assert_allclose(scaled.fold_errors, result.fold_errors + np.log(8))
    assert not hasattr(model, "n_features_in_")


def test_a_fold_never_trains_on_its_own_rows():
    """Only the held-out rows have large targets, so only a leak could make them likely.

    The untrained, flat density scores 0. Training on them would score log(0.3) = -1.2 or less.
    """
    y = np.where(np.arange(300) < 100, 0.9, 0) + Y / 10
    assert cross_validate(quick(), X, y, [np.arange(100)]).error > -0.5


def test_a_diverged_fold_is_reported_and_the_others_stand():
    # Beyond single precision, and only fold 0 avoids training on it.
    wild = X.assign(x1=np.where(np.arange(300) == 0, 1e30, X["x1"]))
    model = quick(method="mle", normalize=False, activation="relu", hidden=(8, 8))
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = cross_validate(model, wild, Y, [np.arange(50), np.arange(50, 100)])
    assert np.isfinite(result.fold_errors[0])
    assert np.isnan(result.error)


def test_mcmc_is_pointed_to_elpd():
    with pytest.raises(InputError, match="elpd_loo"):
        cross_validate(spqr.SPQR("mcmc"), X, Y, FOLDS)
