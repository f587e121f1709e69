"""A user's mistake ends with one plain line, and destroys nothing."""

import resource
import shlex
import signal
import threading
from pathlib import Path

import pytest
import torch

from spqr.run_folder import locked

MISTAKES = {
    "fti": "Did you mean fit?",
    "fit model.nknots=12": "Did you mean model.n_knots?",
    "fit +model.nknots=12": "Did you mean model.n_knots?",
    "fit model.lr=0.1": "Did you mean method.lr?",
    "fit random_state=1": "Did you mean seed?",
    "fit hydra.run.dir=x": "Did you mean out?",
    "fit --epochs 3": "Did you mean method.epochs?",
    "fit table.csv": "key=value",
    "fit out=": "needs a value",
    "fit method=MCMC": "Did you mean mcmc?",
    "fit method=3": "must be a string",
    "fit method=[mle,map]": "A fit has one method",
    "fit experiment=adem": "Did you mean audem?",
    "fit model.hidden=10,10": "'model.hidden=[10,10]'",
    "fit model.hidden=[10": "Cannot read",
    "fit model.normalize=no": "true or false",
    "fit model.n_knots=4": "n_knots should be greater than or equal to 5",
    "fit model=adaptive model.y_step=-1": "y_step should be greater than 0 or 'auto', but got -1.",
    "fit data.path=nothing.csv data.target=y": "Cannot read nothing.csv",
    "fit data.path=table.csv": "data.target",
    "fit data.path=table.csv data.target=prize": "Did you mean 'price'?",
    "fit data.path=table.csv data.target=price model.normalize=false": "outside [0, 1]",
    "fit experiment=audem": "set data.path",
    "fit out=table.csv/run": "is a file",
    "fit method=mcmc method.warmup=2000": "must be below iterations",
    "cv cv.folds=1": "number of folds",
    "cv method=mcmc": "spqr fit -m",
    "cv -m data.path=table.csv data.target=price,prize": "Did you mean 'price'?",
    "cv -m hydra.launcher.n_jobs=2": "Could not override",
    "cv -m launcher=joblib,slurm": "one launcher",
    "cv -m method.lr=interval(0.1,1)": "needs a sweeper",
    "cv -m hydra/sweeper=nothing": "Install its plugin",
    "predict": "fitted is needed",
    "predict fitted=nothing.spqr": "no model file",
    "predict fitted=table.csv": "not an spqr model file",
    # Options that would have no effect.
    "fit tau=[0.5]": "It is for predict, forecast, evaluate, report",
    "fit cv.folds=3": "It is for cv",
    "fit launcher=joblib": "Add -m",
    "fit method=mle method.prior=gp": "no effect with method=mle",
    "fit method.chains=2": "no effect with method=map",
    "fit experiment=simulation method=mcmc method.epochs=3": "no effect with method=mcmc",
    "fit -m method=mle,map method.chains=1,2": "no effect",
    "fit model.embedding=4": "no effect with model=spqr",
    "fit data.sep=;": "no effect without data.path",
    "fit data.path=table.csv simulation.rows=9": "no effect with data.path",
    "cv method.valid_fraction=0.1": "no effect in cv",
    "cv data.fold=shop cv.folds=3": "no effect when data.fold",
    "predict -m fitted=a,b": "-m is for fit, cv and backtest",
    "predict fitted=a model.n_knots=12": "It is for fit, cv",
}


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("command", MISTAKES)
def test_a_mistake_is_one_line_and_leaves_no_folder(refused, command):
    assert MISTAKES[command] in refused(*shlex.split(command))
    assert [path.name for path in Path().iterdir()] == ["table.csv"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_gpu_that_is_not_there(refused):
    assert "trainer=cpu" in refused("fit", "trainer=gpu")


def test_a_failed_run_keeps_the_earlier_result(run, refused, data):
    run("fit", *data, "out=run")
    before = files("run")
    assert "lr" in refused("fit", *data, "method.lr=1e30", "model.activation=relu", "out=run")
    assert "result.json of `spqr fit`" in refused("cv", *data, "out=run")
    assert "result.json of `spqr fit`" in refused("evaluate", "fitted=run", "out=run")
    assert files("run") == before


@pytest.mark.parametrize("verb", ["fit", "cv", "cv -m", "calibrate fitted=m", "evaluate fitted=m"])
def test_a_live_run_has_its_folder_to_itself(refused, verb):
    lines = []
    with locked("run"):
        second = threading.Thread(target=lambda: lines.append(refused(*verb.split(), "out=run")))
        second.start()
        second.join()
        assert list(files("run")) == [".spqr.lock"]
    assert "Another run is writing to run" in lines[0]


# No file may outgrow the limit. The first stops TensorBoard's thread, and the second a checkpoint.
@pytest.mark.parametrize("limit", [100, 3000])
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_keeps_the_earlier_result(run, refused, data, limit):
    run("fit", *data, "out=run")
    before, limits = files("run"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        message = refused("fit", *data, "seed=1", "out=run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large" in message
    assert files("run") == before


def test_a_real_process_prints_its_result_and_no_chatter(start, data):
    outcome = start("spqr", "fit", *data, "verbose=false", "out=run").finish()
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.startswith("SPQR fitted by MAP")
    assert outcome.out.endswith("Wrote run/model.spqr\n")
    assert sorted(path.name for path in Path().iterdir()) == ["run", "table.csv"]


def test_ctrl_c_says_how_to_resume(run, monkeypatch):
    monkeypatch.setattr("spqr.SPQR.fit", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    assert "same command with out=outputs/fit-" in run("fit", status=130).err
