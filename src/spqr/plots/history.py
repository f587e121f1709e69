"""How a fit went: the losses of training, and the traces of MCMC."""

from itertools import cycle
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spqr.errors import InputError
from spqr.explain.model_and_rows import ModelSubject, one_row, summary_of
from spqr.fitted.prediction.arguments import Kind, check_points
from spqr.fitted.predictor import Predictor
from spqr.fitted.storage.posterior import PosteriorSummary
from spqr.fitted.storage.summary import TrainingSummary
from spqr.plots import style


def loss(model: Predictor, *, ax: Axes | None = None) -> Axes:
    """Each member's training and validation loss by epoch, with a dot at the epoch it kept."""
    if not isinstance(summary := summary_of(model), TrainingSummary):
        raise InputError("An MCMC fit has no loss curves. Plot its trace.")
    ax = style.axes(ax)
    epochs, best = np.arange(1, summary.epochs + 1), summary.best_epochs
    look: dict[str, Any] = {"linewidth": 1.6} if len(best) == 1 else {"linewidth": 1, "alpha": 0.7}
    watched = summary.train_history
    for history in watched.T:
        ax.plot(epochs, history, color=style.BLUE, label="Training", **look)
    if summary.valid_loss is not None:
        watched = summary.valid_history
        for history in watched.T:
            ax.plot(epochs, history, color=style.VERMILION, label="Validation", **look)
    kept = watched[best, np.arange(len(best))]
    ax.plot(best + 1, kept, "o", color=style.INK, markersize=4, label="Kept")
    style.number_axis(ax.xaxis, "Epoch", step=1)
    style.label(ax.yaxis, "Negative log-likelihood per row")
    style.legend(ax)
    return ax


def trace(
    model: Predictor,
    row: Any = None,
    kind: Kind = "quantile",
    at: float = 0.5,
    *,
    window: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each chain's log-likelihood, or its estimate for one row, draw by draw after warm-up.

    Args:
        row: the row whose "quantile", "pdf", "cdf" or "survival" at the level or y `at` is traced.
        window: (start, stop), the draws of each chain to show, as in a slice.
    """
    if not isinstance(summary := summary_of(model), PosteriorSummary):
        raise InputError("Only a fit with method='mcmc' has a trace. Plot this one's loss.")
    if row is not None:
        return draw_estimate_trace(one_row(model, row), summary.chains, kind, at, window, ax)
    if (kind, at) != ("quantile", 0.5):
        raise InputError("kind and at describe an estimate for one row. Give that row too.")
    return _draw_chains(summary.log_likelihood, "Log-likelihood", window, ax)


def draw_estimate_trace(
    row: ModelSubject, chains: int, kind: Kind, at: float, window: Any, ax: Axes | None
) -> Axes:
    points = check_points(kind, at).tolist()
    if len(points) != 1:
        raise InputError(f"A trace follows one estimate: at must be one number, but got {at!r}.")
    name = {
        "quantile": f"{points[0]:g} quantile of {row.target}",
        "pdf": f"P({row.target} = {points[0]:g})"
        if row.fitted.target.is_mass(points[0])
        else f"Density at {row.target} = {points[0]:g}",
        "survival": f"P({row.target} > {points[0]:g})",
        "cdf": f"P({row.target} ≤ {points[0]:g})",
    }[kind]
    values = row.fitted.draws(row.codes, kind, points).reshape(chains, -1)
    return _draw_chains(values, name, window, ax)


def _draw_chains(values: np.ndarray, name: str, window: Any, ax: Axes | None) -> Axes:
    shown = _window(window, values.shape[1])
    ax = style.axes(ax)
    look: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.75 if len(values) > 1 else 1}
    for number, (chain, colour) in enumerate(zip(values, cycle(style.PALETTE)), start=1):
        ax.plot(shown, chain[shown], color=colour, label=f"Chain {number}", **look)
    style.number_axis(ax.xaxis, "Draw after warm-up", step=1)
    style.label(ax.yaxis, name)
    style.legend(ax)
    return ax


def _window(window: Any, n_draws: int) -> np.ndarray:
    if window is None:
        return np.arange(n_draws)
    is_pair = np.shape(window) == (2,) and all(isinstance(end, Integral) for end in window)
    if not is_pair or not 0 <= window[0] < window[1] <= n_draws:
        raise InputError(
            f"window must be (start, stop) with 0 ≤ start < stop ≤ {n_draws}, the draws per "
            f"chain, but got {window!r}."
        )
    return np.arange(*window)
