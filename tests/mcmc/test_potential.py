"""Both potentials against R SPQR, and the compiled one against autograd of the real network."""

import numpy as np
import pytest
import torch
from scipy import stats

from spqr.mcmc.potential import AutogradPotential, CompiledPotential
from spqr.model.layers import Lookup
from spqr.model.network import Architecture
from spqr.model.priors import Prior

ACTIVATIONS = ["tanh", "relu", "sigmoid", "silu"]


def evaluate(kind, design, x, y, weights, sample_weight=None, precision=1.0):
    sample_weight = np.ones(len(y)) if sample_weight is None else sample_weight
    y = np.column_stack([y, y]) if y.ndim == 1 else y
    potential = kind(design, *map(torch.tensor, (x, y, sample_weight)))
    potential.precision[:] = precision
    position = torch.tensor(weights, requires_grad=True)
    energy = potential({"weights": position})
    return energy.item(), torch.autograd.grad(energy, position)[0].numpy()


def assert_engines_agree(design, x, y, weights, sample_weight=None, tolerance=1e-5):
    """With no prior, which would hide the likelihood's share when the weights are huge."""
    (energy, gradient), (expected, expected_gradient) = (
        evaluate(kind, design, x, y, weights, sample_weight, precision=0.0)
        for kind in (CompiledPotential, AutogradPotential)
    )
    assert np.isfinite(expected)
    assert energy == pytest.approx(expected, rel=tolerance, abs=tolerance * len(y))
    assert np.abs(gradient - expected_gradient).max() < tolerance * np.abs(expected_gradient).max()


def flat(biases, weights):
    layers = [np.column_stack(layer) for layer in zip(biases, weights, strict=True)]
    return np.concatenate([layer.ravel() for layer in layers])


@pytest.mark.parametrize(("kind", "error"), [(AutogradPotential, 1e-11), (CompiledPotential, 2e-6)])
def test_log_posterior_and_gradient_match_r(reference, beta_919, kind, error):
    for case in reference("log_posterior"):
        x, y = (values[: case["rows"]] for values in beta_919)
        hidden = tuple(len(bias) for bias in case["b"][:-1])
        design = Architecture(
            n_features=3, n_knots=case["n_knots"], hidden=hidden, activation=case["activation"]
        )
        layers = zip(case["sigma"], case["lambda"], case["b"], strict=True)
        scale = np.concatenate([np.tile(s * np.array(local), len(b)) for s, local, b in layers])

        energy, gradient = evaluate(kind, design, x, y, flat(case["b"], case["W"]), None, scale**-2)

        constant = stats.norm.logpdf(0, scale=scale).sum()
        assert constant - energy == pytest.approx(case["log_posterior"], rel=error)
        expected = flat(case["grad_b"], case["grad_W"])
        np.testing.assert_allclose(-gradient, expected, atol=error * np.abs(expected).max())


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(
    ("rows", "hidden", "n_knots"),
    [(2, (), 5), (64, (1,), 6), (65, (7, 3), 10), (333, (4, 9, 5), 31)],
)
def test_compiled_gradient_matches_autograd(activation, rows, hidden, n_knots):
    rng = np.random.default_rng(rows)
    design = Architecture(n_features=4, n_knots=n_knots, hidden=hidden, activation=activation)
    x, y = rng.normal(size=(rows, 4)), rng.uniform(size=rows)
    y[:2] = 0, 1
    weights = rng.normal(scale=0.7, size=design.n_weights)
    assert_engines_agree(design, x, y, weights, rng.exponential(size=rows))


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("size", [30, 3000])
def test_saturated_units_and_huge_logits(activation, size):
    rng = np.random.default_rng(size)
    design = Architecture(n_features=2, hidden=(6,), activation=activation)
    # At the ends and on the knots, some of the three basis values are exactly zero.
    y = np.concatenate([np.linspace(0, 1, 9), rng.uniform(size=191)])
    weights = rng.normal(size=design.n_weights) * np.where(np.arange(88) < 18, 100, size)
    assert_engines_agree(design, rng.normal(size=(200, 2)), y, weights, tolerance=1e-4)


@pytest.mark.parametrize("ends", [(None, None), (-1.5, None), (None, 2.0), (-1.5, 2.0)])
@pytest.mark.parametrize(("loc", "raw_scale"), [(0, 0), (0, -9), (0, 40), (25, 0), (-25, 3)])
def test_adaptive_head_matches_autograd(ends, loc, raw_scale):
    rng = np.random.default_rng(0)
    warp = {"min_scale": 0.02, "lower": ends[0], "upper": ends[1]}
    design = Architecture(n_features=3, hidden=(5,), activation="silu", warp=warp)
    lower, upper = ends[0] or -1e6, ends[1] or 1e6
    y = np.concatenate([[lower, upper], rng.uniform(-1.5, 2, 148)])
    weights = rng.normal(scale=0.4, size=design.n_weights)
    weights[[-12, -6]] += loc, raw_scale
    x, sample_weight = rng.normal(size=(150, 3)), rng.exponential(size=150)
    assert_engines_agree(design, x, y, weights, sample_weight, tolerance=1e-4)


@pytest.mark.parametrize("warp", [None, {"learn_tails": True}, {"learn_tails": True, "lower": 0.0}])
def test_intervals_tails_and_lookups_match_autograd_of_indicators(warp):
    rng = np.random.default_rng(0)
    plain = Architecture(n_features=22, hidden=(5,), warp=warp)
    design = plain.model_copy(update={"lookups": (Lookup(2, (0.05,) * 20),)})
    numbers, levels = rng.normal(size=(200, 2)), rng.integers(20, size=200)
    widths = np.tile([[0, 0], [0, 0.1], [-np.inf, 0], [0, np.inf]], (50, 1))
    y = rng.uniform(0.01, 0.9, (200, 1)) + widths
    weights = rng.normal(scale=0.7, size=design.n_weights)
    indicators, compact = np.c_[numbers, np.eye(20)[levels]], np.c_[numbers, levels]
    expected, slopes = evaluate(AutogradPotential, plain, indicators, y, weights)
    for kind in CompiledPotential, AutogradPotential:
        energy, gradient = evaluate(kind, design, compact, y, weights)
        assert energy == pytest.approx(expected, rel=1e-5)
        np.testing.assert_allclose(gradient, slopes, atol=1e-5 * np.abs(slopes).max())


@pytest.mark.parametrize("kind", ["half_t", "horseshoe"])
@pytest.mark.parametrize("warp", [None, {"learn_tails": True, "end_logits": (-2.0, -0.5)}])
@pytest.mark.parametrize("hidden", [(), (5,), (4, 3)])
def test_moving_scales_match_autograd(kind, warp, hidden):
    rng = np.random.default_rng(0)
    design = Architecture(n_features=22, hidden=hidden, warp=warp, lookups=[(2, (0.05,) * 20)])
    prior = Prior(kind=kind, groups=[("wave", 1), ("feature", 1), ("feature", 20)])
    prior = prior._variances(design)
    x, y = np.c_[rng.normal(size=(90, 2)), rng.integers(20, size=90)], rng.uniform(size=(90, 1))
    data = [torch.tensor(values) for values in (x, y.repeat(2, 1), rng.exponential(size=90))]
    position = torch.tensor(rng.normal(size=design.n_weights + len(prior)), requires_grad=True)
    ours, theirs = (
        engine(design, *data, prior)({"weights": position})
        for engine in (CompiledPotential, AutogradPotential)
    )
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    gradient, expected = (torch.autograd.grad(energy, position)[0] for energy in (ours, theirs))
    np.testing.assert_allclose(gradient, expected, atol=1e-5 * expected.abs().max())


def test_float32_rounding_stays_small_beside_an_energy_of_one_over_many_rows():
    rng = np.random.default_rng(0)
    design = Architecture(n_features=3)
    x, y = rng.uniform(size=(100_000, 3)), rng.uniform(size=100_000)
    weights = rng.normal(size=design.n_weights)
    points = weights, weights + rng.normal(scale=1e-3, size=design.n_weights)
    compiled, exact = (
        np.diff([evaluate(kind, design, x, y, point)[0] for point in points])
        for kind in (CompiledPotential, AutogradPotential)
    )
    assert compiled == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("warp", [None, {"lower": 0.0}])
@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e200])
def test_a_wild_position_has_no_finite_energy_and_leaves_no_trace(warp, wild):
    design = Architecture(n_features=1, warp=warp)
    data = torch.linspace(0, 1, 10).double()
    potential = CompiledPotential(
        design, data[:, None], data[:, None].expand(-1, 2), torch.ones(10).double()
    )
    tame = torch.full((design.n_weights,), 0.1, dtype=torch.float64, requires_grad=True)

    def gradient():
        return torch.autograd.grad(potential({"weights": tame}), tame)[0]

    before = gradient()
    assert not potential({"weights": torch.full_like(tame, wild)}).isfinite()
    assert torch.equal(gradient(), before)
