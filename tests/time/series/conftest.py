import numpy as np
import pandas as pd
import pytest

import spqr


@pytest.fixture(scope="session")
def forecaster():
    """Makes a quick one, for a table with the columns `t` and `y`."""

    def make(horizon=3, *, epochs=10, estimator=None, **options):
        estimator = spqr.AdaptiveSPQR(members=2, epochs=epochs, **estimator or {})
        named = {"time": "t", "target": "y", "random_state": 0, "verbose": False}
        return spqr.Forecaster(horizon=horizon, estimator=estimator, **named | options)

    return make


@pytest.fixture(scope="session")
def shops():
    """120 days of 12 shops' positive sales, which double with a promotion."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=120)
    table = pd.MultiIndex.from_product([list("lkjihgfedcba"), days], names=["shop", "t"])
    table = table.to_frame(index=False)
    table["region"] = np.where(table["shop"] < "g", "north", "south")
    table["promo"] = rng.random(len(table)) < 0.3
    table["event"] = rng.choice(["none", "fair"], len(table))
    table["visits"] = rng.normal(size=len(table))
    size = 10 ** np.linspace(-3, 3, 12).repeat(len(days))
    weekly = 1 + 0.5 * (table["t"].dt.dayofweek == 5)
    return table.assign(y=size * weekly * (1 + table["promo"]) * rng.gamma(100, 0.01, len(table)))


@pytest.fixture(scope="session")
def history(shops):
    return shops[shops["t"] < "2024-04-20"]


@pytest.fixture(scope="session")
def fitted(forecaster, history):
    return forecaster(epochs=30, series="shop", known=["promo", "event"]).fit(history)


@pytest.fixture(scope="session")
def forecast(fitted, history, shops):
    return fitted.forecast(history, shops)
