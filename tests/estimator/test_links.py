"""The links of a joint model see different rows, and must still agree on what a value means."""

import numpy as np
import pandas as pd
import pytest

import spqr

pytestmark = pytest.mark.filterwarnings("ignore:.*lack a later target")


def link(**options):
    return spqr.AdaptiveSPQR(members=2, epochs=60, verbose=False, **{"random_state": 0} | options)


def targets(sites, means):
    """The second target has these means by site, and is missing at any other."""
    noise = np.random.default_rng(0).normal(size=(len(sites), 2))
    return pd.DataFrame({"first": noise[:, 0], "second": pd.Series(sites).map(means) + noise[:, 1]})


def second_means(model, sites):
    return model.predict(pd.DataFrame({"site": sites}))[:, 1]


def test_a_level_that_a_later_link_never_saw_gets_its_average_and_a_warning():
    sites = np.resize(["a", "b", "c"], 300)
    X = pd.DataFrame({"site": sites})
    model = spqr.JointSPQR(link()).fit(X, targets(sites, {"b": 10, "c": 20}))
    with pytest.warns(spqr.DataWarning, match="no 'second' in training, such as 'a', in 1 rows"):
        lost, *others = second_means(model, ["a", "b", "c"])
    assert others == pytest.approx([10, 20], abs=1)
    assert others[0] < lost < others[1]


def test_a_constraint_keeps_unused_levels_in_the_first_link_alone():
    sites = np.resize(["b", "c", "d"], 300)
    X = pd.DataFrame({"site": pd.Categorical(sites, list("abcd"), ordered=True)})
    model = spqr.JointSPQR([link(monotonic_cst={"site": 1}), link()])
    model.fit(X, targets(sites, {"b": 30, "c": 10, "d": 20}))
    assert second_means(model, ["b", "c", "d"]) == pytest.approx([30, 10, 20], abs=1)


def test_a_category_stays_one_where_only_levels_of_digits_have_the_later_target():
    sites = np.resize(["north", "south", "east", "west", "10", "20", "30"], 420)
    X = pd.DataFrame({"site": sites})
    model = spqr.JointSPQR(link()).fit(X, targets(sites, {"10": 5, "20": 25, "30": 15}))
    with pytest.warns(spqr.DataWarning, match="such as 'west'"):
        means = second_means(model, ["10", "20", "30", "west"])
    assert means[:3] == pytest.approx([5, 25, 15], abs=1)


def test_text_that_is_the_time_of_one_link_is_a_category_of_the_other():
    days = np.resize(["2024-01-01", "2024-01-02", "2024-01-03"], 300)
    means = dict(zip(days[:3], [30, 10, 20], strict=True))
    model = spqr.JointSPQR([link(time="site"), link()])
    model.fit(pd.DataFrame({"site": days}), targets(days, means))
    assert second_means(model, days[:3]) == pytest.approx([30, 10, 20], abs=1)


@pytest.mark.parametrize("seed", range(6))
def test_a_cause_that_was_seen_once_is_fitted_as_rare(seed):
    rng = np.random.default_rng(seed)
    X, cause = rng.normal(size=(400, 1)), np.r_[2, rng.random(399) < 0.7]
    model = spqr.JointSPQR(link(random_state=seed))
    model.fit(X, spqr.competing(rng.exponential(1, 400), cause))
    common, rare = model.predict_incidence(X[:50], 1.0).mean((0, 2))
    assert rare < common / 10
