import warnings

import numpy as np
import pandas as pd
import pytest

import spqr

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "log-normal": lambda rng, n: rng.lognormal(0, 1.5, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "counts": lambda rng, n: rng.poisson(0.5, n),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.05),
    "a rare flag": lambda rng, n: rng.random(n) < 0.002,
}


@pytest.fixture(scope="module", params=[spqr.SPQR, spqr.AdaptiveSPQR])
def model(request, tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("model") / "model.spqr"
    X = pd.DataFrame({"age": rng.normal(40, 10, 500), "dose": rng.random(500), "site": "a"})
    request.param(epochs=1, verbose=False).fit(X, rng.random(500)).save(path)
    return spqr.load(path)


@pytest.mark.parametrize("call", ["predict", "predict_interval"])
def test_one_warning_names_each_feature_that_is_far_outside(model, call):
    new = pd.DataFrame({"age": [40, 480, 35, 75], "dose": [0.5, 0.5, -3, 1.2], "site": "a"})
    with pytest.warns(spqr.DataWarning) as caught:
        getattr(model, call)(new)
    (warning,) = caught
    assert "'age', 'dose' lie far outside the training data in 2 rows" in str(warning.message)
    with pytest.warns(spqr.DataWarning, match="^'dose' lies far outside"):
        getattr(model, call)(new[2:])


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_quiet_on_held_out_rows_whatever_their_tails(shape):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(100):
            X = SHAPES[shape](rng, 1000).astype(float)[:, None]
            features = spqr.SPQR()._prepare(X[:800], rng.random(800), None, None).features
            features.check_limits(X[800:])
    assert len(caught) <= 2
