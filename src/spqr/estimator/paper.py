"""The paper's model as a scikit-learn regressor."""

import copy
import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from spqr.adaptive import advice
from spqr.adaptive.dependence import effective_share
from spqr.atomic import user_path
from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.estimator.fitting import fit_best
from spqr.estimator.plan import planned
from spqr.estimator.signature import takes_options_of
from spqr.export.request import Request
from spqr.export.writing import Export, write_onnx
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.fitted.scores.relevance import kept_features
from spqr.fitted.storage.file import ModelFile, write_model
from spqr.fitted.storage.summary import Summary
from spqr.hardware import is_rank_zero
from spqr.job import Job
from spqr.methods import method_of
from spqr.options import EncodingOptions, RunOptions, VariationalOptions
from spqr.run_folder import RunFolder

_MOST_PIT_ROWS = 1000
_LEAST_VARIATIONAL_STEPS = 16


@takes_options_of("spqr")
class SPQR(Predictor):
    """Semi-parametric quantile regression (Xu, Majumder and Reich), with the paper's defaults.

    A network maps x to the weights θ of K M-splines: f(y | x) = Σₖ θₖ(x) Mₖ(y).

    Args:
        {arguments}

    Example:
        >>> from spqr import simulate
        >>> X, y = simulate(500, random_state=0)
        >>> model = SPQR(random_state=0, verbose=False).fit(X, y)
        >>> model.predict_quantiles(X[:3], [0.1, 0.5, 0.9]).shape
        (3, 3)
    """

    _name = "SPQR"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn the distribution of y given X.

        Args:
            X: an array or a data frame. Text and `category` columns are categories.
            y: numbers, or a target from `censored` or `between`. Rows where it is missing are
                dropped, with a warning.
            sample_weight: relative weights. A row of weight zero has no influence at all.
            groups: a label per row, for rows that are not independent, such as a patient's. The
                fit is then validated on new groups, and `AdaptiveSPQR`'s posterior allows for them.
        """
        return self._fit(self._prepare(X, y, sample_weight, groups))

    def _fit(self, sample: Sample) -> Self:
        with self._planned(sample) as jobs:
            fitted, summary = fit_best(jobs)
            summary = _reviewed(summary, fitted, jobs[0], self._advice(jobs[0]))
            if (folder := jobs[0].folder) and is_rank_zero():
                # Through a copy, so that a failure here leaves this estimator as it was.
                copy.copy(self)._adopt(fitted, summary).save(folder.root / "model.spqr")
                _log_calibration(next((own for _, own in _logs(jobs)), folder), fitted, sample)
                self._finish(jobs, summary._results())
        return self._adopt(fitted, summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `spqr.load` reads. It holds no training rows."""
        write_model(self._contents(), path)

    def to_onnx(
        self,
        path: str | os.PathLike[str],
        *,
        tau: Any = (0.1, 0.5, 0.9),
        mean: bool = True,
        coverage: float | None = None,
        at: Any = None,
        draws: int | None = None,
    ) -> Export:
        """Write a file with which ONNX Runtime alone predicts from the raw columns.

        The file is compared with this model first, and nothing is written if they differ. It needs
        the extra `onnx`.

        Args:
            tau: the levels of the output `quantiles`, (n, T).
            mean: whether there is an output `mean`, (n,). Every call computes every output.
            coverage: adds `interval`, (n, 2), as `predict_interval` gives it.
            at: values of y, which add `survival`, (n, G), as `predict_survival` gives it.
            draws: keeps only so many of a posterior's draws, for a smaller and quicker file.

        Returns:
            What was written. It prints the inputs, the outputs and the cost of any thinning.
        """
        return write_onnx(self, path, Request.checked(self, tau, mean, coverage, at), draws)

    def _contents(self) -> ModelFile:
        summary = self.summary()
        # Without its folder, so that refitting a loaded model cannot overwrite someone's run.
        params = self.get_params() | {"save_path": None}
        return ModelFile(self._name, params, self._fitted, summary, self._table_format)

    @property
    def _is_posterior(self) -> bool:
        return method_of({"method": self.summary().method}).posterior

    def _scaling(self) -> Scaling:
        return "minmax" if self.normalize else "none"

    def _prepare(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        options, scaling = EncodingOptions.pick(self.get_params()), self._scaling()
        return Sample.prepare(X, y, sample_weight, groups, scaling=scaling, **dict(options))

    def _planned(
        self, sample: Sample, held_out: Sequence[np.ndarray] | None = None
    ) -> AbstractContextManager[list[Job]]:
        run, n_folds = RunOptions.pick(self.get_params()), len(held_out) if held_out else 1
        return planned(lambda: self._jobs(sample, n_folds), run, held_out)

    def _jobs(self, sample: Sample, n_folds: int = 1) -> list[Job]:
        """The fits to try: the arguments, and what follows from them and the data."""
        given = self.get_params()
        options = method_of(given).options.pick(given)
        if isinstance(options, VariationalOptions):
            # A small table's epoch is several passes, or the spreads would have no time to grow.
            steps = math.ceil(sample.n_rows / options.batch_size)
            options = options.pick(given, passes=math.ceil(_LEAST_VARIATIONAL_STEPS / steps))
        return [Job.of(sample, given, options)]

    def _advice(self, job: Job) -> list[str]:
        """Where the paper's model does not suit these rows."""
        notes = advice.on_the_papers_model(job.sample, job.architecture.n_knots)
        if job.method.posterior:
            notes += advice.on_independence(job.sample, effective_share(job.sample, job.hardware))
        return notes

    def _finish(self, jobs: list[Job], results: dict[str, float]) -> None:
        shown = {k: v for k, v in self.get_params().items() if k not in ("save_path", "verbose")}
        for job, folder in _logs(jobs):
            decided = job.settings()
            settings = {k: decided.get(k, v) if str(v) == "auto" else v for k, v in shown.items()}
            named = {"recipe": job.recipe} if job.recipe else {}
            folder.finish({"model": self._name} | named | settings, results)


def _logs(jobs: list[Job]) -> list[tuple[Job, RunFolder]]:
    """Each recipe that ran, and its folder. MCMC samples only one."""
    return [(job, job.folder) for job in jobs if job.folder and job.folder.tensorboard.exists()]


def _reviewed(summary: Summary, fitted: FittedModel, job: Job, notes: list[str]) -> Summary:
    """The summary, with what the rows show of the target and the features."""
    target, is_sparse = job.sample.target, job.prior and job.prior._form.is_sparse
    found = target.describe()
    if job.architecture.warp and "(" in found:
        found += "; set an argument in brackets to overrule it"
    return replace(
        summary,
        target=found,
        likelihood=target.likelihood,
        kept_features=kept_features(fitted, job.sample) if is_sparse else None,
        notes=advice.on_late_entry(job.sample) + notes + summary.notes,
    )


def copy_for(model: SPQR, part: str) -> SPQR:
    """An unfitted copy for one of several fits, with its own folder inside any `save_path`."""
    root = model.get_params()["save_path"]
    return clone(model).set_params(save_path=None if root is None else user_path(root) / part)


def _log_calibration(folder: RunFolder, fitted: FittedModel, sample: Sample) -> None:
    from spqr.plots.calibration import log_pit

    rows = slice(None, None, -(-len(sample) // _MOST_PIT_ROWS))
    with folder.writer() as writer:
        log_pit(writer, fitted.predict(sample.codes[rows])._pit(sample.y[rows]))
