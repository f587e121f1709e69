"""What a treatment does: its effect by level, the two distributions, and the arms' overlap."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from spqr.errors import InputError
from spqr.explain.treatment import TreatmentEffect
from spqr.plots import style

_ARM_COLOURS = (style.BLUE, style.VERMILION)
_BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}


def treatment_effect(result: TreatmentEffect, *, ax: Axes | None = None) -> Axes:
    """The effect at each quantile level, with its pointwise band, beside the plain difference.

    The curve runs from 0.05 to 0.95, or as far as the result's own levels, which are dots.
    """
    ax = _axes(result, ax)
    tau = np.union1d(np.linspace(0.05, 0.95, 91), result.tau)
    effect, lower, upper = result.effect_at(tau)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    # The quantiles of counts jump.
    step, line = ("mid", "steps-mid") if result.step else (None, "default")
    ax.plot(tau, effect, color=style.GREEN, linewidth=1.8, drawstyle=line, label="Effect")
    ax.plot(result.tau, result.effect, "o", color=style.GREEN, markersize=4)
    band: dict[str, Any] = _BAND | {"step": step, "label": _band_name(result)}
    ax.fill_between(tau, lower, upper, color=style.GREEN, **band)
    plain = result.unadjusted(tau)
    ax.plot(tau, plain, "--", color=style.INK, linewidth=0.9, drawstyle=line, label="Unadjusted")
    ax.set_xlim(0, 1)
    style.label(ax.xaxis, "Quantile level τ")
    style.number_axis(ax.yaxis, f"Effect on {result.target}", result.step)
    style.legend(ax)
    return ax


def counterfactuals(result: TreatmentEffect, *, ax: Axes | None = None) -> Axes:
    """The CDF under each arm, with its pointwise band. An effect is a horizontal gap."""
    ax = _axes(result, ax)
    ends = result.quantiles_at(
        [0.01, 0.25, 0.75, 0.99, result.tau.min(), result.tau.max()]
    ).estimate
    # A long tail would squeeze all the rest into a line.
    reach = 3 * np.ptp(ends[:, 1:3]) or np.inf
    low = min(max(ends[:, 0].min(), ends[:, 1].min() - reach), ends[:, 4].min())
    high = max(min(ends[:, 3].max(), ends[:, 2].max() + reach), ends[:, 5].max())
    margin = 0.04 * (high - low or np.ptp(result.grid))
    corners = result.grid[(low <= result.grid) & (result.grid <= high)]
    at = np.union1d(np.linspace(low - margin, high + margin, 400), corners)
    arms = zip(result.arm_names, _ARM_COLOURS, *result.cdf(at), strict=True)
    for name, colour, curve, lower, upper in arms:
        ax.plot(at, curve, color=colour, linewidth=1.5, drawstyle="steps-post", label=name)
        ax.fill_between(at, lower, upper, color=colour, step="post", **_BAND)
    ax.fill_between([], [], color=style.GREY, label=_band_name(result), **_BAND)
    ax.set(xlim=at[[0, -1]], ylim=(0, 1))
    style.number_axis(ax.xaxis, result.target, result.step)
    style.label(ax.yaxis, "Cumulative probability")
    style.legend(ax)
    return ax


def overlap(result: TreatmentEffect, *, ax: Axes | None = None) -> Axes:
    """The propensities of the treated, upwards, and of the controls, downwards."""
    ax, found = _axes(result, ax), result.overlap
    edges = np.linspace(0, 1, 41 if len(found.treated) > 1000 else 21)
    arms = zip(result.arm_names, _ARM_COLOURS, (-1, 1), found.in_arm, strict=True)
    for name, colour, sign, rows in arms:
        counts = sign * np.histogram(found.propensity[rows], edges)[0]
        ax.stairs(counts, edges, fill=True, color=style.tint(colour, 0.75), label=name)
    for span in ((0, found.bounds[0]), (found.bounds[1], 1)):
        name = f"An arm is scarce: {found.outside:.1%}"
        ax.axvspan(*span, color=style.GREY, zorder=0, label=name, **_BAND)
    ax.axhline(0, color="white", linewidth=0.8)
    ax.set_xlim(0, 1)
    style.number_axis(ax.yaxis, "Rows", step=1)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{abs(count):,.0f}"))
    style.label(ax.xaxis, "Propensity")
    style.legend(ax)
    return ax


def _band_name(result: TreatmentEffect) -> str:
    return f"{result.interval_name} band"


def _axes(result: Any, ax: Axes | None) -> Axes:
    if not isinstance(result, TreatmentEffect):
        raise InputError(
            f"This plot draws a result of spqr.treatment_effect, but got a {type(result).__name__}."
        )
    return style.axes(ax)
