"""Bars of importance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spqr.errors import InputError
from spqr.explain.ale import measured, point_name
from spqr.explain.importance import Importance
from spqr.plots import style
from spqr.plots.uncertainty import Uncertainty


def importance(
    result: Importance | pd.DataFrame,
    *,
    level: float | None = 0.95,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """A bar per feature and quantile level, the most important feature first.

    Args:
        result: of `spqr.importance`, or of `spqr.importance_draws` for error bars.
        level: of the credible intervals; None for none. An ensemble shows its members' range.
        top: the most features to show.
    """
    table = result.estimate if isinstance(result, Importance) else result
    if not isinstance(table, pd.DataFrame):
        raise InputError("plots.importance draws a result: plots.importance(spqr.importance(…)).")
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a positive whole number, but got {top!r}.")
    order = ranking(table)[:top]
    n_levels = table.shape[1]
    ax = style.axes(ax, (5.6, bars_height(len(order), n_levels)))
    thickness = 0.78 / n_levels
    places = np.arange(len(order))[:, None] + thickness * (np.arange(n_levels) - (n_levels - 1) / 2)
    colours = style.level_colours(table.columns)
    is_level = table.columns.name != "t"
    for index, tau in enumerate(table.columns):
        bars = places[:, index], table.iloc[order, index], 0.9 * thickness
        ax.barh(*bars, color=colours[index], alpha=0.75, label=point_name(tau, is_level))
    errors, units = [], ""
    if isinstance(result, Importance):
        units = f"{', in units of' if is_level else ' for'} {measured(result.kind, result.target)}"
        uncertain = Uncertainty(len(result.draws), result.posterior, level)
        if (limits := uncertain.limits(result.draws[:, order])) is not None:
            ax.hlines(places.ravel(), limits[0].ravel(), limits[1].ravel(), "black", linewidth=1)
            errors = [Line2D([], [], color="black", linewidth=1, label=uncertain.name("interval"))]

    style.tick_names(ax.yaxis, np.arange(len(order)), list(table.index[order]))
    ax.tick_params(axis="y", length=0)
    ax.set(ylim=(len(order) - 0.45, -0.55), xlim=(0, None))
    cut = f" (top {top} of {len(table):,})" if len(table) > top else ""
    style.number_axis(ax.xaxis, f"Importance{units}{cut}")
    style.legend(ax, *errors)
    return ax


def ranking(table: pd.DataFrame) -> np.ndarray:
    """The positions of the rows, by falling mean importance over the levels."""
    return np.argsort(-table.to_numpy().mean(axis=1), kind="stable")


def bars_height(n_features: int, n_levels: int) -> float:
    """In inches."""
    return max(3.0, 1.1 + n_features * (0.12 + 0.07 * n_levels))
