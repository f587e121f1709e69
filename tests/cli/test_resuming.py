"""Real processes, stopped by real signals."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import spqr

LONG = ["method.epochs=60", "method.patience=60", "method.batch_size=16", "model.dropout=[0.1,0]"]
# The compiled engine would be through 60 epochs before a signal could stop it.
LONGER = ["method.epochs=400", "method.patience=400", *LONG[2:]]
STATUS = {signal.SIGKILL: -signal.SIGKILL, signal.SIGTERM: -signal.SIGTERM, signal.SIGINT: 130}
slow = pytest.mark.slow


def interrupt(process, stop):
    # A terminal sends Ctrl-C to the whole process group.
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    outcome = process.finish()
    assert outcome.status == STATUS[stop], outcome.err
    assert "Traceback" not in outcome.err


@pytest.mark.parametrize(
    "stop",
    [signal.SIGKILL, *(pytest.param(stop, marks=slow) for stop in (signal.SIGTERM, signal.SIGINT))],
    ids=lambda stop: stop.name,
)
def test_a_stopped_fit_resumes_to_the_same_model(run, start, data, table, stop):
    out = "run [é] {1}"
    process = start("spqr", "fit", *data, *LONGER, f"out={out}")
    process.wait_for_file("run*/checkpoints/*/last.ckpt")
    interrupt(process, stop)
    (last,) = Path(out).glob("checkpoints/*/last.ckpt")
    done = torch.load(last, weights_only=True)["epoch"] + 1
    assert not any(Path(out).glob("[!.]*.*"))

    first_bar = run("fit", *data, *LONGER, f"out={out}").err.split("Fitting")[1]
    assert f" {done}/400 " in first_bar
    run("fit", *data, *LONGER, "out=whole")
    resumed, whole = (spqr.load(f"{folder}/model.spqr") for folder in (out, "whole"))
    np.testing.assert_array_equal(resumed.predict(table), whole.predict(table))
    np.testing.assert_array_equal(resumed.summary().valid_history, whole.summary().valid_history)


@slow
@pytest.mark.parametrize("stop", STATUS, ids=lambda stop: stop.name)
def test_stopping_two_ranks_ends_both_and_the_fit_resumes(run, start, data, table, stop):
    process = start("spqr", "fit", *data, *LONG[:3], "trainer=ddp", "out=run")
    process.wait_for_file("run/checkpoints/*/last.ckpt")
    interrupt(process, stop)
    assert " 0/60 " not in run("fit", *data, *LONG[:3], "out=run").err
    run("fit", *data, *LONG[:3], "out=whole")
    resumed, whole = (spqr.load(f"{folder}/model.spqr") for folder in ("run", "whole"))
    np.testing.assert_allclose(resumed.predict(table), whole.predict(table), rtol=1e-3)


@slow
def test_a_killed_sweep_skips_what_finished_and_ranks_the_same(run, start, data):
    sweep = ["cv", "-m", *data, *LONGER, "seed=1,2"]
    process = start("spqr", *sweep, "out=grid")
    process.wait_for_file("grid/seed=2-*/checkpoints/*/last.ckpt")
    interrupt(process, signal.SIGKILL)
    assert "of which 1 finished earlier" in run(*sweep, "out=grid").err
    run(*sweep, "out=whole")
    resumed, whole = (pd.read_csv(f"{folder}/leaderboard.csv") for folder in ("grid", "whole"))
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))
