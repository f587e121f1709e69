"""Checks of a finished fit against its rows, for the summary's advice."""

from collections.abc import Sequence

import numpy as np

from spqr.data.observations import ends
from spqr.data.sample import Sample
from spqr.fitted.model import FittedModel

_MOST_ROWS = 2000


def on_the_papers_model(sample: Sample, n_knots: int) -> list[str]:
    """Its density is smooth, and no sharper than one of K − 2 equal pieces of y's range."""
    lower, upper = ends(sample.y)
    y = np.sort(lower[lower == upper])
    if len(y) < 20:
        return []
    values, counts = np.unique(y, return_counts=True)
    half = len(y) // 2
    narrowest_half = (y[half:] - y[: len(y) - half]).min() / sample.target.spread
    if counts.max() >= max(5, len(y) / 10):
        fault = (
            f"{counts.max() / len(y):.0%} of the rows have y = {values[counts.argmax()]:g}, and "
            "SPQR's smooth density gives no single value a probability"
        )
    elif narrowest_half < 0.5 / (n_knots - 2):
        fault = (
            f"Half of the rows lie within {narrowest_half:.1%} of y's range, which SPQR's evenly "
            "spaced knots cannot resolve"
        )
    else:
        return []
    return [
        f"{fault}. Use AdaptiveSPQR (model=adaptive), which fits counts, zeros, caps, skew and "
        "heavy tails."
    ]


def on_calibration(model: FittedModel, sample: Sample, held_out: Sequence[np.ndarray]) -> list[str]:
    """Whether the PIT of each member's own validation rows is uniform, by a margin that matters.

    A censored row's PIT is drawn from its interval, which leaves it uniform if the model is right.
    """
    pit = np.full(len(sample), np.nan)
    for member, rows in enumerate(held_out):
        rows = rows[:: max(1, len(rows) * len(held_out) // _MOST_ROWS)]
        own = model.select(slice(member, member + 1))
        pit[rows] = own.pit(sample.codes[rows], sample.y[rows], np.random.default_rng([7, member]))
    rows = np.flatnonzero(~np.isnan(pit))
    if not len(rows):
        return []
    pit, weight = pit[rows], sample.weight[rows] / sample.weight[rows].max()
    units = weight if sample.groups is None else np.bincount(sample.groups[rows], weight)
    n_effective = units.sum() ** 2 / (units**2).sum()

    inside = np.average(np.abs(pit - 0.5) <= 0.45, weights=weight)
    levels = np.linspace(0.1, 0.9, 9)
    shares = np.average(pit[:, None] <= levels, axis=0, weights=weight)
    worst = np.abs(shares - levels).argmax()
    if abs(inside - 0.9) > max(0.06, 4 * np.sqrt(0.9 * 0.1 / n_effective)):
        fault = f"90% intervals hold {inside:.0%} of them"
    elif abs(shares - levels)[worst] > max(0.1, 2 / np.sqrt(n_effective)):
        fault = f"{shares[worst]:.0%} of them lie below their {levels[worst]:.1f} quantile"
    else:
        return []
    cure = "" if sample.target.censored else " `calibrate` corrects intervals, from held-out rows."
    return [f"The validation rows show poor calibration: {fault}.{cure}"]
