"""The predicted distribution of one row."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from spqr.explain.subject import ModelSubject, one_row
from spqr.fitted.model import Kind
from spqr.fitted.predictor import Predictor
from spqr.plots import style
from spqr.plots.uncertainty import Uncertainty

_POINTS = 201


def pdf(
    model: Predictor,
    row: Any,
    *,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
    **line: Any,
) -> Axes:
    """The density of one row.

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
    row: ModelSubject, kind: Kind, level: float | None, draws: bool, ax: Axes | None, **line: Any
) -> Axes:
    at = np.linspace(0.005, 0.995, _POINTS) if kind == "quantile" else _likely_values(row)
    ax = style.axes(ax)
    line = {"color": _unused_colour(ax), "linewidth": 1.8, **normalize_kwargs(line, Line2D)}
    uncertain = Uncertainty(row.n_draws, row.posterior, level, draws)
    members = row.fitted.draws(row.codes, kind, at)[:, 0]
    uncertain.along(ax, at, members, line["color"])
    (curve,) = ax.plot(at, row.fitted.curves(row.codes, kind, at)[0], **line)
    curve.sticky_edges.y[:] = [] if kind == "quantile" else [0]
    uncertain.add_to_legend(ax)
    across, up = {
        "pdf": (row.target, "Density"),
        "cdf": (row.target, "Cumulative probability"),
        "quantile": ("Quantile level τ", row.target),
    }[kind]
    style.few_ticks(ax.xaxis)
    style.label(ax.xaxis, across)
    style.label(ax.yaxis, up)
    style.legend(ax)
    return ax


def _likely_values(row: ModelSubject) -> np.ndarray:
    """Values of y across the row's distribution, closer together where its mass is."""
    quantiles = row.fitted.curves(row.codes, "quantile", np.linspace(0.002, 0.998, _POINTS // 2))[0]
    margin = 0.1 * np.ptp(quantiles)
    ends = np.clip([quantiles[0] - margin, quantiles[-1] + margin], *row.fitted.target.support)
    return np.union1d(np.linspace(ends[0], ends[1], _POINTS), quantiles)


def _unused_colour(ax: Axes) -> str:
    used = [line.get_color() for line in ax.lines if isinstance(line.get_color(), str)]
    return min(style.PALETTE, key=used.count)
