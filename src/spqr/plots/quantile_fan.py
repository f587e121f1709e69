"""The predicted quantiles along one feature, over the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from spqr.data.target.observations import ends, is_censored
from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.explain.ale import Bins, is_known
from spqr.explain.model_and_rows import ModelSubject, observed_rows, one_row, sample_rows, spaced
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.plots import style

_COVERAGES = (0.95, 0.8, 0.5)
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
MOST_POINTS, _MOST_DRAWS = 2000, 25
# How far a neighbour may be, as a share of the rows on either side.
_REACH = 0.12


def fan(
    model: Predictor, X: Any, y: Any, feature: Any, *, row: Any = None, ax: Axes | None = None
) -> Axes:
    """The median and the central 50%, 80% and 95% of the target along a feature, with the data.

    The other features vary as they do in the rows nearby, so each band should hold its share of
    the points, or more where it ends on a mass. At most 2,000 points are drawn. A censored row is
    a triangle that points to where its value lies, or a line across its interval.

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
        quantiles = rows.fitted.predict(moved).quantile(LEVELS)

    ax = style.axes(ax)
    x = style.feature_axis(ax.xaxis, rows.names[position], bins.x)
    points = np.interp(values, values[bins.donors], x)
    if style.is_category(bins.x) or len(x) <= 2:
        # A flat box per value, with a break before the next, and its points spread across it.
        gap = x[1] - x[0] if len(x) > 1 else 1
        points += gap * np.random.default_rng(0).uniform(-0.3, 0.3, len(points))
        x = (x[:, None] + gap * np.array([-0.38, 0.38, np.nan])).ravel()
        quantiles = quantiles.repeat(3, axis=0)
    target, y = rows.fitted.target, y[known]
    shown = np.concatenate(ends(y))
    shown = shown[np.isfinite(shown)]
    has_stairs = target.step and np.ptp(quantiles) <= style.FEW_STEPS * target.step
    stair = target.step if target.step and has_stairs else 0.0
    draw_bands(ax, x, quantiles, stair)
    _draw_rows(ax, points, y, target, stair)
    if stair:
        style.few_ticks(ax.yaxis, whole=stair % 1 == 0)
    elif target.transform == "log" and (shown > 0).any():
        _use_log_scale(ax, shown, min(shown.min(), quantiles.min()) > 0)
    if is_censored(y) and len(shown) > 1 and ax.get_yscale() == "linear":
        # Far beyond the rows, the quantiles are extrapolation.
        margin, (low, high) = 0.08 * np.ptp(shown), ax.get_ylim()
        ax.set_ylim(max(low, shown.min() - margin), min(high, shown.max() + margin))
    style.label(ax.yaxis, rows.target)
    style.legend(ax)
    return ax


def draw_bands(
    ax: Axes, x: np.ndarray, quantiles: np.ndarray, stair: float, linewidth: float = 1.8
) -> None:
    """On stairs, a band is widened to cover the jittered points of the values at its ends."""
    median, drawstyle = quantiles[:, len(_COVERAGES)], "default"
    if stair and not np.isnan(x).any():
        drawstyle = "steps-mid"
    ax.plot(x, median, color=style.BLUE, linewidth=linewidth, drawstyle=drawstyle, label="Median")
    look: dict[str, Any] = {"linewidth": 0, "step": None if drawstyle == "default" else "mid"}
    for depth, coverage in enumerate(_COVERAGES):
        # Opaque tints, so that the legend's colours are the bands' own.
        tint = style.tint(style.BLUE, (0.14, 0.28, 0.45)[depth])
        limits = quantiles[:, depth] - stair / 2, quantiles[:, -1 - depth] + stair / 2
        ax.fill_between(x, *limits, color=tint, label=f"{coverage:.0%}", **look)


def _draw_rows(ax: Axes, x: np.ndarray, y: np.ndarray, target: TargetScale, stair: float) -> None:
    lower, upper = ends(y)
    faint = float(np.clip(12 / np.sqrt(len(x)), 0.25, 0.8))
    exact = lower == upper

    def mark(rows: np.ndarray, heights: np.ndarray, **look: Any) -> None:
        if rows.any():
            look = {"alpha": faint, "linewidths": 0, "rasterized": True} | look
            ax.scatter(x[rows], heights[rows], **look)

    above, below = np.isinf(upper) & np.isfinite(lower), np.isinf(lower) & np.isfinite(upper)
    mark(above, lower, s=9, color=style.VERMILION, marker="^", label="Censored above")
    mark(below, upper, s=9, color=style.VERMILION, marker="v", label="Censored below")
    if (within := ~exact & np.isfinite(lower) & np.isfinite(upper)).any():
        spans = x[within], lower[within], upper[within], style.VERMILION
        ax.vlines(*spans, linewidth=0.5, alpha=faint / 2, rasterized=True, label="Interval")
    # Rows on a mass hide each other, so the legend counts them.
    for mass in () if stair else target.masses:
        on_it = exact & (lower == mass)
        name = f"{on_it.mean():.0%} at {mass:g}"
        mark(on_it, lower, s=30, color=style.GREEN, marker="|", linewidths=0.6, label=name)
        exact &= ~on_it
    jitter = stair * np.random.default_rng(1).uniform(-0.25, 0.25, len(x))
    mark(exact, lower + jitter, s=5, color=style.INK)


def _use_log_scale(ax: Axes, values: np.ndarray, positive: bool) -> None:
    """With zeros, it is linear up to the decade where the other values begin."""
    if positive:
        ax.set_yscale("log")
        return
    start = 10 ** np.floor(np.log10(np.quantile(values[values > 0], 0.05)))
    ax.set_yscale("symlog", linthresh=start, linscale=0.5)
    ax.set_ylim(bottom=-start / 3)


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
    """Invert the weighted mean of the rows' CDFs, on a grid made of their own quantiles.

    That is done for the network's own variable, whose CDF has no jumps to interpolate across.
    """
    lower, upper = fitted.target.network_bounds
    latent = replace(
        fitted, target=TargetScale(name="z", centre=0, spread=1, lower=lower, upper=upper)
    )
    own = latent.predict(codes).quantile(LEVELS)
    z = np.unique(np.quantile(own, np.linspace(0, 1, 40)))
    mixed = np.average(latent.predict(codes).cdf(z[None]), 0, weight)
    return fitted.target.from_model(np.interp(LEVELS, mixed, z))
