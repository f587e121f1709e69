"""The compiled trajectories against Pyro's own, and the controls that both obey."""

import numpy as np
import pytest
import torch
from scipy import stats

from spqr.mcmc.options import MAX_HMC_STEPS, KernelOptions
from spqr.mcmc.sampler import Posterior, Sampler
from spqr.model.network import Architecture
from spqr.model.priors import Prior

ENGINES = ["compiled", "pyro"]
DESIGN = Architecture(n_features=3, n_knots=5, hidden=(2,))


@pytest.fixture
def start(small):
    def start(warmup=0, **options):
        options, rng = KernelOptions(**options), np.random.default_rng(0)
        data = map(torch.tensor, (small[0], np.column_stack([small[1]] * 2), np.ones(60)))
        prior = Prior(a_lambda=3, b_lambda=2)
        posterior = Posterior.of(DESIGN, prior, *data, options.engine_on("cpu"))
        state = posterior.random_start(rng)
        return Sampler(posterior, options, state, warmup, rng), state

    return start


def run(sampler, state, iterations):
    history = []
    for _ in range(iterations):
        state, statistics = sampler.step(state)
        history.append(statistics)
    return history


def with_metric(sampler, dense):
    spread = np.random.default_rng(1).normal(size=(DESIGN.n_weights, 40))
    inverse = torch.tensor(np.cov(spread))
    inverse = inverse if dense else inverse.diagonal()
    sampler.transition.mass_matrix_adapter.inverse_mass_matrix = {("weights",): inverse}
    return sampler


@pytest.mark.parametrize("dense", [False, True])
def test_hmc_moves_alike_in_both_engines(start, dense):
    """Also after the scales have changed, which a stale cache in Pyro would miss."""
    results = []
    for engine in ENGINES:
        sampler, state = start(engine=engine, algorithm="hmc", step_size=0.05)
        momentum = np.random.default_rng(2)
        sampler.transition._sample_momentum = lambda rng=momentum: rng.normal(size=DESIGN.n_weights)
        moved, statistics = with_metric(sampler, dense).step(state)
        assert np.abs(moved.weights - state.weights).max() > 0.5
        again, second = sampler.step(moved._replace(variances=state.variances / 4))
        results.append([*moved.weights, *statistics, *again.weights, *second])
    np.testing.assert_allclose(*results, atol=1e-4)


def nuts_moves(start, engine, dense, momentum, repeats):
    """From one point with one momentum, so that only the tree's own choices are random."""
    sampler, state = start(engine=engine, step_size=0.25, max_tree_depth=5)
    with_metric(sampler, dense).transition._sample_momentum = momentum.copy
    moves = [sampler.step(state) for _ in range(repeats)]
    return np.array([[move.n_steps, move.accept_prob, moved.weights[0]] for moved, move in moves])


@pytest.mark.parametrize("dense", [False, True])
def test_nuts_builds_the_same_trees_in_both_engines(start, dense):
    """A tree is known by its size and mean acceptance. There are at most 32 for a momentum."""
    sizes = set()
    for momentum in np.random.default_rng(2).normal(size=(10, DESIGN.n_weights)):
        compiled = nuts_moves(start, "compiled", dense, momentum, 400)[:, :2]
        for tree in nuts_moves(start, "pyro", dense, momentum, 3)[:, :2]:
            assert np.abs(compiled - tree).max(1).min() < 1e-4
            sizes.add(tree[0])
    assert sizes - {1, 3, 7, 15, 31}, "Some trees must end within a subtree."


def test_nuts_picks_a_trees_points_as_often_in_both_engines(start):
    momentum = np.random.default_rng(2).normal(size=DESIGN.n_weights)
    compiled = nuts_moves(start, "compiled", False, momentum, 5000)[:, 2]
    pyro = nuts_moves(start, "pyro", False, momentum, 150)[:, 2]
    assert stats.ks_2samp(compiled.round(3), pyro.round(3)).pvalue > 1e-3


@pytest.mark.parametrize("engine", ENGINES)
def test_a_given_step_size_turns_off_all_adaptation(start, engine):
    sampler, state = start(25, engine=engine, step_size=0.01, max_tree_depth=2, metric="dense")
    history = run(sampler, state, 27)
    assert {(move.step_size, move.n_steps) for move in history} == {(0.01, 3)}
    assert (sampler.transition.inverse_mass_matrix["weights",] == 1).all()
    assert min(move.accept_prob for move in history) > 0.99


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("metric", ["unit", "diag", "dense"])
def test_the_metric_is_adapted_as_asked(start, engine, metric):
    sampler, state = start(25, engine=engine, metric=metric, max_tree_depth=2)
    history = run(sampler, state, 28)
    inverse = sampler.transition.inverse_mass_matrix["weights",]
    assert inverse.ndim == (2 if metric == "dense" else 1)
    assert (inverse == 1).all() == (metric == "unit")
    assert history[0].step_size != history[25].step_size == history[27].step_size


def test_the_diagonal_metric_follows_a_scale_that_shrinks_after_the_warmup(start):
    sampler, state = start(150)
    run(sampler, state, 150)
    squeezed = state._replace(weights=state.weights * 1e-4, variances=state.variances * 1e-8)
    moves = [sampler.step(squeezed)[1] for _ in range(20)]
    assert np.mean([move.accept_prob for move in moves]) > 0.8


@pytest.mark.parametrize(("time", "steps"), [(0.3, 3), (0.39, 3), (0.01, 1), (1e9, MAX_HMC_STEPS)])
def test_hmc_takes_the_whole_steps_that_fit_its_integration_time(start, time, steps):
    sampler, state = start(algorithm="hmc", step_size=0.1, integration_time=time)
    assert sampler.step(state)[1].n_steps == steps


def test_the_step_size_follows_the_target_acceptance(start):
    low, high = (run(*start(300, target_accept=target), 600)[300:] for target in (0.6, 0.97))
    assert low[0].step_size > 1.5 * high[0].step_size
    assert np.mean([m.accept_prob for m in low]) < 0.9 < np.mean([m.accept_prob for m in high])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("algorithm", ["nuts", "hmc"])
@pytest.mark.parametrize("step_size", [100.0, 1e200])
def test_a_divergent_move_is_reported_and_stays_put(start, engine, algorithm, step_size):
    sampler, state = start(engine=engine, algorithm=algorithm, step_size=step_size)
    moved, statistics = sampler.step(state)
    assert statistics.diverged
    assert statistics.accept_prob == 0
    np.testing.assert_array_equal(moved.weights, state.weights)
