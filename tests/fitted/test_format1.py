"""Files written in format 1 must open, and answer alike, in every later release.

Never write the files in format1/ again: a change that fails here needs a migration.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr

FOLDER = Path(__file__).parent / "format1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ROWS = pd.DataFrame(
    {
        "x1": [0.1, 0.9, 40.0],
        "x2": [0.5, np.nan, 0.2],
        "kind": ["a", "b", None],
        "day": pd.to_datetime(["2024-01-03", "2024-02-01", "2025-06-01"]),
    }
)


def answers(model):
    return {
        "mean": model.predict(ROWS),
        "quantiles": model.predict_quantiles(ROWS, [0.001, 0.5, 0.9]),
        "log_prob": model.log_prob(ROWS, [12, 15, 18]),
        "interval": model.predict_interval(ROWS, 0.8),
        "draws": model.predict_draws(ROWS[:1], "cdf", [15]),
    }


@pytest.mark.parametrize("name", EXPECTED)
def test_model_files_open_whole(name):
    model, expected = spqr.load(FOLDER / f"{name}.spqr"), EXPECTED[name]
    assert type(model).__name__ == expected["class"]
    for question, answer in answers(model).items():
        np.testing.assert_allclose(answer, expected[question], rtol=1e-9, err_msg=question)
    for attribute, value in expected["summary"].items():
        assert getattr(model.summary(), attribute) == pytest.approx(value)


def test_a_checkpoint_opens():
    module = spqr.SPQRModule.load_from_checkpoint(FOLDER / "adaptive.ckpt", map_location="cpu")
    saved = spqr.load(FOLDER / "adaptive-map.spqr")._fitted.network
    for name, weights in module.best_network().state_dict().items():
        np.testing.assert_allclose(weights, saved.state_dict()[name], rtol=1e-5)


def test_an_adaptive_model_stays_continuous_when_it_is_fitted_again():
    X, y = spqr.simulate(100, random_state=0)
    model = spqr.load(FOLDER / "adaptive-mle.spqr").set_params(epochs=1, y_range=None)
    assert model.fit(X, (10 * y).round()).summary().target == "continuous"
