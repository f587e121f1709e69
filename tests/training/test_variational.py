"""Mean-field VI, against posteriors and divergences that are known in closed form."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from scipy import stats
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch.utils.data import DataLoader, TensorDataset

from spqr import InputError, Prior, SplineNetwork, SPQRModule
from spqr.model.noncentred import MeanField

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Regression(nn.Module):
    """y ~ N(b + w · x, 1)."""

    def __init__(self):
        super().__init__()
        self.line = nn.Linear(2, 1)

    def forward(self, x):
        return Normal(self.line(x)[:, 0], 1.0)


def test_it_recovers_the_posterior_of_a_linear_regression():
    """The best mean-field fit has the posterior's mean, and the diagonal of its precision."""
    torch.manual_seed(0)
    x = torch.randn(12, 2) @ torch.tensor([[1.0, 0.5], [0.0, 0.3]])
    y = 1 + x @ torch.tensor([2.0, -1.0]) + torch.randn(12)
    # So tight a hyperprior holds every variance at a quarter, where the prior matters.
    prior = Prior(kind="gp", a_lambda=4e4, b_lambda=1e4)
    design = np.column_stack([np.ones(12), x])
    precision = design.T @ design + 4 * np.eye(3)
    mean, spread = np.linalg.solve(precision, design.T @ y.numpy()), np.diag(precision) ** -0.5

    options = {"lr": 0.03, "n_rows": 12, "anneal_over": 40, "patience": 100}
    module = SPQRModule(Regression(), prior, variational=True, **options)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    loader = DataLoader(TensorDataset(x.repeat(60, 1), y.repeat(60)), batch_size=12)
    Trainer(max_epochs=40, accelerator="cpu", **dict.fromkeys(quiet, False)).fit(module, loader)

    lines = [module.draw_network().line for _ in range(1000)]
    draws = np.array([[*line.bias.tolist(), *line.weight[0].tolist()] for line in lines])
    # The last few hundred steps' noise and the 1,000 draws leave some 0.07 of a spread each.
    np.testing.assert_allclose((draws.mean(0) - mean) / spread, 0, atol=0.25)
    np.testing.assert_allclose(draws.std(0) / spread, 1, atol=0.2)
    assert (np.abs(np.linalg.lstsq(design, y.numpy())[0] - mean) > spread).any()


@pytest.fixture
def field():
    torch.manual_seed(0)
    network = SplineNetwork(3, hidden=(40,), members=2, warp={"learn_tails": True}, seed=0)
    field = MeanField(network, Prior(kind="horseshoe"), 2)
    field.log_spread.data.normal_(-1, 0.5)
    field.raw_variance.data.normal_()
    return field


def test_the_divergence_is_that_of_torch(field):
    means = torch.cat([p.flatten(1) for p in field.network.parameters()], 1)
    # The sum does not depend on which mean goes with which spread.
    expected = kl_divergence(Normal(means, field.log_spread.exp()), Normal(0, 1)).sum(1)
    torch.testing.assert_close(field.divergence(), expected)


def test_the_scales_prior_is_the_half_t_of_scipy(field):
    def penalties():
        scales = (field.log_variance / 2).exp().detach().numpy()
        degrees = np.where(np.arange(scales.shape[1]) < 4, 1, 10)
        expected = -(stats.t.logpdf(scales, degrees) + np.log(scales)).sum(1)
        return (field.penalty() - field.divergence()).detach().numpy(), expected

    ours, expected = penalties()
    assert np.diff(ours) == pytest.approx(np.diff(expected), abs=1e-3)


def test_keyed_noise_is_standard_normal_and_independent_between_steps(field):
    noise = np.vstack([field.noise(torch.tensor([key, key + 1])) for key in range(1, 200, 2)])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    for first, second in (noise[1:], noise[:-1]), (noise[:, 1:], noise[:, :-1]):
        assert abs(np.mean(first * second)) < 4 / np.sqrt(first.size)


def test_what_has_no_posterior_says_so():
    with pytest.raises(InputError, match="needs a prior"):
        SPQRModule(SplineNetwork(3), variational=True)
    with pytest.raises(InputError, match="variational=True"):
        SPQRModule(SplineNetwork(3), Prior()).draw_network()
