import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import spqr
from spqr.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Runs the command in this process, and checks its status."""

    def call(*words, status=0):
        outcome = Outcome(main([str(word) for word in words]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return call


@pytest.fixture
def refused(run):
    """Runs a command that must fail with one line, and returns that line."""

    def call(*words):
        outcome = run(*words, "verbose=false", status=1)
        (line,) = outcome.err.splitlines()
        assert line.startswith("spqr: error: ")
        assert not outcome.out
        return line

    return call


@pytest.fixture(scope="session")
def table():
    """Two numbers, a category, and columns that are no features."""
    X, y = spqr.simulate(60, random_state=0)
    return X[["x1", "x2"]].assign(
        shop=np.resize(["north", "south", "east"], 60),
        id=[f"row{number:03}" for number in range(60)],
        price=100 * y,
    )


@pytest.fixture
def data(table):
    """The options of a quick fit to `table`."""
    table.to_csv("table.csv", index=False)
    return ["data.path=table.csv", "data.target=price", "method.epochs=2"]


@pytest.fixture(scope="session")
def result():
    """Reads a folder's result.json, as strictly as JSON is meant."""

    def no_constant(name):
        raise AssertionError(f"{name} is not JSON")

    return lambda folder: json.loads(
        Path(folder, "result.json").read_bytes(), parse_constant=no_constant
    )


class Process(subprocess.Popen):
    """`python -m ...` in a process group of its own, as a shell starts it."""

    def __init__(self, *words, before=lambda: None):
        def prepare():
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            before()

        super().__init__(
            [sys.executable, "-m", *map(str, words)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=prepare,
        )

    def finish(self):
        """Returns only once every child that shares the pipes has ended too."""
        out, err = self.communicate(timeout=600)
        return Outcome(self.returncode, out, err)

    def wait_until(self, condition):
        deadline = time.monotonic() + 600
        while not condition():
            assert self.poll() is None, self.finish()
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def wait_for_file(self, pattern):
        self.wait_until(lambda: any(Path().glob(pattern)))


@pytest.fixture
def start():
    """Starts real processes, and leaves none running."""
    started = []

    def call(*words, **options):
        started.append(Process(*words, **options))
        return started[-1]

    yield call
    for process in started:
        if not process.stdout.closed:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.finish()


@pytest.fixture
def port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]
