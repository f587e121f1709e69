"""Elementary functions of float64 lanes, right to a few units in the last place."""

import math

import numpy as np

from spqr.compiled.jit import inlined, inner
from spqr.compiled.lanes import (
    Lanes,
    absolute,
    at_least,
    at_most,
    exponent,
    floor,
    full_like,
    power_of_two,
    where,
)

_LN2 = math.log(2)
# ln 2 in two parts, of which the first is short enough for its multiples to be exact.
_LN2_HEAD, _LN2_REST = 0.693147180369123816490, 1.90821492927058770002e-10
# Series from the highest power: (eʳ − 1) / r in r, 2 artanh(s) / s and sin(s) / s in s².
_EXPM1 = np.array([1 / math.factorial(k) for k in range(13, 0, -1)])
_ARTANH = 2 / np.arange(19.0, 0, -2)
_SIN = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)])


@inner
def exp_and_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    """eˣ and eˣ − 1, from 2ⁿ eʳ with whole n. The first is zero below −708.5 and flat above 709."""
    clipped = at_most(at_least(x, -708.5), 709.0)
    n = floor(clipped * (1 / _LN2) + 0.5)
    r = clipped - n * _LN2_HEAD - n * _LN2_REST
    series = r * _polynomial(_EXPM1, r)
    power = where(x < -708.5, 0.0, power_of_two(n))
    return power + power * series, power - 1 + power * series


@inner
def log_sum(x: Lanes, offset: float) -> Lanes:
    """log(x + offset), for an offset of 0 or 1 and a sum that is positive, normal and finite.

    It is n ln 2 + 2 artanh(d / (d + 2)), where the sum is 2ⁿ (1 + d) with 1 + d within √2 of one.
    """
    n = at_most(exponent((x + offset) * 2**0.5), 1022.0)
    shrink = power_of_two(0 - n)
    d = x * shrink + (offset * shrink - 1)
    s = d / (d + 2)
    return n * _LN2 + s * _polynomial(_ARTANH, s * s)


@inner
def cos_of_turns(turns: Lanes) -> Lanes:
    """cos(2π turns), as the sine of an angle within π / 2 of zero. Its error is absolute."""
    s = (0.25 - absolute(turns - floor(turns + 0.5))) * math.tau
    return s * _polynomial(_SIN, s * s)


@inlined
def _polynomial(coefficients: np.ndarray, x: Lanes) -> Lanes:
    value = full_like(x, coefficients[0])
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value
