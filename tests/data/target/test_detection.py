import numpy as np
import pytest

from spqr import AdaptiveSPQR, InputError, between, censored

INF, N = np.inf, 1000
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (N, 2))
SIGNAL, NOISE, COIN = X[:, 0], RNG.normal(size=N), RNG.random(N)
NORMAL, POSITIVE = SIGNAL + NOISE, np.exp(SIGNAL + NOISE)
COUNTS = RNG.poisson(np.exp(SIGNAL))


def found(y, **arguments):
    return AdaptiveSPQR(**arguments)._prepare(X[: len(y)], y, None, None).target


CASES = {
    "normal": (NORMAL, None, (), (-INF, INF)),
    "rounded to tenths": (NORMAL.round(1), None, (), (-INF, INF)),
    "coarse tenths": ((NORMAL / 5).round(1), 0.1, (), (-INF, INF)),
    "in single precision": ((NORMAL / 5).round(1).astype("f4"), 0.1, (), (-INF, INF)),
    "half stars": ((6 + 4 * NORMAL).round().clip(1, 10) / 2, 0.5, (0.5, 5), (0.5, 5)),
    "quarter hours": ((16 * NORMAL).round() / 4, 0.25, (), (-INF, INF)),
    "months in years": (COUNTS / 12, 1 / 12, (0,), (0, INF)),
    "inches in centimetres": (COUNTS * 2.54, 2.54, (0,), (0, INF)),
    "a fine step": ((500 * NORMAL).round() / 4, None, (), (-INF, INF)),
    "mostly halves": (np.r_[(12 * NORMAL[30:]).round() / 2, NORMAL[:30]], None, (), (-INF, INF)),
    "repeated rows": (RNG.choice(NORMAL[:200], N), None, (), (-INF, INF)),
    "positive by luck": (NORMAL - NORMAL.min() + 0.1, None, (), (-INF, INF)),
    "far above zero": (NORMAL + 100, None, (), (0, INF)),
    "uniform": (COIN, None, (), (0, INF)),
    "zeros": (POSITIVE * (COIN < 0.3), None, (0,), (0, INF)),
    "a few zeros": (POSITIVE * (COIN < 0.99), None, (0,), (0, INF)),
    "capped": (NORMAL.clip(-1, 2), None, (-1, 2), (-1, 2)),
    "a spike inside": (NORMAL * (COIN < 0.8), None, (0,), (-INF, INF)),
    "counts": (COUNTS, 1, (0,), (0, INF)),
    "rare counts": (RNG.poisson(0.2, N), 1, (0,), (0, INF)),
    "differences of counts": (COUNTS - COUNTS[::-1], 1, (), (-INF, INF)),
    "ratings": ((3 + NORMAL).round().clip(1, 5), 1, (1, 5), (1, 5)),
    "yes or no": (COIN < 0.3, 1, (0, 1), (0, 1)),
    "dozens": (12 * COUNTS, 12, (0,), (0, INF)),
    "prices": ((1e6 * POSITIVE).round(), None, (), (0, INF)),
    "too few rows": (COUNTS[:9], None, (), (-INF, INF)),
    "tobit": (between(np.where(NORMAL > 0, NORMAL, -INF), NORMAL.clip(0)), None, (), (-INF, INF)),
    "yearly visits": (between(POSITIVE // 1, POSITIVE // 1 + 1), None, (), (0, INF)),
    "end of study": (censored(POSITIVE.clip(max=2), POSITIVE < 2), None, (), (0, INF)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_kind_of_target_is_found(case):
    y, *expected = CASES[case]
    target = found(y)
    assert [target.step, target.masses, target.support] == expected


@pytest.mark.parametrize(
    ("y", "transform"),
    [
        (NORMAL + 10, None),
        (POSITIVE + 10, None),
        ((4 + NORMAL) ** 2, "sqrt"),
        (POSITIVE, "log"),
        (POSITIVE * 1e-200, "log"),
        (POSITIVE * (COIN < 0.3), "log"),
        (-POSITIVE, None),
    ],
)
def test_the_transform_that_makes_the_noise_even_is_found(y, transform):
    assert found(y).transform == transform


def test_arguments_overrule_what_would_be_found():
    plain = found(COUNTS, y_step=None, y_masses=None, y_transform=None)
    assert (plain.describe(), plain.likelihood) == ("continuous", "density")
    assert found(POSITIVE, y_range=(None, None)).describe() == "continuous"
    assert found(NORMAL.clip(-1, 2), y_range=(-1, None)).support == (-1, INF)
    assert found(COIN * 90, y_masses=np.array([100, 0])).support == (0, 100)
    assert found(COUNTS, y_range=(-0.5, 20.5)).support == (0, 20)
    assert found(COUNTS / 2, y_step=0.5, y_transform="sqrt").describe() == (
        "multiples of 0.5 (y_step), from 0 to inf (y_range), with mass at 0 (y_masses), "
        "on a sqrt scale (y_transform)"
    )


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([np.nan, 2, 4, 5], {"y_step": 2}, "5.0 in row 4 .* not a multiple of y_step=2"),
        ([1, 0, -3, 2], {"y_transform": "log"}, "-3.0 in row 3 .* is negative"),
        ([1, 2, 3], {"y_transform": "log", "y_range": (-1, None)}, "reaches -1"),
        ([1, 2, 3], {"y_masses": [9], "y_range": (0, 5)}, "must lie within y_range"),
        ([1, 2, 3], {"y_masses": [0.5], "y_step": 1}, "must be multiples"),
        (COUNTS, {"y_masses": [0.5]}, "must be multiples"),
        (between([1, 2, 2.2], [1, 2, 2.8]), {"y_step": 1}, "row 3 .* holds no value"),
        ([1, 2, 3], {"y_step": 0}, "y_step should be greater than 0"),
        ([1, 2, 3], {"y_masses": [np.nan]}, "y_masses"),
        ([1, 2, 3], {"y_transform": "exp"}, "y_transform should be"),
    ],
)
@pytest.mark.filterwarnings("ignore::spqr.DataWarning")
def test_a_target_that_contradicts_the_arguments_is_refused(y, arguments, message):
    with pytest.raises(InputError, match=message):
        found(y, **arguments)
