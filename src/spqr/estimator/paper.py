"""The paper's model as a scikit-learn regressor."""

import copy
import os
from dataclasses import replace
from typing import Any, Self

from sklearn.base import clone

from spqr.atomic import user_path
from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.estimator import defaults
from spqr.estimator.methods import method_of
from spqr.estimator.plan import Settings, planned
from spqr.estimator.signature import takes_options_of
from spqr.fitted import advice
from spqr.fitted.file import ModelFile, write_model
from spqr.fitted.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.fitted.relevance import kept_features
from spqr.fitted.summary import Summary
from spqr.hardware import is_rank_zero
from spqr.job import Job
from spqr.options import EncodingOptions
from spqr.run_folder import RunFolder

_MOST_PIT_ROWS = 1000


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
            groups: a label per row. A group never straddles the validation split.
        """
        return self._fit(self._prepare(X, y, sample_weight, groups))

    def _fit(self, sample: Sample) -> Self:
        recipes = self._recipes(sample)
        with planned(sample, recipes) as jobs:
            fitted, summary = method_of(self.get_params()).fit(jobs)
            summary = _reviewed(summary, fitted, sample)
            if (folder := jobs[0].folder) and is_rank_zero():
                # Through a copy, so that a failure here leaves this estimator as it was.
                copy.copy(self)._adopt(fitted, summary).save(folder.root / "model.spqr")
                _log_calibration(next(iter(_logs(jobs).values()), folder), fitted, sample)
                self._finish(jobs, recipes, summary._results())
        return self._adopt(fitted, summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `spqr.load` reads. It holds no training rows."""
        write_model(self._contents(), path)

    def _contents(self) -> ModelFile:
        summary = self.summary()
        # Without its folder, so that refitting a loaded model cannot overwrite someone's run.
        params = self.get_params() | {"save_path": None}
        return ModelFile(
            self._name, params, self._fitted, summary, self._calibration, self._table_format
        )

    @property
    def _is_posterior(self) -> bool:
        return method_of({"method": self.summary().method}).posterior

    def _scaling(self) -> Scaling:
        return "minmax" if self.normalize else "none"

    def _prepare(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        options, scaling = EncodingOptions.pick(self.get_params()), self._scaling()
        return Sample.prepare(X, y, sample_weight, groups, scaling=scaling, **dict(options))

    def _recipes(self, sample: Sample, n_folds: int = 1) -> dict[str, Settings]:
        """By name, the settings to try: the arguments, and what follows from them and the data."""
        given = self.get_params()
        return {"": defaults.for_the_papers_vi(sample, given) if self.method == "vi" else given}

    def _finish(
        self, jobs: list[Job], recipes: dict[str, Settings], results: dict[str, float]
    ) -> None:
        shown = {k: v for k, v in self.get_params().items() if k not in ("save_path", "verbose")}
        for recipe, folder in _logs(jobs).items():
            settings = {name: recipes[recipe].get(name, given) for name, given in shown.items()}
            named = {"recipe": recipe} if recipe else {}
            folder.finish({"model": self._name} | named | settings, results)


def _logs(jobs: list[Job]) -> dict[str, RunFolder]:
    """The folder of each recipe that ran. MCMC samples only one."""
    return {j.recipe: j.folder for j in jobs if j.folder and j.folder.tensorboard.exists()}


def _reviewed(summary: Summary, fitted: FittedModel, sample: Sample) -> Summary:
    """The summary, with what the rows show of the target."""
    design, found = fitted.network.architecture, sample.target.describe()
    notes = [] if design.warp else advice.on_the_papers_model(sample, design.n_knots)
    if design.warp and "(" in found:
        found += "; set an argument in brackets to overrule it"
    return replace(
        summary,
        target=found,
        likelihood=sample.target.likelihood,
        kept_features=kept_features(fitted, sample) if summary.prior == "horseshoe" else None,
        notes=notes + summary.notes,
    )


def copy_for(model: SPQR, part: str) -> SPQR:
    """An unfitted copy for one of several fits, with its own folder inside any `save_path`."""
    root = model.get_params()["save_path"]
    return clone(model).set_params(save_path=None if root is None else user_path(root) / part)


def _log_calibration(folder: RunFolder, fitted: FittedModel, sample: Sample) -> None:
    from spqr.plots.calibration import log_pit

    rows = slice(None, None, -(-len(sample) // _MOST_PIT_ROWS))
    with folder.writer() as writer:
        log_pit(writer, fitted.pit(sample.codes[rows], sample.y[rows]))
