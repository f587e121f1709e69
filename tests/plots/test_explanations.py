"""Effects, interaction maps and importance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spqr import InputError, plots, simulation_quantiles
from spqr.explain.ale import ale
from spqr.explain.importance import importance, importance_draws

TAU = [0.1, 0.5, 0.9]


def test_an_effect_has_a_curve_per_level(posterior, data, legend, line):
    effect = ale(posterior, data[0], "x1", TAU)
    ax = plots.ale(effect)
    assert legend(ax) == ["τ = 0.1", "τ = 0.5", "τ = 0.9", "95% credible band"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x1", "Effect on y")
    assert_allclose(line(ax, "τ = 0.9"), [effect.x, effect.effect[:, 2]])
    assert legend(plots.ale(effect, tau=0.5, draws=True)) == ["τ = 0.5", "60 posterior draws"]


def test_levels_are_points_with_intervals(line):
    X = pd.DataFrame({"town": ["b", "a", "c"]})
    effect = ale(lambda X, tau: X["town"].map({"a": 1, "b": 3, "c": 0}), X, "town", 0.5)
    ax = plots.ale(replace(effect, draws=effect.draws * [[[0.5]], [[1.5]]]))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(line(ax, "τ = 0.5"), [[0, 1, 2], [0, 2, -1]])
    assert_allclose(ax.collections[0].get_segments()[1], [[1, 1], [1, 3]])
    ax = plots.ale(replace(effect, draws=effect.draws * [[[0.5]], [[1.5]]]), draws=True)
    assert_allclose(ax.lines[1].get_data(), [[0, 1, 2] * 2, [0, 1, -0.5, 0, 3, -1.5]])


def test_a_map_shows_one_level_with_the_first_feature_across(data):
    effect = ale(simulation_quantiles, data[0].assign(x2=data[0]["x2"].round(1)), (0, 1), TAU, 4)
    meshes = []
    for tau, index in ((None, 1), (0.9, 2)):
        ax = plots.ale(effect, tau=tau)
        meshes.append(ax.collections[0])
        assert np.ptp(meshes[-1].get_array().T - effect.effect[..., index]) < 1e-12
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x1", "x2")
    low, high = meshes[0].get_clim()
    assert meshes[1].get_clim() == (low, high) == (-high, high)


def test_a_map_is_hatched_just_where_its_band_includes_zero(data):
    effect = ale(simulation_quantiles, data[0], (0, 1), 0.5, 4)
    noise = np.zeros_like(effect.effect)
    noise[1, 3], noise[3, 1] = 1e3, -1e3
    # The noise cancels in the mean over rows, as these counts are symmetric.
    draws = effect.effect + np.array([noise, -noise])
    ax = plots.ale(replace(effect, draws=draws, counts=np.ones((4, 4))))
    (hatched,) = (patch.get_path() for patch in ax.patches)
    inside = [[hatched.contains_point((a, b)) for b in effect.x[1]] for a in effect.x[0]]
    assert_array_equal(inside, noise[..., 0] != 0)


def test_a_map_is_blank_far_from_the_rows(legend):
    X = np.linspace(0, 1, 50)[:, None].repeat(2, axis=1)
    ax = plots.ale(ale(lambda X, tau: X.prod(axis=1), X, (0, 1), 0.5, 5))
    distance = np.abs(np.subtract.outer(range(6), range(6)))
    assert_array_equal(ax.collections[0].get_array().mask, distance > 1)
    assert legend(ax) == ["No rows"]


def test_importance_is_ranked_and_has_error_bars(posterior, data, legend):
    result = importance_draws(posterior, data[0], 0.5, features=["x3", "x1", "x2"])
    best = result.estimate[0.5].nlargest(2)
    ax = plots.importance(result, level=0.9, top=2)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(best.index)
    assert_allclose([bar.get_width() for bar in ax.patches], best)
    ends = np.array(ax.collections[0].get_segments())[..., 0].T
    assert_allclose(ends, [end.loc[best.index, 0.5] for end in result.interval(0.9)])
    assert legend(ax) == ["τ = 0.5", "90% credible interval"]
    assert "top 2 of 3" in ax.get_xlabel().replace("\n", " ")


def test_a_plain_table_of_importance_has_bars_alone(data):
    ax = plots.importance(importance(simulation_quantiles, data[0], TAU))
    assert (len(ax.patches), len(ax.collections)) == (9, 0)


def test_mistakes_are_named(ensemble, data):
    pair = ale(simulation_quantiles, data[0], (0, 1), TAU, 3)
    with pytest.raises(InputError, match="among the effect's"):
        plots.ale(pair, tau=0.25)
    with pytest.raises(InputError, match="one level"):
        plots.ale(pair, tau=TAU)
    for plot in (plots.ale, plots.importance):
        with pytest.raises(InputError, match="draws a result"):
            plot(ensemble)
