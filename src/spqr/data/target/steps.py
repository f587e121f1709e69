"""Values that are multiples of a step, in any unit, though a float holds few of them exactly."""

from fractions import Fraction
from typing import Any

import numpy as np

# The relative rounding error of data in single precision.
_SINGLE = 2e-7
# Further from zero, that would hide a fractional step.
_MOST_STEPS = 100_000


def on_step(y: Any, step: float) -> np.ndarray:
    """Which values are multiples of `step`. A fractional step allows for their rounding."""
    steps = np.asarray(y, dtype=float) / step
    tolerance = 0 if step % 1 == 0 else np.clip(_SINGLE * np.abs(steps), 1e-9, 0.05)
    with np.errstate(invalid="ignore"):
        return np.abs(steps - np.round(steps)) <= tolerance


def next_multiple(y: Any, step: float) -> np.ndarray:
    """The least multiple of `step` above y. A y that is one, but for rounding, does not count."""
    steps = np.asarray(y) / step
    return multiples(np.where(on_step(y, step), steps.round(), np.floor(steps)) + 1, step)


def multiples(count: np.ndarray, step: float) -> np.ndarray:
    """count × step as it would be written: three tenths are 0.3, and zero has no sign."""
    ratio = Fraction(step).limit_denominator(10**9)
    exact = float(ratio) == step
    return (count * float(ratio.numerator) / ratio.denominator if exact else count * step) + 0.0


def common_step(values: np.ndarray) -> float | None:
    """Their greatest common divisor, or None. `values` are finite, and not all zero."""
    largest = float(np.abs(values).max())
    if largest < 2**53 and not (values % 1).any():
        return float(np.gcd.reduce(values.astype(np.int64)))
    # A step divides the largest value. Each value that is off the best candidate rules out more.
    ratios, counts = values / largest, np.arange(1, _MOST_STEPS + 1)
    while len(counts) and (is_off := ~_is_whole(ratios * counts[0])).any():
        counts = counts[_is_whole(ratios[is_off.argmax()] * counts)]
    if not len(counts):
        return None
    step = largest / float(counts[0])
    # As it would be written: a tenth, and not the quotient of two rounded numbers.
    written = float(f"{step:.5g}"), float(Fraction(step).limit_denominator(1000)), step
    return next((each for each in written if each and on_step(values, each).all()), None)


def _is_whole(numbers: np.ndarray) -> np.ndarray:
    return np.abs(numbers - np.round(numbers)) <= np.maximum(_SINGLE * np.abs(numbers), 1e-9)
