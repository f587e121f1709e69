import numpy as np
import pytest
import torch

from spqr import SplineNetwork
from spqr.compiled.forward import forward_pass
from spqr.model.layers import Lookup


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
    error = outputs(forward_pass(network, x)) - expected
    # The angle of a cosine term is rounded, in both, in proportion to the input.
    assert (error.abs().amax((0, 2)).numpy() < 1e-14 * (1 + np.abs(x).max(1))).all()


def test_lookups_match_their_indicators(monkeypatch):
    shares = (0.5, 0.3, 0.2), (0.1, 0.2, 0.3, 0.4)
    lookups = Lookup(1, shares[0]), Lookup(5, shares[1])
    network = SplineNetwork(
        9, seed=0, members=3, warp={}, embedding=2, n_embedded=1, lookups=lookups
    )
    network = SplineNetwork.from_weights(network.architecture, network.double().state_dict())
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 75))
    levels = [rng.integers(-1, len(each), 75) for each in shares]
    # The level −1, which training never saw, stands for the shares.
    first, second = (np.r_[np.eye(len(s)), [s]][at] for s, at in zip(shares, levels, strict=True))
    expected = outputs(network(torch.from_numpy(np.c_[a, first, b, second])))
    monkeypatch.delattr(SplineNetwork, "forward")
    found = outputs(forward_pass(network, np.c_[a, b, *levels]))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)


def test_a_row_depends_on_no_other():
    network = frozen(embedding=4)
    x = np.random.default_rng(0).normal(size=(40, 3))
    x[4] = np.nan
    together = forward_pass(network, x).logits
    assert together[:, 4].isnan().all()
    assert torch.equal(together[:, [5, 39]], forward_pass(network, x[[5, 39]]).logits)


def test_batch_norm_is_not_skipped():
    network, x = frozen(batchnorm=True), np.ones((2, 3))
    network.norms[0].running_mean += 1
    assert torch.equal(forward_pass(network, x).logits, network(torch.from_numpy(x)).logits)
