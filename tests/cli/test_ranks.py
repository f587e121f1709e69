"""Real gloo ranks on the CPU, over loopback."""

import os
import resource
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def torchrun(start, port):
    static = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    return lambda layout, *words: start(
        "torch.distributed.run", *static, *layout, "-m", "spqr", *words
    )


def errors(folder):
    return list(pd.read_csv(Path(folder, "leaderboard.csv")).cv_error)


def test_a_two_rank_sweep_makes_one_folder(run, start, data):
    sweep = ["cv", "-m", *data, "method=mle,map", "verbose=false"]
    outcome = start("spqr", *sweep, "trainer=ddp", "trainer.devices=2").finish()
    (folder,) = Path("outputs").iterdir()
    assert (outcome.status, outcome.err) == (0, f"Sweeping 2 job(s) in {folder}\n")
    assert len(list(folder.glob("*/result.json"))) == 2
    run(*sweep, "out=alone")
    assert errors(folder) == pytest.approx(errors("alone"), abs=1e-4)


def test_torchrun_ranks_share_a_folder_and_speak_once(run, torchrun, data, result):
    outcome = torchrun(["--nproc-per-node=2"], "fit", *data, "trainer=ddp").finish()
    assert outcome.status == 0, outcome.err
    assert outcome.out.count("Wrote") == outcome.err.count("Read 60 rows") == 1
    (folder,) = Path("outputs").iterdir()
    run("fit", *data, "out=alone")
    assert result(folder)["valid_loss"] == pytest.approx(result("alone")["valid_loss"], abs=1e-4)


def test_two_nodes_finish_a_sweep_that_one_process_began(run, torchrun, data):
    run("cv", "-m", *data, "out=grid")
    sweep = ["cv", "-m", *data, "model.n_knots=3,10,8,12"]
    nodes = [
        torchrun(["--nnodes=2", f"--node-rank={rank}"], *sweep, "trainer=ddp", "out=grid")
        for rank in range(2)
    ]
    first, second = (node.finish() for node in nodes)
    assert "of which 1 finished earlier" in first.err
    assert "1 of 4 jobs failed" in first.err
    assert not second.out
    run(*sweep, "out=alone", status=1)
    assert errors("grid") == pytest.approx(errors("alone"), abs=1e-4, nan_ok=True)


def test_two_nodes_agree_on_a_default_folder(torchrun, data):
    nodes = [torchrun(["--nnodes=2", f"--node-rank={rank}"], "cv", *data) for rank in range(2)]
    assert [node.finish().status for node in nodes] == [0, 0]
    (folder,) = Path("outputs").iterdir()
    assert (folder / "result.json").exists()


def test_two_nodes_that_lightning_joins_speak_once(run, start, data, port, monkeypatch, result):
    run("fit", *data, "out=alone")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", str(port))
    nodes = []
    for rank in "01":
        monkeypatch.setenv("NODE_RANK", rank)
        nodes.append(start("spqr", "fit", *data, "trainer.num_nodes=2", "out=run"))
    first, second = (node.finish() for node in nodes)
    assert (first.status, second.status) == (0, 0), first.err + second.err
    assert ("Wrote" in first.out, second.out) == (True, "")
    assert result("run")["valid_loss"] == pytest.approx(result("alone")["valid_loss"], abs=1e-4)


def test_a_full_disk_in_a_spawned_rank_is_one_message(start, data):
    def limit_file_size():  # Above any one tensor that the ranks are sent, and below a checkpoint.
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    words = ["spqr", "fit", *data, "trainer=ddp", "verbose=false"]
    outcome = start(*words, before=limit_file_size).finish()
    (line,) = outcome.err.splitlines()
    assert outcome.status == 1
    assert line.startswith("spqr: error: File too large")


@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks in /proc")
def test_a_killed_rank_is_one_message(start, data):
    endless = ["method.epochs=1000000", "method.valid_fraction=0", "verbose=false", "out=run"]
    process = start("spqr", "fit", *data, *endless, "trainer=ddp")
    process.wait_for_file("run/checkpoints/*/last.ckpt")
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(int(children[-1]), signal.SIGKILL)
    outcome = process.finish()
    (line,) = outcome.err.splitlines()
    assert outcome.status == 1
    assert "A rank was stopped" in line
