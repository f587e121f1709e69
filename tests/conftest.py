import json
import os
from pathlib import Path

import numpy as np
import pytest

# Before torch loads, and for every process the tests start: one thread each, ranks on loopback.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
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
