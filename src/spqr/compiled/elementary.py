"""Elementary functions of lanes, to float32 precision. numba's own are scalar calls."""

import math

import numpy as np

from spqr.compiled.jit import inlined
from spqr.compiled.lanes import (
    Lanes,
    absolute,
    at_least,
    at_most,
    exponent,
    floor,
    power_of_two,
    where,
)

_LN2 = math.log(2)
# (2ʳ − 1) / r for |r| ≤ ½, fitted at Chebyshev points. 2ʳ is then right to 3 parts in 10⁷.
_NODES = np.polynomial.chebyshev.chebpts1(6) / 2
_C5, _C4, _C3, _C2, _C1 = np.polyfit(_NODES, np.expm1(_LN2 * _NODES) / _NODES, 4)
# cos 2πr and (sin 2πr) / r in powers of r², likewise.
_TURNS = np.polynomial.chebyshev.chebpts1(14)[7:] / 2
_K6, _K5, _K4, _K3, _K2, _K1, _K0 = np.polyfit(_TURNS**2, np.cos(2 * np.pi * _TURNS), 6)
_S5, _S4, _S3, _S2, _S1, _S0 = np.polyfit(_TURNS**2, np.sin(2 * np.pi * _TURNS) / _TURNS, 5)


@inlined
def exp2(x: Lanes) -> Lanes:
    """2ⁿ 2ʳ, with whole n. It is flat beyond ±115, so it is never zero or infinite."""
    x = clip(x, -115.0, 115.0)
    n = floor(x + 0.5)
    r = x - n
    return (1 + r * (_C1 + r * (_C2 + r * (_C3 + r * (_C4 + r * _C5))))) * power_of_two(n)


@inlined
def exp(x: Lanes) -> Lanes:
    return exp2(x * (1 / _LN2))


@inlined
def log(x: Lanes) -> Lanes:
    """n ln 2 + 2 artanh((m − 1) / (m + 1)), for positive x = 2ⁿ m with m within √2 of one."""
    n = exponent(x * 2**0.5)
    m = x * power_of_two(0 - n)
    s = (m - 1) / (m + 1)
    q = s * s
    return n * _LN2 + s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9)))))


@inlined
def expm1(x: Lanes) -> Lanes:
    """eˣ − 1, without cancellation near zero."""
    series = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return where(absolute(x) < 0.25, series, exp(x) - 1)


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), corrected for the rounding of 1 + x."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inlined
def log_sigmoids(x: Lanes) -> tuple[Lanes, Lanes]:
    """log sigmoid(x) and log sigmoid(−x)."""
    tail = log1p(exp(0 - absolute(x)))
    return at_most(x, 0) - tail, at_most(0 - x, 0) - tail


@inlined
def sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + exp2(x * (-1 / _LN2)))


@inlined
def tanh(x: Lanes) -> Lanes:
    return 1 - 2 / (1 + exp2(x * (2 / _LN2)))


@inlined
def cos_sin(turns: Lanes) -> tuple[Lanes, Lanes]:
    """cos and sin of 2π × turns."""
    r = turns - floor(turns + 0.5)
    q = r * r
    cos = _K0 + q * (_K1 + q * (_K2 + q * (_K3 + q * (_K4 + q * (_K5 + q * _K6)))))
    return cos, r * (_S0 + q * (_S1 + q * (_S2 + q * (_S3 + q * (_S4 + q * _S5)))))


@inlined
def clip(x: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    return at_most(at_least(x, lower), upper)
