import json
import os
import sys
from contextlib import contextmanager, redirect_stderr
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

# Before torch loads, and for every process the tests start: one thread each, ranks on loopback.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
os.environ.setdefault("MPLBACKEND", "agg")

REFERENCE = Path(__file__).parent / "reference"
DATA = Path(os.environ.get("SPQR_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def reference():
    """Loads numbers computed with R SPQR, by name."""
    return lambda name: json.loads((REFERENCE / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def beta_919():
    """The paper's own simulated sample: X and y."""
    table = np.loadtxt(REFERENCE / "beta_919.csv", delimiter=",", skiprows=1)
    return table[:, :3], table[:, 3]


@pytest.fixture(scope="session")
def audem_path():
    if not (DATA / "audem.csv").exists():
        pytest.skip("audem.csv is not ours to ship: set SPQR_DATA to a folder that has it")
    return DATA / "audem.csv"


@pytest.fixture(scope="session")
def fitted_to():
    """A small ensemble, X and y, for a target of "counts", "zeros" or "censored" times."""
    import spqr

    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, 300), "arm": rng.choice(["$^$", "b"], 300)})
    size = np.exp(X["x"].to_numpy())
    time, limit = size * rng.weibull(2, 300), rng.uniform(0, 2, 300)
    targets = {
        "counts": rng.poisson(3 * size),
        "zeros": rng.gamma(4, size) * (rng.random(300) < size / 4),
        "censored": spqr.censored(np.minimum(time, limit), time <= limit),
    }

    @cache
    def fit(name):
        model = spqr.AdaptiveSPQR(members=2, epochs=40, random_state=0, verbose=False)
        return model.fit(X, targets[name]), X, targets[name]

    return fit


@pytest.fixture(params=["float64", "inference mode", "no grad", "no stderr"])
def process_state(request):
    """Makes a context that a caller may fit in."""
    import torch

    @contextmanager
    def float64_by_default():
        torch.set_default_dtype(torch.float64)
        try:
            yield
        finally:
            torch.set_default_dtype(torch.float32)

    return {
        "float64": float64_by_default,
        "inference mode": torch.inference_mode,
        "no grad": torch.no_grad,
        "no stderr": lambda: redirect_stderr(None),
    }[request.param]


@pytest.fixture(scope="session")
def in_miniature():
    """Makes a context in which a few rows are a large table, with pieces, a sample and windows."""

    @contextmanager
    def shrunk(block=64, piece=7, sample=12, window=64):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("spqr.tables.formats.opening._BLOCK_BYTES", block)
            patch.setattr("spqr.tables.formats.source._PIECE_ROWS", (piece, piece))
            patch.setattr("spqr.tables.streaming.whole_or_in_pieces._MOST_CELLS", 0)
            patch.setattr("spqr.tables.streaming.whole_or_in_pieces._FEW_ROWS", 0)
            patch.setattr("spqr.tables.streaming.whole_or_in_pieces._SAMPLE_ROWS", (sample, sample))
            patch.setattr("spqr.training.spool._WINDOW_VALUES", 0)
            patch.setattr("spqr.training.spool._LEAST_WINDOW_ROWS", window)
            patch.setattr("spqr.training.spool._SLABS_IN_A_WINDOW", window // 2)
            yield

    return shrunk
