"""The map of a pair's interaction."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from spqr.explain.ale import Effect
from spqr.plots import style, uncertainty
from spqr.plots.text import label

_HATCH = "////"


def draw_interaction(effect: Effect, index: int, level: float | None, ax: Axes) -> Axes:
    """The surface at one level, less its mean over the rows, so that white means no interaction.

    All levels of an effect share one colour scale.
    """
    weights = _edge_weights(effect.counts)
    surfaces = effect.effect - np.tensordot(weights, effect.effect, 2)
    across, up = (
        _cell_borders(style.feature_axis(axis, name, x))
        for axis, name, x in zip((ax.xaxis, ax.yaxis), effect.features, effect.x, strict=True)
    )
    reach = np.abs(surfaces).max() or 1.0
    mesh = ax.pcolormesh(
        across, up, surfaces[..., index].T, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True
    )
    bar = ax.figure.colorbar(mesh, ax=ax, aspect=25, pad=0.03)
    bar.outline.set_visible(False)
    label(bar.ax.yaxis, f"Interaction on {effect.target}, τ = {effect.tau[index]:g}")

    draws = effect.draws[..., index]
    centred = draws - np.tensordot(draws, weights, 2)[:, None, None]
    if (limits := uncertainty.band_limits(centred, effect.posterior, level)) is not None:
        name = uncertainty.band_name(len(draws), effect.posterior, level)
        _hatch(ax, across, up, (limits[0] <= 0) & (limits[1] >= 0), f"{name} includes 0")
    return ax


def _edge_weights(counts: np.ndarray) -> np.ndarray:
    """Each cell's share of the rows, split between its four corners."""
    padded = np.pad(counts, 1)
    corners = padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]
    return corners / max(corners.sum(), 1)


def _cell_borders(x: np.ndarray) -> np.ndarray:
    """Halfway between the points, and as far beyond each end as the nearest points are apart."""
    x = np.nan_to_num(x)
    margin = np.diff(x).min() / 2 if len(x) > 1 else 0.5
    return np.concatenate([[x[0] - margin], (x[1:] + x[:-1]) / 2, [x[-1] + margin]])


def _hatch(ax: Axes, across: np.ndarray, up: np.ndarray, where: np.ndarray, name: str) -> None:
    look = {"hatch": _HATCH, "edgecolor": style.GREY, "linewidth": 0}
    if where.any():
        cells = ax.pcolor(across, up, np.ma.masked_array(where, ~where).T, rasterized=True, **look)
        cells.set(array=None, facecolor="none")
    style.legend(ax, Patch(facecolor="none", label=name, **look))
