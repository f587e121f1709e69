import json
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import spqr

STORED = Path(__file__).parents[1] / "fitted"


class Served:
    """An exported file, used as a client would: by its metadata alone."""

    def __init__(self, path):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(path, options)
        self.facts = json.loads(self.session.get_modelmeta().custom_metadata_map["spqr"])

    def feed(self, X):
        return {it["name"]: self._raw(X[it["column"]], it["kind"]) for it in self.facts["inputs"]}

    def __call__(self, X):
        names = [output.name for output in self.session.get_outputs()]
        return dict(zip(names, self.session.run(None, self.feed(X)), strict=True))

    @staticmethod
    def _raw(values, kind):
        if kind == "category":
            return np.array(["" if pd.isna(value) else str(value) for value in values], object)
        if kind == "date":
            return np.array([np.nan if pd.isna(value) else value.timestamp() for value in values])
        return values.to_numpy(float)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


@pytest.fixture
def serve(path):
    """Exports a model, and opens the file."""

    def export(model, **options):
        model.to_onnx(path, **options)
        return Served(path)

    return export


@pytest.fixture
def agrees(serve):
    """Checks every output on all rows and on single ones, to 1e-4 of `deviation`."""

    def check(model, X, deviation, tau=(0.9, 0.001, 0.5, 0.5 + 1e-15, 0.999), at=(0, 0.5, 2)):
        with warnings.catch_warnings(action="ignore", category=spqr.DataWarning):
            served = serve(model, tau=tau, coverage=0.8, at=at)
            expected = {
                "quantiles": model.predict_quantiles(X, tau),
                "mean": model.predict(X),
                "interval": model.predict_interval(X, 0.8),
                "survival": model.predict_survival(X, at),
            }
        for rows in slice(None), slice(1), slice(-1, None):
            answers = served(X[rows])
            assert answers.keys() == expected.keys()
            for name, answer in answers.items():
                tolerance = 1e-4 * (1 if name == "survival" else deviation)
                np.testing.assert_allclose(
                    answer, expected[name][rows], 0, tolerance, False, name, strict=True
                )
            rising = answers["quantiles"][:, np.argsort(tau)]
            assert (rising[:, 1:] >= rising[:, :-1]).all()
        return served

    return check


@pytest.fixture(scope="session")
def stored():
    """Loads a model that an earlier release wrote, such as "format2/counts"."""
    return lambda name: spqr.load(STORED / f"{name}.spqr")


@pytest.fixture(scope="session")
def rows():
    """For any stored model, with missing values and unseen levels."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((150, 2)), columns=["x1", "x2"])
    X = X.assign(
        twin=X["x1"] + rng.normal(0, 1e-3, 150),
        kind=rng.choice(["a", "b", "c", "new"], 150),
        shop=[f"s{number}" for number in rng.integers(25, size=150)],
        size=rng.choice(["low", "mid", "high", "huge"], 150),
        day=pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(10**8, size=150), "s"),
    )
    return X.mask(rng.random(X.shape) < 0.1)
