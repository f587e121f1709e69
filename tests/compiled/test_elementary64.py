import numba
import numpy as np

from spqr.compiled.elementary64 import cos_of_turns, exp_and_expm1, log_sum
from spqr.compiled.lanes import WIDTH, load, store


@numba.njit
def apply(x, out):
    n = len(x) // WIDTH
    for row in range(n):
        lanes = load(x, row)
        exp, expm1 = exp_and_expm1(lanes)
        store(out, row, exp)
        store(out, n + row, expm1)
        store(out, 2 * n + row, log_sum(lanes, 0.0))
        store(out, 3 * n + row, log_sum(lanes, 1.0))
        store(out, 4 * n + row, cos_of_turns(lanes))


def compiled(x):
    out = np.empty((5, len(x)))
    apply(x, out)
    return dict(zip([np.exp, np.expm1, np.log, np.log1p, np.cos], out, strict=True))


def test_each_function_matches_numpy_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(0)
    sizes = np.r_[10 ** rng.uniform(-300, 308, 4096), rng.uniform(0, 3, 4096), 1:705:4096j]
    x = np.r_[sizes, -sizes]
    domains = {np.exp: abs(x) < 706, np.expm1: x < 706, np.log: x > 0, np.log1p: x > -0.5}
    found = compiled(x)
    for function, inside in domains.items():
        np.testing.assert_allclose(found[function][inside], function(x[inside]), rtol=1e-15)
    few = abs(x) < 1e3
    cos = np.cos(2 * np.pi * (x[few] - x[few].round()))
    np.testing.assert_allclose(found[np.cos][few], cos, rtol=0, atol=1e-15)


def test_exp_underflows_to_zero_and_nan_stays():
    found = compiled(np.resize([-np.inf, -800.0, np.nan], WIDTH))
    np.testing.assert_array_equal(found[np.exp][:3], [0, 0, np.nan])
    np.testing.assert_array_equal(found[np.expm1][:3], [-1, -1, np.nan])
    assert np.isnan(found[np.log][2])
