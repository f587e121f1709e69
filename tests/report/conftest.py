import numpy as np
import pandas as pd
import pytest

import spqr
from spqr.report.page import write_report


@pytest.fixture(scope="package")
def odd():
    """A calibrated ensemble, and new rows, whose names and levels look like markup."""
    X, y = spqr.simulate(500, random_state=0)
    levels = np.where(X["x2"] > 0.5, '"><img src=x>', "{{ 7 * 7 }}")
    columns = {"<b>&": X["x1"], "$x_1$": levels, "温度": X["x3"].where(X["x3"] > 0.1), "flat": 1.0}
    X, y = pd.DataFrame(columns), y.rename("</title><i>y")
    model = spqr.SPQR("mle", members=2, y_range=(0, 1), epochs=30, random_state=0, verbose=False)
    return model.fit(X[:200], y[:200]).calibrate(X[200:300], y[200:300]), X[300:], y[300:]


@pytest.fixture(scope="package")
def odd_page(odd, tmp_path_factory):
    return write_report(*odd, tmp_path_factory.mktemp("report") / "new" / "report.html")
