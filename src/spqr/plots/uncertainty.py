"""Bands and draws, each labelled for what it is."""

from dataclasses import dataclass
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


def _faintness(n_draws: int) -> float:
    """The opacity of each of many draws."""
    return float(np.clip(n_draws**-0.5, 0.012, 0.5))


def draw_lines(ax: Axes, x: np.ndarray, draws: np.ndarray, colour: Any) -> None:
    """A thin line per draw, (S, len(x))."""
    lines = LineCollection(
        list(np.stack(np.broadcast_arrays(x, draws), axis=-1)),
        colors=[tint(colour, 0.55)],  # paler than the estimate, which lies on top
        linewidths=0.6,
        alpha=_faintness(len(draws)),
        rasterized=len(draws) > 50,
    )
    ax.add_collection(lines)
    ax.autoscale_view()


@dataclass(frozen=True)
class Uncertainty:
    """How a plot shows its S draws: as a band at `level`, or with `each` one by one."""

    n_draws: int
    posterior: bool
    level: float | None
    each: bool

    def along(self, ax: Axes, x: np.ndarray, values: np.ndarray, colour: Any) -> None:
        """Around a curve, from `values` (S, len(x))."""
        if self.each and self.n_draws > 1:
            draw_lines(ax, x, values, colour)
        elif (limits := band_limits(values, self.posterior, self.level)) is not None:
            ax.fill_between(x, *limits, color=colour, alpha=0.18, linewidth=0)

    def at(self, ax: Axes, x: np.ndarray, values: np.ndarray, colour: Any) -> None:
        """Around points that no line should join, such as the levels of a category."""
        if self.each and self.n_draws > 1:
            faint = _faintness(self.n_draws)
            ax.plot(np.tile(x, self.n_draws), values.ravel(), "_", color=colour, alpha=faint)
        elif (limits := band_limits(values, self.posterior, self.level)) is not None:
            ax.vlines(x, *limits, color=colour, alpha=0.3, linewidth=4)

    def add_to_legend(self, ax: Axes) -> None:
        if self.n_draws > 1 and self.each:
            name = draws_name(self.n_draws, self.posterior)
            ax.plot([], [], color=GREY, linewidth=0.6, label=name)
        elif self.n_draws > 1 and self.level is not None:
            name = band_name(self.n_draws, self.posterior, self.level)
            ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=name)
