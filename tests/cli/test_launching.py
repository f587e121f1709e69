import os
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
import submitit


def errors(folder):
    return list(pd.read_csv(f"{folder}/leaderboard.csv").cv_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [["launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_a_launcher_gives_the_same_ranking_on_one_core_per_job(run, start, data, result, launcher):
    Path("mine.yaml").write_text("cv: {folds: 3}")
    sweep = ["cv", "-m", *data, "experiment=mine.yaml", "model.n_knots=3,8,12"]
    run(*sweep, "out=in_turn", status=1)
    out = "é ${a} b"
    outcome = start("spqr", *sweep, *launcher, f"out={out}").finish()
    assert outcome.err.endswith("1 of 3 jobs failed. A rerun tries only those.\n"), outcome.err
    assert "Traceback" not in outcome.err
    assert errors(out)[:2] == errors("in_turn")[:2]
    jobs = [result(path.parent) for path in Path(out).glob("*/result.json")]
    assert [job["settings"]["trainer"]["n_jobs"] for job in jobs] == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_stopping_a_parallel_sweep_ends_its_workers(start, data, stop):
    endless = ["method.epochs=1000000", "method.valid_fraction=0", "seed=1,2", "out=grid"]
    process = start(
        "spqr", "fit", "-m", *data, *endless, "launcher=joblib", "hydra.launcher.n_jobs=2"
    )
    process.wait_until(lambda: len(list(Path().glob("grid/*/checkpoints/*/last.ckpt"))) == 2)
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    outcome = process.finish()
    assert outcome.status == 128 + stop
    assert "Traceback" not in outcome.err


@pytest.mark.slow
def test_ranks_can_be_spawned_in_a_joblib_worker(run, start, data):
    run("cv", "-m", *data, "out=alone")
    parallel = ["launcher=joblib", "hydra.launcher.n_jobs=2", "trainer=ddp", "out=grid"]
    outcome = start("spqr", "cv", "-m", *data, *parallel).finish()
    assert outcome.status == 0, outcome.err
    assert errors("grid") == pytest.approx(errors("alone"), abs=1e-4)


def test_the_slurm_config_asks_for_what_the_job_uses(run, data, monkeypatch):
    scripts = []

    def submit(executor, *_):
        scripts.append(executor._make_submission_file_text("command", "id"))
        raise RuntimeError("The queue is closed.")

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_internal_process_submissions", submit)
    options = ["launcher=slurm", "trainer.n_jobs=4", "hydra.launcher.partition=short"]
    outcome = run("cv", "-m", *data, *options, status=1)
    assert outcome.err.endswith("No job finished. The launcher stopped: The queue is closed.\n")
    for request in ("cpus-per-task=4", "partition=short", "time=240", "mem=4GB"):
        assert f"#SBATCH --{request}\n" in scripts[0]


@pytest.mark.skipif(shutil.which("srun") is not None, reason="this machine has Slurm")
def test_slurm_where_there_is_none(run, data):
    assert "slurm cluster?" in run("cv", "-m", *data, "launcher=slurm", status=1).err
