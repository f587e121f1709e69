import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spqr
from spqr import InputError, simulation_quantiles
from spqr.explain.ale import ale
from spqr.explain.importance import importance, importance_draws

TAU = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def ranked(posterior, beta_919):
    return importance_draws(posterior, beta_919[0][:300], TAU, features=[0, 1, 2, (0, 1), (0, 2)])


def test_importance_matches_r(reference, beta_919):
    table = importance(simulation_quantiles, beta_919[0], TAU)
    assert (list(table.index), list(table.columns)) == (["x0", "x1", "x2"], TAU)
    expected = [main["importance"] for main in reference("ale")["main"]]
    assert_allclose(table, expected, rtol=0, atol=1e-8)


def test_a_pairs_importance_is_the_spread_of_its_surface(reference, beta_919):
    table = importance(simulation_quantiles, beta_919[0], TAU, 8, features=[(0, 1)])
    surface = np.reshape(reference("ale")["interaction"]["effect"], (-1, 3))
    assert_allclose(table.loc["x0 × x1"], surface.std(axis=0, ddof=1), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("n_values", "expected"), [(1, 0), (2, 0.25), (5, 1), (6, 3.5**0.5)])
def test_up_to_five_edges_give_a_quarter_of_the_range(n_values, expected):
    X = np.arange(60)[:, None] % n_values
    assert_allclose(importance(lambda X, tau: X, X, 0.5), [[expected]])


def test_a_category_is_one_feature(mixed, mixed_model):
    table = importance(mixed_model, mixed, TAU)
    assert list(table.index) == list(mixed.columns)
    assert (table.loc[["size", "town", "sold"]] > 0).all(axis=None)
    assert (table.loc[["constant", "blank"]] == 0).all(axis=None)


def test_the_idle_feature_of_the_simulation_is_found_out(ranked):
    lower, upper = ranked.interval()
    assert (ranked.estimate.loc["x2"] < 0.1 * ranked.estimate.loc["x0"]).all()
    assert (upper.loc["x2"] < lower.loc["x0"]).all()
    assert (ranked.probability("x0", "x2") > 0.99).all()
    assert (ranked.probability(("x0", "x1"), ("x0", "x2")) > 0.95).all()


def test_intervals_and_probabilities_come_from_each_draws_effect(ranked, posterior, beta_919):
    first, second = (
        ale(posterior, beta_919[0][:300], j, TAU).draws.std(axis=1, ddof=1) for j in (0, 1)
    )
    lower, upper = ranked.interval(0.5)
    assert_allclose([lower.loc["x0"], upper.loc["x0"]], np.percentile(first, [25, 75], axis=0))
    assert_allclose(ranked.probability("x0", "x1"), (first > second).mean(axis=0))


def test_mistakes_are_named(ranked, beta_919):
    with pytest.raises(InputError, match="no column 'x9'"):
        ranked.probability("x0", "x9")
    with pytest.raises(InputError, match="level"):
        ranked.interval(95)
    with pytest.raises(InputError, match="many draws"):
        importance_draws(simulation_quantiles, beta_919[0], 0.5).probability("x0", "x1")
    with pytest.raises(InputError, match="empty"):
        importance(simulation_quantiles, beta_919[0], 0.5, features=[])


def test_the_papers_findings_on_electricity_demand(audem_path):
    data = pd.read_csv(audem_path)
    X = data[["doy", "tod", "temp", "dow"]]
    settings = {"n_knots": 20, "hidden": (15, 15), "lr": np.exp(-5), "valid_fraction": 0.1}
    model = spqr.SPQR("mle", **settings, random_state=0, verbose=False).fit(X, data["dem"])

    table = importance(model, X, TAU)
    assert (table.loc[["doy", "temp", "tod"]] > table.loc["dow"]).all(axis=None)

    # A check mark: a short fall to mild weather, then a longer rise into the heat.
    temperature = ale(model, X, "temp", TAU)
    for effect in temperature.effect.T:
        assert 10 < temperature.x[effect.argmin()] < 22
        assert 0 < effect[0] - effect.min() < effect[-1] - effect.min()
