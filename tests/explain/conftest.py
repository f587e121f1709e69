import numpy as np
import pandas as pd
import pytest

import spqr


@pytest.fixture(scope="package")
def posterior(beta_919):
    """More draws than are explained at once."""
    settings = {"iterations": 300, "warmup": 150, "chains": 1, "random_state": 0, "verbose": False}
    return spqr.SPQR(method="mcmc", **settings).fit(*beta_919)


@pytest.fixture(scope="package")
def mixed():
    """A table with every kind of column."""
    rng = np.random.default_rng(0)
    n = 300
    return pd.DataFrame(
        {
            "size": np.where(rng.uniform(size=n) < 0.1, np.nan, rng.normal(size=n)),
            "rooms": rng.integers(1, 4, n),
            "town": rng.choice(["Ayr", "Bath", "Cork", None], n),
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, n), "D"),
            "garden": rng.uniform(size=n) < 0.5,
            "constant": 7.0,
            "blank": np.nan,
        }
    )


@pytest.fixture(scope="package")
def mixed_model(mixed):
    y = mixed["rooms"] + (mixed["town"] == "Cork") + np.random.default_rng(1).normal(size=300)
    return spqr.SPQR(method="mle", epochs=10, random_state=0, verbose=False).fit(mixed, y)
