from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special
from scipy.interpolate import BSpline

from spqr import WarpedSplineMixture
from spqr.compiled.quantiles import mix
from spqr.model import scores

BOUNDS = [(None, None), (-1.0, None), (None, 2.0), (-1.0, 2.0)]
TAU = torch.tensor(
    [1e-12, 1e-8, 1e-3, *np.linspace(0.05, 0.95, 19), 1 - 1e-8, 1 - 1e-12], dtype=float
)


def members(seed, bounds, count=3, spread=1.0):
    rng = np.random.default_rng(seed)
    logits, loc, log_scale = (
        torch.tensor(rng.normal(0, spread, shape)) for shape in [(count, 1, 7), *[(count, 1)] * 2]
    )
    return WarpedSplineMixture(2 * logits, loc, (log_scale - 1).exp(), *bounds)


def integral(f, distribution, *points):
    """Adaptive quadrature over the whole support."""
    levels = torch.tensor([0, 1e-9, 1e-6, 1e-3, 0.2, 0.5, 0.8, 1 - 1e-3, 1 - 1e-6, 1], dtype=float)
    edges = sorted([*distribution.icdf(levels[:, None]).flatten().tolist(), *points])
    return sum(integrate.quad(f, a, b, epsabs=1e-8, epsrel=1e-7)[0] for a, b in pairwise(edges))


@pytest.mark.parametrize("bounds", BOUNDS)
def test_cdf_follows_its_formula(bounds):
    one = members(0, bounds, count=1)
    knots = np.r_[0, 0, np.linspace(0, 1, 6), 1, 1]
    control = special.softmax(one.logits.flatten().numpy()) * 3 / (knots[3:] - knots[:-3])

    def link(y):
        return special.expit(8 * np.arcsinh((y - one.loc.item()) / one.scale.item() / 8))

    y = np.linspace(-0.99, 1.99, 40)
    low, high = link(bounds[0] or -np.inf), link(bounds[1] or np.inf)
    expected = BSpline(knots, control, 2).antiderivative()((link(y) - low) / (high - low))
    np.testing.assert_allclose(one.cdf(torch.tensor(y)).flatten(), expected, atol=1e-12)


@pytest.mark.parametrize("bounds", BOUNDS)
def test_mass_moments_and_crps_match_quadrature(bounds):
    mixture = mix(members(1, bounds, count=2))

    def moment(g):
        return integral(lambda y: g(y) * mixture.log_prob(y).exp().item(), mixture)

    assert moment(lambda y: 1) == pytest.approx(1, abs=1e-6)
    mean = moment(lambda y: y)
    assert mixture.mean.item() == pytest.approx(mean, abs=1e-5)
    assert mixture.variance.item() == pytest.approx(moment(lambda y: (y - mean) ** 2), rel=1e-4)
    crps = integral(lambda y: (mixture.cdf(y).item() - (y >= 0.5)) ** 2, mixture, 0.5)
    assert scores.crps(mixture, torch.tensor([0.5], dtype=float)) == pytest.approx(crps, rel=1e-3)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from(BOUNDS), st.integers(1, 6), st.floats(0.1, 3))
def test_quantiles_invert_the_cdf(seed, bounds, count, spread):
    mixture = mix(members(seed, bounds, count, spread))
    quantiles = mixture.icdf(TAU[:, None])
    np.testing.assert_allclose(mixture.cdf(quantiles).flatten(), TAU, rtol=0, atol=1e-9)
    assert quantiles.isfinite().all()
    assert (quantiles.diff(dim=0) >= 0).all()


def test_far_tails_keep_their_relative_accuracy():
    mixture = mix(members(2, (None, None)))
    tau = torch.tensor([1e-200, 1e-50, 1e-15], dtype=float)[:, None]
    np.testing.assert_allclose(mixture.cdf(mixture.icdf(tau)), tau, rtol=1e-10)
    assert mixture.icdf(torch.tensor([[0.0], [1.0]])).flatten().tolist() == [-np.inf, np.inf]
    assert mixture.log_prob(torch.tensor([[-1e30], [1e30]])).isfinite().all()


def test_bounds_hold_all_the_mass():
    mixture = mix(members(3, (-1.0, 2.0), spread=3))
    assert mixture.icdf(torch.tensor([[0.0], [1.0]])).flatten().tolist() == [-1, 2]
    assert mixture.cdf(torch.tensor([[-5], [-1], [2], [5]])).flatten().tolist() == [0, 0, 1, 1]
    assert mixture.log_prob(torch.tensor([[-1.001], [2.001]])).isneginf().all()


@pytest.mark.parametrize("bounds", BOUNDS)
def test_single_precision_gradients_survive_outliers_and_the_bounds(bounds):
    inputs = [torch.zeros(4, 6), torch.tensor([0.0, 0, 50, -50]), torch.full((4,), 1e-3)]
    y = torch.tensor([bounds[0] or -1e12, bounds[1] or 1e12, 0, 0])
    for tensor in inputs:
        tensor.requires_grad_()
    log_prob = WarpedSplineMixture(*inputs, *bounds).log_prob(y)
    assert log_prob.isfinite().all()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(log_prob.sum(), inputs))
