"""The speed of the compiled MCMC engine, as ratios measured in one run on one core.

The example is the paper's: 1,000 simulated rows, 150 weights, one chain of 1,000 iterations.
It needs the `benchmark` extra. Run: python scripts/benchmarks/mcmc.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numpy as np
import numpyro.infer
import torch
from jax import numpy as jnp
from loop import timed

import spqr
from spqr.mcmc.chain import Chain
from spqr.mcmc.diagnostics import convergence
from spqr.mcmc.options import SamplerOptions
from spqr.mcmc.sampler import Posterior
from spqr.model.network import Architecture
from spqr.model.splines import local_basis

TABLE = np.loadtxt(
    Path(__file__).parents[2] / "tests/reference/beta_919.csv", delimiter=",", skiprows=1
)
X, Y = TABLE[:, :3], TABLE[:, 3]
EXAMPLE = {"iterations": 1000, "warmup": 250, "chains": 1}
FIRST_CALL = """
import time, spqr, spqr.mcmc.fit
X, y = spqr.simulate(20, random_state=0)
started = time.process_time()
spqr.SPQR(method="mcmc", iterations=2, warmup=1, chains=1, verbose=False).fit(X, y)
print(time.process_time() - started)
"""


def first_calls():
    """Seconds for a tiny fit in a new process: with an empty cache, and then with a full one."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", FIRST_CALL]
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def whole_fit(engine, **settings):
    """Seconds for `fit` with its diagnostics, and the median ESS of 60 predicted quantiles."""
    common = {"method": "mcmc", "normalize": False, "engine": engine, "verbose": False}
    spqr.SPQR(**common, iterations=2, warmup=1, chains=1).fit(X[:20], Y[:20])
    model = spqr.SPQR(**common, **EXAMPLE, **settings, random_state=0)
    seconds, _ = timed(lambda: model.fit(X, Y))
    draws = model.predict_draws(X[:20], "quantile", [0.1, 0.5, 0.9])
    _, ess = convergence(draws.reshape(len(draws), -1).T[:, None])
    return seconds, np.median(ess), model.summary().elpd_loo


def compiled_step(x, y, **settings):
    """Seconds per leapfrog step of a whole chain, adaptation and Gibbs draws included."""
    data = map(torch.tensor, (x, np.column_stack([y, y]), np.ones(len(y))))
    posterior = Posterior.of(Architecture(n_features=3), spqr.Prior(), *data, "compiled")
    chain = Chain(posterior, SamplerOptions(**settings), seed=0, index=0)
    seconds, _ = timed(lambda: chain.advance(np.inf))
    return seconds / chain.statistics[:, 3].sum(), chain


def jax_potential(precision, dtype, rows_last):
    """The same potential, with the basis computed ahead of time."""
    index, values = local_basis(torch.tensor(Y), 10)
    basis = torch.zeros(10, len(Y), dtype=torch.float64).scatter(0, index, values).numpy()
    x, basis = (jnp.asarray(a if rows_last else a.T, dtype) for a in (X.T, basis))
    precision, axis = jnp.asarray(precision, dtype), 0 if rows_last else 1

    def affine(layer, a):
        return layer[:, 1:] @ a + layer[:, :1] if rows_last else a @ layer[:, 1:].T + layer[:, 0]

    def potential(w):
        logits = affine(w[40:].reshape(10, 11), jnp.tanh(affine(w[:40].reshape(10, 4), x)))
        density = (jax.nn.softmax(logits, axis) * basis).sum(axis)
        return precision @ w**2 / 2 - jnp.log(density).sum()

    return potential


def numpyro_timer(chain, dtype, rows_last):
    """A timer of NumPyro's NUTS from the chain's last state, already compiled."""
    ours, weights = chain.sampler.potential, chain.state.weights
    with jax.enable_x64(dtype == "float64"):
        potential, start = jax_potential(ours.precision, dtype, rows_last), jnp.asarray(weights)
        energy = ours({"weights": torch.tensor(weights)})
        np.testing.assert_allclose(potential(start), energy, rtol=1e-4)
        kernel = numpyro.infer.NUTS(
            potential_fn=potential, target_accept_prob=0.9, max_tree_depth=6
        )
        state = kernel.init(jax.random.PRNGKey(0), 100, start, (), {})

        def iterate(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        run = jax.jit(lambda s: jax.lax.scan(iterate, s, length=200)[1]).lower(state).compile()

    def seconds_per_step():
        with jax.enable_x64(dtype == "float64"):
            seconds, (_, steps) = timed(lambda: jax.block_until_ready(run(state)))
        return seconds / np.sum(np.asarray(steps))

    return seconds_per_step


def report_whole_fits():
    fits = {
        "compiled": whole_fit("compiled"),
        "pyro": whole_fit("pyro"),
        "compiled, max_tree_depth=8": whole_fit("compiled", max_tree_depth=8),
    }
    for name, (seconds, ess, elpd) in fits.items():
        print(f"fit, {name}: {seconds:.1f} s, {ess / seconds:.1f} ESS/s, elpd LOO {elpd:.1f}")
    print(f"=> {fits['pyro'][0] / fits['compiled'][0]:.1f}x engine='pyro' (least 10, aim 20)\n")


def report_steps():
    """The best of three interleaved rounds, and for NumPyro of two memory layouts."""
    _, chain = compiled_step(X, Y, **EXAMPLE)
    timers = {"compiled": [lambda: compiled_step(X, Y, **EXAMPLE)[0]]}
    for dtype in "float32", "float64":
        timers[dtype] = [numpyro_timer(chain, dtype, rows_last) for rows_last in (True, False)]
    rounds = [[min(timer() for timer in group) for group in timers.values()] for _ in range(3)]
    ours, single, double = np.min(rounds, axis=0) * 1e6
    print(f"step: compiled {ours:.1f} µs, NumPyro {single:.1f} in float32, {double:.1f} in float64")
    print(f"=> {single / ours:.1f}x and {double / ours:.1f}x NumPyro (least 2.5, aim 5)\n")


def report_scaling():
    costs = []
    for rows in 1_000, 10_000, 100_000:
        x, y = (np.asarray(values) for values in spqr.simulate(rows, random_state=0))
        settings = {"iterations": 1_000_000 // rows, "warmup": 0, "step_size": 1e-4}
        costs.append(compiled_step(x, y, **settings)[0] / rows)
        print(f"step, {rows:,} rows: {costs[-1] * 1e9:.1f} ns a row")
    print(f"=> {costs[-1] / costs[0]:.2f}x the cost per row at 100x the rows (linear is 1)\n")


if __name__ == "__main__":
    report_whole_fits()
    report_steps()
    report_scaling()
    cold, cached = first_calls()
    print(f"first call: {cold:.1f} s to compile, then {cached:.1f} s from the cache")
