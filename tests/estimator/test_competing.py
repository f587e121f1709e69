"""Three causes with known Weibull hazards: one falls with time, one is flat, and one rises."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.base import clone

import spqr
from spqr import SPQR, AdaptiveSPQR, DataWarning, InputError, JointSPQR

SHAPES = np.array([0.8, 1.0, 2.5])
TIMES = np.array([1.0, 3.0, 6.0, 9.0])
PLACES = pd.DataFrame({"x": [-0.7, 0.0, 0.7]})
QUICK = SPQR("mle", epochs=3, random_state=0, verbose=False)
SMALL = AdaptiveSPQR(hidden=(16, 16), members=2, epochs=50, random_state=0, verbose=False)


def scales(x):
    return np.array([20, 14, 9]) * np.exp(np.outer(x, [-0.8, 0.6, 0]))


def simulated(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n_rows)})
    ends = np.c_[rng.uniform(2, 20, n_rows), scales(X["x"]) * rng.weibull(SHAPES, (n_rows, 3))]
    return X, ends.min(1), ends.argmin(1)


def true_incidence(x, times):
    """∫ S dHₖ, (n, 3, G)."""
    grid = np.linspace(0, times.max() ** 0.5, 2001) ** 2
    hazards = (grid / scales(x)[..., None]) ** SHAPES[:, None]
    survival = np.broadcast_to(np.exp(-hazards.sum(1, keepdims=True)), hazards.shape)
    curves = integrate.cumulative_trapezoid(survival, hazards, initial=0)
    return np.apply_along_axis(lambda curve: np.interp(times, grid, curve), 2, curves)


@pytest.fixture(scope="module")
def model():
    X, time, cause = simulated(4000, 0)
    return JointSPQR(SMALL).fit(X, spqr.competing(time, cause))


def test_incidences_are_recovered_where_censoring_the_other_causes_is_far_off(model):
    truth = true_incidence(PLACES["x"], TIMES)
    # About 1,000 rows lie near each place, so a share has a standard error of up to 0.016.
    assert model.predict_incidence(PLACES, TIMES) == pytest.approx(truth, abs=3 * 0.016)
    assert model.causes_.tolist() == [1, 2, 3]
    X, time, cause = simulated(4000, 0)
    alone = clone(SMALL).fit(X, spqr.censored(time, cause == 3))
    assert (alone.predict_cdf(PLACES, 9)[:, 0] - truth[:, 2, -1] > 0.2).all()


@pytest.mark.parametrize("after", [None, [0.5, 2, 7]])
def test_incidences_rise_and_add_up_to_one_with_the_survival(model, after):
    times = np.r_[-1, np.linspace(0, 12, 50), np.inf]
    incidence = model.predict_incidence(PLACES, times, after=after)
    total = incidence.sum(1) + model.predict_survival(PLACES, times, after=after)
    assert total == pytest.approx(1, abs=1e-12)
    assert (np.diff(incidence) >= 0).all()
    assert (incidence[..., 0] == 0).all()


def test_incidence_given_survival_is_what_is_left_of_it(model):
    curves, alive = model.predict_incidence(PLACES, [3, 8]), model.predict_survival(PLACES, 3)
    found = model.predict_incidence(PLACES, 8, after=3)
    assert found == pytest.approx(np.diff(curves) / alive[:, None], abs=1e-3)


def test_draws_follow_the_incidences(model):
    time, cause = model.sample(PLACES[:1], 20_000, random_state=0)[0].T
    shares = [np.mean((time <= 6) & (cause == k)) for k in (1, 2, 3)]
    expected = model.predict_incidence(PLACES[:1], 6)[0, :, 0]
    assert shares == pytest.approx(expected, abs=4 * 0.5 / 20_000**0.5)


def test_the_likelihood_is_the_slope_of_the_incidence_or_the_survival(model):
    rows = PLACES.iloc[[1] * 4]
    found = np.exp(model.log_prob(rows, spqr.competing([4.0] * 4, [0, 1, 2, 3])))
    slopes = np.diff(model.predict_incidence(PLACES[1:2], [3.8, 4.2]))[0, :, 0] / 0.4
    assert found == pytest.approx(np.r_[model.predict_survival(rows, 4)[0], slopes], rel=0.01)


def test_each_causes_brier_score_estimates_that_of_uncensored_rows(model):
    X, time, cause = simulated(400, 1)
    scores = model.evaluate(X, spqr.competing(time, cause))
    at = np.linspace(*np.quantile(time, [0.05, 0.9]), 50)
    truth = true_incidence(X["x"], at)
    # With the true curves, the expected loss is F (1 − F). A row's own loss lies in [0, 1].
    expected = (truth * (1 - truth)).mean((0, 2))
    found = [scores["causes"][k]["integrated_brier"] for k in (1, 2, 3)]
    assert found == pytest.approx(expected, abs=3 * 0.25 / 400**0.5)
    assert scores["censored"] == np.sum(cause == 0)
    assert model.score(X, spqr.competing(time, cause)) == scores["concordance"]


def test_the_plot_has_the_aalen_johansen_steps_and_the_mean_curves(model):
    X, time, cause = simulated(200, 2)
    kept = cause > 0
    ax = spqr.plots.incidence(model, X[kept], spqr.competing(time[kept], cause[kept]))
    steps, curve = (line.get_xydata().T for line in ax.lines[2:4])
    # With no censoring the estimate is a plain share.
    shares = stats.ecdf(np.where(cause == 2, time, 1e9)[kept]).cdf.evaluate(steps[0])
    assert steps[1] == pytest.approx(shares)
    assert curve[1] == pytest.approx(model.predict_incidence(X[kept], curve[0])[:, 1].mean(0))


def test_named_causes_go_through_a_file_and_a_report(tmp_path):
    X, time, cause = simulated(150, 0)
    names = pd.Series(
        np.array(["Censored", "sold", "<b>lost</b>", "broke"])[cause], dtype="category"
    )
    y = spqr.competing(pd.Series(time, name="years"), names)
    model = JointSPQR(QUICK).fit(X, y)
    model.save(tmp_path / "model.spqr")
    loaded = spqr.load(tmp_path / "model.spqr")
    assert loaded.causes_.tolist() == ["<b>lost</b>", "broke", "sold"]
    assert loaded.target_names_ == ["years", "cause"]
    assert loaded.evaluate(X[:20], y[:20]) == model.evaluate(X[:20], y[:20])
    page = spqr.write_report(loaded, X[:40], y[:40], tmp_path / "page.html").read_text()
    assert "of cause &lt;b&gt;lost" in page
    assert "<b>lost" not in page


def test_whole_number_times_have_exact_incidences():
    X, time, cause = simulated(300, 0)
    link = AdaptiveSPQR(hidden=(8,), members=1, epochs=10, random_state=0, verbose=False)
    model = JointSPQR(link).fit(X, spqr.competing(np.ceil(time / 4), 5 * cause))
    times, causes = np.meshgrid([0, 1, 2, 3], [5, 10, 15])
    each = model.log_prob(PLACES.iloc[[0] * 12], spqr.competing(times.ravel(), causes.ravel()))
    expected = np.exp(each).reshape(3, 4).cumsum(1)
    assert model.predict_incidence(PLACES[:1], times[0])[0] == pytest.approx(expected, abs=1e-9)
    assert set(model.sample(PLACES, 200, random_state=0)[..., 1].ravel()) == {5, 10, 15}


def test_what_has_no_meaning_is_refused(model):
    X, time, cause = simulated(40, 0)
    y = spqr.competing(time, cause)
    for call, message in [
        (lambda: spqr.competing([1, 2], [1, -1]), r"-1 in row 2 .* is not 0, 1, 2"),
        (lambda: spqr.competing([1, 2], [1.5, 1]), r"1.5 in row 1 .* is not 0, 1, 2"),
        (lambda: spqr.competing([1, 2], [1]), "1 values, but there are 2 rows"),
        (lambda: JointSPQR(QUICK).fit(X, spqr.competing(time, cause > 0)), "at least two causes"),
        (lambda: QUICK.fit(X, y), "only JointSPQR"),
        (lambda: model.predict(X), "A cause has no mean"),
        (lambda: model.predict_interval(X), "A cause has no quantiles"),
        (lambda: model.evaluate(X, np.c_[time, cause]), r"spqr.competing\(time, cause\)"),
        (lambda: model.log_prob(X[:2], spqr.competing([1, 2], [1, 4])), "4 in row 2 .* none of"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(DataWarning, match="No row is censored: each of 'alive', 'dead'"):
        JointSPQR(QUICK).fit(X, spqr.competing(time, np.where(cause, "dead", "alive")))
