import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.interpolate import BSpline

from spqr import SplineMixture
from spqr.model import scores, splines
from spqr.model.ensemble import mix

TAU = torch.tensor(
    [0, 1e-300, 1e-16, 1e-9, 1e-4, *np.linspace(0.01, 0.99, 50), 1 - 1e-9, 1 - 1e-15, 1],
    dtype=torch.float64,
)
logit_lists = st.lists(
    st.floats(-5, 5) | st.sampled_from([-30.0, -100.0, -800.0, 40.0]), min_size=5, max_size=25
)
seeded = settings(derandomize=True, deadline=None, max_examples=150)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def scipy_density(logits):
    knots = np.r_[0, 0, np.linspace(0, 1, len(logits) - 1), 1, 1]
    theta = np.exp(logits - np.max(logits))
    return BSpline(knots, theta / theta.sum() * 3 / (knots[3:] - knots[:-3]), 2)


def test_basis_matches_r(reference):
    basis = reference("basis")
    y = double(basis["y"])[:, None]
    for case in basis["bases"]:
        each_alone = SplineMixture(torch.eye(case["n_knots"], dtype=torch.float64).log())
        np.testing.assert_allclose(each_alone.log_prob(y).exp(), case["M"], rtol=0, atol=1e-10)
        np.testing.assert_allclose(each_alone.cdf(y), case["I"], rtol=0, atol=1e-10)


@seeded
@given(logit_lists)
def test_density_and_cdf_match_scipy(logits):
    y, density = np.linspace(0, 1, 61), scipy_density(np.array(logits))
    mixture = SplineMixture(double(logits))
    np.testing.assert_allclose(mixture.log_prob(double(y)).exp(), density(y), atol=1e-11)
    np.testing.assert_allclose(mixture.cdf(double(y)), density.antiderivative()(y), atol=1e-12)


@seeded
@given(logit_lists)
def test_density_integrates_to_one(logits):
    y = np.linspace(0, 1, 2 * (len(logits) - 2) + 1)  # Simpson's rule is exact on each piece
    density = SplineMixture(double(logits)).log_prob(double(y)).exp()
    assert integrate.simpson(density, x=y) == pytest.approx(1, abs=1e-12)


@seeded
@given(logit_lists)
def test_quantiles_invert_the_cdf_and_never_cross(logits):
    mixture = SplineMixture(double(logits))
    quantiles = mixture.icdf(TAU)
    np.testing.assert_allclose(mixture.cdf(quantiles), TAU, rtol=0, atol=1e-13)
    assert (quantiles.diff() >= 0).all()
    assert quantiles[[0, -1]].tolist() == [0, 1]


def test_newton_converges_for_any_proportion_of_masses():
    sizes = double([0, 1e-200, 1e-30, *np.geomspace(1e-12, 1, 37)])
    masses = torch.cartesian_prod(sizes, sizes, sizes)[1:].T[..., None]
    position = double([1e-20, 1e-8, *np.geomspace(1e-5, 0.5, 30)])
    a, b, c = masses
    probability = a * -(3 * (-position).log1p()).expm1()
    probability += b * (3 - 2 * position) * position**2 + c * position**3
    solved = splines.piece_quantile(masses, probability)
    np.testing.assert_allclose(solved, position.expand_as(solved), rtol=1e-13)


def test_log_density_stays_exact_with_huge_logits():
    mixture = SplineMixture(double([-2000, 0, 0, 0, -3000]))
    expected = np.array([-2000, -3000]) + np.log(9 / 3)
    np.testing.assert_allclose(mixture.log_prob(double([0, 1])), expected, rtol=1e-14)


def test_outside_the_support():
    mixture = SplineMixture(torch.zeros(6, dtype=torch.float64))
    y = double([-np.inf, -1e-300, 1 + 1e-15, np.inf])
    assert mixture.log_prob(y).tolist() == [-np.inf] * 4
    assert mixture.cdf(y).tolist() == [0, 0, 1, 1]
    assert mixture.icdf(double([-0.1, 1.1, np.nan])).isnan().all()
    assert mixture.log_prob(double(np.nan)).isnan()


def test_moments_samples_and_crps_match_quadrature():
    logits = np.random.default_rng(0).normal(0, 2, 8)
    density, mixture = scipy_density(logits), SplineMixture(double(logits))
    cdf, knots = density.antiderivative(), np.linspace(0, 1, 7)

    def integral(f):
        return integrate.quad(f, 0, 1, points=[*knots, 0.3])[0]

    mean = integral(lambda y: y * density(y))
    assert mixture.mean == pytest.approx(mean, abs=1e-12)
    assert mixture.variance == pytest.approx(integral(lambda y: (y - mean) ** 2 * density(y)))
    inside = integral(lambda y: (cdf(y) - (y >= 0.3)) ** 2)
    assert scores.crps(mixture, double(0.3)) == pytest.approx(inside, abs=1e-12)
    beyond = integral(lambda y: cdf(y) ** 2) + 2
    assert scores.crps(mixture, double(3.0)) == pytest.approx(beyond, abs=1e-12)
    torch.manual_seed(0)
    assert stats.kstest(mixture.sample((20_000,)), cdf).pvalue > 1e-3


def test_gradient_is_finite_on_the_knots():
    logits = torch.zeros(7, 8, requires_grad=True)
    y = torch.linspace(0, 1, 7, requires_grad=True)
    SplineMixture(logits).log_prob(y).sum().backward()
    assert logits.grad.isfinite().all()
    assert y.grad.isfinite().all()


def test_values_broadcast_against_the_batch():
    mixture = SplineMixture(torch.arange(36.0).view(2, 3, 6).sin())
    assert mixture.icdf(torch.full((4, 1, 1), 0.5)).shape == (4, 2, 3)
    assert mixture.cdf(0.5).shape == mixture.mean.shape == (2, 3)
    assert mixture.expand((5, 2, 3)).sample((4,)).shape == (4, 5, 2, 3)


def test_a_mixture_of_members_has_their_mean_cdf():
    members = SplineMixture(torch.arange(72.0, dtype=torch.float64).view(4, 3, 6).sin())
    np.testing.assert_allclose(mix(members).cdf(0.4), members.cdf(0.4).mean(0))
