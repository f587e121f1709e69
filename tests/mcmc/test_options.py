import pytest

from spqr import AdaptiveSPQR, InputError
from spqr.mcmc.chain import Chain
from spqr.mcmc.options import KernelOptions


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"warmup": 60}, "must be below iterations"),
        ({"warmup": -1}, "warmup"),
        ({"thin": 31}, "leaves no draw"),
        ({"chains": 0}, "chains"),
        ({"metric": "dense", "hidden": (100, 100)}, "too large for memory"),
        ({"dropout": (0.0, 0.1)}, "dropout"),
        ({"batchnorm": True}, "batchnorm=False"),
        ({"members": 3}, "members=1"),
        ({"kind": AdaptiveSPQR, "members": 3}, "members=1"),
        ({"devices": 2}, "devices=1"),
        ({"iterations": 10**9}, "fewer iterations"),
        ({"iterations": 10**9, "thin": 10**8}, "fewer iterations"),
        ({"target_accept": 1.0}, "target_accept"),
        ({"step_size": 0}, "step_size"),
        ({"max_tree_depth": 0}, "max_tree_depth"),
        ({"integration_time": float("inf")}, "integration_time"),
        ({"algorithm": "gibbs"}, "'nuts' or 'hmc'"),
        ({"engine": "jax"}, "engine"),
    ],
)
def test_impossible_settings_are_refused_before_sampling(
    quick, small, monkeypatch, settings, message
):
    monkeypatch.setattr(Chain, "__init__", lambda *_: pytest.fail("A chain was started."))
    with pytest.raises(InputError, match=message):
        quick(**settings).fit(*small)


def test_torchrun_is_refused(quick, small, monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    monkeypatch.setenv("RANK", "0")
    with pytest.raises(InputError, match="without torchrun"):
        quick().fit(*small)


def test_the_engine_follows_the_device():
    assert KernelOptions().engine_on("cpu") == "compiled"
    assert KernelOptions().engine_on("cuda") == "pyro"
    with pytest.raises(InputError, match="CPU only"):
        KernelOptions(engine="compiled").engine_on("cuda")
