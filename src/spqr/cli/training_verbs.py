"""The work of `fit` and `cv`, alone or as a job of a sweep."""

import math
import warnings
from pathlib import Path

import numpy as np

import spqr
from spqr.cli.estimators import build_estimator
from spqr.cli.inputs import Seed, facts
from spqr.cli.results import Result, write_result
from spqr.cli.settings import Settings, under
from spqr.errors import DivergenceError, InputError
from spqr.options import Options
from spqr.tables.dataset import Dataset

# For result.json, from the summary of whichever method has them.
_FACTS = {"standard_error": "elpd_loo_se"} | {
    name: name for name in ("epochs", "accept_rate", "divergences", "rhat", "ess", "prior_scales")
}


class _Folds(Options):
    folds: int = 5
    stratified: bool = False
    seed: Seed = 0


def fit(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write the model and result.json, and return the lines to print."""
    model = build_estimator(settings, folder).fit(data.X, data.y, data.weight, data.groups)
    summary = model.summary()
    figures: Result = {
        **summary._results(),
        **{key: getattr(summary, name) for key, name in _FACTS.items() if hasattr(summary, name)},
        "advice": summary.advice,
        "seed": summary.seed,
        "seconds": summary.seconds,
        "data": facts(data),
    }
    write_result("fit", figures, settings, folder)
    return repr(summary)


def cv(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write result.json, and return the lines to print."""
    model, folds = build_estimator(settings, folder), _folds(settings, data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Folds .* diverged")  # An error here, just below.
        scores = spqr.cross_validate(model, data.X, data.y, folds, data.weight)
    if not math.isfinite(scores.error):
        lost = np.count_nonzero(~np.isfinite(scores.fold_errors))
        raise DivergenceError(f"{lost} of {len(folds)} folds diverged. Lower method.lr.")
    figures: Result = {
        "cv_error": scores.error,
        "standard_error": scores.standard_error,
        "fold_errors": scores.fold_errors,
        "epochs": scores.epochs,
        "seconds": scores.seconds,
        "data": facts(data),
    }
    write_result("cv", figures, settings, folder)
    return (
        f"cv_error {scores.error:.4f}, standard error {scores.standard_error:.4f} "
        f"(negative log-likelihood per held-out row, {len(folds)} folds)"
    )


VERBS = {"fit": fit, "cv": cv}


def _folds(settings: Settings, data: Dataset) -> list[np.ndarray]:
    if data.fold is None:
        plan = _Folds(**under("cv", settings))
        return spqr.make_folds(data.y, plan.folds, plan.stratified, data.groups, plan.seed)
    labels = np.unique(data.fold)
    if len(labels) < 2:
        raise InputError(f"Column {settings['data.fold']!r} must hold at least two fold labels.")
    return [np.flatnonzero(data.fold == label) for label in labels]
