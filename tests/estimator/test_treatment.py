import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline

import spqr
from spqr import SPQR, AdaptiveSPQR, DataWarning, InputError, treatment_effect

TAU = np.array([0.1, 0.5, 0.9])
Z = stats.norm.ppf(TAU)
GOOD = AdaptiveSPQR(hidden=(16,), members=1, embedding=0, epochs=40, random_state=0, verbose=False)
USELESS = SPQR("mle", epochs=1, lr=1e-9, random_state=0, verbose=False)
BAYES = AdaptiveSPQR(
    "mcmc", hidden=(6,), iterations=300, warmup=140, thin=2, chains=1, random_state=0, verbose=False
)
VI = AdaptiveSPQR("vi", hidden=(6,), members=4, draws=160, random_state=0, verbose=False)
QUICK = {"folds": 2, "propensity": LogisticRegression()}
# Under control y is normal with variance 2² + 1, and under treatment with mean 1 and 2² + 2².
TRUTH = 1 + Z * (8**0.5 - 5**0.5)


def confounded(n_rows, seed=0, effect=1.0, selection=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "shop": rng.choice(["a", "b"], n_rows)})
    X["t"] = (rng.random(n_rows) < expit(selection * X["x"])).astype(int)
    shift = effect * X["t"]
    return X, (2 * X["x"] + shift + (1 + shift) * rng.normal(size=n_rows)).rename("gain")


def assert_near(estimate, truth):
    """Within 3.5 of its own standard errors on that side, which the coverage test vouches for."""
    value, lower, upper = estimate
    errors = 1.96 * (truth - value) / 3.5
    assert np.all((lower - value <= errors) & (errors <= upper - value)), (estimate, truth)


@pytest.fixture(scope="module")
def result():
    return treatment_effect(GOOD, *confounded(3000), "t", TAU, folds=2)


def test_effects_are_recovered_where_the_plain_difference_is_far_off(result):
    assert_near((result.effect, result.lower, result.upper), TRUTH)
    assert_near(result.mean_effect, 1)
    assert (result.upper - result.lower < 1).all()
    assert (result.unadjusted(TAU) - TRUTH > 1).all()
    assert not result.advice


def test_each_arms_distribution_is_recovered(result):
    arms = stats.norm([[0], [1]], np.sqrt([[5], [8]]))
    assert_near(result.quantiles, arms.ppf(TAU))
    assert_near(result.cdf([-2, 0, 3]), arms.cdf([-2, 0, 3]))
    assert_near(result.means, [0, 1])
    assert result.cdf([-np.inf, np.inf]).estimate.tolist() == [[0, 1]] * 2


def test_the_table_and_the_text(result):
    X, y = confounded(3000)
    table = result.to_frame()
    assert list(table.index) == ["q0.1", "q0.5", "q0.9", "mean"]
    assert table["effect"].to_numpy() == pytest.approx(table["treated"] - table["control"])
    assert table["treated_upper"].to_numpy()[:3] == pytest.approx(result.quantiles.upper[1])
    assert table.loc["mean", "unadjusted"] == pytest.approx(y.groupby(X["t"]).mean().diff()[1])
    assert "on gain of t = 1 against t = 0, for all rows" in repr(result)
    assert "nothing confounds beyond X" in repr(result)


@pytest.mark.parametrize(
    ("model", "propensity"),
    [(USELESS, LogisticRegression()), (GOOD, DummyClassifier())],
    ids=["useless outcome model", "useless propensity"],
)
def test_one_useless_model_does_no_harm(model, propensity):
    found = treatment_effect(model, *confounded(6000), "t", TAU, folds=2, propensity=propensity)
    # The plain difference is off by 1.5, and a standard error is at most about 0.15.
    assert found.effect == pytest.approx(TRUTH, abs=0.45)
    assert found.mean_effect.estimate == pytest.approx(1, abs=0.25)


def test_two_useless_models_give_the_plain_difference():
    X, y = confounded(2000)
    found = treatment_effect(USELESS, X, y, "t", TAU, folds=2, propensity=DummyClassifier())
    assert found.effect == pytest.approx(found.unadjusted(TAU), abs=0.15)


@pytest.mark.parametrize("model", [GOOD, VI, BAYES], ids=["map", "vi", "mcmc"])
def test_with_no_effect_none_is_found(model):
    found = treatment_effect(model, *confounded(800, effect=0), "t", TAU, **QUICK)
    assert_near(found.effect_at(TAU), 0)
    assert (found.unadjusted(TAU) > found.upper).all()


@pytest.mark.parametrize("model", [GOOD, VI, BAYES], ids=["map", "vi", "mcmc"])
def test_the_effect_on_the_treated(model):
    found = treatment_effect(model, *confounded(1000), "t", TAU, population="treated", **QUICK)
    X, y = confounded(400_000, seed=1)
    untreated = confounded(400_000, seed=1, effect=0)[1]
    truth = np.array([np.quantile(each[X["t"] == 1], TAU) for each in (untreated, y)])
    assert_near(found.quantiles, truth)
    assert_near(found.effect_at(TAU), truth[1] - truth[0])
    assert found.posterior == (model is not GOOD)
    assert (found.quantiles.lower[1] > 1 + Z * 8**0.5).any(), "the treated are not everyone"


@pytest.mark.parametrize("kind", ["counts", "zeros"])
def test_quantiles_keep_to_steps_and_masses(kind):
    def outcomes(X, t, rng):
        counts = rng.poisson(np.exp(0.5 * X["x"] + 0.7 * t))
        return counts if kind == "counts" else rng.gamma(counts, 100.0)

    rng, tau = np.random.default_rng(1), [0.05, 0.5, 0.8]
    X, everyone = confounded(2000)[0], confounded(200_000, seed=2)[0]
    found = treatment_effect(GOOD, X, outcomes(X, X["t"], rng), "t", tau, **QUICK)
    truth = np.array([outcomes(everyone, t, rng) for t in (0, 1)])
    assert_near(found.quantiles, np.quantile(truth, tau, axis=1, method="inverted_cdf").T)
    assert_near(found.cdf([-0.5, 0, 1.5]), (truth[..., None] <= [-0.5, 0, 1.5]).mean(1))
    assert found.effect[0] == found.lower[0] == found.upper[0] == 0
    assert (np.array(found.quantiles) % 1 == 0).all() == (kind == "counts")


def test_copies_of_a_row_in_one_group_do_not_narrow_the_interval():
    X, y = confounded(300)
    rows = np.repeat(np.arange(300), 9)
    widths = [
        np.ptp(treatment_effect(USELESS, *data, "t", **QUICK, groups=groups).mean_effect)
        for data, groups in [((X, y), None), ((X.iloc[rows], y.iloc[rows]), rows)]
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.3)  # without the groups, a third


def test_any_two_values_name_the_arms():
    X, y = confounded(200)

    def effect(X, treatment="t", **options):
        return treatment_effect(USELESS, X, y, treatment, **QUICK, **options).mean_effect.estimate

    words = X.assign(t=X["t"].map({0: "placebo", 1: "drug"}))
    ordered = words.astype({"t": pd.CategoricalDtype(["placebo", "drug", "unused"])})
    same = [effect(words, treated="drug"), effect(ordered), effect(X.astype({"t": bool}))]
    assert [*same, effect(X.to_numpy(), 2)] == [effect(X)] * 4
    assert effect(words) < 0 < effect(X)


def test_any_classifier_serves_and_the_callers_objects_stay_unfitted():
    X, y = confounded(500)
    by_name = make_pipeline(make_column_transformer(("passthrough", ["x"])), LogisticRegression())
    for classifier in (by_name, RidgeClassifier(), None):
        found = treatment_effect(USELESS, X, y, "t", folds=2, propensity=classifier)
        assert np.abs(found.overlap.propensity - expit(X["x"])).mean() < 0.07
    assert not hasattr(by_name[-1], "coef_")
    assert not hasattr(USELESS, "n_features_in_")


def test_the_default_propensity_finds_what_is_not_linear():
    X, y = confounded(2000)
    truth = expit(2 * np.abs(X["x"]).clip(upper=1.5) - 1.5)
    X["t"] = np.random.default_rng(1).random(2000) < truth
    found = treatment_effect(USELESS, X, y, "t", folds=2)
    assert np.abs(found.overlap.propensity - truth).mean() < np.abs(truth.mean() - truth).mean() / 2


def test_an_experiment_needs_no_other_feature_and_a_missing_outcome_is_dropped():
    X, y = confounded(400, selection=0)
    with pytest.warns(DataWarning, match="Dropped 1 of 400"):
        found = treatment_effect(USELESS, X[["t"]], y.where(y.index > 0), "t", **QUICK)
    assert found.mean_effect.estimate == pytest.approx(y[1:].groupby(X["t"]).mean().diff()[1], 0.01)


def test_poor_overlap_is_measured_and_warned_about(tmp_path):
    X, y = confounded(2000, selection=4)
    with pytest.warns(DataWarning, match="Overlap is poor.* differ most in 'x'"):
        found = treatment_effect(USELESS, X, y, "t", [0.001, 0.5], **QUICK)
    assert found.overlap.outside == pytest.approx(2 * stats.norm.sf(np.log(19) / 4), abs=0.06)
    assert "! Overlap is poor" in repr(found)
    assert "Overlap is poor" in spqr.write_effect_report(found, tmp_path / "a.html").read_text()
    assert found.advice[1].endswith("too few for a sound interval at τ = 0.001.")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": np.arange(200) % 3}, {}, "must take two values, but takes 3: '0', '1', '2'"),
        ({"t": 1}, {}, "must take two values, but takes 1"),
        ({"t": np.arange(200) < 4}, {}, "t = True has too few rows: 4"),
        ({"t": lambda X: X["t"].where(X.index != 6)}, {}, "row 7 .* is missing"),
        ({"dose": lambda X: -X["t"] * np.arange(1, 201)}, {}, "'dose' gives the treatment away"),
        ({"dose": lambda X: X["x"].where(X["t"] == 1)}, {}, "'dose' gives the treatment away"),
        ({"ward": lambda X: X["shop"] + X["t"].astype(str)}, {}, "'ward' gives the treatment away"),
        ({"sum": lambda X: X["t"] - 0.5 * X["x"]}, {}, "Together the features give"),
        ({}, {"groups": np.arange(200) % 4}, "too few groups: 4"),
        ({}, {"treated": 2}, "treated=2 is no value of 't'"),
        ({}, {"treatment": "T2"}, "no column 'T2'"),
        ({}, {"treatment": np.ones(200)}, "name or the index of a column"),
        ({}, {"tau": [0, 0.5]}, "strictly between"),
        ({}, {"population": "some"}, "'all' or 'treated'"),
        ({}, {"propensity": USELESS}, "must be a scikit-learn classifier"),
        ({}, {"model": spqr.JointSPQR()}, "needs an SPQR"),
        ({}, {"y": spqr.censored(np.arange(200), np.arange(200) % 2)}, "is censored"),
    ],
)
def test_what_cannot_be_answered_is_refused(columns, options, message):
    X, y = confounded(200)
    arguments = {"model": USELESS, "X": X.assign(**columns), "y": y, "treatment": "t"}
    with pytest.raises(InputError, match=message):
        treatment_effect(**arguments | QUICK | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Overlap is poor")
@pytest.mark.parametrize(("model", "samples"), [(GOOD, 80), (BAYES, 20)], ids=["map", "mcmc"])
def test_intervals_cover_as_often_as_they_say(model, samples):
    """At 80%, where intervals that are too wide would show as well."""
    covered = []
    for seed in range(samples):
        seeded = clone(model).set_params(random_state=seed)
        found = treatment_effect(seeded, *confounded(500, seed), "t", TAU, level=0.8, **QUICK)
        table, truth = found.to_frame(), [*TRUTH, 1]
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert np.mean(covered, axis=0) == pytest.approx(0.8, abs=3 * (0.8 * 0.2 / samples) ** 0.5)
    assert abs(np.mean(covered) - 0.8) < 3 * stats.sem(np.mean(covered, axis=1))
