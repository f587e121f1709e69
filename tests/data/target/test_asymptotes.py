"""The outcome map of a bounded target, for a network that has no bounds."""

import numpy as np
import pytest
from scipy import integrate, stats

import spqr
from spqr.data.target.scale import Curve, TargetScale

INSIDE = np.array([0.3, 1.0, 2.5])
TARGETS = {
    "floor": {"lower": 0, "upper": None},
    "ceiling": {"lower": None, "upper": 3},
    "both": {"lower": 0, "upper": 3},
    "curve": {"lower": 0, "upper": None, "curve": Curve(kind="sqrt", shift=0.01, knee=2)},
    "cap": {"lower": 0, "upper": 3, "masses": (3,), "gaps": (0,)},
    "spike": {"lower": 0, "upper": 3, "masses": (2,), "gaps": (0.4,)},
}


def opened(fields, y=INSIDE):
    return TargetScale(name="y", centre=1, spread=0.8, **fields).over_the_whole_line(y)


@pytest.mark.parametrize("fields", TARGETS.values(), ids=TARGETS)
def test_any_z_gives_a_value_of_the_support_in_order(fields):
    target = opened(fields)
    y = target.from_model(np.r_[-np.inf, np.linspace(-50, 50, 10_001), np.inf])
    assert target.network_bounds == (None, None)
    assert (y[0], y[-1]) == target.support
    assert np.diff(y).min() > -1e-15
    np.testing.assert_allclose(target.from_model(target.to_model(INSIDE)), INSIDE)


@pytest.mark.parametrize("fields", TARGETS.values(), ids=TARGETS)
def test_the_density_and_the_masses_add_up_to_one(fields):
    target = opened(fields)

    def density(y):
        at = np.array([y])
        return np.exp(stats.norm.logpdf(target.to_model(at)) + target.log_jacobian(at))[0]

    lower, upper = np.clip(target.support, -30, 60)
    total, _ = integrate.quad(density, lower, upper, points=[2])
    for mass in target.masses:
        total += stats.norm.cdf(target.through(mass)) - stats.norm.cdf(target.below(mass))
    assert total == pytest.approx(1, abs=1e-7)


def test_an_asymptote_has_no_probability_and_no_density():
    target, bounds = opened(TARGETS["both"]), np.array([0.0, 3.0])
    assert target.through(bounds).tolist() == target.below(bounds).tolist() == [-np.inf, np.inf]
    assert np.isposinf(target.intervals(bounds)).all()
    assert np.isfinite(target.log_jacobian(bounds)).all()
    assert np.isfinite(target.intervals(np.array([1e-300, np.nextafter(3, 0)]))).all()


def test_a_bound_that_rows_lie_on_becomes_a_mass():
    target = opened(TARGETS["spike"], np.r_[0, INSIDE])
    assert (target.masses, target.gaps, target.asymptotic) == ((0, 2), (0, 0.4), True)
    assert not opened(TARGETS["floor"], np.r_[0, INSIDE]).asymptotic
    assert not opened(TARGETS["floor"], spqr.censored([0, 1], [False, True])).masses
