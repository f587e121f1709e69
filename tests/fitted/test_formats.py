"""Files written in every format must open, and answer alike, in every later release.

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
    for format in ("format1", "format2", "format3", "format4")
    for name, expected in json.loads((FOLDER / format / "expected.json").read_text()).items()
}
ROWS = pd.DataFrame(
    {
        "x1": [0.1, 0.9, 40.0],
        "x2": [0.5, np.nan, 0.2],
        "twin": [0.1, 0.901, 3.0],
        "kind": ["a", "b", None],
        "shop": ["s1", "s7", "s19"],
        "size": ["low", "high", "mid"],
        "day": pd.to_datetime(["2023-01-03 10:00", "2024-02-01 00:00", "2025-06-01 18:30"]),
    }
)
ROWS_OF_FORMAT_1 = ROWS.assign(day=pd.to_datetime(["2024-01-03", "2024-02-01", "2025-06-01"]))


def answers(model, format):
    if hasattr(model, "causes_"):
        return {"incidence": model.predict_incidence(ROWS, [1, 2])}
    if isinstance(model, spqr.JointSPQR):
        return {"log_prob": model.log_prob(ROWS, np.array([[0, 1.5], [2, 0.5], [5, 3]]))}
    X, y = (ROWS_OF_FORMAT_1, [12, 15, 18]) if format == "format1" else (ROWS, [0, 1, 2])
    return {
        "mean": model.predict(X),
        "quantiles": model.predict_quantiles(X, [0.001, 0.5, 0.9]),
        "log_prob": model.log_prob(X, y),
        "interval": model.predict_interval(X, 0.8),
        "draws": model.predict_draws(X[:1], "cdf", y[1]),
    } | ({"total": model.predict_distribution(X).sum().std()} if format == "format4" else {})


@pytest.mark.parametrize("name", EXPECTED)
def test_model_files_open_whole(name):
    model, expected = spqr.load(FOLDER / f"{name}.spqr"), EXPECTED[name]
    assert type(model).__name__ == expected["class"]
    for question, answer in answers(model, Path(name).parent.name).items():
        np.testing.assert_allclose(answer, expected[question], rtol=1e-9, err_msg=question)
    for attribute, value in expected["summary"].items():
        assert getattr(model.summary(), attribute) == value


@pytest.mark.parametrize("name", ["format1/adaptive-map", "format2/counts", "format3/monotone"])
def test_an_older_file_gives_totals_with_the_error_of_its_number_of_rows(name):
    model, rows = spqr.load(FOLDER / f"{name}.spqr"), ROWS_OF_FORMAT_1.iloc[[0] * 10_000]
    each = model.predict_distribution(rows)
    error = len(rows) * each[0].std() / np.sqrt(model.summary().n_rows)
    assert each.sum().mean() == pytest.approx(len(rows) * each[0].mean())
    assert 0.7 < each.sum().std() / error < 1.1


def test_a_checkpoint_of_the_first_release_opens():
    module = spqr.SPQRModule.load_from_checkpoint(
        FOLDER / "format1/adaptive.ckpt", map_location="cpu"
    )
    saved = spqr.load(FOLDER / "format1/adaptive-map.spqr")._fitted.network
    for name, weights in module.best_network().state_dict().items():
        np.testing.assert_allclose(weights, saved.state_dict()[name], rtol=1e-5)


def test_an_adaptive_model_of_format_1_stays_continuous_when_it_is_fitted_again():
    X, y = spqr.simulate(100, random_state=0)
    model = spqr.load(FOLDER / "format1/adaptive-mle.spqr").set_params(epochs=1, y_range=None)
    assert model.fit(X, (10 * y).round()).summary().target == "continuous"
