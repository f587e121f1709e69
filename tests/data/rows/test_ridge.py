import numpy as np
import pytest
from scipy import stats
from sklearn import linear_model
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from spqr.data.rows.ridge import PENALTIES, Ridge
from spqr.data.rows.units import Units


@pytest.mark.parametrize("n_features", [3, 50])
@pytest.mark.parametrize("n_groups", [None, 5])
def test_it_matches_refitting_without_each_row_or_group(n_features, n_groups):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(20, n_features)), rng.uniform(0.5, 2, 20)
    z, weight = 3 + x[:, 0] + rng.normal(size=20), weight / weight.mean()
    groups = np.arange(20) % (n_groups or 20)
    ridge = Ridge(x, Units(7 * weight, groups if n_groups else None))
    found, penalty = ridge.left_out(z)

    def refitted(alpha):
        split = {"groups": groups, "cv": LeaveOneGroupOut(), "params": {"sample_weight": weight}}
        return cross_val_predict(linear_model.Ridge(alpha), x, z, **split)

    def evidence(alpha):
        """Of contrasts, which the intercept does not move, at the best noise variance."""
        contrasts = np.diff(np.eye(20), axis=0)
        shape = contrasts @ (np.diag(1 / weight) + x @ x.T / alpha) @ contrasts.T
        noise = contrasts @ z @ np.linalg.solve(shape, contrasts @ z) / 19
        return stats.multivariate_normal.logpdf(contrasts @ z, cov=noise * shape)

    by_errors = min(PENALTIES, key=lambda alpha: weight @ (z - refitted(alpha)) ** 2)
    best = max(by_errors, max(PENALTIES, key=evidence))
    np.testing.assert_allclose(found, refitted(best), rtol=1e-6)
    whole = linear_model.Ridge(best).fit(x, z, weight)
    slopes, intercept = ridge.coefficients(z, penalty)
    np.testing.assert_allclose([*slopes, intercept], [*whole.coef_, whole.intercept_], atol=1e-8)
