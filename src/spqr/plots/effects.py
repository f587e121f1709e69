"""Accumulated local effects: curves for one feature, a map for a pair."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy import ndimage

from spqr.errors import InputError
from spqr.explain.ale import Effect, measured, point_name
from spqr.plots import style
from spqr.plots.uncertainty import Uncertainty

_NO_ROWS = "#BFC3C9"
_HATCHED: dict[str, Any] = {"hatch": "////", "edgecolor": "#B0B5BC", "linewidth": 0}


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
    uncertain = Uncertainty(len(effect.draws), effect.posterior, level, draws)
    colours = style.level_colours(effect.tau)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    for rank, index in enumerate(shown):
        values, colour = effect.draws[..., index], colours[index]
        if style.is_category(effect.x):
            places = x + 0.6 * ((rank + 0.5) / len(shown) - 0.5)
            uncertain.at(ax, places, values, colour)
            look: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}
        else:
            places = x
            uncertain.along(ax, x, values, colour)
            look = {"marker": "o" if len(x) <= 12 else "", "markersize": 3, "linewidth": 1.8}
        name = point_name(effect.tau[index], effect.kind == "quantile")
        ax.plot(places, effect.effect[:, index], color=colour, label=name, **look)
    uncertain.add_to_legend(ax)
    if not style.is_category(effect.x):
        # A rug of the bin edges, which crowd where the rows are.
        ax.vlines(x, 0, 0.025, transform=ax.get_xaxis_transform(), color=style.GREY, linewidth=0.6)
    style.label(ax.yaxis, f"Effect on {measured(effect.kind, effect.target)}")
    style.legend(ax)
    return ax


def draw_interaction(
    effect: Effect, index: int, level: float | None, reach: float, ax: Axes | None
) -> Axes:
    """The surface at one level, less its mean over the rows, so that white means no interaction.

    The colours run from −`reach` to `reach`. Far from any row the map is grey.
    """
    ax, reach = style.axes(ax), reach or 1.0
    weights = _edge_weights(effect.counts)
    surface = _centred(effect)[..., index]
    empty = np.ma.getmaskarray(surface)
    across, up = (
        _cell_borders(style.feature_axis(axis, name, x))
        for axis, name, x in zip((ax.xaxis, ax.yaxis), effect.features, effect.x, strict=True)
    )
    colours = colormaps["RdBu_r"].with_extremes(bad=_NO_ROWS)
    mesh = ax.pcolormesh(across, up, surface.T, cmap=colours, clim=(-reach, reach), rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, aspect=25, pad=0.03)
    bar.ax.spines[:].set_visible(False)
    point = point_name(effect.tau[index], effect.kind == "quantile")
    style.label(bar.ax.yaxis, f"Interaction on {measured(effect.kind, effect.target)}", point)
    entries = [Patch(color=_NO_ROWS, label="No rows")] if empty.any() else []

    draws = effect.draws[..., index]
    centred = draws - np.tensordot(draws, weights, 2)[:, None, None]
    uncertain = Uncertainty(len(draws), effect.posterior, level)
    if (limits := uncertain.limits(centred)) is not None:
        _hatch(ax, across, up, (limits[0] <= 0) & (limits[1] >= 0) & ~empty)
        entries.append(Patch(facecolor="none", label=f"{uncertain.name()} spans 0", **_HATCHED))
    style.legend(ax, *entries)
    return ax


def colour_reach(effect: Effect) -> float:
    """The largest value on the map of any level, so that the levels can share a scale."""
    return float(np.abs(_centred(effect).filled(0)).max())


def _centred(effect: Effect) -> np.ma.MaskedArray:
    """The effect less its mean over the rows, masked where there are none."""
    weights = _edge_weights(effect.counts)
    # On a fine grid a few cells are empty by chance alone, so look a little further there.
    empty = ndimage.maximum_filter(weights, [1 + 2 * (size // 20) for size in weights.shape]) == 0
    centred = effect.effect - np.tensordot(weights, effect.effect, 2)
    return np.ma.masked_array(centred, np.broadcast_to(empty[..., None], centred.shape))


def _edge_weights(counts: np.ndarray) -> np.ndarray:
    """Each cell's share of the rows, split between its four corners."""
    padded = np.pad(counts, 1)
    corners = padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]
    return corners / max(corners.sum(), 1)


def _cell_borders(x: np.ndarray) -> np.ndarray:
    """Halfway between the points, and beyond each end by half the smallest gap."""
    x = np.nan_to_num(x)
    margin = np.diff(x).min() / 2 if len(x) > 1 else 0.5
    return np.concatenate([[x[0] - margin], (x[1:] + x[:-1]) / 2, [x[-1] + margin]])


def _hatch(ax: Axes, across: np.ndarray, up: np.ndarray, where: np.ndarray) -> None:
    borders = np.argwhere(where)[:, None] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    corners = np.stack([across.take(borders[..., 0]), up.take(borders[..., 1])], axis=-1)
    cells = PathPatch(Path.make_compound_path_from_polys(corners), facecolor="none", **_HATCHED)
    ax.add_artist(cells).set_in_layout(False)
