import importlib.util
import os
import platform
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import codegen, config

KERNEL = """
import numpy as np
from spqr.compiled.jit import entry_point
from spqr.model.warped import TAIL_INDEX

TABLE = np.array([0.0])

@entry_point
def shifted(x):
    return x + TAIL_INDEX + TABLE[0]
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would, and gives its module."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("spqr.compiled.cache.user_cache_dir", lambda *_, **__: tmp_path / "home")
    monkeypatch.setattr("spqr.model.warped.TAIL_INDEX", 10.0)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(source=KERNEL):
        (tmp_path / "kernel.py").write_text(source)
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module

    return imported


def answer(module, x=1.0):
    """The kernel's result, and where it came from."""
    return module.shifted(x), "cache" if module.shifted.stats.cache_hits else "compiler"


def test_each_signature_is_compiled_once(start):
    for origin in ("compiler", "cache"):
        assert answer(start()) == (11, origin)
        assert answer(start(), 1j) == (10 + 1j, origin)


def test_a_changed_source_or_constant_is_compiled_again(start, monkeypatch):
    assert answer(start()) == (11, "compiler")
    assert answer(start(KERNEL.replace("x +", "-x +"))) == (9, "compiler")
    (module := start()).TABLE = np.array([0.5])
    assert answer(module) == (11.5, "compiler")
    monkeypatch.setattr("spqr.model.warped.TAIL_INDEX", 20.0)
    assert answer(start()) == (21, "compiler")


def test_processors_that_share_a_folder_keep_their_own_kernels(start, monkeypatch):
    for origin in ("compiler", "cache"):
        for features in ("+avx2", "+avx2,+avx512f"):
            processor = ("linux", "x86-64", features)
            monkeypatch.setattr(codegen.JITCPUCodegen, "magic_tuple", lambda _, p=processor: p)
            assert answer(start()) == (11, origin)


@pytest.mark.parametrize("fault", ["cut short", "one bit", "another kernel"])
def test_a_bad_file_is_replaced(start, tmp_path, fault):
    answer(start(KERNEL.replace("x +", "-x +")))
    (other,) = tmp_path.rglob("*.kernel")
    answer(start())
    (file,) = set(tmp_path.rglob("*.kernel")) - {other}
    flipped = bytearray(file.read_bytes())
    flipped[len(flipped) // 2] ^= 1
    bad = {"cut short": flipped[:100], "one bit": flipped, "another kernel": other.read_bytes()}
    file.write_bytes(bad[fault])
    assert [answer(start()) for _ in range(2)] == [(11, "compiler"), (11, "cache")]


def test_a_full_disk_costs_a_compile_and_leaves_nothing(start, tmp_path):
    module, limits = start(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = answer(module)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == (11, "compiler")
    assert [file.name for file in tmp_path.rglob("*") if file.is_file()] == ["kernel.py"]


def test_the_users_folder_serves_where_the_first_cannot_be_written(start, tmp_path):
    (tmp_path / "cache").touch()
    assert [answer(start()) for _ in range(2)] == [(11, "compiler"), (11, "cache")]
    assert len(list(tmp_path.glob("home/*.kernel"))) == 1


@pytest.mark.slow
def test_a_warm_cache_serves_another_user_who_can_write_nothing(tmp_path):
    program = (
        "import os, sys, spqr\n"
        "from spqr.compiled.jit import announce_compiling\n"
        "model = spqr.load(sys.argv[1])\n"
        "if sys.argv[2] == 'run' and os.getuid() == 0:\n"
        "    os.setuid(54321)\n"
        "X = {'x1': [0.5], 'x2': [0.5], 'kind': ['a'], 'day': ['2024-01-05']}\n"
        "with announce_compiling(True):\n"
        "    print(model.predict_quantiles(sys.modules['pandas'].DataFrame(X), [0.1, 0.9]))"
    )
    model = Path(__file__).parents[1] / "fitted" / "format1" / "adaptive-mle.spqr"
    # Relative, since only its owner can reach the folder from above.
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "HOME": os.devnull}
    if platform.machine() == "x86_64":
        environment |= {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx2,+fma"}

    def run(stage):
        command = [sys.executable, "-c", program, model, stage]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    built = run("build")
    for path in (tmp_path, *tmp_path.rglob("*")):
        path.chmod(0o555 if path.is_dir() else path.stat().st_mode & 0o444)
    served = run("run")
    assert "Compiling" in built.stderr
    assert "Compiling" not in served.stderr
    assert served.stdout == built.stdout
