import copy
import errno
import os
import pickle

import numpy as np
import pytest
import safetensors
import safetensors.numpy

import spqr
from spqr import InputError


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.spqr")
    return tmp_path / "model.spqr"


def test_a_loaded_or_unpickled_model_is_the_same(model, data, tmp_path):
    model = copy.copy(model).calibrate(*data)
    model.save(tmp_path / "model.spqr")
    for again in (spqr.load(tmp_path / "model.spqr"), pickle.loads(pickle.dumps(model))):
        assert type(again) is type(model)
        assert again.get_params() == model.get_params()
        assert repr(again.summary()) == repr(model.summary())
        assert list(again.feature_names_in_) == list(data[0])
        np.testing.assert_array_equal(again.summary().valid_history, model.summary().valid_history)
        for method in ("predict", "predict_interval", "spline_weights"):
            np.testing.assert_array_equal(*(getattr(m, method)(data[0]) for m in (again, model)))


def test_damage_is_never_read_as_another_model(model, data, saved):
    whole, expected = saved.read_bytes(), model.predict(data[0][:3])
    rng, refused = np.random.default_rng(0), 0
    for trial in range(150):
        damaged, position = bytearray(whole), rng.integers(len(whole))
        if trial % 3:
            damaged[position] ^= 1 << rng.integers(8)
        else:
            del damaged[position:]
        saved.write_bytes(damaged)
        try:
            loaded = spqr.load(saved)
        except InputError:
            refused += 1
        else:
            np.testing.assert_array_equal(loaded.predict(data[0][:3]), expected)
    assert refused > 140


def test_a_newer_format_says_to_upgrade(saved):
    with safetensors.safe_open(saved, "numpy") as file:
        metadata = file.metadata() | {"spqr_format": "5"}
    safetensors.numpy.save_file(safetensors.numpy.load(saved.read_bytes()), saved, metadata)
    with pytest.raises(InputError, match=r"newer format 5.*Upgrade"):
        spqr.load(saved)


def test_foreign_files_are_refused_and_never_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    tensors = safetensors.numpy.save({"a": np.ones(2)})
    for contents in (pickle.dumps(MakesAFolder()), b"", b"x,y\n1,2\n", tensors):
        (tmp_path / "file").write_bytes(contents)
        with pytest.raises(InputError, match="not an spqr model file"):
            spqr.load(tmp_path / "file")
    assert not (tmp_path / "ran").exists()
    with pytest.raises(FileNotFoundError, match="no model file"):
        spqr.load(tmp_path / "absent")


def test_a_full_disk_leaves_the_earlier_file(model, saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    saved.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*model\.spqr"):
        model.save(saved)
    assert [file.read_bytes() for file in saved.parent.iterdir()] == [b"earlier"]
