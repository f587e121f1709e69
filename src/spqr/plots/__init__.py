"""Plots of a fit. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from spqr.plots.by_name import autoplot
from spqr.plots.calibration import pit
from spqr.plots.curves import cdf, pdf, quantile
from spqr.plots.effects import ale
from spqr.plots.history import loss, trace
from spqr.plots.quantile_fan import fan
from spqr.plots.ranking import importance

__all__ = [
    "ale",
    "autoplot",
    "cdf",
    "fan",
    "importance",
    "loss",
    "pdf",
    "pit",
    "quantile",
    "trace",
]
