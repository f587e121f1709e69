"""The Q-Q plot of the probability integral transform (PIT)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import special

from spqr.explain.subject import observed_rows, spaced
from spqr.fitted.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.plots import style, uncertainty

_POINTS = 400
_BLOCK_VALUES = 2**20
if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def pit(model: Predictor, X: Any, y: Any, *, draws: bool = False, ax: Axes | None = None) -> Axes:
    """Sorted values of F(yᵢ | xᵢ) against the uniform's. A calibrated model follows the diagonal.

    The grey band holds each point with probability 95% if the model is right and the rows are
    independent and held out.

    Args:
        draws: also show the curve of every draw or member.
    """
    rows, observed = observed_rows(model, X, y)
    ax = style.axes(ax, (4.6, 4.4))
    if draws and rows.n_draws > 1:
        ranks = spaced(len(observed), _POINTS)
        curves = _member_curves(rows.fitted, rows.codes, observed, ranks)
        uncertainty.draw_lines(ax, (ranks + 1) / (len(observed) + 1), curves, style.BLUE)
        name = uncertainty.draws_name(rows.n_draws, rows.posterior)
        ax.plot([], [], color=style.tint(style.BLUE, 0.4), linewidth=0.6, label=name)
    return draw_pit(rows.fitted.pit(rows.codes, observed), ax)


def draw_pit(values: np.ndarray, ax: Axes) -> Axes:
    """The k-th smallest of n uniform values is Beta(k, n + 1 − k), with mean k / (n + 1)."""
    n = len(values)
    ranks = spaced(n, _POINTS)
    expected = (ranks + 1) / (n + 1)
    limits = special.betaincinv(ranks + 1, n - ranks, [[0.025], [0.975]])
    ax = style.axes(ax)
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    ax.plot(
        expected,
        np.sort(values)[ranks],
        color=style.BLUE,
        marker="." if n < 50 else "",
        label=f"{n:,} {'row' if n == 1 else 'rows'}",
    )
    name = "95% if calibrated"
    ax.fill_between(expected, *limits, color=style.GREY, alpha=0.3, linewidth=0, label=name)
    ax.plot(expected, limits.T, color=style.GREY, linewidth=0.5)  # shows through any draws
    ax.set(xlabel="Uniform quantile", ylabel="PIT quantile", xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    style.legend(ax)
    return ax


def _member_curves(
    fitted: FittedModel, codes: np.ndarray, y: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """Each member's sorted PIT values at `ranks`, (S, len(ranks)), a few members at a time."""
    z = torch.from_numpy(fitted.target.to_model(y))
    size = max(1, _BLOCK_VALUES // len(y))
    curves = []
    for start in range(0, fitted.n_members, size):
        part = fitted.select(slice(start, start + size))
        values = part.collect(codes, (part.n_members,), lambda each, rows: each.cdf(z[rows]).T)
        curves.append(np.sort(values, axis=0)[ranks].T)
    return np.concatenate(curves)


def log_pit(writer: "SummaryWriter", pit_values: Any) -> None:
    """Add the Q-Q plot of PIT values to the Images tab, as `calibration/pit`."""
    figure, ax = style.detached_axes((4.6, 4.4))
    draw_pit(np.asarray(pit_values, dtype=float), ax)
    # Drawn here, because the writer's own add_figure goes through pyplot.
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    writer.add_image("calibration/pit", pixels, dataformats="HWC")
