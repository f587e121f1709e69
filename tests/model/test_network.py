import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from spqr import InputError, Prior, SplineNetwork
from spqr.model.layers import StackedBatchNorm, keyed_dropout
from spqr.model.noncentred import NonCentred


def test_log_likelihood_matches_r(reference, beta_919):
    for case in reference("log_posterior"):
        hidden = [len(bias) for bias in case["b"][:-1]]
        network = SplineNetwork(
            3, n_knots=case["n_knots"], hidden=hidden, activation=case["activation"]
        ).double()
        for layer, weight, bias in zip(network.layers, case["W"], case["b"], strict=True):
            layer.weight.data[0] = torch.tensor(weight, dtype=float)
            layer.bias.data[0, :, 0] = torch.tensor(bias, dtype=float)
        X, y = (torch.tensor(values[: case["rows"]]) for values in beta_919)
        log_likelihood = network(X).log_prob(y)[0].detach()
        np.testing.assert_allclose(log_likelihood, case["loglik"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("hidden", [(), (4,), (4, 3, 5)])
@pytest.mark.parametrize(
    ("name", "activation"),
    [("tanh", nn.Tanh), ("relu", nn.ReLU), ("sigmoid", nn.Sigmoid), ("silu", nn.SiLU)],
)
def test_each_member_is_an_ordinary_network(hidden, name, activation):
    network = SplineNetwork(2, n_knots=5, hidden=hidden, activation=name, members=3, seed=0)
    x = torch.linspace(-2, 2, 12).view(6, 2)
    expected = x
    for depth, layer in enumerate(network.layers):
        expected = activation()(expected) if depth else expected
        expected = nn.functional.linear(expected, layer.weight[2], layer.bias[2, :, 0])
    torch.testing.assert_close(network(x).logits[2], expected)


def test_batch_norm_matches_torch_on_the_real_rows():
    x = torch.arange(30.0).sin().view(1, 3, 10)
    ours, theirs = StackedBatchNorm(1, 3), nn.BatchNorm1d(3)
    real = (torch.arange(10) < 7).view(1, 1, 10)
    torch.testing.assert_close(ours(x, real)[0, :, :7].T, theirs(x[0, :, :7].T))
    torch.testing.assert_close(ours.eval()(x)[0].T, theirs.eval()(x[0].T))


def test_keyed_dropout_drops_independently_at_its_rate():
    keys = torch.tensor(np.random.default_rng(0).integers(1, 2**62, (1, 1, 20_000)))
    kept = torch.cat([keyed_dropout(torch.ones(1, 5, 20_000), 0.3, keys, n)[0] for n in (0, 1)])
    error = 1 / np.sqrt(20_000)
    np.testing.assert_allclose(kept.mean(1), 1, atol=4 * error * np.sqrt(0.3 / 0.7))
    np.testing.assert_allclose((kept == 0).float().mean(1), 0.3, atol=4 * error * np.sqrt(0.21))
    np.testing.assert_allclose(np.corrcoef(kept), np.eye(10), atol=4.5 * error)


@pytest.mark.parametrize(
    ("dropout", "hidden", "random"),
    [((0.5, 0), (8,), True), ((0, 0.5), (8,), False), ((0, 0.5), (8, 8), True)],
)
def test_which_layers_drop_out(dropout, hidden, random):
    network, x = SplineNetwork(2, hidden=hidden, dropout=dropout, seed=0), torch.ones(50, 2)
    assert torch.equal(network(x).logits, network.eval()(x).logits) != random


# For layers of 2 and 4 inputs: each layer's variance index per column, and the rates.
LAYOUTS = {
    "gp": ([[0, 1, 1], [2, 3, 3, 3, 3]], [2, 2, 2, 0.5]),
    "ard": ([[0, 1, 2], [3, 4, 4, 4, 4]], [2, 2, 2, 2, 0.5]),
    "gsm": ([[0, 1, 2], [3, 4, 5, 6, 7]], [2] * 8 + [5, 5]),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_non_centred_prior_matches_scipy(kind):
    columns, rates = LAYOUTS[kind]
    shapes = [3] * 8 + [4, 4] if kind == "gsm" else 3
    prior = Prior(kind=kind, a_lambda=3, b_lambda=2, a_sigma=4, b_sigma=5)
    rng, totals = np.random.default_rng(0), []
    for seed in range(2):
        network = SplineNetwork(2, n_knots=5, hidden=[4], seed=seed).double()
        model = NonCentred(network, prior, 1).requires_grad_(False)
        variance = rng.uniform(0.2, 3, len(rates))
        model.raw_variance[0] = torch.tensor(np.log(variance))
        z = torch.cat([p.flatten() for p in network.parameters()])
        log_prior = stats.norm.logpdf(z).sum()
        log_prior += stats.invgamma.logpdf(variance, shapes, scale=rates).sum()
        totals.append(model.penalty().item() + log_prior)

        for depth, layer in enumerate(network.layers):
            sd = np.sqrt(variance[columns[depth]] * (variance[8 + depth] if kind == "gsm" else 1))
            centred = model.weights()
            np.testing.assert_allclose(
                centred[f"layers.{depth}.weight"], layer.weight.numpy() * sd[1:]
            )
            np.testing.assert_allclose(centred[f"layers.{depth}.bias"], layer.bias.numpy() * sd[0])
    assert totals[0] == pytest.approx(totals[1], abs=1e-10)  # equal up to a constant


def test_an_oversized_network_is_refused_before_it_is_allocated():
    with pytest.raises(InputError, match="network weights are over the limit"):
        SplineNetwork(3, hidden=(10**6, 10**6))


def test_a_compact_row_is_its_indicators():
    # Two numbers, a lookup of three levels, an indicator, and a lookup of two.
    lookups = [(2, (0.5, 0.3, 0.2)), (6, (0.9, 0.1))]
    options = {"members": 2, "embedding": 2, "n_embedded": 2, "seed": 0}
    compact = torch.tensor([[0.3, -1, 1, 2, 0], [2.0, 0.5, 0, -1, 1], [0.0, 0, 1, 0, -1]])
    dense = torch.tensor(
        [
            [0.3, -1, 0, 0, 1, 1, 1, 0],
            [2, 0.5, 0.5, 0.3, 0.2, 0, 0, 1],
            [0, 0, 1, 0, 0, 1, 0.9, 0.1],
        ]
    )
    expected = SplineNetwork(8, **options)(dense).logits
    for rows in compact, dense:
        torch.testing.assert_close(
            SplineNetwork(8, lookups=lookups, **options)(rows).logits, expected
        )
