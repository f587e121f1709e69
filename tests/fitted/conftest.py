import pytest

import spqr


@pytest.fixture(scope="package")
def data():
    X, y = spqr.simulate(300, random_state=0)
    return X.assign(kind=["a", "b", "c"] * 100), 100 + 50 * y


@pytest.fixture(scope="package", params=["one", "ensemble", "adaptive"])
def model(request, data):
    options = {"epochs": 8, "random_state": 0, "verbose": False}
    return {
        "one": spqr.SPQR(**options),
        "ensemble": spqr.SPQR("mle", members=3, batchnorm=True, dropout=(0.1, 0), **options),
        "adaptive": spqr.AdaptiveSPQR(hidden=(8,), members=3, y_range=(0, None), **options),
    }[request.param].fit(*data)
