import numpy as np
import pytest
import torch
from pyro.infer import MCMC

from spqr import InputError, Prior, SplineNetwork, censored
from spqr.mcmc.kernel import GibbsKernel

NETWORK = SplineNetwork(3, n_knots=5, hidden=(2,), seed=0)


def run(kernel, seed=0, **arguments):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        arguments = {"num_samples": 10, "warmup_steps": 25, "disable_progbar": True} | arguments
        mcmc = MCMC(kernel, **arguments)
        mcmc.run()
    return mcmc


def test_pyros_mcmc_learns_a_network_that_predicts(beta_919):
    x, y = map(torch.tensor, beta_919)
    kernel = GibbsKernel(SplineNetwork(3), x[:300], y[:300], Prior(kind="gp"))
    mcmc = run(kernel, num_samples=100, warmup_steps=200)
    held_out = kernel.network(mcmc.get_samples())(x[300:]).log_prob(y[300:])
    assert held_out.shape == (100, 700)
    # The true density scores about 0.7, and the best one that ignores x about 0.1.
    assert held_out.exp().mean(0).log().mean() > 0.55
    assert 0.5 < mcmc.diagnostics()["acceptance rate"]["chain 0"] < 1


@pytest.mark.parametrize("engine", ["compiled", "pyro"])
def test_the_seed_alone_fixes_a_reused_kernel(small, engine):
    kernel = GibbsKernel(NETWORK, *small, engine=engine, max_tree_depth=2)
    first, other, again = (run(kernel, seed).get_samples() for seed in (1, 2, 1))
    assert first["variances"].shape == (10, 6)
    assert all(torch.equal(first[site], again[site]) for site in first)
    assert not torch.equal(first["weights"], other["weights"])


@pytest.mark.filterwarnings("ignore:num_chains")
def test_sequential_chains_start_from_their_initial_params(small, monkeypatch):
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 1)
    kernel = GibbsKernel(NETWORK, *small, step_size=1e-6, max_tree_depth=1)
    starts = {"weights": torch.tensor([[0.5], [-0.5]]).expand(2, 23)}
    samples = run(kernel, num_chains=2, initial_params=starts).get_samples(group_by_chain=True)
    np.testing.assert_allclose(samples["weights"][:, -1], starts["weights"], atol=1e-3)
    assert kernel.network(samples).members == 20


def test_a_row_of_weight_zero_is_left_out(small):
    X, y = small
    plain = run(GibbsKernel(NETWORK, X[1:], y[1:]))
    weighted = run(GibbsKernel(NETWORK, X, np.r_[np.nan, y[1:]], sample_weight=[0] + [7] * 59))
    assert torch.equal(plain.get_samples()["weights"], weighted.get_samples()["weights"])


def test_censored_rows_and_learned_tails():
    y = np.random.default_rng(0).normal(size=400)
    network = SplineNetwork(1, hidden=(2,), warp={"learn_tails": True}, seed=0)
    kernel = GibbsKernel(network, np.zeros((400, 1)), censored(y.clip(max=0), y < 0))
    samples = run(kernel, num_samples=100, warmup_steps=150).get_samples()
    draws = kernel.network(samples)
    assert torch.equal(draws.raw_tails, samples["weights"][:, -2:])
    # As points, the censored half would leave nothing above 0.
    below = draws(torch.zeros(1, 1).double()).cdf(0.0).mean()
    assert below == pytest.approx(np.mean(y < 0), abs=2 * 0.5 / 400**0.5)


def test_bad_input_is_refused(small):
    X, y = small
    for arguments, message in [
        ((torch.nn.Linear(3, 5), X, y), "must be a SplineNetwork"),
        ((SplineNetwork(3, members=2), X, y), "members=1"),
        ((NETWORK, X[:, :2], y), r"x must be \(n, 3\)"),
        ((NETWORK, X, y[:, None]), r"y \(n,\)"),
        ((NETWORK, X * np.nan, y), "must be finite"),
        ((NETWORK, X, y + 1), "outside the network's support"),
        ((NETWORK, X, censored(y + 1, y > 0, entry=y)), "outside the network's support"),
    ]:
        with pytest.raises(InputError, match=message):
            GibbsKernel(*arguments)
    with pytest.raises(InputError, match="no option 'thin'"):
        GibbsKernel(NETWORK, X, y, thin=2)
    with pytest.raises(InputError, match="initial_params takes"):
        run(GibbsKernel(NETWORK, X, y), initial_params={"weights": torch.zeros(3)})
    with pytest.raises(InputError, match="not finite where the chain starts"):
        run(GibbsKernel(NETWORK, X * 1e300, y))
