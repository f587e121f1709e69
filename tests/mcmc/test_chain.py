"""The draws depend on the seed alone: not on the cores. A signal stops every chain."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from spqr.mcmc import chain

SLOW_PYRO = pytest.param("pyro", marks=pytest.mark.slow)


def trace(model):
    return model.summary().log_likelihood


@pytest.mark.parametrize("engine", ["compiled", SLOW_PYRO])
def test_the_cores_do_not_change_the_draws(quick, small, monkeypatch, engine):
    alone = trace(quick(engine=engine, chains=3).fit(*small))
    monkeypatch.setattr(chain, "_TURN_SECONDS", 0.002)
    together = trace(quick(engine=engine, chains=3, n_jobs=2).fit(*small))
    np.testing.assert_array_equal(together, alone)
    assert len(np.unique(alone[:, -1])) == 3


ENDLESS_FIT = """
import signal, sys
import spqr
from spqr.mcmc.chain import Chain

signal.signal(signal.SIGINT, signal.default_int_handler)
X, y = spqr.simulate(100, random_state=0)
settings = dict(method="mcmc", engine=sys.argv[1], n_jobs=int(sys.argv[2]), verbose=False)
spqr.SPQR(iterations=1, warmup=0, chains=1, **settings).fit(X, y)
print("compiled", flush=True)
# With so tiny a step, even the first move would last for hours.
spqr.SPQR(step_size=1e-12, max_tree_depth=30, **settings).fit(X, y)
"""


def group_is_gone(group):
    listing = subprocess.run(["ps", "-Ao", "pgid=,stat="], capture_output=True, text=True).stdout
    processes = map(str.split, listing.splitlines())
    return not any(int(pgid) == group and state[0] != "Z" for pgid, state in processes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "n_jobs", "stop"),
    [
        ("compiled", 2, signal.SIGINT),
        ("compiled", 2, signal.SIGTERM),
        ("pyro", 1, signal.SIGINT),
        ("pyro", 2, signal.SIGINT),
        ("pyro", 2, signal.SIGTERM),
    ],
)
def test_a_signal_stops_every_chain_in_mid_move(engine, n_jobs, stop):
    command = [sys.executable, "-c", ENDLESS_FIT, engine, str(n_jobs)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
        try:
            assert process.stdout.readline() == b"compiled\n"
            time.sleep(10 if (engine, n_jobs) == ("pyro", 2) else 1)
            process.send_signal(stop)
            assert process.wait(30) == -stop
            deadline = time.monotonic() + 30
            while not group_is_gone(process.pid):
                assert time.monotonic() < deadline, "A worker outlived the fit."
                time.sleep(0.2)
        finally:
            if not group_is_gone(process.pid):
                os.killpg(process.pid, signal.SIGKILL)
