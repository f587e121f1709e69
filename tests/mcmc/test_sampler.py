"""Geweke's (2004) test that the chain leaves the joint distribution of model and data as it is.

One iteration of the sampler alternates with new data drawn given the weights. The weights and
variances must then follow their prior. The model is written out again here, in NumPy.
"""

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from scipy import special
from scipy.interpolate import BSpline

from spqr.mcmc.options import KernelOptions
from spqr.mcmc.sampler import Posterior, Sampler
from spqr.mcmc.transitions import Transition
from spqr.model.network import Architecture
from spqr.model.priors import Prior, Variances
from spqr.model.splines import log_basis

X = np.random.default_rng(0).normal(size=(6, 2))
KNOTS = np.array([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1])
WINDOWS = np.lib.stride_tricks.sliding_window_view(KNOTS, 4)
M_SPLINES = BSpline(KNOTS, np.diag(3 / np.ptp(WINDOWS, axis=1)), 2)
HYPERPRIOR = {"a_lambda": 4.0, "b_lambda": 3.0, "a_sigma": 6.0, "b_sigma": 5.0}
# Each variance's shape and rate, and which of them multiply to give each layer's columns.
LAYOUTS = {
    "gp": ([4] * 4, [3, 3, 3, 1.5], [[[0], [1], [1]], [[2], [3], [3]]]),
    "ard": ([4] * 5, [3, 3, 3, 3, 1.5], [[[0], [1], [2]], [[3], [4], [4]]]),
    "gsm": (
        [4] * 6 + [6] * 2,
        [3] * 6 + [5] * 2,
        [[[0, 6], [1, 6], [2, 6]], [[3, 7], [4, 7], [5, 7]]],
    ),
}
WARMUP = 100
# Some 60 figures in each of some 20 tests: a right sampler exceeds this once in 1,000 suites.
LARGEST_Z = 5


def spline_weights(weights):
    first, second = weights[:6].reshape(2, 3), weights[6:].reshape(5, 3)
    hidden = np.tanh(first[:, 0] + X @ first[:, 1:].T)
    return special.softmax(second[:, 0] + hidden @ second[:, 1:].T, axis=1)


def draw_y(theta, rng):
    """An M-spline is the density of a uniformly random weighted mean of its knots."""
    component = (rng.uniform(size=(len(X), 1)) > theta.cumsum(1)).sum(1)
    return (WINDOWS[component] * rng.dirichlet(np.ones(4), len(X))).sum(1)


def set_y(potential, y):
    if hasattr(potential, "problem"):
        potential.problem.blocks[0, X.shape[1], : len(y)] = y
    else:
        potential._basis = log_basis(torch.tensor(y)[None], 5)


def geweke(kind, iterations, **options):
    """The largest z-score, over figures whose mean is zero under the joint distribution."""
    rng, options = np.random.default_rng(1), KernelOptions(**options)
    design = Architecture(n_features=2, n_knots=5, hidden=(2,))
    data = torch.tensor(X), torch.full((6,), 0.5).double(), torch.ones(6).double()
    posterior = Posterior.of(design, Prior(kind=kind, **HYPERPRIOR), *data, options.engine)
    state = posterior.random_start(rng)
    sampler = Sampler(posterior, options, state, WARMUP, rng)

    theta, rows = spline_weights(state.weights), []
    for _ in range(WARMUP + iterations):
        y = draw_y(theta, rng)
        set_y(sampler.potential, y)
        before, (state, _) = theta, sampler.step(state)
        theta, basis = spline_weights(state.weights), M_SPLINES(y)
        # A sampler that ignored the data would keep the prior too, but would fit y worse.
        gain = np.log((theta * basis).sum(1) / (before * basis).sum(1)).sum()
        rows.append((*state, gain))
    weights, variances, gain = map(np.array, zip(*rows[WARMUP:], strict=True))

    shape, rate, layers = LAYOUTS[kind]
    factors = layers[0] * 2 + layers[1] * 5
    z = weights / np.sqrt(np.stack([variances[:, f].prod(1) for f in factors], axis=1))
    normal = np.column_stack([z, special.ndtri(special.gammainc(shape, rate / variances))])
    pooled = [gain, (z**2 - 1).mean(1), normal[:, z.shape[1] :].mean(1)]
    series = np.column_stack([normal, normal**2 - 1, *pooled]).T
    error = series.std(1) / np.sqrt(array_stats.ess(series[:, None], method="mean"))
    return np.abs(series.mean(1) / error).max()


EVERY_PRIOR = pytest.mark.parametrize("kind", ["gp", "ard", "gsm"])
EVERY_ALGORITHM = pytest.mark.parametrize("algorithm", ["nuts", "hmc"])
SHORT_MOVES = {"max_tree_depth": 3, "target_accept": 0.7, "integration_time": 1.5}


@EVERY_PRIOR
@EVERY_ALGORITHM
def test_compiled_engine_keeps_the_joint_distribution(kind, algorithm):
    assert geweke(kind, 5000, engine="compiled", algorithm=algorithm) < LARGEST_Z


@pytest.mark.slow
@EVERY_ALGORITHM
@pytest.mark.parametrize("metric", ["unit", "diag", "dense"])
def test_compiled_engine_keeps_it_over_a_long_run_of_coarse_steps(algorithm, metric):
    options = {"algorithm": algorithm, "metric": metric, "target_accept": 0.6}
    assert geweke("gsm", 30_000, engine="compiled", **options) < LARGEST_Z


@pytest.mark.slow
@EVERY_PRIOR
@EVERY_ALGORITHM
def test_pyro_engine_keeps_the_joint_distribution(kind, algorithm):
    assert geweke(kind, 2500, engine="pyro", algorithm=algorithm, **SHORT_MOVES) < LARGEST_Z


def test_a_wrong_gibbs_rate_is_caught(monkeypatch):
    draw = Variances.draw
    # A fifth too much of the weights' squares in the rate.
    monkeypatch.setattr(Variances, "draw", lambda self, w, *rest: draw(self, 1.2**0.5 * w, *rest))
    assert geweke("ard", 5000, engine="compiled") > LARGEST_Z


def test_stale_scales_are_caught(monkeypatch):
    monkeypatch.setattr(Sampler, "_condition_on", lambda *_: None)
    assert geweke("ard", 5000, engine="compiled") > LARGEST_Z


@pytest.mark.slow
def test_a_stale_cache_in_pyro_is_caught(monkeypatch):
    monkeypatch.setattr(Transition, "clear_cache", lambda _: None)
    assert geweke("ard", 8000, engine="pyro", algorithm="hmc", step_size=0.3) > LARGEST_Z
