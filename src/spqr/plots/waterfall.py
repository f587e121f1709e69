"""One row's contributions, as steps from the baseline to its prediction."""

from numbers import Integral

import numpy as np
from matplotlib.axes import Axes

from spqr.errors import InputError
from spqr.explain.contributions import Contributions
from spqr.plots import style


def waterfall(
    result: Contributions, row: int = 0, *, top: int = 10, ax: Axes | None = None
) -> Axes:
    """A bar for each feature, the largest first. A sampled one has its standard error.

    Args:
        result: of `spqr.contributions`.
        row: its position.
        top: the most features to show. The others share one more bar.
    """
    if not isinstance(result, Contributions):
        raise InputError("plots.waterfall draws a result: plots.waterfall(spqr.contributions(…)).")
    if not isinstance(row, Integral) or not 0 <= row < len(result.values):
        raise InputError(f"row must be a position below {len(result.values)}, but got {row!r}.")
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top must be a positive whole number, but got {top!r}.")
    values, labels = result.values.iloc[row].to_numpy(), result._written(row)
    shown, others = np.split(np.argsort(-np.abs(values), kind="stable"), [top])
    names, steps = [labels[at] for at in shown], values[shown]
    if len(others):
        names, steps = [*names, f"{len(others)} more"], np.append(steps, values[others].sum())
    baseline = np.broadcast_to(result.baseline, len(result.values))[row]
    ends, places = baseline + steps.cumsum(), np.arange(len(steps))

    ax = style.axes(ax, (5.6, max(3.0, 1.2 + 0.3 * len(steps))))
    colours = np.where(steps > 0, style.VERMILION, style.BLUE)
    bars = ax.barh(places, steps, 0.7, ends - steps, color=colours, alpha=0.8)
    ax.bar_label(bars, [f"{step:+,.3g}".replace("-", "−") for step in steps], padding=3, size=8)
    if (errors := result.standard_errors.iloc[row].to_numpy()[shown]).any():
        ax.errorbar(ends[: len(shown)], places[: len(shown)], xerr=errors, fmt="none", c="black")
    for name, value, dashes in ("Baseline", baseline, ":"), ("This row", ends[-1], "-"):
        label = f"{name}, {value:,.4g}".replace("-", "−")
        ax.axvline(value, color=style.GREY, linestyle=dashes, linewidth=1, label=label, zorder=0)
    style.tick_names(ax.yaxis, places, names)
    ax.tick_params(axis="y", length=0)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_ylim(len(steps) - 0.45, -0.55)
    style.number_axis(ax.xaxis, f"The {result._answer}")
    style.legend(ax)
    return ax
