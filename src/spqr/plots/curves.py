"""The predicted distribution of one row. A mass is a stem, a jump or a flat piece."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from spqr.data.target.steps import multiples
from spqr.explain.model_and_rows import ModelSubject, one_row
from spqr.fitted.prediction.arguments import Kind
from spqr.fitted.predictor import Predictor
from spqr.plots import style
from spqr.plots.uncertainty import Uncertainty

_POINTS, _NAMED_MASSES = 201, 3
_MASS_AXIS = "Probability of a mass"
_HEIGHTS = {
    "pdf": "Density",
    "cdf": "Cumulative probability",
    "survival": "Probability of a greater value",
}


def pdf(
    model: Predictor,
    row: Any,
    *,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
    **line: Any,
) -> Axes:
    """The density of one row, or its probabilities if the target has a step.

    A mass beside a curve is a stem, on a scale of its own at the right.

    Args:
        row: a table of one row, a series, a dict, or a flat list of values.
        level: of the credible band; None for no band. An ensemble shows its members' range.
        draws: show every draw or member in place of the band.
        **line: matplotlib's properties of the curve, such as `color` and `label`.
    """
    return draw_curve(one_row(model, row), "pdf", level, draws, ax, **line)


def cdf(
    model: Predictor,
    row: Any,
    *,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
    **line: Any,
) -> Axes:
    """The CDF of one row. The arguments are those of `pdf`."""
    return draw_curve(one_row(model, row), "cdf", level, draws, ax, **line)


def survival(
    model: Predictor,
    row: Any,
    *,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
    **line: Any,
) -> Axes:
    """P(Y > y) of one row. The arguments are those of `pdf`."""
    return draw_curve(one_row(model, row), "survival", level, draws, ax, **line)


def quantile(
    model: Predictor,
    row: Any,
    *,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
    **line: Any,
) -> Axes:
    """The quantile function of one row. The arguments are those of `pdf`."""
    return draw_curve(one_row(model, row), "quantile", level, draws, ax, **line)


def draw_curve(
    row: ModelSubject,
    kind: Kind,
    level: float | None,
    draws: bool,
    ax: Axes | None,
    until: float = np.inf,
    **line: Any,
) -> Axes:
    """No value of y past `until` is shown."""
    target, ax = row.fitted.target, style.axes(ax)
    line = {"color": _unused_colour(ax), "linewidth": 1.8, **normalize_kwargs(line, Line2D)}
    uncertain = Uncertainty(row.n_draws, row.posterior, level, draws)
    values, masses = _likely_values(row, until)
    if kind == "pdf":
        _draw_density(ax, row, values, masses, uncertain, line)
    elif kind == "quantile":
        levels = np.linspace(0.005, 0.995, _POINTS)
        if len(masses):
            corners = _curve(row, "cdf", _around(masses, values))
            corners = np.r_[corners - 1e-9, corners + 1e-9]
            levels = np.union1d(levels, corners.clip(levels[0], levels[-1]))
        _draw_line(ax, row, kind, levels, uncertain, line)
    else:
        at = np.union1d(values, _around(masses, values))
        _draw_line(ax, row, kind, at, uncertain, line).sticky_edges.y[:] = [0]
        ax.update_datalim([(at[0], 0)])
        if 0 < len(masses) <= style.FEW_STEPS:
            ax.plot(masses, _curve(row, kind, masses), **_dots(line))
    uncertain.add_to_legend(ax)
    if kind == "quantile":
        style.number_axis(ax.xaxis, "Quantile level τ")
        style.number_axis(ax.yaxis, row.target, target.step)
    else:
        style.number_axis(ax.xaxis, row.target, target.step)
        style.label(ax.yaxis, "Probability" if kind == "pdf" and target.step else _HEIGHTS[kind])
    style.legend(ax)
    return ax


def _curve(row: ModelSubject, kind: Kind, at: np.ndarray) -> np.ndarray:
    return row.predicted._curves(kind, at)[0]


def _draw_line(
    ax: Axes, row: ModelSubject, kind: Kind, at: np.ndarray, uncertain: Uncertainty, line: dict
) -> Line2D:
    uncertain.along(ax, at, row.fitted.draws(row.codes, kind, at)[:, 0], line["color"])
    return ax.plot(at, _curve(row, kind, at), **line)[0]


def _draw_density(
    ax: Axes,
    row: ModelSubject,
    values: np.ndarray,
    masses: np.ndarray,
    uncertain: Uncertainty,
    line: dict,
) -> None:
    target = row.fitted.target
    rest = np.setdiff1d(values, masses)
    if target.transform and not target.step:
        rest = rest[rest > 0]  # The transform's slope at zero is a spike that holds nothing.
    if len(rest):
        _draw_line(ax, row, "pdf", rest, uncertain, line).sticky_edges.y[:] = [0]
    if not len(masses):
        return
    ax.update_datalim([(masses[0], 0), (masses[-1], 0)])
    # A density is in other units, and a curve of many small steps would lie flat beside a mass.
    scale = ax if target.step and not len(rest) else _mass_axes(ax)
    heights = _curve(row, "pdf", masses)
    uncertain.at(scale, masses, row.fitted.draws(row.codes, "pdf", masses)[:, 0], line["color"])
    scale.vlines(masses, 0, heights, line["color"], linewidth=1.2).sticky_edges.y[:] = [0]
    scale.plot(masses, heights, **_dots(line), label=None if len(rest) else line.get("label"))
    if scale is not ax and len(masses) <= _NAMED_MASSES:
        for mass, height in zip(masses, heights, strict=True):
            ax.plot([], [], **_dots(line), label=f"P({mass:g}) = {height:.2g}")


def _mass_axes(ax: Axes) -> Axes:
    """Axes over `ax`, from 0 to 1. Unlike a twin, they do not become pyplot's current axes."""
    for child in ax.child_axes:
        if isinstance(child, Axes) and child.get_ylabel() == _MASS_AXIS:
            return child
    over = ax.inset_axes((0, 0, 1, 1), sharex=ax, ylim=(0, 1), ylabel=_MASS_AXIS, facecolor="none")
    over.xaxis.set_visible(False)
    over.yaxis.set(ticks_position="right", label_position="right")
    over.spines[["left", "top", "bottom"]].set_visible(False)
    over.spines["right"].set_color(style.GREY)
    over.tick_params(color=style.GREY)
    return over


def _dots(line: dict) -> dict[str, Any]:
    return {"color": line["color"], "marker": "o", "markersize": 4, "linestyle": ""}


def _likely_values(row: ModelSubject, until: float) -> tuple[np.ndarray, np.ndarray]:
    """Possible values across the row's distribution, and those of them to draw as masses.

    Steps too many to tell apart are drawn as a curve.
    """
    target = row.fitted.target
    quantiles = _curve(row, "quantile", np.linspace(0.002, 0.998, _POINTS // 2))
    smooth = quantiles[~np.isin(quantiles, target.masses)]
    if target.transform and until == np.inf and len(smooth) and np.ptp(smooth):
        # A skewed target's last percent would squeeze all the rest against the axis.
        middle, high = np.quantile(smooth, [0.5, 0.9])
        until = max([high + 2 * (high - middle), *np.intersect1d(quantiles, target.masses)])
        until = np.inf if target.step and until < style.FEW_STEPS * target.step else until
    if quantiles[0] < until:
        quantiles = quantiles.clip(max=until)
    margin = 0.1 * (np.ptp(quantiles) or target.spread)
    if target.step:
        margin = max(margin, target.step)
    low, high = np.clip([quantiles[0] - margin, quantiles[-1] + margin], *target.support)
    values = np.union1d(np.linspace(low, high, _POINTS), quantiles)
    if target.step:
        values = multiples(np.unique(np.round(values / target.step)), target.step)
        if (high - low) / target.step <= style.MOST_STEPS:
            return values, values
    masses = np.array([mass for mass in target.masses if low <= mass <= high])
    return np.union1d(values, masses), masses


def _around(masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each mass and a value just below it, between which the CDF jumps."""
    hair = 1e-9 * np.ptp(values) + 1e-13 * np.abs(masses)
    return np.r_[masses - hair, masses]


def _unused_colour(ax: Axes) -> str:
    used = [line.get_color() for line in ax.lines if isinstance(line.get_color(), str)]
    return min(style.PALETTE, key=used.count)
