"""Fits that a release left unfinished are found, and resume to the results that it reached."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr.training.module import SPQRModule

FOLDER = Path(__file__).parent
RUNS = {
    (file.parent.relative_to(FOLDER) / name).as_posix(): run | {"path": file.with_suffix("") / name}
    for file in FOLDER.rglob("unfinished.json")
    for name, run in json.loads(file.read_text()).items()
}
TABLE = pd.read_csv(FOLDER / "table.csv")


def finish(name, save_path, **changes):
    run = RUNS[name]
    shutil.copytree(run["path"], save_path, dirs_exist_ok=True)
    arguments = {k: tuple(v) if isinstance(v, list) else v for k, v in run["arguments"].items()}
    model = getattr(spqr, run["class"])(
        **arguments | changes, random_state=0, verbose=False, save_path=save_path
    )
    X, y = TABLE[run["columns"]], TABLE["y"]
    if "fold_errors" in run["finished"]:
        return {"fold_errors": spqr.cross_validate(model, X, y, 3).fold_errors}
    rows = {argument: TABLE[column] for argument, column in run.get("rows", {}).items()}
    quantiles = model.fit(X, y, **rows).predict_quantiles(X[:3], [0.1, 0.5, 0.9])
    return vars(model.summary()) | {"quantiles": quantiles}


def assert_resumed(name, results, save_path, rtol):
    (released,) = (RUNS[name]["path"] / "checkpoints").iterdir()
    assert [path.name for path in (save_path / "checkpoints").iterdir()] == [released.name]
    assert not list(save_path.glob("checkpoints/*/last*"))
    for figure, expected in RUNS[name]["finished"].items():
        np.testing.assert_allclose(results[figure], expected, rtol=rtol, err_msg=figure)


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize(
    "name",
    [
        *["map", "mle-cv", "0.2.0/map", "0.2.0/mle-cv", "0.2.0/vi"],
        *sorted(name for name in RUNS if name.startswith("98352de/")),
    ],
)
def test_training_resumes_in_either_engine(name, engine, tmp_path, monkeypatch):
    epochs, start = [], SPQRModule.on_train_epoch_start

    def count(module):
        epochs.append(module.current_epoch)
        return start(module)

    monkeypatch.setattr(SPQRModule, "on_train_epoch_start", count)
    assert_resumed(name, finish(name, tmp_path, engine=engine), tmp_path, rtol=1e-5)
    assert epochs[0] == 4


@pytest.mark.parametrize("name", ["mcmc-dense-pyro", "0.2.0/mcmc"])
def test_a_chain_resumes_under_the_new_name_of_its_engine(name, tmp_path):
    """tests/mcmc/test_checkpoint.py has the compiled chains, whose rounding is the processor's."""
    assert_resumed(name, finish(name, tmp_path, engine="torch"), tmp_path, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["adaptive", "0.2.0/adaptive-map", "0.2.0/adaptive-vi", "0.2.0/adaptive-mcmc"]
)
def test_a_checkpoint_that_cannot_be_resumed_is_kept_and_named(name, tmp_path):
    (last,) = RUNS[name]["path"].glob("checkpoints/*/last*")
    with pytest.warns(UserWarning, match=f"{last.parent.name} cannot be resumed.* It is kept"):
        finish(name, tmp_path)
    assert (tmp_path / last.relative_to(RUNS[name]["path"])).read_bytes() == last.read_bytes()
