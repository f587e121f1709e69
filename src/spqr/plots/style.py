"""The look that all plots share. It is set on each artist, never in rcParams.

Users' names are never read as mathematics, and are set in a font that has their letters.
"""

import math
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import dates, font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
PALETTE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#33373D", "#8A9099"

# How many steps of a target can be told apart at all, and how many have room for marks.
MOST_STEPS, FEW_STEPS = 80, 25

_LEVELS = LinearSegmentedColormap.from_list("levels", [BLUE, INK, VERMILION])
_MOST_TICKS = 16


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 3.8)) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY)
    return ax


def stacked(ax: Axes, count: int) -> list[Axes]:
    """These axes and more below them, which share their x and the room that they had."""
    if count == 1:
        return [ax]
    figure, box = ax.get_figure(), ax.get_position()
    assert figure
    edges: dict[str, Any] = {"left": box.x0, "bottom": box.y0, "right": box.x1, "top": box.y1}
    cells = (ax.get_subplotspec() or figure.add_gridspec(**edges)[0]).subgridspec(count, 1)
    ax.set_subplotspec(cells[0])
    return [ax, *(axes(figure.add_subplot(cells[at], sharex=ax)) for at in range(1, count))]


def detached_axes(size: tuple[float, float]) -> tuple[Figure, Axes]:
    """A figure that pyplot never hears of, and that needs no display."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.add_subplot()


def level_colours(tau: Any) -> np.ndarray:
    """From blue for the lowest level to vermilion for the highest, (T, 4)."""
    rank = np.argsort(np.argsort(tau))
    return _LEVELS(rank / max(len(rank) - 1, 1))


def tint(colour: Any, strength: float) -> tuple[float, ...]:
    """An opaque colour between white, at strength 0, and `colour`."""
    return tuple(1 - strength * (1 - part) for part in to_rgb(colour))


def legend(ax: Axes, *extra: Artist) -> None:
    """Above the axes, where it covers nothing. Of labels that repeat, the last is shown."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(reversed(dict(zip(labels[::-1], handles[::-1], strict=True)).items()))
    entries |= {str(artist.get_label()): artist for artist in extra}
    if not entries:
        return
    n_rows = _legend_rows(ax, list(entries))
    _lift_title(ax, n_rows)
    box = ax.legend(
        entries.values(),
        [_shortened(name, width=40, lines=1) for name in entries],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=math.ceil(len(entries) / n_rows),
        frameon=False,
        fontsize="small",
        handlelength=1.1,
        handletextpad=0.4,
        columnspacing=0.9,
        labelspacing=0.25,
        borderaxespad=0.1,
    )
    for text in box.get_texts():
        text.set(**_plain(text.get_text()))
    for marks in box.findobj(PathCollection):
        marks.set_alpha(1)
    for line in box.get_lines():
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 1))


def _legend_rows(ax: Axes, labels: list[str]) -> int:
    """As few as the axes have room for, by a rough measure of the labels in inches."""
    cell = ax.get_subplotspec()
    share = len(cell.colspan) / cell.get_geometry()[1] if cell else ax.get_position().width
    room = share * ax.figure.bbox.width / ax.figure.dpi - 0.8
    widths = np.array([0.32 + 0.06 * len(text) for text in labels])
    for n_rows in range(1, len(labels)):
        columns = np.array_split(widths, math.ceil(len(labels) / n_rows))
        if sum(column.max() for column in columns) <= room:
            return n_rows
    return len(labels)


def _lift_title(ax: Axes, n_rows: int) -> None:
    """Matplotlib moves a title clear of child axes, but not of a legend: add empty ones."""
    inches = (1.4 * n_rows + 0.6) * FontProperties(size="small").get_size_in_points() / 72
    above = ax.transAxes + ScaledTranslation(0, inches, ax.figure.dpi_scale_trans)
    ax.inset_axes((0, 1, 1, 1e-3), transform=above, in_layout=False).set_axis_off()


def is_category(x: np.ndarray) -> bool:
    return x.dtype == object


def feature_axis(axis: Axis, name: str, x: np.ndarray) -> np.ndarray:
    """Label an axis for a feature's numbers, dates or levels `x`, and return their places."""
    label(axis, name)
    if is_category(x):
        shown = np.arange(0, len(x), math.ceil(len(x) / _MOST_TICKS))
        crowded = axis is axis.axes.xaxis and len(shown) * max(len(str(v)) for v in x) > 32
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        tick_names(axis, shown, list(x[shown]), fontsize="small", **slant)
        return np.arange(len(x), dtype=float)
    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(x)
    few_ticks(axis, whole=bool((x == x.round()).all()))
    return x


def number_axis(axis: Axis, name: str, step: float | None = None) -> None:
    """Label an axis for numbers, which may be multiples of `step`."""
    label(axis, name)
    few_ticks(axis, whole=step is not None and step % 1 == 0)


def few_ticks(axis: Axis, whole: bool = False) -> None:
    """Round numbers, far enough apart for long labels."""
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))


def label(axis: Axis, text: str, ending: str = "") -> None:
    """`ending` is never broken or shortened."""
    text = _shortened(text, width=32, lines=2)
    if ending:
        fits = len(text.splitlines()[-1] + ending) <= 30
        text += f", {ending}" if fits else f",\n{ending}"
    axis.set_label_text(text, **_plain(text))


def tick_names(axis: Axis, places: Any, names: Sequence[Any], **style: Any) -> None:
    texts = [_shortened(str(name), width=22, lines=1) for name in names]
    axis.set_ticks(places, texts, **_plain("".join(texts)), **style)


def _shortened(text: str, width: int, lines: int) -> str:
    """Printable and wrapped. What is too long loses its middle, as names often differ last."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > (most := width * lines):
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return textwrap.fill(text, width)


def _plain(text: str) -> dict[str, Any]:
    """The properties under which matplotlib shows `text` as it is."""
    own = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for letter in text if letter != "\n"} - _letters(own)
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*rcParams["font.family"], *_families_with(frozenset(missing))],
    }


@cache
def _families_with(missing: frozenset[int]) -> list[str]:
    """Installed font families that between them have these letters; sans-serif ones first."""
    families = []
    regular = [
        font
        for font in font_manager.fontManager.ttflist
        # Matplotlib's Last Resort font has a placeholder for every letter.
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
    ]
    for font in sorted(regular, key=lambda font: ("Sans" not in font.name, font.name)):
        if missing and (found := missing & _letters(font.fname)):
            families.append(font.name)
            missing -= found
    return families


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return frozenset()
