"""Plots of a fit. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from typing import Any

from matplotlib.axes import Axes

from spqr.data.names import list_names
from spqr.errors import InputError
from spqr.explain.ale import ale as effect_of
from spqr.explain.importance import importance_draws
from spqr.plots.calibration import kaplan_meier, pit
from spqr.plots.causes import incidence
from spqr.plots.curves import cdf, pdf, quantile, survival
from spqr.plots.dependence import joint
from spqr.plots.effects import ale
from spqr.plots.history import loss, trace
from spqr.plots.over_time import coverage_by_horizon, forecast
from spqr.plots.quantile_fan import fan
from spqr.plots.ranking import importance
from spqr.plots.treatment import counterfactuals, overlap, treatment_effect
from spqr.plots.waterfall import waterfall

__all__ = [
    "ale",
    "autoplot",
    "cdf",
    "counterfactuals",
    "coverage_by_horizon",
    "fan",
    "forecast",
    "importance",
    "incidence",
    "joint",
    "kaplan_meier",
    "loss",
    "overlap",
    "pdf",
    "pit",
    "quantile",
    "survival",
    "trace",
    "treatment_effect",
    "waterfall",
]


def autoplot(model: Any, name: str, *args: Any, **options: Any) -> Axes:
    """The plot called `name`, with the arguments that follow the model in its own function.

    "ale" and "importance" take the arguments of `spqr.ale` and `spqr.importance` and the options
    of their plots, and compute the result first. The plots of a treatment, and
    "waterfall", take a result for `model`.
    """
    plots = {each: globals()[each] for each in __all__ if each != "autoplot"}
    plots |= {"ale": _ale, "importance": _importance}
    if not isinstance(name, str) or name not in plots:
        raise InputError(f"There is no plot {name!r}. The plots are {list_names(list(plots))}.")
    return plots[name](model, *args, **options)


def _ale(
    model: Any, X: Any, features: Any, tau: Any = None, n_bins: int = 40, **options: Any
) -> Axes:
    effect = effect_of(model, X, features, tau, n_bins, kind=options.pop("kind", "quantile"))
    return ale(effect, tau=None if effect.kind == "mean" else tau, **options)


def _importance(model: Any, X: Any, tau: Any = None, n_bins: int = 40, **options: Any) -> Axes:
    asked = {name: options.pop(name) for name in ("features", "kind") if name in options}
    return importance(importance_draws(model, X, tau, n_bins, **asked), **options)
