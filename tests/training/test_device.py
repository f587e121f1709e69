"""The torch engine on a stand-in for a GPU, which computes on the CPU under CUDA's rules."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import spqr
from spqr.training import trainer

DEVICE = torch.device("meta")
# CUDA lets these take host tensors, and copies them over.
COPYING = {"aten::copy_", "aten::index", "aten::index_put_", "aten::_index_put_impl_"}


class Remote(torch.Tensor):
    """Says that it is on `DEVICE`, and holds its numbers in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        remote.host = host
        return remote

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Rules().__torch_dispatch__(function, types, args, kwargs)

    def tolist(self):
        return self.host.tolist()

    def __format__(self, spec):
        return format(self.host, spec)

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)


class Rules(TorchDispatchMode):
    """Refuses mixed tensors and float64, as the strictest devices do, and lists each upload."""

    def __init__(self):
        super().__init__()
        self.uploads = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function._schema.name
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = [isinstance(tensor, Remote) for tensor in tensors]
        is_remote = any(remote) if kwargs.get("device") is None else kwargs["device"] == DEVICE
        if not (any(remote) or is_remote):
            return function(*args, **kwargs)
        if any(remote) and any(t.ndim and not r for t, r in zip(tensors, remote, strict=True)):
            assert name == "aten::copy_" or (name in COPYING and remote[0]), f"{name} mixes devices"
            self.uploads.append(name)
        elif tensors and not any(remote):
            self.uploads.append(name)
        if kwargs.get("device") is not None:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map_only(Remote, lambda tensor: tensor.host, (args, kwargs))
        given = {id(getattr(tensor, "host", tensor)): tensor for tensor in tensors}

        def wrap(tensor):
            if function._schema.is_mutable and id(tensor) in given:
                return given[id(tensor)]
            assert not (is_remote and tensor.dtype == torch.float64), f"{name} gives float64"
            return Remote(tensor) if is_remote else tensor

        return tree_map_only(torch.Tensor, wrap, function(*args, **kwargs))


class Constructors(TorchFunctionMode):
    """Python values reach a device through the host, below the level at which `Rules` works."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        is_constructor = function in (torch.tensor, torch.as_tensor)
        if is_constructor and kwargs.get("device") == DEVICE and not isinstance(args[0], Remote):
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def test_the_stand_in_enforces_its_rules():
    with Constructors(), Rules() as rules:
        remote = torch.ones(2).to(DEVICE)
        assert (remote + remote.new_tensor([1, 2])).tolist() == [2, 3]
        assert len(rules.uploads) == 2
        with pytest.raises(AssertionError, match="mixes devices"):
            remote + torch.ones(2)


X, Y = spqr.simulate(90, random_state=0)
X = X.assign(shop=pd.Categorical(np.arange(90) % 20))
SMALL = {"hidden": (4,), "members": 2, "embedding": 2}


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (spqr.SPQR(prior="gsm"), Y),
        (spqr.SPQR("mle", batchnorm=True, dropout=(0.1, 0), members=2, valid_fraction=0), Y),
        (spqr.AdaptiveSPQR(y_range=(0, None), **SMALL), Y),
        (spqr.AdaptiveSPQR("vi", draws=2, **SMALL), Y),
        (spqr.AdaptiveSPQR(**SMALL), (5 * Y).round()),
    ],
)
def test_a_fit_on_a_device_equals_the_cpus_and_uploads_only_batches(
    model, y, tmp_path, monkeypatch
):
    model.set_params(engine="torch", epochs=2, batch_size=32, random_state=0, verbose=False)
    expected = model.fit(X, y).summary().train_history

    rules, in_steps, placement = Rules(), [], trainer._placement

    def on_the_device(*arguments):
        device = {"accelerator": Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
        return placement(*arguments) | device

    monkeypatch.setattr(trainer, "_placement", on_the_device)

    def optimizer_step(module, epoch, index, optimizer, closure):
        """The forward pass, the backward pass and Adam, after the batch has been moved."""
        assert module.device == DEVICE
        before = len(rules.uploads)
        optimizer.step(closure)
        in_steps.append(rules.uploads[before:])

    monkeypatch.setattr(spqr.SPQRModule, "optimizer_step", optimizer_step)
    with Constructors(), rules:
        found = model.set_params(save_path=tmp_path).fit(X, y).summary().train_history
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert len(in_steps) >= 6
    assert not any(in_steps)
