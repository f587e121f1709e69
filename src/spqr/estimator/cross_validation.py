"""Cross-validation, with all the folds trained as one stack."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from spqr.data.folds import check_folds, make_folds
from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.estimator.paper import SPQR
from spqr.fitted.prediction.model import FittedModel
from spqr.hardware import is_rank_zero
from spqr.methods import method_of


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Held-out negative log-likelihood per row, in y's units.

    Attributes:
        fold_errors: per fold; NaN for one that diverged, which makes `error` NaN too.
        epochs: how many ran, until the last fold stopped.
        likelihood: what the errors are logs of. They compare only where this text is the same.
        target: what kind it was found to be.
    """

    fold_errors: np.ndarray
    epochs: int
    seconds: float
    likelihood: str = "density"
    target: str = "continuous"

    @property
    def error(self) -> float:
        return float(self.fold_errors.mean())

    @property
    def standard_error(self) -> float:
        """Of `error`, from the spread over folds."""
        n_folds = len(self.fold_errors)
        return float(self.fold_errors.std(ddof=1) / np.sqrt(n_folds)) if n_folds > 1 else np.nan


def cross_validate(
    model: SPQR,
    X: Any,
    y: Any,
    folds: int | Iterable[Any] = 5,
    sample_weight: Any = None,
    *,
    groups: Any = None,
) -> CrossValidation:
    """Score the settings of an MLE, MAP or VI `model`, which itself is left as it is.

    Each fold stops early on its held-out rows and reports their loss, as R SPQR does. That ranks
    settings well, and is slightly optimistic about new data.

    Args:
        folds: each fold's held-out row indices, as from `make_folds`; or a number of folds, which
            are then the same in every call. Under `time` they are made of blocks of time.
        groups: a label per row. Folds that are made here keep a group's rows together, and so does
            all that `AdaptiveSPQR` leaves out within a fold.
    """
    from spqr.adaptive.selection import train_and_select
    from spqr.time.fitting.trials import outlook_of

    if not isinstance(model, SPQR):
        raise InputError(f"cross_validate needs an SPQR or AdaptiveSPQR, but got {model!r}.")
    if not method_of(model.get_params()).cross_validates:
        raise InputError(
            "Cross-validation is for method 'mle', 'map' and 'vi'. Compare MCMC fits by the "
            "elpd_loo of their summary, which `spqr fit -m` ranks."
        )
    model = copy.copy(model).set_params(warm_start=False)  # Its fit may have seen the folds.
    sample = model._prepare(X, y, sample_weight, groups)
    if not isinstance(folds, Iterable):
        folds = _dealt(sample, folds, y, groups)
    folds = list(folds)
    held_out = check_folds(folds, sample.used)
    with model._planned(sample, held_out) as jobs:
        if sample.features.time is not None:
            jobs = outlook_of(jobs).jobs  # The recipe that `fit` would keep.
        stack, summary, diverged = train_and_select(jobs, folds)
        members = np.arange(stack.n_members).reshape(len(held_out), -1)
        errors = [
            np.nan if diverged[own].any() else _error(stack.select(own), sample, rows)
            for own, rows in zip(members, held_out, strict=True)
        ]
        if failed := np.flatnonzero(np.isnan(errors)).tolist():
            warnings.warn(f"Folds {failed} diverged. Lower lr.", RuntimeWarning, stacklevel=2)
        target = sample.target
        result = CrossValidation(
            np.array(errors), summary.epochs, summary.seconds, target.likelihood, target.describe()
        )
        if jobs[0].folder and is_rank_zero():
            model._finish(jobs, summary, {"cv_error": result.error}, idle=["valid_fraction"])
    return result


def _dealt(sample: Sample, n_folds: int, y: Any, groups: Any) -> list[np.ndarray]:
    """Without a time they are `make_folds`' own, so that every model is scored on the same ones."""
    if sample.features.time is None:
        return make_folds(y, n_folds, groups=groups, random_state=0)
    if isinstance(n_folds, Integral) and n_folds > (count := sample.units.count):
        raise InputError(f"The rows lie in {count} blocks of time, too few for {n_folds} folds.")
    return [np.flatnonzero(sample.used)[rows] for rows in sample.units.folds(n_folds, seed=0)]


def _error(model: FittedModel, sample: Sample, rows: np.ndarray) -> float:
    log_prob = model.predict(sample.codes[rows])._log_prob(sample.y[rows])
    return -float(np.average(log_prob, weights=sample.units[rows].shares))
