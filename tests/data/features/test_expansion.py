import numpy as np

from spqr.data.features.expansion import Expansion

RNG = np.random.default_rng(0)


def test_waves_are_a_cosine_and_a_sine_of_each_number_with_over_two_values():
    x = np.column_stack([RNG.normal(size=50), RNG.integers(2, size=50)])
    expansion = Expansion.learn(x, n_waves=4, least_spread=0)
    angles = 2 * np.pi * x[:, 0]
    expected = [np.cos(angles / 4), np.sin(angles / 4), np.cos(angles), np.sin(angles)]
    np.testing.assert_allclose(expansion(x).T, expected, atol=1e-12)
    assert expansion.names(["a", "b"]) == [f"a (wave {k})" for k in (1, 2, 3, 4)]


def test_components_bring_out_the_slight_differences_of_collinear_features():
    common, slight = RNG.normal(size=(2, 200, 1))
    x = np.hstack([common + 1e-3 * slight, common - 1e-3 * slight, common])
    expansion = Expansion.learn(x, n_waves=0, least_spread=0)
    components = expansion(x)
    # The third direction is rounding alone.
    np.testing.assert_allclose(np.cov(components.T, ddof=0), np.eye(2), atol=1e-6)
    assert abs(np.corrcoef(components[:, 1], slight[:, 0])[0, 1]) > 0.98
    stray = expansion(np.array([[1.0, -1.0, 0.0]]))
    assert np.abs(stray).max() <= 2 * np.abs(components).max() + 1e-9


def test_twin_columns_whose_difference_is_of_no_use_get_no_components():
    common, slight = RNG.normal(size=(2, 200, 1))
    x = np.hstack([common + 1e-3 * slight, common])
    assert Expansion.learn(x, n_waves=0, least_spread=1e-4).width == 2
    assert Expansion.learn(x, n_waves=0, least_spread=1e-2).width == 0


def test_features_that_are_not_collinear_get_no_components():
    assert Expansion.learn(RNG.normal(size=(200, 30)), n_waves=0, least_spread=0).width == 0
