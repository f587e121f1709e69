"""Writing a page: the report on a model, or on a treatment's effect."""

import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from spqr import __version__
from spqr.atomic import atomic_write, user_path
from spqr.data.target.observations import as_target, ends, is_missing
from spqr.errors import InputError
from spqr.explain.drift import segments_of
from spqr.explain.model_and_rows import ModelSubject, known_rows, observed_rows
from spqr.explain.treatment import TreatmentEffect
from spqr.fitted.joint.predictor import JointPredictor
from spqr.fitted.prediction.arguments import check_points
from spqr.fitted.predictor import Predictor
from spqr.report import fitting
from spqr.report.accuracy import accuracy_sections, check_section
from spqr.report.content import Section
from spqr.report.explanation import explanation_sections
from spqr.report.forecast import backtest_sections, forecast_sections
from spqr.report.joint import competing_sections, joint_sections
from spqr.report.treatment import treatment_sections
from spqr.time.scores.forecasts import Backtest

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("spqr.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_FLATTERED = "its scores and calibration look better here than they will on new data."
_IF_HELD_OUT: dict[bool | None, list[str]] = {
    True: [],
    False: [f"These rows were not held out: the model was fitted to them, so {_FLATTERED}"],
    None: [
        "This report cannot tell whether these rows were held out. If the model was fitted to "
        f"them, {_FLATTERED}"
    ],
}


def write_report(
    model: Predictor | JointPredictor,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    held_out: bool | None = None,
    tau: Any = (0.1, 0.5, 0.9),
    by: Any = None,
) -> Path:
    """Write one HTML page on how well `model` predicts these rows, and on what it has learned.

    The page needs no network and runs no script. Where it samples rows or draws, it says so.

    Args:
        y: it may be censored, or what a `JointSPQR` was fitted to. Rows where it is missing are
            left out, with a warning.
        held_out: whether the rows were kept out of the fit. A model holds no training rows, so
            with None the page says that it cannot tell.
        tau: the quantile levels of the pinball losses, importance and effects.
        by: the segments of the `check`, for a model of one target.

    Returns:
        The path of the page.
    """
    if held_out not in (None, True, False):
        raise InputError(f"held_out must be True, False or None, but got {held_out!r}.")
    levels = np.unique(check_points("quantile", tau))
    if isinstance(model, JointPredictor) and by is not None:
        raise InputError("by is for a model of one target, whose report has a check.")
    if isinstance(model, JointPredictor) and model._causes:
        codes, timed, places = model._ended_rows(X, y)
        observed = timed[known := known_rows(np.isnan(timed["time"]))]
        subject, n_censored = ", ".join(model.target_names_), int((~observed["event"]).sum())
        sections = competing_sections(model, codes[known], observed, places[known], levels)
    elif isinstance(model, JointPredictor):
        codes = model._codes(X)
        values = model._in_order(y, "Y", len(codes)).to_numpy()
        observed = values[known := known_rows(np.isnan(values).any(1))]
        subject, n_censored = ", ".join(model.target_names_), 0
        first = ModelSubject.of_codes(model.estimators_[0], codes[known, 0])
        sections = joint_sections(model, codes[known], observed, levels)
        sections += forecast_sections(first, observed[:, 0])
    else:
        rows, observed = observed_rows(model, X, y)
        segments = segments_of(X, by, ~is_missing(as_target(y)))
        subject, n_censored = rows.target, int(np.less(*ends(observed)).sum())
        sections = [
            fitting.summary_section(model),
            *accuracy_sections(rows, observed, levels),
            check_section(rows, observed, segments),
            *forecast_sections(rows, observed),
            *explanation_sections(rows, observed, levels),
            fitting.history_section(model, rows),
        ]
    unit = "held-out " * bool(held_out) + ("row" if len(observed) == 1 else "rows")
    lead = f"A fitted model, examined on {len(observed):,} {unit}."
    if n_censored:
        lead += f" Censored: {n_censored:,} of them."
    if n_unobserved := len(y) - len(observed):
        lead += f" Left out, because their target is missing: {n_unobserved:,} more."
    return _write(path, "The distribution of", subject, lead, _IF_HELD_OUT[held_out], sections)


def write_effect_report(result: TreatmentEffect, path: str | os.PathLike[str]) -> Path:
    """Write a result of `treatment_effect` as one HTML page, which needs no network."""
    if not isinstance(result, TreatmentEffect):
        raise InputError(f"Give a result of spqr.treatment_effect, not a {type(result).__name__}.")
    control, treated = result.arm_names
    lead = f"Treated ({treated}) against control ({control}), for {result.population_name}."
    heading, warnings = f"The effect of {result.treatment} on", [result.assumption, *result.advice]
    return _write(path, heading, result.target, lead, warnings, treatment_sections(result))


def write_backtest_report(result: Backtest, path: str | os.PathLike[str]) -> Path:
    """Write a result of `backtest` as one HTML page, which needs no network."""
    if not isinstance(result, Backtest):
        raise InputError(f"Give a result of spqr.backtest, not a {type(result).__name__}.")
    lead = (
        f"Each of {len(result.predictions):,} rows was forecast by a model that saw nothing after "
        f"the row's origin. Coverage is that of the {100 * result.level:g}% interval."
    )
    return _write(path, "A backtest of", str(result.y.name), lead, [], backtest_sections(result))


def _write(
    path: str | os.PathLike[str],
    heading: str,
    subject: str,
    lead: str,
    warnings: list[str],
    sections: list[Section],
) -> Path:
    page = _TEMPLATES.get_template("page.html").render(
        heading=heading,
        subject=subject,
        lead=lead,
        warnings=warnings,
        sections=sections,
        version=__version__,
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
    return user_path(path)
