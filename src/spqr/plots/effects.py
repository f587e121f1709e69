"""Accumulated local effects: curves for one feature, a map for a pair."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spqr.errors import InputError
from spqr.explain.ale import Effect
from spqr.plots import style
from spqr.plots.interaction import colour_reach, draw_interaction
from spqr.plots.text import label
from spqr.plots.uncertainty import Spread


def ale(
    effect: Effect,
    *,
    tau: Any = None,
    level: float | None = 0.95,
    draws: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A result of `spqr.ale`: a curve per quantile level, or for a pair the map of one level.

    Args:
        tau: which of the effect's levels to show; by default all, or a map's middle one.
        level: of the credible band; None for no band. An ensemble shows its members' range.
            A map is hatched where the band includes zero.
        draws: show every draw or member of a main effect in place of the band.
    """
    if not isinstance(effect, Effect):
        raise InputError("plots.ale draws a result: plots.ale(spqr.ale(model, X, features, tau)).")
    shown = _shown_levels(effect, tau)
    if len(effect.features) == 1:
        return _draw_main_effect(effect, shown, level, draws, style.axes(ax))
    if draws or len(shown) > 1:
        raise InputError("A map shows one level and no draws. Give one tau for each axes.")
    return draw_interaction(effect, shown[0], level, colour_reach(effect), ax)


def _shown_levels(effect: Effect, tau: Any) -> list[int]:
    order = np.argsort(effect.tau).tolist()
    if tau is None:
        return order if len(effect.features) == 1 else [order[len(order) // 2]]
    matches = np.isclose(np.reshape(tau, (-1, 1)), effect.tau, rtol=1e-9, atol=0)
    if not matches.size or not matches.any(axis=1).all():
        raise InputError(f"tau must be among the effect's {effect.tau.tolist()}, but got {tau!r}.")
    return matches.argmax(axis=1).tolist()


def _draw_main_effect(
    effect: Effect, shown: list[int], level: float | None, draws: bool, ax: Axes
) -> Axes:
    x = style.feature_axis(ax.xaxis, effect.features[0], effect.x)
    spread = Spread(len(effect.draws), effect.posterior, level, draws)
    colours = style.level_colours(effect.tau)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    for rank, index in enumerate(shown):
        values, colour = effect.draws[..., index], colours[index]
        if style.is_category(effect.x):
            places = x + 0.6 * ((rank + 0.5) / len(shown) - 0.5)
            spread.at(ax, places, values, colour)
            look: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}
        else:
            places = x
            spread.along(ax, x, values, colour)
            look = {"marker": "o" if len(x) <= 12 else "", "markersize": 3, "linewidth": 1.8}
        name = f"τ = {effect.tau[index]:g}"
        ax.plot(places, effect.effect[:, index], color=colour, label=name, **look)
    spread.add_to_legend(ax)
    if not style.is_category(effect.x):
        _draw_edges(ax, x)
    label(ax.yaxis, f"Effect on {effect.target}")
    style.legend(ax)
    return ax


def _draw_edges(ax: Axes, x: np.ndarray) -> None:
    """A rug of the bin edges, which crowd where the rows are."""
    ax.vlines(x, 0, 0.025, transform=ax.get_xaxis_transform(), color=style.GREY, linewidth=0.6)
