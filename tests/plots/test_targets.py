"""Masses, steps and censored rows."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose, assert_array_equal

import spqr
from spqr import InputError, plots


def dots(ax):
    return next(line.get_data() for line in ax.lines if line.get_marker() == "o")


def test_counts_are_stems_that_sum_to_one(fitted_to):
    model, X, _ = fitted_to("counts")
    ax = plots.pdf(model, X[:1])
    at, heights = dots(ax)
    assert_array_equal(at, np.arange(at[0], at[-1] + 1))
    assert_allclose(heights, np.diff(model.predict_cdf(X[:1], [at[0] - 1, *at])[0]), atol=1e-12)
    assert heights.sum() == pytest.approx(1, abs=0.004)
    assert (len(ax.lines), ax.get_ylabel()) == (1, "Probability")


def test_a_mass_stands_beside_the_density_on_its_own_scale(fitted_to, legend):
    model, X, _ = fitted_to("zeros")
    ax = plots.pdf(model, X[:1])
    (scale,) = (child for child in ax.child_axes if child.get_ylabel())
    (at,), (mass,) = dots(scale)
    assert (at, mass) == (0, pytest.approx(model.predict_cdf(X[:1], 0)[0, 0]))
    assert f"P(0) = {mass:.2g}" in legend(ax)
    values, density = ax.lines[0].get_data()
    assert values.min() > 0
    assert mass + np.trapezoid(density, values) == pytest.approx(1, abs=0.02)
    assert pyplot.gca() is plots.pdf(model, X[1:2], ax=ax)
    assert (len(scale.lines), scale.get_ylim()) == (2, (0, 1))


def test_many_steps_are_a_curve_that_a_mass_does_not_flatten(fitted_to):
    _, X, y = fitted_to("zeros")
    model = spqr.AdaptiveSPQR(members=1, epochs=20, random_state=0, verbose=False)
    ax = plots.pdf(model.fit(X, np.round(100 * y)), X[:1])
    at, heights = ax.lines[0].get_data()
    assert_allclose(heights, (model.predict_cdf(X[:1], at) - model.predict_cdf(X[:1], at - 1))[0])
    assert heights.max() > ax.get_ylim()[1] / 2


@pytest.mark.parametrize("target", ["counts", "zeros"])
@pytest.mark.parametrize("kind", ["cdf", "survival"])
def test_a_cdf_jumps_at_a_mass(fitted_to, target, kind):
    model, X, _ = fitted_to(target)
    ax = getattr(plots, kind)(model, X[:1])
    at, values = ax.lines[0].get_data()
    masses = dots(ax)[0]
    upright = np.isin(at[1:], masses) & (np.diff(at) < 1e-6)
    assert_allclose(abs(np.diff(values))[upright], model.predict_pdf(X[:1], masses)[0], atol=1e-6)


def test_a_quantile_curve_of_counts_is_a_staircase(fitted_to):
    model, X, _ = fitted_to("counts")
    levels, values = plots.quantile(model, X[:1]).lines[0].get_data()
    rises = np.diff(values) > 0
    assert rises.sum() > 2
    assert np.diff(levels)[rises].max() < 1e-8
    assert_array_equal(values, values.round())


def test_the_pit_of_each_member_is_drawn_from_within_its_jump(fitted_to, line):
    model, X, y = fitted_to("counts")
    ax = plots.pit(model, X, y, draws=True)
    values = model.pit(X, y)
    assert_allclose(line(ax, f"{len(y)} rows")[1], np.sort(values))
    below, through = (np.diagonal(model.predict_draws(X, "cdf", v), 0, 1, 2) for v in (y - 1, y))
    share = (values - below.mean(0)) / (through - below).mean(0)
    (curves,) = (each for each in ax.collections if isinstance(each, LineCollection))
    expected = np.sort(below + share * (through - below))
    assert_allclose(np.array(curves.get_segments())[..., 1], expected, atol=1e-9)


@pytest.mark.parametrize("target", ["counts", "zeros"])
def test_a_fans_median_is_the_mixtures_own(fitted_to, line, target):
    model, X, y = fitted_to(target)
    medians = line(plots.fan(model, X, y, "arm"), "Median")[1][::3]
    for median, (_, rows) in zip(medians, X.groupby("arm"), strict=True):
        below, through = model.predict_cdf(rows, [median - 1e-6, median]).mean(axis=0)
        assert below - 0.005 <= 0.5 <= through + 0.005
        assert target == "zeros" or median == round(median)


def test_a_fan_counts_the_rows_on_a_mass_and_marks_censored_ones(fitted_to, legend):
    model, X, y = fitted_to("zeros")
    assert f"{np.mean(y == 0):.0%} at 0" in legend(plots.fan(model, X, y, "x"))
    model, X, y = fitted_to("censored")
    marks = {each.get_label(): each for each in plots.fan(model, X, y, "x").collections}
    expected = np.column_stack([X["x"], y["time"]])
    assert_allclose(marks["Censored above"].get_offsets(), expected[~y["event"]])


def test_predicted_survival_against_kaplan_meier(fitted_to, line):
    model, X, y = fitted_to("censored")
    ax = plots.kaplan_meier(model, X, y, "arm")
    estimates = [each for each in ax.lines if each.get_drawstyle() == "steps-post"]
    for estimate, (arm, rows) in zip(estimates, X.groupby("arm"), strict=True):
        at, predicted = line(ax, f"{arm} (n = {len(rows)})")
        assert_allclose(predicted, model.predict_survival(rows, at).mean(axis=0))
        own = np.sort(y[rows.index], order="time")
        product = np.cumprod(1 - own["event"] / np.arange(len(own), 0, -1))
        assert_allclose(estimate.get_data(), [[0, *own["time"]], [1, *product]])
    ax.figure.draw_without_rendering()  # An arm's name would be an error as mathematics.


def test_groups_by_risk_or_by_a_number(fitted_to, legend, line):
    model, X, y = fitted_to("censored")
    ax = plots.kaplan_meier(model, X, y, groups=2)
    low, high = (line(ax, f"{risk} risk (n = 150)")[1] for risk in ("Low", "High"))
    assert low[20] > high[20]
    x = np.sort(X["x"])
    assert f"x: {x[0]:.3g} to {x[99]:.3g} (n = 100)" in legend(plots.kaplan_meier(model, X, y, "x"))
    with pytest.raises(InputError, match="groups must be"):
        plots.kaplan_meier(model, X, y, groups=0)


def test_what_censored_rows_cannot_show_is_refused(fitted_to):
    model, X, y = fitted_to("censored")
    with pytest.raises(InputError, match=r"censored.*kaplan_meier"):
        plots.pit(model, X, y)
    with pytest.raises(InputError, match="who is left at each time"):
        plots.kaplan_meier(model, X, spqr.between(y["time"], y["time"] + 1))


def test_effects_on_probabilities_are_labelled_so(fitted_to, legend):
    model, X, _ = fitted_to("zeros")
    ax = plots.autoplot(model, "ale", X, "x", 0, kind="survival")
    assert (ax.get_ylabel(), legend(ax)[0]) == ("Effect on P(y > t)", "t = 0")
    ax = plots.autoplot(model, "importance", X, 0, kind="cdf")
    assert (ax.get_xlabel(), legend(ax)[0]) == ("Importance for P(y ≤ t)", "t = 0")
