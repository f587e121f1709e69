import subprocess
import sys

import pytest

from spqr.atomic import atomic_write

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs flock")

KILLED = """
import os, signal, sys
from spqr.atomic import atomic_write
with atomic_write(sys.argv[1]):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_next_write_removes_the_draft_of_a_killed_one(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "model.onnx"], check=False)
    assert [file.suffix for file in tmp_path.iterdir()] == [".partial"]
    (tmp_path / ".mine.partial").touch()
    with atomic_write(tmp_path / "model.onnx") as file:
        file.write(b"whole")
    assert {file.name for file in tmp_path.iterdir()} == {"model.onnx", ".mine.partial"}


def test_a_draft_that_is_still_being_written_is_left(tmp_path):
    with atomic_write(tmp_path / "slow") as slow:
        with atomic_write(tmp_path / "quick") as quick:
            quick.write(b"1")
        slow.write(b"2")
    assert {f.name: f.read_bytes() for f in tmp_path.iterdir()} == {"quick": b"1", "slow": b"2"}
