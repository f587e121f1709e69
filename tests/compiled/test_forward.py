import numpy as np
import pytest
import torch

from spqr import SplineNetwork
from spqr.compiled.forward import forward_pass


def frozen(**architecture):
    network = SplineNetwork(3, seed=0, members=3, warp={"learn_tails": True}, **architecture)
    return network.double().eval().requires_grad_(False)


def outputs(members):
    return torch.cat([members.logits, members.loc[..., None], members.scale[..., None]], -1)


@pytest.mark.parametrize("activation", ["tanh", "relu", "sigmoid", "silu"])
@pytest.mark.parametrize(
    "sizes",
    [
        {"hidden": (), "n_knots": 5},
        {"hidden": (1,), "embedding": 3, "n_embedded": 2, "dropout": (0.5, 0)},
        {"hidden": (64, 7, 30), "embedding": 8},
    ],
)
def test_it_matches_torch(activation, sizes, monkeypatch):
    network = frozen(activation=activation, **sizes)
    x = np.random.default_rng(0).normal(size=(75, 3))
    x[:3, 2] = 0, 1e4, -1e4
    expected = outputs(network(torch.from_numpy(x)))
    monkeypatch.delattr(SplineNetwork, "forward")
    error = outputs(forward_pass(network)(x)) - expected
    # The angle of a cosine term is rounded, in both, in proportion to the input.
    assert (error.abs().amax((0, 2)).numpy() < 1e-14 * (1 + np.abs(x).max(1))).all()


def test_a_row_depends_on_no_other():
    forward = forward_pass(frozen(embedding=4))
    x = np.random.default_rng(0).normal(size=(40, 3))
    x[4] = np.nan
    together = forward(x).logits
    assert together[:, 4].isnan().all()
    assert torch.equal(together[:, [5, 39]], forward(x[[5, 39]]).logits)


def test_batch_norm_is_not_skipped():
    network, x = frozen(batchnorm=True), np.ones((2, 3))
    network.norms[0].running_mean += 1
    assert torch.equal(forward_pass(network)(x).logits, network(torch.from_numpy(x)).logits)
