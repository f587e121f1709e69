"""The look that all plots share. It is set on each artist, never in rcParams."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spqr.explain.subject import spaced
from spqr.plots.text import label, tick_names

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
PALETTE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#33373D", "#8A9099"

_LEVELS = LinearSegmentedColormap.from_list("levels", [BLUE, INK, VERMILION])
_MOST_TICKS = 24


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 3.8)) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    return ax


def detached_axes(size: tuple[float, float]) -> tuple[Figure, Axes]:
    """A figure that pyplot never hears of, and that needs no display."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.add_subplot()


def level_colours(tau: Any) -> np.ndarray:
    """From blue for the lowest level to vermilion for the highest, (T, 4)."""
    rank = np.argsort(np.argsort(tau))
    return _LEVELS(rank / max(len(rank) - 1, 1))


def legend(ax: Axes, *extra: Artist) -> None:
    """Above the axes, where it covers nothing. A label that repeats is shown once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    entries |= {artist.get_label(): artist for artist in extra}
    if not entries:
        return
    width = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    longest = 0.45 + 0.062 * max(map(len, entries))  # inches, roughly
    ax.legend(
        entries.values(),
        entries,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, int(1.1 * width / longest)),
        frameon=False,
        fontsize="small",
        handlelength=1.3,
        handletextpad=0.5,
        columnspacing=1.1,
        labelspacing=0.25,
        borderaxespad=0.1,
    )


def is_category(x: np.ndarray) -> bool:
    return x.dtype == object


def feature_axis(axis: Axis, name: str, x: np.ndarray) -> np.ndarray:
    """Label an axis for a feature's numbers, dates or levels `x`, and return their places."""
    label(axis, name)
    if is_category(x):
        shown = spaced(len(x), _MOST_TICKS)
        crowded = axis is axis.axes.xaxis and len(shown) * max(len(str(v)) for v in x) > 32
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        tick_names(axis, shown, list(x[shown]), fontsize="small", **slant)
        return np.arange(len(x), dtype=float)
    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(x)
    if (x == x.round()).all():
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return x
