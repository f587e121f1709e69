"""The masked network: its order for any weights, and the compiled engine's agreement with it."""

import numpy as np
import pytest
import torch

from spqr import InputError, SplineNetwork
from spqr.compiled.forward import forward_pass
from spqr.mcmc.potential import AutogradPotential, CompiledPotential
from spqr.model.layers import Lookup

DIRECTIONS = 0, 0, 1, 0, -1
SHAPES = [
    {"hidden": ()},
    {"hidden": (1,), "activation": "sigmoid"},
    {"hidden": (9, 6), "activation": "silu", "embedding": 3},
    {"hidden": (8, 5, 7), "activation": "tanh", "embedding": 2},
    {"hidden": (8, 8), "activation": "relu", "batchnorm": True},
]


def scrambled(seed=0, **shape):
    """Twenty members, whose every parameter is drawn without regard to any sign."""
    common = {"members": 20, "n_embedded": 2, "warp": {}, "directions": DIRECTIONS}
    network = SplineNetwork(5, **common, **shape).double()
    generator = torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        parameter.data.normal_(generator=generator)
    return network.eval().requires_grad_(False)


def change(network, feature):
    """Of the location, and the largest of any other output, when one input is raised."""
    rng = np.random.default_rng(feature)
    before = rng.normal(size=(300, 5)) * rng.choice([0.3, 1, 30], (300, 1))
    after = before.copy()
    after[:, feature] += 10 ** rng.uniform(-3, 2, 300)
    low, high = (network(torch.from_numpy(x)) for x in (before, after))
    rest = max((high.logits - low.logits).abs().max(), (high.scale - low.scale).abs().max())
    return high.loc - low.loc, rest


def assert_ordered(network):
    for feature, direction in (2, 1), (4, -1):
        shift, rest = change(network, feature)
        assert (direction * shift).min() > -1e-11
        assert (direction * shift).max() > 0.1
        assert rest == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_a_constrained_input_only_shifts_the_location_and_only_one_way(shape):
    network = scrambled(**shape)
    assert_ordered(network)
    shift, _ = change(network, 1)
    assert shift.min() < 0 < shift.max()


def test_plain_silu_would_break_the_order(monkeypatch):
    monkeypatch.setattr("spqr.model.monotone.SILU_TROUGH", -np.inf)
    with pytest.raises(AssertionError):
        assert_ordered(scrambled(hidden=(9, 6), activation="silu"))


def test_the_compiled_forward_pass_applies_the_mask():
    network = scrambled(hidden=(9, 6), activation="silu", embedding=3)
    x = np.random.default_rng(0).normal(size=(40, 5))
    found, expected = forward_pass(network, x), network(torch.from_numpy(x))
    torch.testing.assert_close(found.loc, expected.loc)
    torch.testing.assert_close(found.logits, expected.logits)


@pytest.mark.parametrize("activation", ["silu", "tanh"])
def test_the_compiled_gradient_passes_back_through_the_mask(activation):
    rng = np.random.default_rng(0)
    design = SplineNetwork(
        7,
        hidden=(9, 6),
        activation=activation,
        warp={},
        directions=(1, 0, -1, 0, 1, 1, 1),
        lookups=[Lookup(4, (0.2, 0.3, 0.5))],
    ).architecture
    x = np.column_stack([rng.normal(size=(100, 4)), rng.integers(3, size=100)])
    data = [
        torch.tensor(part) for part in (x, rng.normal(size=(100, 1)).repeat(2, 1), np.ones(100))
    ]
    # A weight of exactly zero must have a slope too, or it could never leave zero.
    weights = rng.normal(scale=0.7, size=design.n_weights) * (rng.random(design.n_weights) < 0.9)
    results = []
    for kind in CompiledPotential, AutogradPotential:
        position = torch.tensor(weights, requires_grad=True)
        energy = kind(design, *data)({"weights": position})
        results.append((energy.item(), torch.autograd.grad(energy, position)[0].numpy()))
    (energy, gradient), (expected, expected_gradient) = results
    assert energy == pytest.approx(expected, rel=1e-5)
    assert np.abs(gradient - expected_gradient).max() < 1e-5 * np.abs(expected_gradient).max()


@pytest.mark.parametrize(
    ("architecture", "fault"),
    [
        ({"directions": (1, 0), "warp": {}}, "each of the 3 inputs"),
        ({"directions": (1, 0, 0), "warp": {}, "embedding": 1}, "cannot have cosine terms"),
        ({"directions": (1, 0, 0)}, "a warp without bounds"),
        ({"directions": (1, 0, 0), "warp": {"lower": 0}}, "a warp without bounds"),
    ],
)
def test_a_network_that_could_not_keep_the_order_is_refused(architecture, fault):
    with pytest.raises(InputError, match=fault):
        SplineNetwork(3, **architecture)
