"""Real gloo ranks on the CPU, over loopback."""

import os

import numpy as np
import pytest
import torch
from lightning.pytorch.trainer.connectors import accelerator_connector

from spqr import SPQR, AdaptiveSPQR, DivergenceError, InputError, cross_validate, simulate
from spqr.hardware import Hardware

X, Y = simulate(203, random_state=0)  # 41 rows validate, and the batches hold 27 or 29
COMMON = {"epochs": 15, "batch_size": 29, "random_state": 0, "verbose": False}


@pytest.mark.parametrize(
    "model",
    [
        SPQR("mle", **COMMON),
        SPQR("map", **COMMON),
        SPQR("vi", prior="horseshoe", draws=8, **COMMON),
        pytest.param(
            SPQR("mle", dropout=(0.2, 0), batchnorm=True, **COMMON), marks=pytest.mark.slow
        ),
        pytest.param(AdaptiveSPQR(members=2, **COMMON), marks=pytest.mark.slow),
    ],
)
def test_two_ranks_equal_one_process(model, capfd):
    results = []
    for devices in (1, 2):
        model.set_params(devices=devices).fit(X, Y, sample_weight=1 + np.arange(203) % 3)
        results.append((model.predict_quantiles(X, [0.1, 0.5, 0.9]), model.summary().valid_loss))
    np.testing.assert_allclose(results[1][0], results[0][0], atol=1e-3)
    assert results[1][1] == pytest.approx(results[0][1], abs=1e-4)
    assert "MASTER_PORT" not in os.environ
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_two_ranks_cross_validate_unequal_folds_alike():
    folds = [np.arange(1), np.arange(1, 90)]
    one, two = (cross_validate(SPQR(devices=n, **COMMON), X, Y, folds) for n in (1, 2))
    np.testing.assert_allclose(two.fold_errors, one.fold_errors, atol=1e-4)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_a_missing_gpu_is_explained():
    with pytest.raises(InputError, match="no CUDA GPU"):
        SPQR(accelerator="gpu").fit(X, Y)


@pytest.mark.slow
def test_a_notebook_can_spawn_ranks_and_hears_why_they_failed(monkeypatch):
    monkeypatch.setattr(accelerator_connector, "_IS_INTERACTIVE", True)
    with pytest.raises(DivergenceError, match="Lower the learning rate"):
        SPQR("mle", activation="relu", lr=1e30, devices=2, **COMMON).fit(X, Y)


def test_under_torchrun_one_gpu_a_machine_is_enough(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match="has 1 GPU"):
        Hardware(accelerator="gpu", devices=2)
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "job")
    assert Hardware(accelerator="gpu", devices=2).on_gpu
