import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

import spqr
from spqr import InputError, simulation_quantiles
from spqr.explain.ale import ale

TAU = [0.1, 0.5, 0.9]
OFFSETS = {"Ayr": 1.0, "Bath": -2.0, "Cork": 5.0}


def additive(X, tau):
    town = X["town"].astype(object).map(OFFSETS).fillna(0)
    return np.outer(X["size"].fillna(0) ** 2 + 3 * X["rooms"] + town, tau)


def product(X, tau):
    return X[:, 0] * X[:, 1]


@pytest.mark.parametrize("feature", range(3))
def test_main_effects_match_r(reference, beta_919, feature):
    expected = reference("ale")["main"][feature]
    result = ale(simulation_quantiles, beta_919[0], feature, TAU)
    assert_allclose(result.x, expected["x"], rtol=0, atol=1e-8)
    assert_allclose(result.effect, expected["effect"], rtol=0, atol=1e-8)


def test_interaction_matches_r(reference, beta_919):
    expected = reference("ale")["interaction"]
    result = ale(simulation_quantiles, beta_919[0], (0, 1), TAU, n_bins=expected["n_bins"])
    assert_allclose(result.x, expected["x"], rtol=0, atol=1e-8)
    assert_allclose(result.effect, expected["effect"], rtol=0, atol=1e-8)
    swapped = ale(simulation_quantiles, beta_919[0], (1, 0), TAU, n_bins=expected["n_bins"])
    assert_allclose(swapped.effect.swapaxes(0, 1), result.effect, atol=1e-12)


def test_an_additive_function_gives_back_its_terms(mixed):
    size = ale(additive, mixed, "size", TAU)
    assert_allclose(size.effect, np.outer(size.x**2 - size.x[0] ** 2, TAU), atol=1e-12)
    assert size.counts.sum() == mixed["size"].count()

    rooms = ale(additive, mixed, "rooms", TAU)
    assert_array_equal(rooms.x, [1, 2, 3])
    assert_allclose(rooms.effect, np.outer([0, 3, 6], TAU))

    town = ale(additive, mixed, "town", TAU)
    assert list(town.x) == ["Ayr", "Bath", "Cork"]
    assert_allclose(town.effect, np.outer([0, -3, 4], TAU))


@pytest.mark.parametrize("pair", [("size", "rooms"), ("town", "size"), ("sold", "town")])
def test_an_additive_function_has_no_interaction(mixed, pair):
    result = ale(additive, mixed, pair, TAU)
    assert result.effect.shape == (*map(len, result.x), 3)
    assert_allclose(result.effect, 0, atol=1e-11)


def test_a_step_between_levels_is_averaged_over_the_rows_of_both():
    X = pd.DataFrame({"kind": list("aabc"), "z": [1.0, 2.0, 6.0, 10.0]})
    result = ale(lambda X, tau: X["kind"].map({"a": 0, "b": 1, "c": 3}) * X["z"], X, "kind", 0.5)
    assert_allclose(result.effect[:, 0], [0, 3, 3 + 2 * 8])


def test_an_ordered_category_keeps_its_order(mixed):
    order = pd.CategoricalDtype(["Cork", "Unused", "Ayr", "Bath"], ordered=True)
    result = ale(additive, mixed.astype({"town": order}), "town", 1.0)
    assert list(result.x) == ["Cork", "Ayr", "Bath"]
    assert_allclose(result.effect[:, 0], [0, -4, -7])


def test_an_empty_cell_borrows_from_the_nearest_filled_one():
    # Only the diagonal holds rows. Its cells' centres are (0.5, 4), (1.5, 8.5) and (6, 9.5).
    X = np.array([[0.0, 0], [1, 8], [2, 9], [2, 9], [10, 10], [10, 10]])
    result = ale(lambda X, tau: X[:, 0] ** 2 * X[:, 1], X, (0, 1), 0.5, n_bins=3)
    assert_array_equal(result.counts, 2 * np.eye(3))
    cells = np.diff(np.diff(result.effect[..., 0], axis=0), axis=1)
    assert_allclose(cells, [[8, 3, 3], [8, 3, 3], [8, 96, 96]])


@pytest.mark.parametrize("feature", ["constant", "blank"])
def test_a_feature_that_never_varies_has_no_effect(mixed, mixed_model, feature):
    for model in (additive, mixed_model):
        assert_array_equal(ale(model, mixed, feature, TAU).effect, np.zeros((1, 3)))
        assert not ale(model, mixed, (feature, "rooms"), TAU).effect.any()


@pytest.mark.parametrize("features", ["size", "town", "sold", "garden", ("town", "rooms")])
def test_a_model_agrees_with_its_own_quantile_function(mixed, mixed_model, features):
    direct = ale(mixed_model, mixed, features, TAU)
    through = ale(mixed_model.predict_quantiles, mixed, features, TAU)
    assert np.abs(direct.effect).max() > 1e-4
    assert_allclose(direct.effect, through.effect, atol=1e-10)


def test_edges_are_in_the_features_own_values(mixed, mixed_model):
    edges = ale(mixed_model, mixed, "sold", 0.5).x
    assert (edges[0], edges[-1]) == (mixed["sold"].min(), mixed["sold"].max())


def test_a_model_finds_its_columns_among_others(mixed, mixed_model):
    shuffled = mixed.iloc[:, ::-1].assign(extra=1)
    expected = ale(mixed_model, mixed, "rooms", TAU).effect
    assert_array_equal(ale(mixed_model, shuffled, "rooms", TAU).effect, expected)
    assert_array_equal(ale(mixed_model, shuffled, 1, TAU).effect, expected)


def test_an_unseen_level_gets_no_effect(mixed, mixed_model):
    with pytest.warns(spqr.DataWarning, match="unseen"):
        result = ale(mixed_model, mixed.replace({"town": {"Bath": "Derby"}}), "town", 0.5)
    assert list(result.x) == ["Ayr", "Cork"]


def test_a_function_gets_the_form_and_types_that_were_passed(mixed):
    polars = pytest.importorskip("polars")
    frame = mixed.astype({"town": "category"}).assign(sold=mixed["sold"].dt.tz_localize("CET"))
    before = frame.copy()

    def check(X, feature, describe):
        seen = []
        ale(lambda rows, tau: seen.append(rows) or np.zeros(len(rows)), X, feature, 0.5)
        assert seen
        assert all(type(rows) is type(X) and describe(rows) == describe(X) for rows in seen)

    for feature in ("rooms", "town", "sold", "garden"):
        check(frame, feature, lambda X: X.dtypes.to_dict())
        check(polars.from_pandas(frame), feature, lambda X: X.schema)
    check(np.arange(12).reshape(6, 2), 0, lambda X: X.dtype)
    check(np.array([["a", 1], ["b", 2]], dtype=object), 0, lambda X: X.dtype)
    pd.testing.assert_frame_equal(frame, before)


def test_polars_and_lists_give_the_same_effect(beta_919):
    polars = pytest.importorskip("polars")
    X = beta_919[0][:100]
    expected = ale(simulation_quantiles, X, (0, 1), TAU, 5).effect
    for other in (polars.DataFrame(X, orient="row"), X.tolist()):
        assert_allclose(ale(simulation_quantiles, other, (0, 1), TAU, 5).effect, expected)


@pytest.mark.parametrize("features", [0, (0, 1)])
def test_each_draw_has_its_own_effect(posterior, beta_919, features):
    X = beta_919[0][:60]
    result = ale(posterior, X, features, TAU, n_bins=4)
    assert len(result.draws) == 150
    for draw in (0, 149):

        def quantiles(X, tau, draw=draw):
            return posterior.predict_draws(X, "quantile", tau)[draw]

        assert_allclose(result.draws[draw], ale(quantiles, X, features, TAU, 4).effect, atol=1e-10)
    lower, mean, upper = result.band(0.8)
    assert_allclose([lower, upper], np.percentile(result.draws, [10, 90], axis=0), atol=1e-12)
    assert_allclose(mean, result.effect, atol=1e-12)


def test_many_rows_are_summed_in_blocks():
    X = np.random.default_rng(0).uniform(size=(20_000, 2))
    sizes = []
    result = ale(lambda X, tau: sizes.append(len(X)) or product(X, tau), X, 0, 0.5, n_bins=1)
    assert max(sizes) < len(X)
    assert_allclose(result.effect[1, 0], np.ptp(X[:, 0]) * X[:, 1].mean())


@pytest.mark.parametrize("feature", [0, 1])
def test_the_fitted_effect_follows_the_true_one(posterior, beta_919, feature):
    fitted = ale(posterior, beta_919[0], feature, TAU)
    true = ale(simulation_quantiles, beta_919[0], feature, TAU).effect
    error = np.sqrt(np.mean((fitted.effect - true) ** 2))
    assert error < 3 * np.sqrt(fitted.draws.var(axis=0).mean())
    assert error < 0.1 * np.ptp(true)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"features": "room"}, "no column 'room'. Did you mean 'rooms'"),
        ({"features": 7}, "index from 0 to 6"),
        ({"features": -1}, "index from 0 to 6"),
        ({"features": 1.0}, "no feature 1.0"),
        ({"features": True}, "no feature True"),
        ({"features": ["rooms", 1]}, "different"),
        ({"features": [0, 1, 2]}, "one feature, or a pair"),
        ({"features": [(0, 1), 2]}, "no feature"),
        ({"n_bins": 0}, "n_bins"),
        ({"tau": 50}, r"\[0, 1\]"),
        ({"model": LinearRegression()}, "Wrap any other model"),
        ({"model": lambda X, tau: np.zeros((len(tau), len(X)))}, "a column per level"),
        ({"model": lambda X, tau: np.full((len(X), 3), np.nan)}, "infinite or NaN"),
    ],
)
def test_mistakes_are_named(mixed, arguments, message):
    with pytest.raises(InputError, match=message):
        ale(**{"model": additive, "X": mixed, "features": "rooms", "tau": TAU} | arguments)


def test_an_unfitted_model_is_refused(mixed):
    with pytest.raises(NotFittedError):
        ale(spqr.SPQR(), mixed, 0, 0.5)


def test_a_result_too_large_to_hold_is_refused():
    X = np.random.default_rng(0).uniform(size=(2000, 2))
    with pytest.raises(InputError, match="fewer bins"):
        ale(product, X, (0, 1), np.linspace(0, 1, 300), n_bins=2000)


@pytest.mark.parametrize("target", ["counts", "zeros", "censored"])
@pytest.mark.parametrize(("kind", "at"), [("quantile", [0.1, 0.9]), ("cdf", 0), ("survival", 2)])
def test_one_bin_is_the_mean_change_from_end_to_end(fitted_to, target, kind, at):
    model, X, _ = fitted_to(target)
    low, high = (model.predict_draws(X.assign(x=x), kind, at) for x in X["x"].agg(["min", "max"]))
    effect = ale(model, X, "x", at, n_bins=1, kind=kind)
    assert_allclose(effect.draws[:, 1], (high - low).mean(axis=1), atol=1e-12)


def test_a_probability_moves_where_a_quantile_rests_on_a_mass(fitted_to):
    model, X, _ = fitted_to("zeros")
    assert not ale(model, X, "x", 0.05).effect.any()
    assert ale(model, X, "x", 0, kind="survival").effect[-1, 0] > 0.2  # truly 0.59
    with pytest.raises(InputError, match="kind must be"):
        ale(model, X, "x", 0, kind="pdf")
