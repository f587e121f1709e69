"""The step of which some values are all multiples: a greatest common divisor, for any unit."""

from fractions import Fraction

import numpy as np

from spqr.data.target import on_step

# Further from zero, the rounding of single precision would hide a fractional step.
_MOST_STEPS = 100_000
_SINGLE = 2e-7


def common_step(values: np.ndarray) -> float | None:
    """The greatest one, or None. `values` are finite, and not all zero."""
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
