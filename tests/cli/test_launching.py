import os
import re
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
import submitit
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher

from spqr.cli import launching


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


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", {"cpus-per-task=1"}),
        ("trainer.n_jobs=4 hydra.launcher.partition=short", {"cpus-per-task=4", "partition=short"}),
        ("trainer.n_jobs=1,3", {"cpus-per-task=3"}),
        ("trainer.n_jobs=-1", {"exclusive"}),
        ("trainer.n_jobs=-1 hydra.launcher.cpus_per_task=6", {"cpus-per-task=6"}),
        ("trainer=ddp trainer.devices=4 trainer.n_jobs=2", {"cpus-per-task=8"}),
        ("trainer=gpu", {"cpus-per-task=1", "gpus-per-node=1"}),
        ("trainer=gpu trainer.devices=4", {"cpus-per-task=4", "gpus-per-node=4"}),
        ("trainer=gpu hydra.launcher.gres=gpu:a100:1", {"cpus-per-task=1", "gres=gpu:a100:1"}),
    ],
)
def test_slurm_is_asked_for_what_the_jobs_use(run, data, monkeypatch, options, expected):
    scripts = []

    def submit(executor, *_):
        scripts.append(executor._make_submission_file_text("command", "id"))
        raise RuntimeError("The queue is closed.")

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_internal_process_submissions", submit)
    outcome = run("cv", "-m", *data, "launcher=slurm", *options.split(), status=1)
    assert outcome.err.endswith("No job finished. The launcher stopped: The queue is closed.\n")
    asked = re.findall(r"--((?:cpus|gpus|gres|exclusive|partition|time|mem)\S*)", scripts[0])
    assert set(asked) == expected | {"time=240", "mem=4GB"}


@pytest.mark.parametrize(
    ("trainer", "expected"),
    [
        ("trainer=gpu", (3, ("4", "5", "7"))),
        ("trainer=ddp", (1, ("4,5",))),
        ("trainer=cpu", (-1, ())),
    ],
)
def test_joblib_starts_a_worker_for_each_share_of_gpus(run, data, monkeypatch, trainer, expected):
    seen = []

    def launch(launcher, *_, **__):
        seen.append((launcher.joblib["n_jobs"], launcher.task_function.args[1]))

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,7")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
    plugin = Plugins.instance().discover(Launcher)
    monkeypatch.setattr(next(p for p in plugin if "Joblib" in p.__name__), "launch", launch)
    run("cv", "-m", *data, "launcher=joblib", trainer, status=1)
    assert seen == [expected]


def test_live_workers_take_different_gpus_and_a_successor_takes_the_free_one(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")

    def new_worker():
        lock = launching._claim_gpus.__wrapped__(("0", "1"), tmp_path)
        return lock, os.environ["CUDA_VISIBLE_DEVICES"]

    workers = [new_worker() for _ in range(3)]
    assert [gpu for _, gpu in workers] == ["0", "1", "0"]
    workers[1][0].release()
    assert new_worker()[1] == "1"


@pytest.mark.skipif(shutil.which("srun") is not None, reason="this machine has Slurm")
def test_slurm_where_there_is_none(run, data):
    assert "slurm cluster?" in run("cv", "-m", *data, "launcher=slurm", status=1).err
