"""Bands and draws, each labelled for what it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spqr.fitted.model import central_levels
from spqr.plots.style import GREY, tint


def band_limits(draws: np.ndarray, posterior: bool, level: float | None) -> np.ndarray | None:
    """The credible limits over the first axis, (2, …), or None if there is no band to show.

    The members of an ensemble are no sample from a posterior, so they give their range.
    """
    if level is None:
        return None
    tails = central_levels(level, "level")
    return np.quantile(draws, tails if posterior else (0, 1), axis=0) if len(draws) > 1 else None


def band_name(n_draws: int, posterior: bool, level: Any, shape: str = "band") -> str:
    return f"{100 * level:g}% credible {shape}" if posterior else f"Range of {n_draws} members"


def draws_name(n_draws: int, posterior: bool) -> str:
    return f"{n_draws:,} {'posterior draws' if posterior else 'members'}"


def faintness(n_draws: int) -> float:
    """The opacity of each of many draws."""
    return float(np.clip(n_draws**-0.5, 0.012, 0.5))


def draw_lines(ax: Axes, x: np.ndarray, draws: np.ndarray, colour: Any) -> None:
    """A thin line per draw, (S, len(x))."""
    lines = LineCollection(
        list(np.stack(np.broadcast_arrays(x, draws), axis=-1)),
        colors=[tint(colour, 0.55)],  # paler than the estimate, which lies on top
        linewidths=0.6,
        alpha=faintness(len(draws)),
        rasterized=len(draws) > 50,
    )
    ax.add_collection(lines)
    ax.autoscale_view()


def draw_spread(
    ax: Axes,
    x: np.ndarray,
    values: np.ndarray,
    colour: Any,
    *,
    posterior: bool,
    level: float | None,
    draws: bool,
) -> None:
    """The band of the curves `values`, (S, len(x)), or with `draws` each of them."""
    if draws and len(values) > 1:
        draw_lines(ax, x, values, colour)
    elif (limits := band_limits(values, posterior, level)) is not None:
        ax.fill_between(x, *limits, color=colour, alpha=0.18, linewidth=0)


def name_spread(
    ax: Axes, n_draws: int, *, posterior: bool, level: float | None, draws: bool
) -> None:
    """The legend entry for what `draw_spread` drew."""
    if n_draws > 1 and draws:
        ax.plot([], [], color=GREY, linewidth=0.6, label=draws_name(n_draws, posterior))
    elif n_draws > 1 and level is not None:
        name = band_name(n_draws, posterior, level)
        ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=name)
