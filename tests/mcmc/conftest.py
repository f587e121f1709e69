import pytest

import spqr


@pytest.fixture(scope="session")
def small(beta_919):
    X, y = beta_919
    return X[:60], y[:60]


@pytest.fixture(scope="session")
def quick():
    """Makes an estimator whose chains are short, but long enough to adapt the metric."""

    def make(kind=spqr.SPQR, **changes):
        settings = {"iterations": 60, "warmup": 30, "chains": 2, "hidden": (3,), "n_knots": 5}
        settings |= {"max_tree_depth": 3, "n_jobs": 1, "random_state": 0, "verbose": False}
        return kind(method="mcmc", **(settings | changes))

    return make
