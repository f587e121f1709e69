"""The paper's model as a scikit-learn regressor."""

import copy
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from spqr.adaptive import advice
from spqr.adaptive.dependence import effective_share
from spqr.atomic import user_path
from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.errors import warn
from spqr.estimator.fitting import fit_best
from spqr.estimator.plan import as_rank_of, planned
from spqr.estimator.signature import arguments_of, takes_options_of
from spqr.estimator.warm_start import WarmStart, kept_of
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
from spqr.own_parts import is_plain, with_own_parts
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

    _name, _options = "SPQR", "spqr"
    # The `Summary.own_parts` of a model that was loaded.
    _not_in_its_file: Mapping[str, str] = MappingProxyType({})

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn the distribution of y given X.

        Args:
            X: an array or a data frame. Text and `category` columns are categories. With a
                `backbone`, the array may have more axes, and a column may hold arrays.
            y: numbers, or a target from `censored` or `between`. Rows where it is missing are
                dropped, with a warning.
            sample_weight: relative weights. A row of weight zero has no influence at all.
            groups: a label per row, for rows that are not independent, such as a patient's. The
                fit is then validated on new groups, and `AdaptiveSPQR`'s posterior allows for them.
        """
        return self._fit(self._prepare(X, y, sample_weight, groups))

    def _fit(self, sample: Sample) -> Self:
        self._warn_of_lost_parts()
        with self._planned(sample) as jobs:
            fitted, summary = fit_best(jobs)
            summary = _reviewed(summary, fitted, jobs[0], self._advice(jobs[0]))
            if earlier := self._warm_start():
                fitted, summary = earlier.carried_into(fitted, summary, jobs[0])
            if (folder := jobs[0].folder) and is_rank_zero():
                # Through a copy, so that a failure here leaves this estimator as it was.
                copy.copy(self)._adopt(fitted, summary).save(folder.root / "model.spqr")
                _log_calibration(_kept(jobs, summary).folder or folder, fitted, sample)
                self._finish(jobs, summary, summary._results())
        self._not_in_its_file = {}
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
        # The user's own objects stay out, and the summary names them.
        params |= {name: self._defaults[name] for name, value in params.items() if callable(value)}
        if isinstance(trainer := params["trainer"], Mapping):
            plain = {k: v for k, v in trainer.items() if is_plain(v) and k != "default_root_dir"}
            params["trainer"] = plain or None
        return ModelFile(self._name, params, self._fitted, summary, self._table_format)

    @property
    def _is_posterior(self) -> bool:
        return method_of({"method": self.summary().method}).posterior

    @property
    def _defaults(self) -> dict[str, Any]:
        return {k: each.defaults[self._options] for k, each in arguments_of(self._options).items()}

    def _arguments(self) -> dict[str, Any]:
        return with_own_parts(self.get_params(deep=False), self._defaults)

    def _adopt(self, *fit: Any) -> Self:
        self._fitted_with = kept_of(vars(self))
        return super()._adopt(*fit)

    def _go_on_from(self, other: "SPQR") -> None:
        """Take over its fit, as the start of the next."""
        self._adopt(other._fitted, other._summary)._fitted_with = other._fitted_with

    def _warm_start(self) -> WarmStart | None:
        if not (RunOptions.pick(self.get_params()).warm_start and self.__sklearn_is_fitted__()):
            return None
        return WarmStart(self._fitted, self._summary, self._fitted_with)

    def _warn_of_lost_parts(self) -> None:
        given = {name for name, value in vars(self).items() if callable(value)}
        given.update(self._arguments()["trainer"] or ())
        if lost := [f"{k} ({v})" for k, v in self._not_in_its_file.items() if k not in given]:
            message = (
                f"The loaded model was fitted with its own {' and '.join(lost)}. A file holds no "
                "code, so this fit goes without. To have that again, use set_params."
            )
            warn(UserWarning(message))

    def _scaling(self) -> Scaling:
        return "minmax" if self.normalize else "none"

    def _prepare(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        arguments, rows = self._arguments(), (X, y, sample_weight, groups)
        if earlier := self._warm_start():
            earlier.check(arguments)
            return earlier.sample(*rows)
        options = dict(EncodingOptions.pick(arguments))
        options |= {"scaling": self._scaling(), "takes_arrays": arguments["backbone"] is not None}
        return Sample.prepare(*rows, **options)

    @contextmanager
    def _planned(
        self, sample: Sample, held_out: Sequence[np.ndarray] | None = None
    ) -> Iterator[list[Job]]:
        def make_jobs() -> list[Job]:
            jobs, earlier = self._jobs(sample, len(held_out) if held_out else 1), self._warm_start()
            return earlier.jobs(jobs[0], sample.features) if earlier else jobs

        run = RunOptions.pick(self.get_params())
        with as_rank_of(self), planned(make_jobs, run, held_out) as jobs:
            yield jobs

    def _jobs(self, sample: Sample, n_folds: int = 1) -> list[Job]:
        """The fits to try: the arguments, and what follows from them and the data."""
        given = self._arguments()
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
            share = effective_share(job.sample, job.hardware, job.parts.backbone)
            notes += advice.on_independence(job.sample, share)
        return notes

    def _finish(
        self,
        jobs: list[Job],
        summary: Summary,
        results: dict[str, float],
        idle: Collection[str] = (),
    ) -> None:
        """The recipe that was kept gets the fit's one row in HParams, without `idle` settings."""
        kept, encoding = _kept(jobs, summary), EncodingOptions.model_fields
        settings = {k: v for k, v in vars(self).items() if k in encoding and v is not None}
        settings = {"model": self._name} | kept.settings() | settings
        assert kept.folder
        kept.folder.log_outcome({k: v for k, v in settings.items() if k not in idle}, results)
        for job in jobs:
            assert job.folder
            job.folder.finish()


def _kept(jobs: list[Job], summary: Summary) -> Job:
    names = getattr(summary, "recipes", None) or [getattr(summary, "recipe", "")]
    return next((job for job in jobs if job.recipe in names), jobs[0])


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
        sketch=job.sample.sketch(),
        kept_features=kept_features(fitted, job.sample) if is_sparse else None,
        notes=advice.on_late_entry(job.sample) + advice.on_a_backbone(job) + notes + summary.notes,
    )


def copy_for(model: SPQR, part: str) -> SPQR:
    """An unfitted copy for one of several fits, with its own folder inside any `save_path`."""
    root, trainer = model.get_params()["save_path"], model.get_params()["trainer"]
    own = clone(model).set_params(save_path=None if root is None else user_path(root) / part)
    if isinstance(trainer, Mapping) and "callbacks" in trainer:
        # They see every fit. A logger stands for one run, so each fit has a copy of that.
        own.trainer["callbacks"] = trainer["callbacks"]
    return own


def _log_calibration(folder: RunFolder, fitted: FittedModel, sample: Sample) -> None:
    from spqr.plots.calibration import log_pit

    rows = slice(None, None, -(-len(sample) // _MOST_PIT_ROWS))
    with folder.writer() as writer:
        log_pit(writer, fitted.predict(sample.codes[rows])._pit(sample.y[rows]))
