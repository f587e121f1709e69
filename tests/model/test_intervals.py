"""Interval likelihoods and learned tails, against the CDF written out in 120 digits."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import special

from spqr import SplineMixture, WarpedSplineMixture
from spqr.model.ensemble import mix

INF = math.inf
LOGITS = [0.5, -1.0, 2.0, 0.25, -2.0, 1.0, -0.5]
# Every number is exact in single precision. The first piece of the spline ends at u = 0.2.
INTERVALS = [
    *[(0.25, 0.25), (0.0, 0.0), (-0.5, 0.75), (0.5, 0.625), (-0.75, -0.5), (-30.0, 40.0)],
    *[(-(2.0**-30), 2.0**-30), (0.5, 0.5 + 2.0**-22), (0.0, 2.0**-12), (-(2.0**-12), 0.0)],
    *[(-INF, 0.25), (-0.25, INF), (-INF, INF), (500.0, INF), (-INF, -500.0), (500.0, 500.0)],
    *[(500.0, 500.0625), (-501.0, -500.0), (500.0, 2.0**30), (-1.0, -1.0), (2.0, 2.0)],
]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(120):
        yield


def spline_cdf(logits, u):
    """Σ θₖ Iₖ(u), where Iₖ is a sum of cubic B-splines by the Cox–de Boor recursion."""
    size = len(logits)
    if not 0 < u < 1:
        return mp.mpf(u >= 1)
    t = [mp.mpf(min(max(i, 0), size - 2)) / (size - 2) for i in range(-3, size + 2)]
    b = [mp.mpf(t[i] <= u < t[i + 1]) for i in range(len(t) - 1)]
    for d in (1, 2, 3):
        ramp = [(u - t[i]) / (t[i + d] - t[i]) if b[i] else 0 for i in range(len(b))]
        b = [ramp[i] * b[i] + (1 - ramp[i + 1]) * b[i + 1] for i in range(len(b) - 1)]
    theta = [mp.exp(logit) for logit in logits]
    return sum(weight * sum(b[k + 1 :]) for k, weight in enumerate(theta)) / sum(theta)


def warped_cdf(parameters, bounds, y):
    *logits, loc, scale, left, right = parameters

    def link(value):
        c = left if value < loc else right
        return 1 / (1 + mp.exp(-c * mp.asinh((value - loc) / scale / c)))

    low, high = link(bounds[0] or -mp.inf), link(bounds[1] or mp.inf)
    return spline_cdf(logits, (link(y) - low) / (high - low))


def exact(cdf, parameters, a, b):
    """The log-likelihood and its gradient, by differences far below double precision."""
    tiny, step = mp.mpf(10) ** -40, mp.mpf(10) ** -20

    def value(at):
        if a < b:
            return mp.log(cdf(at, mp.mpf(b)) - cdf(at, mp.mpf(a)))
        return mp.log(max(cdf(at, a + tiny) - cdf(at, a), cdf(at, a) - cdf(at, a - tiny)) / tiny)

    at = [mp.mpf(parameter) for parameter in parameters]
    centre = value(at)
    if centre == -mp.inf:
        return -INF, [0.0] * len(at)
    moved = (value([*at[:i], at[i] + step, *at[i + 1 :]]) for i in range(len(at)))
    return float(centre), [float((other - centre) / step) for other in moved]


def check(build, cdf, parameters, intervals):
    expected, gradients = zip(*(exact(cdf, parameters, *ends) for ends in intervals), strict=True)
    for dtype, tolerance in ((torch.float64, 1e-10), (torch.float32, 2e-4)):
        rows = torch.tensor([parameters] * len(intervals), dtype=dtype, requires_grad=True)
        found = build(rows).log_likelihood(*torch.tensor(intervals, dtype=dtype).T)
        np.testing.assert_allclose(found.detach(), expected, rtol=tolerance, atol=tolerance)
        (gradient,) = torch.autograd.grad(found.sum(), rows)
        np.testing.assert_allclose(gradient, gradients, rtol=10 * tolerance, atol=10 * tolerance)


def warped(rows, bounds=(None, None)):
    loc, scale, left, right = rows[..., -4:].unbind(-1)
    return WarpedSplineMixture(rows[..., :-4], loc, scale, *bounds, tails=(left, right))


@pytest.mark.parametrize("bounds", [(None, None), (-1.0, None), (None, 2.0), (-1.0, 2.0)])
@pytest.mark.parametrize("tails", [(8.0, 8.0), (1.5, 20.0)])
def test_warped_likelihood_and_gradient(bounds, tails):
    check(
        lambda rows: warped(rows, bounds),
        lambda at, y: warped_cdf(at, bounds, y),
        [*LOGITS, 0.0, 0.5, *tails],
        INTERVALS,
    )


def test_a_sliver_across_a_knot():
    knot = float(np.float32(0.5 * 8 * np.sinh(special.logit(0.4) / 8)))
    intervals = [(knot - 2.0**-power, knot + 2.0**-power) for power in (8, 12, 16, 20, 23)]
    parameters = [*LOGITS, 0.0, 0.5, 8.0, 8.0]
    check(warped, lambda at, y: warped_cdf(at, (None, None), y), parameters, intervals)


def test_spline_likelihood_and_gradient():
    intervals = [*INTERVALS, (1.0, 1.0), (1.0, INF), (1 - 2.0**-20, 1.0), (0.125, 0.875)]
    check(SplineMixture, spline_cdf, LOGITS, intervals)


def test_an_ensemble_averages_its_members_far_into_the_tail():
    rows = [[*LOGITS, 0.0, 0.5, 3.0, 9.0], [*LOGITS[::-1], 1.0, 2.0, 5.0, 12.0]]
    mixture = mix(warped(torch.tensor(rows, dtype=float)[:, None]))
    y = [-INF, -3.0, 0.5, 40.0, 1e9, INF]
    survival = [1 - sum(warped_cdf(row, (None, None), mp.mpf(v)) for row in rows) / 2 for v in y]
    found = mixture.log_survival(torch.tensor(y, dtype=float)[:, None]).flatten()
    np.testing.assert_allclose(found, [float(mp.log(s)) for s in survival], atol=1e-11)


@pytest.mark.parametrize("bounds", [(None, None), (-1.0, None), (-1.0, 2.0)])
@pytest.mark.parametrize("tails", [(1.05, 1.5), (1.5, 2.1), (2.05, 3.0), (8.0, 300.0)])
def test_moments_under_any_tail_index(bounds, tails):
    parameters = [*LOGITS, 0.0, 0.5, *tails]
    distribution = warped(torch.tensor(parameters, dtype=float), bounds)
    # The trapezoid rule in asinh(y), whose reach of 10¹⁴⁰ leaves out less than 10⁻⁶.
    s = np.linspace(*np.arcsinh([bounds[0] or -1e140, bounds[1] or 1e140]), 200_001)
    y = np.sinh(s).clip(bounds[0], bounds[1])
    log_mass = distribution.log_prob(torch.tensor(y)).numpy() + np.log(np.cosh(s))
    root = np.exp(log_mass / 2)
    mean = np.trapezoid(y * root * root, s)
    assert distribution.mean.item() == pytest.approx(mean, rel=1e-4, abs=1e-4)
    heavy = any(c <= 2 and bound is None for c, bound in zip(tails, bounds, strict=True))
    variance = INF if heavy else np.trapezoid(((y - mean) * root) ** 2, s)
    assert distribution.variance.item() == pytest.approx(variance, rel=1e-4)


def test_learned_tails_keep_quantiles_and_densities_in_step():
    distribution = warped(torch.tensor([*LOGITS, 0.0, 0.5, 1.5, 20.0], dtype=float))
    tau = torch.tensor([1e-30, 1e-3, 0.4, 0.9, 1 - 1e-9], dtype=float)
    y = distribution.icdf(tau)
    np.testing.assert_allclose(distribution.cdf(y), tau, rtol=1e-10)
    np.testing.assert_allclose(distribution.log_prob(y), distribution.log_likelihood(y, y))
