"""Geweke's (2004) test that the chain leaves the joint distribution of model and data as it is.

One iteration of the sampler alternates with new data drawn given the weights. The weights and
variances must then follow their prior. The model is written out again here, in NumPy.
"""

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from scipy import special, stats
from scipy.interpolate import BSpline

from spqr.compiled.layout import LOWER
from spqr.mcmc.options import KernelOptions
from spqr.mcmc.potential import CompiledPotential
from spqr.mcmc.sampler import Posterior, Sampler
from spqr.mcmc.transitions import Transition
from spqr.model.network import Architecture
from spqr.model.priors import Hyperprior, Prior, Variances

X = np.random.default_rng(0).normal(size=(6, 2))
KNOTS = np.array([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1])
WINDOWS = np.lib.stride_tricks.sliding_window_view(KNOTS, 4)
M_SPLINES = BSpline(KNOTS, np.diag(3 / np.ptp(WINDOWS, axis=1)), 2)
I_SPLINES = M_SPLINES.antiderivative()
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
# Each half-t scale's degrees of freedom. The first three are the first layer's σ and its two λ.
DEGREES = {"half_t": [10, 10, 10], "horseshoe": [1, 1, 1]}
WARMUP = 100
# Some 60 figures in each of some 20 tests: a right sampler exceeds this once in 1,000 suites.
LARGEST_Z = 5


class Paper:
    """The paper's model, with every row a point."""

    design = Architecture(n_features=2, n_knots=5, hidden=(2,))
    prior_mean = 0

    @staticmethod
    def half_t_scales(s):
        """Of the weights, from the half-t variables."""
        first = [3, *(3 * 0.6 / 2**0.5 * s[0] * s[1:3])]
        return np.r_[first * 2, [3, *[4.5 / 2**0.5 * s[3]] * 2] * 5]

    def __init__(self, weights):
        n_outputs = self.design.widths[-1]
        first, second, self.raw_tails = np.split(weights, [6, 6 + 3 * n_outputs])
        first, second = first.reshape(2, 3), second.reshape(n_outputs, 3)
        hidden = np.tanh(first[:, 0] + X @ first[:, 1:].T)
        self.outputs = second[:, 0] + hidden @ second[:, 1:].T
        self.theta = special.softmax(self.outputs[:, :5], axis=1)

    def draw(self, rng):
        """An M-spline is the density of a uniformly random weighted mean of its knots."""
        component = (rng.uniform(size=(len(X), 1)) > self.theta.cumsum(1)).sum(1)
        return (WINDOWS[component] * rng.dirichlet(np.ones(4), len(X))).sum(1)

    def observe(self, y):
        return np.column_stack([y, y])

    def to_unit(self, y):
        """u and du/dy."""
        return y.clip(0, 1), 1

    def log_likelihood(self, intervals):
        (a, slope), (b, _) = map(self.to_unit, intervals.T)
        is_point = (intervals[:, 0] == intervals[:, 1])[:, None]
        basis = np.where(is_point, (M_SPLINES(a).T * slope).T, I_SPLINES(b) - I_SPLINES(a))
        return np.log((self.theta * basis).sum(1)).sum()


class CensoredPaper(Paper):
    """Row i says only that y lies in hidden[i], if it does. The last row is rounded."""

    hidden = np.array([[0, 0], [0.6, np.inf], [0.3, np.inf], [-np.inf, 0.5], [0.2, 0.7], [0, 0]])
    step = 0.25

    def observe(self, y):
        is_hidden = (self.hidden[:, 0] < y) & (y < self.hidden[:, 1])
        intervals = np.where(is_hidden[:, None], self.hidden, y[:, None])
        intervals[-1] = (y[-1] // self.step + np.array([0, 1])) * self.step
        return intervals


class CensoredAdaptive(CensoredPaper):
    """With a location, a scale and learned tails."""

    design = Architecture(
        n_features=2, n_knots=5, hidden=(2,), warp={"min_scale": 0.5, "learn_tails": True}
    )
    hidden = np.array([[0, 0], [1, np.inf], [-1, np.inf], [-np.inf, 0], [-1, 2], [0, 0]])
    step = 2

    @staticmethod
    def half_t_scales(s):
        first = [1, *(0.6 / 2**0.5 * s[0] * s[1:3])]
        shape = [s[4], *[0.15 / 2**0.5 * s[5]] * 2]
        location, scale = [1, *[2 / 2**0.5 * s[3]] * 2], [2, *[0.3 / 2**0.5 * s[6]] * 2]
        return np.r_[first * 2, shape * 5, location, scale, 1, 1]

    def __init__(self, weights):
        super().__init__(weights)
        self.loc, self.scale = self.outputs[:, 5], 0.5 + np.logaddexp(0, self.outputs[:, 6])
        self.tails = 1 + 7 * np.exp(self.raw_tails)

    def draw(self, rng):
        g = special.logit(super().draw(rng))
        c = np.where(g < 0, *self.tails)
        return self.loc + self.scale * c * np.sinh(g / c)

    def to_unit(self, y):
        t = (y - self.loc) / self.scale
        c = np.where(t < 0, *self.tails)
        u = special.expit(c * np.arcsinh(t / c))
        return u, u * (1 - u) / (self.scale * np.hypot(1, t / c))


class ThinTails(CensoredAdaptive):
    """As `AdaptiveSPQR` has it: the outer logits' biases have a prior mean below zero."""

    design = Architecture(
        n_features=2,
        n_knots=5,
        hidden=(2,),
        warp={"min_scale": 0.5, "learn_tails": True, "end_logits": (-2.5, -0.5)},
    )
    prior_mean = np.r_[np.zeros(6), np.kron([-2.5, -0.5, 0, -0.5, -2.5, 0, 0], [1, 0, 0]), 0, 0]


class LateEntry:
    """Row i is drawn again until it exceeds entry[i], and its likelihood is given that."""

    def draw(self, rng):
        y = self.entry.copy()
        while (unseen := y <= self.entry).any():
            y[unseen] = super().draw(rng)[unseen]
        return y

    def observe(self, y):
        seen = super().observe(y)
        return np.column_stack([np.maximum(seen[:, 0], self.entry), seen[:, 1], self.entry])

    def log_likelihood(self, intervals):
        survived = np.column_stack([intervals[:, 2], np.full(len(X), np.inf)])
        return super().log_likelihood(intervals[:, :2]) - super().log_likelihood(survived)


class LatePaper(LateEntry, CensoredPaper):
    entry = np.array([0.5, 0.4, 0.2, -np.inf, 0.4, 0.3])


class LateAdaptive(LateEntry, CensoredAdaptive):
    entry = np.array([0, -0.5, -2, -np.inf, -0.5, -1])


def set_y(potential, intervals):
    if hasattr(potential, "problem"):
        potential.problem.blocks[0, LOWER : LOWER + intervals.shape[1], : len(X)] = intervals.T
    else:
        potential._observe(potential._x, torch.tensor(intervals), potential._weight)


def start(model, kind, options, rng):
    data = torch.tensor(X), torch.full((6, 2), 0.5).double(), torch.ones(6).double()
    hyperprior = {name: HYPERPRIOR[name] for name in Prior(kind=kind)._form.options}
    posterior = Posterior.of(model.design, Prior(kind=kind, **hyperprior), *data, options.engine)
    state = posterior.random_start(rng)
    return Sampler(posterior, options, state, WARMUP, rng), state


def prior_of(kind, model, variances):
    """Each weight's prior scale, and each variance's own CDF."""
    if kind in DEGREES:
        s, degrees = np.sqrt(variances), DEGREES[kind] + [10] * (variances.shape[1] - 3)
        return np.array([model.half_t_scales(row) for row in s]), 2 * stats.t.sf(s, degrees)
    shape, rate, layers = LAYOUTS[kind]
    factors = layers[0] * 2 + layers[1] * model.design.widths[-1] + [[]] * model.design.n_tails
    scales = np.sqrt(np.stack([variances[:, f].prod(1) for f in factors], axis=1))
    return scales, special.gammainc(shape, rate / variances)


def geweke(kind, iterations, model=Paper, misread=lambda intervals: intervals, **options):
    """The largest z-score, over figures whose mean is zero under the joint distribution."""
    rng = np.random.default_rng(1)
    sampler, state = start(model, kind, KernelOptions(**options), rng)
    current, rows = model(state.weights), []
    for _ in range(WARMUP + iterations):
        y = current.observe(current.draw(rng))
        set_y(sampler.potential, misread(y))
        before, (state, _) = current, sampler.step(state)
        current = model(state.weights)
        # A sampler that ignored the data would keep the prior too, but would fit y worse.
        rows.append((*state, current.log_likelihood(y) - before.log_likelihood(y)))
    weights, variances, gain = map(np.array, zip(*rows[WARMUP:], strict=True))

    scales, uniform = prior_of(kind, model, variances)
    z = (weights - model.prior_mean) / scales
    normal = np.column_stack([z, special.ndtri(uniform)])
    pooled = [gain, (z**2 - 1).mean(1), normal[:, z.shape[1] :].mean(1)]
    series = np.column_stack([normal, normal**2 - 1, *pooled]).T
    # Known spreads where there are any: a run that has missed a skewed tail understates its own.
    spread = np.r_[np.repeat([1, 2**0.5], normal.shape[1]), np.std(pooled, axis=1)]
    error = spread / np.sqrt(array_stats.ess(series[:, None], method="mean"))
    return np.abs(series.mean(1) / error).max()


EVERY_PRIOR = pytest.mark.parametrize("kind", [*LAYOUTS, *DEGREES])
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


EVERY_CENSORED_MODEL = pytest.mark.parametrize("model", [CensoredPaper, CensoredAdaptive])
EVERY_LATE_MODEL = pytest.mark.parametrize(
    "model", [LatePaper, pytest.param(LateAdaptive, marks=pytest.mark.slow)]
)


@pytest.mark.parametrize("model", [CensoredPaper, CensoredAdaptive, LatePaper, LateAdaptive])
@pytest.mark.parametrize("kind", ["ard", "half_t"])
@pytest.mark.parametrize(("engine", "error"), [("compiled", 1e-4), ("pyro", 1e-9)])
def test_a_move_reports_the_likelihood_of_the_intervals(model, kind, engine, error):
    """The joint test alone says little of the tail indices, which six rows hardly inform."""
    rng = np.random.default_rng(0)
    sampler, state = start(model, kind, KernelOptions(engine=engine, max_tree_depth=2), rng)
    for _ in range(20):
        state = state._replace(weights=rng.normal(size=len(state.weights)))
        truth = model(state.weights)
        set_y(sampler.potential, y := truth.observe(truth.draw(rng)))
        state, statistics = sampler.step(state)
        expected = model(state.weights).log_likelihood(y)
        assert statistics.log_likelihood == pytest.approx(expected, abs=error)


@EVERY_CENSORED_MODEL
@pytest.mark.parametrize("kind", ["ard", *DEGREES])
def test_compiled_engine_keeps_it_with_intervals_and_tails(model, kind):
    assert geweke(kind, 5000, model, engine="compiled") < LARGEST_Z


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ard", "horseshoe"])
def test_pyro_engine_keeps_it_with_intervals_and_tails(kind):
    assert geweke(kind, 1500, CensoredAdaptive, engine="pyro", **SHORT_MOVES) < LARGEST_Z


@EVERY_CENSORED_MODEL
def test_censored_rows_taken_for_points_are_caught(model):
    def at_the_finite_end(intervals):
        return np.where(np.isinf(intervals), intervals[:, ::-1], intervals)

    assert geweke("ard", 2000, model, at_the_finite_end, engine="compiled") > LARGEST_Z


@EVERY_LATE_MODEL
def test_compiled_engine_keeps_it_under_late_entry(model):
    assert geweke("ard", 4000, model, engine="compiled") < LARGEST_Z


@pytest.mark.slow
def test_pyro_engine_keeps_it_under_late_entry():
    assert geweke("ard", 1000, LatePaper, engine="pyro", **SHORT_MOVES) < LARGEST_Z


@EVERY_LATE_MODEL
def test_an_entry_that_is_ignored_is_caught(model):
    assert geweke("ard", 2000, model, lambda rows: rows[:, :2], engine="compiled") > LARGEST_Z


def test_a_wrong_prior_of_the_tails_is_caught(monkeypatch):
    precision = Posterior.precision
    # The tails' variance is a third too small.
    wrong = np.r_[np.ones(27), 1.5, 1.5]
    monkeypatch.setattr(Posterior, "precision", lambda *both: wrong * precision(*both))
    assert geweke("ard", 3000, CensoredAdaptive, engine="compiled") > LARGEST_Z


@pytest.mark.parametrize("kind", ["ard", *DEGREES])
def test_a_wrong_gibbs_rate_is_caught(monkeypatch, kind):
    draw = Variances.draw
    # A fifth too much of the weights' squares in the rate.
    monkeypatch.setattr(Variances, "draw", lambda self, w, *rest: draw(self, 1.2**0.5 * w, *rest))
    assert geweke(kind, 5000, engine="compiled") > LARGEST_Z


def test_a_prior_mean_is_kept_and_a_gibbs_step_that_ignores_it_is_caught(monkeypatch):
    assert geweke("half_t", 4000, ThinTails, engine="compiled") < LARGEST_Z
    draw = Variances.draw
    monkeypatch.setattr(Variances, "draw", lambda self, w, *rest: draw(self, w + self.mean, *rest))
    assert geweke("half_t", 2000, ThinTails, engine="compiled") > LARGEST_Z


@pytest.mark.parametrize("kind", DEGREES)
def test_a_wrong_tail_of_the_scales_is_caught(monkeypatch, kind):
    half_t = Hyperprior.half_t
    monkeypatch.setattr(Hyperprior, "half_t", lambda degrees: half_t(2 if degrees == 1 else 4))
    assert geweke(kind, 5000, engine="compiled") > LARGEST_Z


def test_a_move_without_the_jacobian_of_the_log_variances_is_caught(monkeypatch):
    allocate = CompiledPotential._allocate

    def without_it(potential):
        allocate(potential)
        potential.problem.hyperprior[0] += 1

    monkeypatch.setattr(CompiledPotential, "_allocate", without_it)
    assert geweke("half_t", 2000, engine="compiled") > LARGEST_Z


def test_stale_scales_are_caught(monkeypatch):
    monkeypatch.setattr(Sampler, "_condition_on", lambda *_: None)
    assert geweke("ard", 5000, engine="compiled") > LARGEST_Z


@pytest.mark.slow
def test_a_stale_cache_in_pyro_is_caught(monkeypatch):
    monkeypatch.setattr(Transition, "clear_cache", lambda _: None)
    assert geweke("ard", 8000, engine="pyro", algorithm="hmc", step_size=0.3) > LARGEST_Z
