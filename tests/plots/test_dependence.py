import numpy as np
import pandas as pd
import pytest

import spqr
from spqr import plots

ROW = pd.DataFrame({"x": [0.5]})


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    X, a = pd.DataFrame({"x": rng.uniform(size=400)}), rng.normal(size=400)
    claims = rng.poisson(1, 400)
    Y = {"a": a, "b": a + rng.normal(size=400), "claims": claims, "paid": rng.gamma(claims, 9)}
    link = spqr.AdaptiveSPQR(hidden=(8,), members=1, epochs=30, random_state=0, verbose=False)
    return spqr.JointSPQR(link).fit(X, pd.DataFrame(Y))


def test_the_regions_hold_their_shares(model):
    ax = plots.joint(model, ROW, ("b", "a"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    draws = model.sample(ROW, 4000, random_state=1)[0][:, [1, 0]]
    # The outline of a band of the density encloses the higher bands too.
    held = [path.contains_points(draws).mean() for path in ax.collections[0].get_paths()]
    assert held == pytest.approx([0.95, 0.8, 0.5], abs=4 * 0.5 / 4000**0.5)


def test_a_mass_is_a_dot_or_a_line_with_its_probability(model, legend):
    for pair, where, upper in [
        (("claims", "paid"), "claims = 0, paid = 0", [np.inf, np.inf, 0, 0]),
        (("a", "paid"), "paid = 0", [np.inf, np.inf, np.inf, 0]),
    ]:
        ax = plots.joint(model, ROW, pair)
        mark = ax.lines[0]
        name, share = mark.get_label().split(": ")
        expected = model.predict_probability(ROW, -np.inf, upper)[0]
        assert (name, float(share[:-1]) / 100) == (where, pytest.approx(expected, abs=0.012))
        assert not mark.get_ydata().any()
        assert mark.get_xdata().any() == (pair[0] == "a")
        assert "95% of the rest" in legend(ax)


@pytest.mark.parametrize("targets", ["a", (0, 0), (0, 4), (0, 1, 2)])
def test_it_needs_two_targets(model, targets):
    with pytest.raises(spqr.InputError, match="two of 'a', 'b', 'claims', 'paid'"):
        plots.joint(model, ROW, targets)
