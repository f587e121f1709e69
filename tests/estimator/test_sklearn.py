import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from spqr import SPQR, AdaptiveSPQR, simulate

EXCEPTIONS = {
    f"check_sample_weight_equivalence_on_{layout}_data": (
        "A weighted row is not a repeated row: copies can fall on both sides of the validation "
        "split, and into different batches."
    )
    for layout in ("dense", "sparse")
}


@parametrize_with_checks(
    [
        SPQR(epochs=25, lr=0.1, verbose=False),
        AdaptiveSPQR(epochs=20, lr=0.05, hidden=(8,), members=2, verbose=False),
    ],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SPQR(epochs=15, random_state=0, verbose=False))
    grid = {"spqr__lr": np.array([1e-6, 0.05]), "spqr__n_knots": np.array([8])}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*simulate(400, random_state=0))
    assert search.best_params_["spqr__lr"] == 0.05
