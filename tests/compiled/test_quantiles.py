"""The compiled quantiles of a mixture against the CDF of torch's `Ensemble`."""

import math

import numpy as np
import pytest
import torch

from spqr.compiled.quantiles import CompiledEnsemble, compiled
from spqr.model.ensemble import Ensemble
from spqr.model.warped import WarpedSplineMixture

CASES = {
    "alike": {},
    "one member": {"members": 1, "knots": 5},
    "posterior": {"members": 700, "rows": 2},
    "many knots": {"knots": 40, "roughness": 3},
    "empty pieces": {"roughness": 40},
    "separated modes": {"apart": 1e4},
    "unlike scales": {"apart": 3, "log_scales": 4},
    "far from zero": {"centre": 1e6},
    "tails": {"tails": True},
    "tails and modes": {"tails": True, "apart": 30, "roughness": 4},
    "lower bound": {"lower": -0.5},
    "upper bound": {"upper": 0.0, "tails": True},
    "both bounds": {"lower": -1.0, "upper": 2.0, "tails": True, "apart": 2},
    "narrow bounds": {"lower": 0.0, "upper": 1e-3},
    "centred below the bound": {"lower": 300.0, "tails": True},
    "centred above the bounds": {"lower": -301.0, "upper": -300.0},
}
EVERY_CASE = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# None is a multiple of 1 / S, where the CDF is flat between separated modes.
LEVELS = torch.tensor([1e-4, 0.013, 0.11, 0.31, 0.5, 0.55, 0.77, 0.93, 0.999], dtype=torch.float64)


def make(
    members=5, rows=40, knots=12, roughness=1, centre=0, apart=0.3, log_scales=0.3, tails=0, **ends
):
    rng = np.random.default_rng(0)
    logits = torch.tensor(rng.normal(0, roughness, (members, rows, knots)))
    loc, log_scale = (torch.tensor(rng.normal(size=(members, rows))) for _ in range(2))
    indices = tuple(torch.tensor(1 + 60 ** rng.uniform(-0.5, 1, (2, members, 1))))
    loc, scale = centre + apart * loc, (log_scales * log_scale).exp()
    return WarpedSplineMixture(logits, loc, scale, **ends, tails=indices if tails else None)


def mirror(members):
    """The distribution of −y."""
    ends = (None if end is None else -end for end in (members.upper, members.lower))
    tails = members.tails and members.tails[::-1]
    logits = members.logits.flip(-1)
    return WarpedSplineMixture(logits, -members.loc, members.scale, *ends, tails=tails)


def assert_same_quantiles(found, members, levels):
    """To 1e-11, plus what a rounding of the level itself would move them by."""
    cdf, error = Ensemble(members).cdf, 1e-11 * (1 + found.abs())
    assert found.isfinite().all()
    assert (cdf(found - error) <= levels * (1 + 1e-13)).all()
    assert (cdf(found + error) >= levels * (1 - 1e-13)).all()


@EVERY_CASE
def test_shared_levels(case):
    members = make(**case)
    assert_same_quantiles(CompiledEnsemble(members).icdf(LEVELS[:, None]), members, LEVELS[:, None])


@EVERY_CASE
def test_each_rows_own_levels(case):
    members = make(**case)
    levels = torch.tensor(np.random.default_rng(1).uniform(size=(2, 35, members.batch_shape[1])))
    assert_same_quantiles(CompiledEnsemble(members).icdf(levels), members, levels)


@EVERY_CASE
def test_extreme_levels_on_both_sides(case):
    members = make(**case)
    small = 2.0 ** -torch.tensor([[20.0], [35], [53], [100]], dtype=torch.float64)
    ensemble = CompiledEnsemble(members)
    assert_same_quantiles(ensemble.icdf(small), members, small)
    assert_same_quantiles(-ensemble.icdf(1 - small[:3]), mirror(members), small[:3])


@pytest.mark.parametrize("tails", [False, True])
def test_the_smallest_levels_invert_the_cdf(tails):
    members, levels = make(tails=tails), torch.tensor([[1e-150], [1e-300]], dtype=torch.float64)
    found = Ensemble(members).cdf(CompiledEnsemble(members).icdf(levels))
    np.testing.assert_allclose(found, levels.expand_as(found), rtol=1e-11)


@EVERY_CASE
def test_quantiles_rise_from_end_to_end(case):
    members = make(**case)
    levels = np.r_[0, 5e-324, np.arange(1, 200) / 200, 1 - 2**-53, 1]
    found = CompiledEnsemble(members).icdf(torch.tensor(levels)[:, None])
    assert (found[0] == case.get("lower", -math.inf)).all()
    assert (found[-1] == case.get("upper", math.inf)).all()
    assert found[1:-1].isfinite().all()
    assert (found.diff(dim=0) >= 0).all()


def test_a_level_between_separated_modes_gives_a_point_between_them():
    members = make(apart=1e7)
    levels = torch.arange(1, 5, dtype=torch.float64)[:, None] / 5
    found = Ensemble(members).cdf(CompiledEnsemble(members).icdf(levels))
    np.testing.assert_allclose(found, levels.expand_as(found), rtol=1e-14)


@pytest.mark.parametrize("field", ["logits", "loc", "scale"])
def test_an_answer_depends_on_no_other_row_or_level(field):
    clean, spoilt = make(apart=3), make(apart=3)
    getattr(spoilt, field)[2, 7] = math.nan
    levels = torch.cat([torch.tensor([math.nan, -0.1, 1.1, 1e-30]), LEVELS.flip(0)])
    found = CompiledEnsemble(spoilt).icdf(levels[:, None])
    expected = CompiledEnsemble(clean).icdf(LEVELS[:, None]).flip(0)
    expected[:, 7] = math.nan
    assert found[:3].isnan().all()
    np.testing.assert_array_equal(found[4:], expected)


@EVERY_CASE
def test_each_members_own_quantiles(case):
    members, levels = make(**case), LEVELS[:, None, None]
    found, expected = compiled(members).icdf(levels), members.icdf(levels)
    rounding = members.icdf(levels * (1 + 1e-13)) - members.icdf(levels * (1 - 1e-13))
    assert ((found - expected).abs() <= 1e-11 * (1 + expected.abs()) + rounding.abs()).all()


def assert_same_cdf(found, expected, y, size):
    """To 1e-11, plus what a rounding of y − μ would move it by, which is more next to a bound."""
    nudge = 1e-14 * (y.abs() + size)
    assert (found.cdf(y) >= expected.cdf(y - nudge) * (1 - 1e-11)).all()
    assert (found.cdf(y) <= expected.cdf(y + nudge) * (1 + 1e-11)).all()


@EVERY_CASE
def test_each_members_cdf_far_into_both_tails(case):
    members = make(**case)
    mirrored, size = mirror(members), members.loc.abs() + members.scale
    levels = torch.cat([LEVELS.new_tensor([1e-100, 1e-15]), LEVELS])[:, None, None]
    assert_same_cdf(compiled(members), members, members.icdf(levels), size)
    assert_same_cdf(compiled(members).mirrored(), mirrored, mirrored.icdf(levels), size)


@EVERY_CASE
def test_the_mixtures_cdf(case):
    members = make(**case)
    found, size = CompiledEnsemble(members), (members.loc.abs() + members.scale).amax(0)
    assert_same_cdf(found, Ensemble(members), found.icdf(LEVELS[:, None]), size)


@EVERY_CASE
def test_the_cdf_is_exact_at_the_ends_and_keeps_a_nan(case):
    ends = case.get("lower", -math.inf), case.get("upper", math.inf)
    y = LEVELS.new_tensor([-math.inf, ends[0], math.nan, ends[1], math.inf])[:, None, None]
    found = compiled(make(**case)).cdf(y)
    expected = y.new_tensor([0, 0, math.nan, 1, 1])[:, None, None]
    np.testing.assert_array_equal(found, expected.expand_as(found))


def test_a_number_gives_one_quantile_a_row():
    members = make()
    found = CompiledEnsemble(members).icdf(0.3)
    assert found.shape == (40,)
    np.testing.assert_allclose(Ensemble(members).cdf(found), 0.3, atol=1e-12)
