"""The predicted quantiles along one feature, over the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from spqr.errors import InputError
from spqr.explain.ale import Bins, is_known
from spqr.explain.subject import ModelSubject, observed_rows, one_row, sample_rows, spaced
from spqr.fitted.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.plots import style

_COVERAGES = (0.95, 0.8, 0.5)
_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
MOST_POINTS, _MOST_DRAWS = 2000, 25
# How far a neighbour may be, as a share of the rows on either side.
_REACH = 0.12


def fan(
    model: Predictor, X: Any, y: Any, feature: Any, *, row: Any = None, ax: Axes | None = None
) -> Axes:
    """The median and the central 50%, 80% and 95% of the target along a feature, with the data.

    The other features vary as they do in the rows nearby, so each band should hold its share of
    the points. At most 2,000 points are drawn.

    Args:
        row: hold the other features at this row's values instead.
    """
    rows, observed = observed_rows(model, X, y)
    held = None if row is None else one_row(model, row).codes
    return draw_fan(rows, observed, rows.locate(feature), held, ax)


def draw_fan(
    rows: ModelSubject, y: np.ndarray, position: int, held: np.ndarray | None, ax: Axes | None
) -> Axes:
    column, values = rows.feature(position)
    known = np.flatnonzero(is_known(column, values))
    if not len(known):
        raise InputError(f"Column {rows.names[position]!r} is missing in every row.")
    known = known[sample_rows(len(known), MOST_POINTS)]
    codes, values = rows.codes[known], values[known]
    bins = Bins.of(column, values, np.ones(len(known), bool), n_bins=40)
    if held is None:
        fitted = rows.fitted.select(spaced(rows.n_draws, _MOST_DRAWS))
        quantiles = _local_quantiles(fitted, codes, position, bins)
    else:
        moved = held.repeat(len(bins.x), axis=0)
        moved[:, position] = values[bins.donors]
        quantiles = rows.fitted.curves(moved, "quantile", _LEVELS)

    ax = style.axes(ax)
    x = style.feature_axis(ax.xaxis, rows.names[position], bins.x)
    points = np.interp(values, values[bins.donors], x)
    if style.is_category(bins.x) or len(x) <= 2:
        # A flat box per value, with a break before the next, and its points spread across it.
        gap = x[1] - x[0] if len(x) > 1 else 1
        points += gap * np.random.default_rng(0).uniform(-0.3, 0.3, len(points))
        x = (x[:, None] + gap * np.array([-0.38, 0.38, np.nan])).ravel()
        quantiles = quantiles.repeat(3, axis=0)
    _draw_bands(ax, x, quantiles)
    faint = float(np.clip(12 / np.sqrt(len(points)), 0.25, 0.8))
    ax.scatter(points, y[known], 5, style.INK, alpha=faint, linewidths=0, rasterized=True)
    style.label(ax.yaxis, rows.target)
    style.legend(ax)
    return ax


def _draw_bands(ax: Axes, x: np.ndarray, quantiles: np.ndarray) -> None:
    ax.plot(x, quantiles[:, len(_COVERAGES)], color=style.BLUE, linewidth=1.8, label="Median")
    for depth, coverage in enumerate(_COVERAGES):
        # Opaque tints, so that the legend's colours are the bands' own.
        tint = style.tint(style.BLUE, (0.14, 0.28, 0.45)[depth])
        limits = quantiles[:, depth], quantiles[:, -1 - depth]
        ax.fill_between(x, *limits, color=tint, linewidth=0, label=f"{coverage:.0%}")


def _local_quantiles(
    fitted: FittedModel, codes: np.ndarray, position: int, bins: Bins
) -> np.ndarray:
    """At each edge, the quantiles of the mixture over nearby rows moved to that edge, (E, L)."""
    ranks = stats.rankdata(codes[:, position]) / len(codes)
    reach = 1e-9 if style.is_category(bins.x) else _REACH
    quantiles = []
    for donor in bins.donors:
        weight = 1 - np.abs(ranks - ranks[donor]) / reach
        near = np.flatnonzero(weight > 0)
        moved = codes[near]
        moved[:, position] = codes[donor, position]
        quantiles.append(_mixture_quantiles(fitted, moved, weight[near]))
    return np.array(quantiles)


def _mixture_quantiles(fitted: FittedModel, codes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Invert the weighted mean of the rows' CDFs, on a grid made of their own quantiles."""
    own = fitted.curves(codes, "quantile", _LEVELS)
    y = np.unique(np.quantile(own, np.linspace(0, 1, 40)))
    return np.interp(_LEVELS, np.average(fitted.curves(codes, "cdf", y), 0, weight), y)
