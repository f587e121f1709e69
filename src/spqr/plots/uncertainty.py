"""Bands and draws, each labelled for what it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spqr.fitted.prediction.arguments import central_levels
from spqr.plots.style import GREY, tint


@dataclass(frozen=True)
class Uncertainty:
    """How a plot shows its S draws: as a band at `level`, or with `each` one by one."""

    n_draws: int
    posterior: bool
    level: float | None
    each: bool = False

    def limits(self, values: np.ndarray) -> np.ndarray | None:
        """The credible limits over the first axis, (2, …), or None if there is no band to show.

        The members of an ensemble are no sample from a posterior, so they give their range.
        """
        if self.level is None:
            return None
        tails = central_levels(self.level, "level")
        if self.n_draws == 1:
            return None
        return np.quantile(values, tails if self.posterior else (0, 1), axis=0)

    def name(self, shape: str = "band") -> str:
        """For a legend."""
        if self.each or self.level is None:
            return f"{self.n_draws:,} {'posterior draws' if self.posterior else 'members'}"
        credible = f"{100 * self.level:g}% credible {shape}"
        return credible if self.posterior else f"Range of {self.n_draws} members"

    def along(self, ax: Axes, x: np.ndarray, values: np.ndarray, colour: Any) -> None:
        """Around a curve, from `values` (S, len(x))."""
        if self.each and self.n_draws > 1:
            lines = LineCollection(
                list(np.stack(np.broadcast_arrays(x, values), axis=-1)),
                colors=[tint(colour, 0.55)],  # paler than the estimate, which lies on top
                linewidths=0.6,
                alpha=self._opacity,
                rasterized=self.n_draws > 50,
            )
            ax.add_collection(lines)
            ax.autoscale_view()
        elif (limits := self.limits(values)) is not None:
            ax.fill_between(x, *limits, color=colour, alpha=0.18, linewidth=0)

    def at(self, ax: Axes, x: np.ndarray, values: np.ndarray, colour: Any) -> None:
        """Around points that no line should join, such as the levels of a category."""
        if self.each and self.n_draws > 1:
            places = np.tile(x, self.n_draws)
            ax.plot(places, values.ravel(), "_", color=colour, alpha=self._opacity)
        elif (limits := self.limits(values)) is not None:
            ax.vlines(x, *limits, color=colour, alpha=0.3, linewidth=4)

    def add_to_legend(self, ax: Axes) -> None:
        if self.n_draws > 1 and self.each:
            ax.plot([], [], color=GREY, linewidth=0.6, label=self.name())
        elif self.n_draws > 1 and self.level is not None:
            ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=self.name())

    @property
    def _opacity(self) -> float:
        return float(np.clip(self.n_draws**-0.5, 0.012, 0.5))
