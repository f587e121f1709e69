"""Recipes and members side by side."""

import _thread
import re
import signal
import threading
import time

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import spqr
from spqr.compiled import descent
from spqr.errors import DivergenceError
from spqr.training.callbacks import KeepSigterm

X, Y = spqr.simulate(200, random_state=0)


def adaptive(**options):
    settings = {"epochs": 8, "members": 3, "n_jobs": 2, "random_state": 0, "verbose": False}
    return spqr.AdaptiveSPQR(**settings | options)


def fitting_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("spqr-")]


@pytest.mark.parametrize("options", [{"dropout": (0.1, 0)}, {"method": "vi", "draws": 6}])
def test_the_result_does_not_depend_on_n_jobs(options):
    one, *others = (adaptive(n_jobs=n, **options).fit(X, Y) for n in (1, 2, 5))
    for other in others:
        np.testing.assert_array_equal(other.predict(X), one.predict(X))
        np.testing.assert_array_equal(other.summary().valid_history, one.summary().valid_history)


def test_members_of_both_recipes_run_at_once(monkeypatch):
    both, sizes, run = threading.Barrier(2, timeout=60), set(), descent.run_batches

    def meet(space, *others):
        if (size := len(space.parameters)) not in sizes:
            sizes.add(size)
            both.wait()
        run(space, *others)

    monkeypatch.setattr(descent, "run_batches", meet)
    adaptive(epochs=1).fit(X, Y)
    assert len(sizes) == 2


@pytest.fixture
def _hearing_ctrl_c():
    """A shell's background job starts deaf to it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_hearing_ctrl_c")
def test_ctrl_c_stops_every_recipe_and_each_resumes(tmp_path, monkeypatch):
    epochs = []

    def press_ctrl_c_once(self, trainer, _):
        epochs.append(trainer.current_epoch)
        if len(epochs) == 8:
            _thread.interrupt_main()
            time.sleep(0.5)  # Or these tiny epochs could all end before the main thread wakes.

    monkeypatch.setattr(KeepSigterm, "on_train_epoch_start", press_ctrl_c_once)
    model = adaptive(epochs=60, patience=60, save_path=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y)
    assert not fitting_threads()
    assert max(epochs) < 59

    interrupted = len(epochs)
    resumed = model.fit(X, Y).predict(X)
    assert 0 not in epochs[interrupted:]
    np.testing.assert_array_equal(resumed, adaptive(epochs=60, patience=60).fit(X, Y).predict(X))


def test_a_recipe_that_fails_fails_the_fit():
    with pytest.raises(DivergenceError):
        adaptive(lr=1e30).fit(X, Y)
    assert not fitting_threads()


def test_what_lightning_patches_is_put_back():
    before = dict(vars(DataLoader))
    with torch.autograd.set_detect_anomaly(True):
        adaptive().fit(X, Y)
        assert torch.is_anomaly_enabled()
    assert DataLoader.__init__ is before["__init__"]
    assert DataLoader.__setattr__ is before["__setattr__"]


def test_one_bar_is_shown_at_a_time(capsys):
    adaptive(verbose=True).fit(X, Y)
    lines = [line for line in capsys.readouterr().err.split("\n") if "Fitting" in line]
    assert lines
    for line in lines:
        assert len(set(re.findall(r"Fitting, (\w+)", line))) == 1
        assert "8/8" in line
        assert "\x1b" not in line
