"""Files written in formats 2 and 3 must open, and answer alike, in every later release.

Never write the files in their folders again: a change that fails here needs a migration.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

FOLDER = Path(__file__).parent
EXPECTED = {
    f"{format}/{name}": expected
    for format in ("format2", "format3")
    for name, expected in json.loads((FOLDER / format / "expected.json").read_text()).items()
}
ROWS = pd.DataFrame(
    {
        "x1": [0.1, 0.9, 40.0],
        "x2": [0.5, np.nan, 0.2],
        "twin": [0.1, 0.901, 3.0],
        "shop": ["s1", "s7", "s19"],
        "size": ["low", "high", "mid"],
        "day": pd.to_datetime(["2023-01-03 10:00", "2024-02-01 00:00", "2025-06-01 18:30"]),
    }
)


def answers(model):
    if hasattr(model, "causes_"):
        return {"incidence": model.predict_incidence(ROWS, [1, 2])}
    if isinstance(model, spqr.JointSPQR):
        return {"log_prob": model.log_prob(ROWS, np.array([[0, 1.5], [2, 0.5], [5, 3]]))}
    return {
        "mean": model.predict(ROWS),
        "quantiles": model.predict_quantiles(ROWS, [0.001, 0.5, 0.9]),
        "log_prob": model.log_prob(ROWS, [0, 1, 2]),
        "interval": model.predict_interval(ROWS, 0.8),
        "draws": model.predict_draws(ROWS[:1], "cdf", [1]),
    }


@pytest.mark.parametrize("name", EXPECTED)
def test_model_files_open_whole(name):
    model, expected = spqr.load(FOLDER / f"{name}.spqr"), EXPECTED[name]
    assert type(model).__name__ == expected["class"]
    for question, answer in answers(model).items():
        np.testing.assert_allclose(answer, expected[question], rtol=1e-9, err_msg=question)
    for attribute, value in expected["summary"].items():
        assert getattr(model.summary(), attribute) == value
