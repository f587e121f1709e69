import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import spqr
from spqr import SPQR, AdaptiveSPQR, DataWarning, InputError, JointSPQR
from spqr.fitted.joint.codes import as_features

QUICK = SPQR("mle", epochs=2, random_state=0, verbose=False)
PLACES = pd.DataFrame({"x": [-0.8, 0.0, 0.8], "noise": 0.0})


def correlated(n_rows, seed):
    """Normal, with means x and 5 − x, standard deviations 1 and 2, and correlation 0.9 x."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n_rows), "noise": rng.normal(size=n_rows)})
    first, other = rng.normal(size=(2, n_rows))
    rho = 0.9 * X["x"]
    second = rho * first + np.sqrt(1 - rho**2) * other
    return X, pd.DataFrame({"a": X["x"] + first, "b": 5 - X["x"] + 2 * second})


def truth(x):
    return stats.multivariate_normal([x, 5 - x], [[1, 1.8 * x], [1.8 * x, 4]])


@pytest.fixture(scope="module")
def model():
    link = AdaptiveSPQR(hidden=(32, 32), members=2, epochs=80, random_state=0, verbose=False)
    return JointSPQR(link).fit(*correlated(3000, 0))


@pytest.fixture(scope="module")
def draws(model):
    return model.sample(PLACES, 20_000, random_state=0)


def test_the_density_is_near_the_truth(model):
    X, Y = correlated(2000, 1)
    best = [truth(x).logpdf(y) for x, y in zip(X["x"], Y.to_numpy(), strict=True)]
    # Targets taken as independent would lose 0.2.
    assert abs(np.mean(best - model.log_prob(X, Y))) < 0.05


def test_draws_show_a_correlation_that_depends_on_x(draws):
    assert [np.corrcoef(row.T)[0, 1] for row in draws] == pytest.approx([-0.72, 0, 0.72], abs=0.1)


def test_means_and_quantiles_are_those_of_the_draws(model, draws):
    assert model.predict(PLACES) == pytest.approx(draws.mean(1), abs=4 * 2 / 20_000**0.5)
    tau = np.array([0.05, 0.5, 0.9])
    below = (draws[..., None] <= model.predict_quantiles(PLACES, tau)[:, None]).mean(1)
    assert below == pytest.approx(np.broadcast_to(tau, (3, 2, 3)), abs=0.015)
    interval = model.predict_interval(PLACES, 0.5)
    assert interval == pytest.approx(model.predict_quantiles(PLACES, [0.25, 0.75]))


def test_far_quantiles_leave_their_share_beyond(model):
    far = model.predict_quantiles(PLACES, [0, 0.9995, 1])[:, 1]
    lower = far[:, :2]
    assert model.predict_probability(PLACES, lower, np.inf) == pytest.approx(0.0005, rel=0.5)
    assert far[:, [0, 2]].tolist() == [[-np.inf, np.inf]] * 3


def test_the_report_shows_the_dependence_in_its_rows(model, tmp_path):
    X, Y = correlated(1000, 4)
    page = spqr.write_report(model, X[X["x"] > 0.6], Y[X["x"] > 0.6], tmp_path / "a.html")
    shown = re.search(r">a, b</th><td>(.*?)</td><td>(.*?)</td>", page.read_text()).groups()
    assert list(map(float, shown)) == pytest.approx([0.72, 0.72], abs=0.12)


@pytest.mark.parametrize("box", [([-1, 3], [1, 6]), ([2, 2], [2.1, 2.1])], ids=["wide", "tiny"])
def test_a_box_has_the_integral_of_the_density(model, box):
    lower, upper = np.array(box)
    cells = np.stack(np.meshgrid(*[(np.arange(60) + 0.5) / 60] * 2), -1).reshape(-1, 2)
    points = lower + cells * (upper - lower)
    density = [np.exp(model.log_prob(PLACES.iloc[[i] * len(points)], points)) for i in range(3)]
    expected = np.mean(density, axis=1) * np.prod(upper - lower)
    assert model.predict_probability(PLACES, lower, upper) == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize("beyond", [11.0, 15.0, 22.0])
def test_a_small_probability_of_a_later_target_keeps_its_relative_accuracy(model, beyond):
    row, (first, second) = PLACES[2:], model.estimators_
    a = 2 * np.sinh(np.linspace(-6, 6, 4001))
    given = pd.DataFrame({"x": 0.8, "noise": 0.0, "a": first._fitted.target.to_model(a)})
    density = first.predict_pdf(row, a)[0] * second.predict_survival(given, beyond)[:, 0]
    expected = integrate.trapezoid(density, a)
    assert expected < 2e-3
    found = model.predict_probability(row, [-np.inf, beyond], np.inf)
    assert found == pytest.approx(expected, rel=0.01)


@cache
def of_rare_claims(*earlier):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"risk": rng.uniform(-1, 1, 2000)})
    claims = rng.poisson(0.02, 2000)
    Y = pd.DataFrame({"weather": rng.normal(size=2000), "claims": claims})[list(earlier)]
    link = AdaptiveSPQR(hidden=(8,), members=1, epochs=15, random_state=0, verbose=False)
    return JointSPQR(link).fit(X, Y.assign(paid=claims * rng.lognormal(7, 0.5, 2000))), X


def test_a_rare_mean_after_two_targets_is_the_sum_over_both():
    model, X = of_rare_claims("weather", "claims")
    first, second, third = model.estimators_
    weather = first.predict_quantiles(X[:1], (np.arange(200) + 0.5) / 200)[0]
    given = X.iloc[[0] * 200].assign(**as_features(first._fitted.target, weather))
    expected = sum(
        second.predict_pdf(given, count)[:, 0]
        * third.predict(given.assign(**as_features(second._fitted.target, np.full(200, count))))
        for count in range(12)
    )
    assert model.predict(X[:1])[0, 2] == pytest.approx(expected.mean(), rel=0.01)


@pytest.mark.parametrize("earlier", [["claims"], ["weather", "claims"]], ids=" then ".join)
def test_rare_claims_have_their_mean_and_their_chance(earlier):
    model, X = of_rare_claims(*earlier)
    paid = model.sample(X[:2], 200_000, random_state=0)[..., -1]
    chance = model.predict_probability(X[:2], [*[-np.inf] * len(earlier), 1000], np.inf)
    for found, draws in ((model.predict(X[:2])[:, -1], paid), (chance, paid >= 1000)):
        assert (np.abs(found - draws.mean(1)) < 4 * stats.sem(draws, axis=1)).all()


def test_a_box_may_be_open_named_or_each_rows_own(model):
    assert model.predict_probability(PLACES, -np.inf, np.inf) == pytest.approx(1)
    uppers = np.array([[0, 5], [1, 4], [np.inf, 3]])
    each = [model.predict_probability(PLACES, -np.inf, {"b": b, "a": a}) for a, b in uppers]
    assert model.predict_probability(PLACES, -np.inf, uppers) == pytest.approx(np.diag(each))
    with pytest.raises(InputError, match=r"row 2 .* is above upper"):
        model.predict_probability(PLACES, [-1, 4.5], uppers)


def test_scores_follow_their_definitions(model):
    X, Y = correlated(60, 2)
    draws, y = model.sample(X, 600, random_state=1), Y.to_numpy()

    def by_all_pairs(draws, y):
        pairs = zip(draws, y, strict=True)
        return np.array(
            [np.linalg.norm(z - v, axis=1).mean() - pdist(z).mean() / 2 for z, v in pairs]
        )

    scale = correlated(3000, 0)[1].std(ddof=0).to_numpy()
    expected, found = by_all_pairs(draws / scale, y / scale), model.energy_score(X, Y)
    assert abs(np.mean(found - expected)) < 4 * stats.sem(found - expected) < 0.03
    weight = np.arange(60)
    scores = model.evaluate(X, Y, weight, tau=[0.3], coverage=0.8)
    assert scores["rows"] == 59
    assert scores["nll"] == pytest.approx(-np.average(model.log_prob(X, Y), weights=weight))
    assert scores["energy_score"] == pytest.approx(np.average(expected, weights=weight), rel=0.03)
    exact = model.estimators_[0].evaluate(X, Y["a"], weight, tau=[0.3], coverage=0.8)
    for name, value in scores["targets"]["a"].items():
        assert value == pytest.approx(exact[name], rel=0.06), name


def test_targets_are_matched_by_name(model):
    X, Y = correlated(5, 3)
    expected = model.log_prob(X, Y.to_numpy())
    assert np.array_equal(model.log_prob(X.join(Y), Y[["b", "a"]]), expected)
    assert model.score(X, Y[["b", "a"]]) == model.score(X, Y.to_numpy())
    with pytest.raises(InputError, match="no column 'b'"):
        model.log_prob(X, Y.rename(columns={"b": "c"}))
    with pytest.raises(InputError, match="3 columns, but the targets are 'a', 'b'"):
        model.log_prob(X, np.ones((5, 3)))
    with pytest.raises(InputError, match=r"Y\['b'\].* row 1 .* missing"):
        model.log_prob(X, Y.assign(b=np.nan))


def test_one_file_holds_it(model, tmp_path):
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    X, Y = correlated(5, 3)
    assert loaded.evaluate(X, Y) == model.evaluate(X, Y)
    assert loaded.estimator.get_params() == model.estimator.get_params()
    assert list(loaded.feature_names_in_) == ["x", "noise"]
    assert "b given X, a: " in repr(loaded.summary())


@pytest.mark.parametrize("order", [["claims", "paid"], ["paid", "claims"]], ids=" then ".join)
def test_a_count_and_an_amount_are_zero_together(order):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, 1500), "kind": rng.choice(["a", "b"], 1500)})
    claims = rng.poisson(np.exp(X["x"]))
    Y = pd.DataFrame({"claims": claims, "paid": rng.gamma(2 * claims, 500)})[order]
    link = AdaptiveSPQR(hidden=(16,), members=1, epochs=60, random_state=0, verbose=False)
    model = JointSPQR(link).fit(X, Y)
    draws = model.sample(X[:200], 50, random_state=0).reshape(-1, 2)
    assert (draws[:, order.index("claims")] % 1 == 0).all()
    assert draws.min() == 0
    assert np.mean((draws[:, 0] == 0) == (draws[:, 1] == 0)) > 0.97
    nothing = model.predict_probability(X[:200], 0, 0)
    assert nothing == pytest.approx(np.exp(model.log_prob(X[:200], np.zeros((200, 2)))))
    assert np.abs(nothing - np.exp(-np.exp(X["x"][:200]))).mean() < 0.05
    assert (model.predict_quantiles(X[:200].query("x < 0"), 0.1) == 0).all()


def test_each_target_may_have_its_own_estimator_and_folder(tmp_path):
    first = clone(QUICK).set_params(save_path=tmp_path)
    chain = SPQR("mcmc", iterations=20, warmup=10, chains=1, random_state=0, verbose=False)
    X, Y = correlated(50, 0)
    model = JointSPQR([first, chain]).fit(X.to_numpy(), Y.to_numpy())
    loaded = spqr.load(tmp_path / "model.spqr")
    assert [each.method for each in loaded.estimator] == ["mle", "mcmc"]
    assert np.array_equal(loaded.predict(X[:2]), model.predict(X[:2].to_numpy()))
    assert (tmp_path / "target-1" / "checkpoints").exists()


def test_a_row_that_lacks_a_later_target_trains_the_earlier_links():
    X, Y = correlated(200, 0)
    Y["b"] = Y["b"].where(Y["a"] > 0)
    with pytest.warns(DataWarning, match=f"{Y['b'].isna().sum()} of 200 rows lack a later target"):
        model = JointSPQR(QUICK).fit(X, Y)
    first = clone(QUICK).fit(X, Y["a"])
    assert np.array_equal(model.predict(X[:5])[:, 0], first.predict(X[:5]))
    assert [link.summary().n_rows for link in model.estimators_] == [200, Y["b"].count()]
    assert model.target_scales_ == pytest.approx(Y.std(ddof=0).to_numpy())


def test_a_row_that_lacks_the_first_target_has_no_influence():
    X, Y = correlated(50, 0)
    Y.loc[0] = [np.nan, 1e6]
    with pytest.warns(DataWarning, match="Dropped 1 of 50") as caught:
        model = JointSPQR(QUICK).fit(X, Y)
    assert len(caught) == 1
    without = JointSPQR(QUICK).fit(X[1:], Y[1:])
    assert model.evaluate(X[1:5], Y[1:5]) == without.evaluate(X[1:5], Y[1:5])


def test_what_cannot_be_fitted_is_refused():
    X, Y = correlated(20, 0)
    for model, features, targets, message in [
        (QUICK, X, spqr.censored(Y["a"], Y["b"] > 5), "cannot be censored"),
        (QUICK, X, Y["a"], "a column for each target"),
        (QUICK, X.join(Y), Y, "'a' is a target"),
        (QUICK, X, Y[["a", "a"]], "Duplicate"),
        (QUICK, X, Y[:10], "10 values, but there are 20 rows"),
        (QUICK, X, Y.assign(b=np.nan), "No row has all"),
        ([QUICK], X, Y, "each of the 2 targets"),
    ]:
        with pytest.raises(InputError, match=message):
            JointSPQR(model).fit(features, targets)
    with pytest.raises(NotFittedError):
        JointSPQR().sample(X, 1)


@pytest.mark.slow
@parametrize_with_checks(
    [JointSPQR(SPQR(epochs=25, lr=0.1, random_state=0, verbose=False))],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{layout}_data": "A weighted row is not a repeated row."
        for layout in ("dense", "sparse")
    },
)
def test_estimator_checks(estimator, check):
    check(estimator)
