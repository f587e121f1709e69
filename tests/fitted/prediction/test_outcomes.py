"""Whatever its weights, a model is a coherent distribution over the values its target can take."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, stats

import spqr
from spqr.fitted.prediction.mean_error import MeanError
from spqr.fitted.prediction.model import FittedModel
from spqr.model.network import SplineNetwork

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (400, 2))
NORMAL, GAMMA, COIN = RNG.normal(size=400), RNG.gamma(2, size=400), RNG.random(400)
PLAIN = {"y_step": None, "y_masses": None, "y_transform": None}
KINDS = {
    "plain": (NORMAL, {}),
    "bounded": (GAMMA, {"y_range": (0, None)}),
    "sqrt": (GAMMA, {"y_transform": "sqrt"}),
    "log": (np.exp(NORMAL), {"y_transform": "log"}),
    "zeros": (GAMMA * (COIN < 0.4), {"y_masses": [0], "y_transform": "log"}),
    "capped": (NORMAL.clip(-1, 0.5), {"y_masses": [-1, 0.5]}),
    "spikes": (np.select([COIN < 0.2, COIN > 0.9], [0, 1], NORMAL), {"y_masses": [0, 1]}),
    "counts": (RNG.poisson(GAMMA), {"y_step": 1, "y_transform": "log"}),
    "large counts": (RNG.poisson(60 * GAMMA), {"y_step": 1, "y_transform": "sqrt"}),
    "tenths": (NORMAL.round(1), {"y_step": 0.1}),
    "heaped": (np.where(COIN < 0.3, 5, (4 * NORMAL).round()), {"y_step": 1, "y_masses": [5]}),
    "ratings": ((3 + NORMAL).round().clip(1, 5), {"y_step": 1, "y_range": (1, 5)}),
}
ROW = X[:1]
seeded = settings(derandomize=True, deadline=None, max_examples=3)
every_kind = pytest.mark.parametrize("kind", KINDS)


def untrained(kind, seed, tails=None):
    y, arguments = KINDS[kind]
    model = spqr.AdaptiveSPQR(hidden=(3,), members=2, embedding=0, **PLAIN | arguments)
    sample = model._prepare(X, y, None, None)
    design = model._jobs(sample)[0].architecture
    warp = design.warp.model_copy(update={"least_tail": 1.0, "end_logits": ()})
    design = design.model_copy(update={"warp": warp})
    network = SplineNetwork(**design.model_dump(), seed=seed).double().requires_grad_(False)
    rng = np.random.default_rng(seed)
    network.layers[-1].bias.copy_(torch.tensor(rng.normal(0, 0.5, network.layers[-1].bias.shape)))
    c = rng.uniform(6, 15, (2, 2)) if tails is None else np.full((2, 2), tails)
    network.raw_tails.copy_(torch.tensor(np.log((c - 1) / 7)))
    error = MeanError.of_independent_rows(np.inf)
    fitted = FittedModel(sample.features, sample.target, network.eval(), mean_error=error)
    return model._adopt(fitted, None)


def atoms(model):
    """Values and probabilities that stand for a row's distribution, from `predict_pdf` alone."""
    target = model._fitted.target
    if target.step:
        first, last = model.predict_quantiles(ROW, [1e-11, 1 - 1e-11])[0] / target.step
        values = np.arange(round(first), round(last) + 1) / round(1 / target.step)
        return values, model.predict_pdf(ROW, values)[0]
    edges = np.unique(model.predict_quantiles(ROW, stats.logistic.cdf(np.linspace(-25, 25, 3001))))
    if target.curve and target.curve.knee and edges[0] < target.curve.knee < edges[-1]:
        edges = np.union1d(edges, target.curve.knee)  # The density has a corner there.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    values = np.r_[(edges[:-1, None] + half * (1 + nodes)).ravel(), target.masses]
    widths = np.r_[(half * weights).ravel(), np.ones(len(target.masses))]
    order = values.argsort()
    return values[order], (widths * model.predict_pdf(ROW, values)[0])[order]


@every_kind
@seeded
@given(seed=st.integers(1, 10**6))
def test_probabilities_sum_to_one_and_give_the_moments_and_the_crps(kind, seed):
    model = untrained(kind, seed)
    values, probabilities = atoms(model)
    assert probabilities.sum() == pytest.approx(1, abs=1e-6)
    mean = probabilities @ values
    std = np.sqrt(probabilities @ (values - mean) ** 2)
    assert model.predict(ROW).item() == pytest.approx(mean, abs=1e-4 * std)
    assert model.predict_std(ROW).item() == pytest.approx(std, rel=1e-3)

    # 1 − below would carry the sum's rounding far out into the tail.
    below, above = probabilities.cumsum()[:-1], probabilities[::-1].cumsum()[-2::-1]
    half_mean_distance = np.diff(values) @ (below * above)
    for y in (*KINDS[kind][0][:2], 0, 0.55, -7):
        crps = probabilities @ np.abs(values - y) - half_mean_distance
        assert model.evaluate(ROW, [y])["crps"] == pytest.approx(crps, rel=1e-3)


@every_kind
@seeded
@given(seed=st.integers(1, 10**6))
def test_quantiles_invert_the_cdf_on_possible_values(kind, seed):
    model, tau = untrained(kind, seed), np.r_[1e-6, np.linspace(0.01, 0.99, 99), 1 - 1e-6]
    quantiles = model.predict_quantiles(ROW, tau)[0]
    rows = ROW.repeat(len(tau), axis=0)
    through = model.predict_cdf(ROW, quantiles)[0]
    below = through - model.predict_probability(rows, quantiles, quantiles)
    np.testing.assert_allclose(tau.clip(below, through), tau, rtol=0, atol=1e-10)
    assert (np.diff(quantiles) >= 0).all()
    assert np.isfinite(model.log_prob(rows, quantiles)).all()
    np.testing.assert_allclose(model.predict_survival(ROW, quantiles)[0], 1 - through, atol=1e-12)
    inside = model.predict_probability(rows, quantiles[30], np.maximum(quantiles, quantiles[30]))
    np.testing.assert_allclose(inside[30:], through[30:] - below[30], atol=1e-12)


@every_kind
def test_the_pit_of_a_models_own_draws_is_uniform_and_reproducible(kind):
    model, rows = untrained(kind, 1), X.repeat(10, axis=0)
    y = model.sample(rows, 1, random_state=0)[:, 0]
    assert stats.kstest(model.pit(rows, y), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(model.pit(rows, y), model.pit(rows, y))
    randomised = (model.pit(rows, y) != model.pit(rows, y, random_state=1)).any()
    assert randomised == (model._fitted.target.likelihood != "density")


def test_steps_are_written_as_the_data_has_them():
    model = untrained("tenths", 1)
    draws = model.sample(X, 5, random_state=0)
    np.testing.assert_array_equal(draws, draws.round(1))
    rows = ROW.repeat(4, axis=0)
    exact, summed, single, off = model.log_prob(rows, [0.3, 0.1 + 0.2, np.float32(0.3), 0.35])
    assert exact == summed == single > off == -np.inf
    just_below, previous = model.predict_cdf(ROW, [0.3 - 1e-12, 0.2])[0]
    assert just_below == previous < model.predict_cdf(ROW, 0.3).item()


@pytest.mark.parametrize(("kind", "y"), [("counts", 0.5), ("zeros", -1e-9), ("capped", 0.6)])
def test_an_impossible_value_is_outside_the_support(kind, y):
    scores = untrained(kind, 1).evaluate(X[:2], [y, 0])
    assert (scores["outside_support"], scores["nll"]) == (1, np.inf)
    assert np.isfinite([scores["nll_inside_support"], scores["crps"]]).all()


@pytest.mark.parametrize("kind", ["log", "zeros", "spikes"])
def test_a_heavy_tail_keeps_its_mean_and_has_no_variance(kind):
    model = untrained(kind, 1, tails=1.3)
    s = np.linspace(-15, 150, 100_001)
    above = model.predict_survival(ROW, np.exp(s))[0]
    below = model.predict_cdf(ROW, -np.exp(s))[0]
    mean = integrate.simpson((above - below) * np.exp(s), x=s)
    assert model.predict(ROW).item() == pytest.approx(mean, rel=2e-3, abs=2e-3)
    assert model.predict_std(ROW).item() == np.inf
    # Long after 1 − CDF has rounded to zero, survival still falls as y⁻ᶜ.
    assert np.log(above[-1] / above[-1001]) / (s[-1] - s[-1001]) == pytest.approx(-1.3)


def test_a_censored_count_lies_above_its_time_and_an_interval_holds_its_ends():
    model = untrained("counts", 1)
    pmf = model.predict_pdf(ROW, range(5))[0]
    rows = ROW.repeat(2, axis=0)
    found = model.log_prob(rows, spqr.censored([2, 2], [True, False]))
    np.testing.assert_allclose(np.exp(found), [pmf[2], 1 - pmf[:3].sum()])
    found = model.log_prob(rows, spqr.between([2, 0.5], [np.inf, 3]))
    np.testing.assert_allclose(np.exp(found), [1 - pmf[:2].sum(), pmf[1:4].sum()])


@every_kind
@pytest.mark.parametrize("tails", [None, 3])
def test_shortfalls_are_the_mean_of_the_quantiles_beyond_a_level(kind, tails):
    model, levels = untrained(kind, 1, tails), np.array([0, 0.02, 0.3, 0.5, 0.9, 0.999, 1])
    if model._fitted.target.step and tails:
        model = untrained(kind, 2)
    values, probabilities = atoms(model)
    ends = probabilities.cumsum()
    above = (ends - levels[:, None]).clip(0, probabilities)
    below, row = probabilities - above, model.predict_distribution(ROW)
    close = {"rtol": 1e-4, "atol": 1e-4 * np.ptp(row.quantile([0.01, 0.999]))}
    upper, lower = row.shortfall(levels)[0], row.shortfall(levels, tail="lower")[0]
    np.testing.assert_allclose(upper[:-1], above[:-1] @ values / above[:-1].sum(1), **close)
    np.testing.assert_allclose(lower[1:], below[1:] @ values / below[1:].sum(1), **close)
    assert [lower[0], upper[-1]] == list(model._fitted.target.support)


@every_kind
@pytest.mark.parametrize("n_rows", [1, 2, 7, 150])
def test_a_total_is_the_convolution_of_its_rows(kind, n_rows):
    """The oracle rounds each row to a fine grid, on which it convolves them one by one."""
    rows = untrained(kind, 3).predict_distribution(X[:n_rows])
    total, ends = rows.sum(), rows.quantile([1e-7, 1 - 1e-7])
    width = rows._rows.target.step or rows.std().mean() * n_rows**0.25 / 300
    first = np.floor(ends.min() / width)
    edges = width * (np.arange(first, ends.max() / width + 1) + 0.5)
    chances = np.diff(rows.cdf(edges[None]), prepend=0)
    while len(chances) > 1:
        chances = [
            signal.fftconvolve(*chances[i : i + 2]) if i + 1 < len(chances) else chances[i]
            for i in range(0, len(chances), 2)
        ]
    values, cdf = width * (n_rows * first + np.arange(len(chances[0]))), chances[0].cumsum()
    places = cdf.searchsorted([0.001, 0.03, 0.2, 0.5, 0.8, 0.97, 0.999])
    slack = 0 if rows._rows.target.step else max(n_rows * width / 2, total.std()[0] / 50)
    least, most = (total.cdf(values[places][None] + side * slack)[0] for side in (-1, 1))
    error = 0.003 + 0.02 * (n_rows > 48) * np.sqrt(cdf[places] * (1 - cdf[places]).clip(0))
    assert (least - error <= cdf[places]).all()
    assert (cdf[places] <= most + error).all()
    assert total.mean() == pytest.approx(rows.mean().sum())
    assert total.std() == pytest.approx(np.linalg.norm(rows.std()))
