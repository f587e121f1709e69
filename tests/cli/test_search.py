"""Hydra's sweeper plugins, shown with Optuna's. `scripts/check-optuna` installs it."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
# Its handler would hold on to the standard error of the first test.
pytest.importorskip("optuna").logging.disable_default_handler()

OPTUNA = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.sampler.seed=0", "out=search"]


def board():
    return pd.read_csv("search/leaderboard.csv", float_precision="round_trip")


def found():
    return yaml.safe_load(Path("search/optimization_results.yaml").read_text())


def test_the_sweeper_gets_each_jobs_score_and_a_rerun_fits_nothing(run, table):
    table.rename(columns={"price": "${prix} (€)"}).to_csv("a=b.csv", index=False)
    words = ["cv", *OPTUNA, "data.path=a=b.csv", "data.target=${prix} (€)", "method.epochs=2"]
    words += ["method.lr=tag(log,interval(0.001,0.1))", "model.hidden=[4],[4,4]", "cv.folds=2"]
    run(*words, "hydra.sweeper.n_trials=4")
    winner = board().iloc[0]
    assert board().cv_error.nunique() == 4
    assert found()["best_value"] == winner.cv_error == board().cv_error.min()
    best = yaml.safe_load(Path("search/best.yaml").read_text())
    assert best["method"]["lr"] == found()["best_params"]["method.lr"] == winner["method.lr"]

    assert "Job 1" not in run(*words, "hydra.sweeper.n_trials=4").err
    assert found()["best_value"] == winner.cv_error


def test_an_experiment_holds_the_search_and_the_command_line_narrows_it(run, data, result):
    Path("search.yaml").write_text(
        "defaults: [{override /hydra/sweeper: optuna}, {override /optimizer: adamw}]\n"
        "hydra:\n  sweeper:\n    n_trials: 2\n    params:\n"
        "      optimizer.weight_decay: interval(0.0, 1.0)\n      model.n_knots: range(5, 20)"
    )
    run("fit", "-m", *data, "experiment=search.yaml", "model.n_knots=30", "out=search")
    assert len(board()) == 2
    for _, row in board().iterrows():
        settings = result(f"search/{row.folder}")["settings"]
        assert settings["optimizer"]["weight_decay"] == row["optimizer.weight_decay"]
        assert settings["model"]["n_knots"] == 30


def test_trials_that_are_alike_are_one_job(run, data):
    outcome = run("fit", *OPTUNA, *data, "model.n_knots=8,9", "hydra.sweeper.n_trials=6")
    assert len(board()) == outcome.err.count("Job ") == 2


def test_the_highest_elpd_wins(run, data):
    sampler = ["method=mcmc", "method.iterations=30", "method.warmup=10", "method.chains=1"]
    run(
        "fit", *OPTUNA, *data[:2], *sampler, "model.n_knots=range(5,50)", "hydra.sweeper.n_trials=2"
    )
    assert found()["best_value"] == -board().elpd_loo.max() < -board().elpd_loo.min()


def test_a_failed_job_stops_the_search_unless_the_sweeper_allows_it(run, data):
    words = ["fit", *OPTUNA, *data, "model.n_knots=3,9", "hydra.sweeper.n_trials=6"]
    assert "stopped at a job that failed" in run(*words, status=1).err
    assert "stopped" not in run(*words, "hydra.sweeper.max_failure_rate=1", status=1).err
    assert list(board().status) == ["finished", "failed"]
    assert found()["best_params"] == {"model.n_knots": 9}


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("hydra.sweeper.direction=maximize", "Let it minimize"),
        ("method.valid_fraction=0", "hold out no rows"),
        ("model.n_knots=3", "No job finished. n_knots should"),
        ("method.chains=range(1,4)", "no effect with method=map"),
    ],
)
def test_a_search_that_could_find_nothing_is_refused(run, data, option, expected):
    search = ["method.lr=0.1,0.2", "hydra.sweeper.n_trials=2", "hydra.sweeper.max_failure_rate=1"]
    assert expected in run("fit", *OPTUNA, *data, *search, option, status=1).err


@pytest.mark.slow
def test_a_launcher_runs_the_sweepers_batches(start, data):
    parallel = ["launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweeper.n_trials=4"]
    outcome = start(
        "spqr", "fit", *OPTUNA, *data, "method.lr=interval(0.01,0.1)", *parallel
    ).finish()
    assert outcome.status == 0, outcome.err
    assert len(board()) == 4
    assert found()["best_value"] == board().valid_loss.min()
