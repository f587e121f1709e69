"""The joint distribution of two targets, for one row."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from scipy.ndimage import gaussian_filter

from spqr.data.names import find_columns, list_names
from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.explain.model_and_rows import as_row
from spqr.fitted.joint.predictor import JointPredictor
from spqr.plots import style

_DRAWS, _CELLS = 2**17, 70
# The share that each region holds, and how strong its colour is.
_REGIONS = {0.95: 0.2, 0.8: 0.45, 0.5: 0.8}
_LEAST_MASS = 0.005


def joint(
    model: JointPredictor, row: Any, targets: Any = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """The joint density of two targets, as the smallest regions that hold 50, 80 and 95% of it.

    A mass has no density. It is a dot, or a line where the other target varies, and the regions
    are then of the rest.

    Args:
        row: a table of one row, a series, a dict, or a flat list of values.
        targets: two names or indices. Any other targets are integrated out.
    """
    if not isinstance(model, JointPredictor):
        raise InputError(f"model must be a fitted JointSPQR, but got a {type(model).__name__}.")
    model._refuse_causes("density")
    pair = _positions(targets, model.target_names_)
    return draw_joint(model, model._codes(as_row(row)), pair, ax)


def draw_joint(
    model: JointPredictor, codes: np.ndarray, pair: list[int], ax: Axes | None = None
) -> Axes:
    draws = model._simulate(codes, _DRAWS, 0, lambda draws, _: draws[..., pair])[0]
    targets, ax = [model._links[j].target for j in pair], style.axes(ax)
    sides = list(zip(targets, draws.T, strict=True))
    stepped = [_shows_steps(target, values) for target, values in sides]
    at_mass = np.column_stack([np.isin(values, target.masses) for target, values in sides])
    rest = ~at_mass[:, np.logical_not(stepped)].any(1)
    if rest.mean() >= _LEAST_MASS:
        of = " of the rest" if rest.mean() < 1 - _LEAST_MASS else ""
        _draw_regions(ax, draws[rest], targets, stepped, of)
    _draw_masses(ax, draws[~rest], (at_mass | stepped)[~rest], targets)
    ax.use_sticky_edges = False
    ax.autoscale_view()
    for axis, target in zip((ax.xaxis, ax.yaxis), targets, strict=True):
        style.number_axis(axis, target.name, target.step)
    style.legend(ax)
    return ax


def _draw_regions(
    ax: Axes, draws: np.ndarray, targets: list[TargetScale], stepped: list[bool], of: str
) -> None:
    rng, edges, spread_out = np.random.default_rng(0), [], []
    for target, values, has_steps in zip(targets, draws.T, stepped, strict=True):
        step, (low, high) = target.step or 0, _span(values)
        if not has_steps:
            margin = (high - low) / 10
            low, high = np.clip([low - margin, high + margin], values.min(), values.max())
        n_cells = round((high - low) / step) + 1 if has_steps else _CELLS
        edges.append(np.linspace(low - step / 2, high + step / 2, n_cells + 1))
        # Or else cells would hold unequal numbers of steps.
        spread_out.append(values + step * rng.uniform(-0.5, 0.5, len(values)))
    counts = np.histogram2d(spread_out[0], spread_out[1], edges)[0]
    heights = gaussian_filter(counts, [0 if has_steps else 1.2 for has_steps in stepped]).T
    falling = np.sort(heights, axis=None)[::-1]
    last = np.searchsorted(falling.cumsum(), len(draws) * np.array(list(_REGIONS)))
    # Where a few cells hold everything, two regions can be the same.
    levels = [*falling[last.clip(max=len(falling) - 1)] * (1 - 1e-9 * np.array([3, 2, 1])), np.inf]
    colours = [style.tint(style.BLUE, strength) for strength in _REGIONS.values()]
    limits = ax.dataLim.frozen()
    if any(stepped):
        shown, norm = np.ma.masked_less(heights, levels[0]), BoundaryNorm(levels, len(colours))
        ax.pcolormesh(*edges, shown, cmap=ListedColormap(colours), norm=norm, rasterized=True)
    else:
        ax.contourf(
            *((ends[1:] + ends[:-1]) / 2 for ends in edges), heights, levels, colors=colours
        )
    # The axes need hold only the regions, and not the whole grid.
    up, across = np.nonzero(heights >= levels[0])
    ax.dataLim.set(limits)
    ax.update_datalim(np.c_[edges[0][np.r_[across, across + 1]], edges[1][np.r_[up, up + 1]]])
    for share, colour in zip(_REGIONS, colours, strict=True):
        ax.fill_between([], [], color=colour, label=f"{share:.0%}{of * (share == max(_REGIONS))}")


def _draw_masses(
    ax: Axes, draws: np.ndarray, fixed: np.ndarray, targets: list[TargetScale]
) -> None:
    """The likeliest places at which one target is `fixed`, or both are."""
    places, which, counts = np.unique(
        np.where(fixed, draws, np.inf), axis=0, return_inverse=True, return_counts=True
    )
    for index, colour in zip(np.argsort(-counts), style.PALETTE[1:], strict=False):
        if (share := counts[index] / _DRAWS) < _LEAST_MASS:
            break
        pairs = zip(targets, places[index], strict=True)
        where = ", ".join(f"{target.name} = {value:g}" for target, value in pairs if value < np.inf)
        ends = np.quantile(draws[which == index], [0.025, 0.975], axis=0).T
        look = "o" if np.isfinite(places[index]).all() else "-"
        name = f"{where}: {share:.0%}"
        ax.plot(*ends, look, color=colour, linewidth=3, markersize=8, label=name)


def _span(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.002, 0.998], method="inverted_cdf")


def _shows_steps(target: TargetScale, values: np.ndarray) -> bool:
    return target.step is not None and bool(np.ptp(_span(values)) <= style.FEW_STEPS * target.step)


def _positions(targets: Any, names: list[str]) -> list[int]:
    given = [] if np.ndim(targets) != 1 else list(targets)
    pair = [find_columns([it], names)[0] if isinstance(it, str) else it for it in given]
    if len(pair) != 2 or pair[0] == pair[1] or not set(pair) <= set(range(len(names))):
        raise InputError(
            f"targets must be two of {list_names(names)}, or their indices, but got {targets!r}."
        )
    return pair
