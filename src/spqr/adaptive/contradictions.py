"""Whether held-out rows contradict a monotone constraint.

The rows are cut into a few bands of the feature, and then into finer ones. Those of two
neighbouring bands are all predicted as if they had the value at which the bands meet. If the
constraint is true, the PITs of the band that should have the greater outcomes are no lower, however
well or badly the feature's effect was fitted.

Moving the rows there can only shrink a reversal, since the model obeys the constraint. So they are
predicted again only for bands whose own PITs show one, which keeps many constraints cheap.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spqr.adaptive.out_of_fold import OutOfFold
from spqr.data.features.constraints import Monotone
from spqr.data.rows.units import Units

_BANDS = 2, 4, 8, 16
# A reversal must be beyond chance among some dozens of comparisons, in standard errors, and large
# enough to matter, in standard deviations of the PIT.
_BEYOND_CHANCE, _LEAST_SIZE = 4.0, 0.2


class _Reversal(NamedTuple):
    """`evidence` is in standard errors. The bands run from the code `first` to `last`."""

    evidence: float
    first: float
    last: float


def contradictions(rows: OutOfFold) -> list[str]:
    """A note for each constraint that these rows clearly contradict."""
    notes = []
    for position, column in enumerate(rows.sample.features.columns):
        if not isinstance(column, Monotone):
            continue
        if found := list(_reversals(rows.few, position, column.direction)):
            first, last = map(_shown, column.values(np.array(max(found)[1:])))
            notes.append(
                f"The validation rows contradict the constraint on {column.name!r}: from {first} "
                f"to {last}, the target {'falls' if column.direction > 0 else 'rises'} with it, "
                "given the other features. Check its direction in monotonic_cst, or leave it free."
            )
    return notes


def _reversals(rows: OutOfFold, position: int, direction: int) -> Iterator[_Reversal]:
    values, pit = rows.sample.codes[rows.rows, position], rows.pit()
    spread = pit.std()
    # By mid-ranks, so that tied rows share a band and a rare value at an end gets its own.
    ranks = (pd.Series(values).rank().to_numpy() - 0.5) / max(np.isfinite(values).sum(), 1)
    for count in _BANDS:
        band = pd.factorize(np.floor(count * ranks), sort=True)[0]
        if not _may_be_reversed(direction * pit, band, rows.units):
            continue
        starts = np.array([values[band == each].min() for each in range(band.max() + 1)])
        at_own_start, at_next_start = (
            rows.with_feature(position, starts.take(band + step, mode="clip")).pit()
            for step in (0, 1)
        )
        for upper in range(1, len(starts)):
            below, above = band == upper - 1, band == upper
            before, noise_before = _mean(at_next_start[below], rows.units[below], spread)
            after, noise_after = _mean(at_own_start[above], rows.units[above], spread)
            size, noise = direction * (before - after), math.hypot(noise_before, noise_after)
            if size > max(_BEYOND_CHANCE * noise, _LEAST_SIZE * spread):
                yield _Reversal(size / noise, starts[upper - 1], values[above].max())


def _may_be_reversed(rising: np.ndarray, band: np.ndarray, units: Units) -> bool:
    """Whether these values fall from a band to the next, by the least noise that `_mean` gives."""
    bands = [(rising[band == each], units[band == each]) for each in range(band.max() + 1)]
    means = np.array([own.shares @ values for values, own in bands])
    variances = np.array([1 / own.worth() for _, own in bands])
    least = np.maximum(_BEYOND_CHANCE * np.sqrt(variances[:-1] + variances[1:]), _LEAST_SIZE)
    return bool((-np.diff(means) > least * rising.std()).any())


def _mean(pit: np.ndarray, units: Units, spread: float) -> tuple[float, float]:
    """With its standard error. A few rows may agree by chance, so all rows' `spread` is a floor."""
    noise = np.fmax(units.standard_error(pit), spread / math.sqrt(units.worth()))
    return float(units.shares @ pit), float(noise)


def _shown(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value).round("s")).removesuffix(" 00:00:00")
    return f"{value:g}" if isinstance(value, float) else repr(value)
