"""Writing the report."""

import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from spqr import __version__
from spqr.atomic import atomic_write, user_path
from spqr.data.observations import ends
from spqr.errors import InputError
from spqr.explain.subject import observed_rows
from spqr.fitted.model import check_points
from spqr.fitted.predictor import Predictor
from spqr.report import fitting
from spqr.report.accuracy import accuracy_sections
from spqr.report.explanation import explanation_sections


def write_report(
    model: Predictor,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    held_out: bool | None = None,
    tau: Any = (0.1, 0.5, 0.9),
) -> Path:
    """Write one HTML page on how well `model` predicts these rows, and on what it has learned.

    The page needs no network and runs no script. Where it samples rows or draws, it says so.

    Args:
        y: it may be censored. Rows where it is missing are left out, with a warning.
        held_out: whether the rows were kept out of the fit. A model holds no training rows, so
            with None the page says that it cannot tell.
        tau: the quantile levels of the pinball losses, importance and effects.

    Returns:
        The path of the page.
    """
    if held_out not in (None, True, False):
        raise InputError(f"held_out must be True, False or None, but got {held_out!r}.")
    levels = check_points("quantile", tau).unique().numpy()
    rows, observed = observed_rows(model, X, y)
    sections = [
        fitting.summary_section(model, rows),
        *accuracy_sections(rows, observed, levels, model._calibration),
        *explanation_sections(rows, observed, levels),
        fitting.history_section(model, rows),
    ]
    page = _template().render(
        target=rows.target,
        n_rows=len(observed),
        n_unobserved=len(y) - len(observed),
        n_censored=int(np.less(*ends(observed)).sum()),
        held_out=held_out,
        sections=sections,
        version=__version__,
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
    return user_path(path)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spqr.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")
