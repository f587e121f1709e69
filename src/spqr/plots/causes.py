"""Predicted incidence of competing causes, against the Aalen–Johansen estimate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spqr.data.target.observations import histories
from spqr.errors import InputError
from spqr.explain.model_and_rows import known_rows, sample_rows
from spqr.fitted.joint.competing import CompetingRisks
from spqr.fitted.joint.predictor import JointPredictor
from spqr.fitted.scores import survival
from spqr.plots import style
from spqr.plots.calibration import draw_estimate, times_to_draw

_MOST_ROWS = 5000


def incidence(model: JointPredictor, X: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """The mean predicted incidence of each cause, over its Aalen–Johansen estimate.

    If the model is right, each smooth curve keeps mostly within the pointwise 95% band of its
    steps. Late entry is treated as in `kaplan_meier`. At most 5,000 rows are used.

    Args:
        y: from `spqr.competing`.
    """
    if not isinstance(model, JointPredictor):
        raise InputError(f"model must be a fitted JointSPQR, but got a {type(model).__name__}.")
    risks, (codes, timed, places) = model._risks, model._ended_rows(X, y)
    known = np.flatnonzero(known_rows(np.isnan(timed["time"])))
    some = known[sample_rows(len(known), _MOST_ROWS)]
    return draw_incidence(risks, codes[some], timed[some], places[some], ax)


def draw_incidence(
    risks: CompetingRisks, codes: np.ndarray, timed: np.ndarray, places: np.ndarray, ax: Axes | None
) -> Axes:
    everyone = histories(timed)
    assert everyone is not None
    kept, rows = survival.well_watched(everyone)
    at = times_to_draw(risks.time, rows)
    curves = survival.expected_incidence(rows, at, risks.incidence(codes[kept], rows.entry, at))

    ax = style.axes(ax)
    for place, (cause, curve) in enumerate(zip(risks.causes, curves, strict=True)):
        colour, counted = style.PALETTE[place % len(style.PALETTE)], places[kept] == place
        draw_estimate(ax, (at[0], 0), survival.incidence_estimate(rows, counted), colour)
        name = f"Cause {cause} ({counted.sum():,} seen)"
        ax.plot(at, curve, color=colour, linewidth=1.8, label=name)
    ax.plot([], [], color=style.GREY, linewidth=0.8, label="Aalen–Johansen, 95% band")
    ax.set(ylim=(0, None), ylabel="Cumulative incidence")
    style.number_axis(ax.xaxis, risks.time.target.name)
    style.legend(ax)
    return ax
