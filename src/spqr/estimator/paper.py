"""The paper's model as a scikit-learn regressor."""

import os
from dataclasses import dataclass
from typing import Any, Self

from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.errors import DivergenceError
from spqr.estimator.plan import pick, plan
from spqr.fitted.file import ModelFile, write_model
from spqr.fitted.job import Job
from spqr.fitted.model import FittedModel
from spqr.fitted.predictor import Predictor
from spqr.fitted.summary import Summary
from spqr.hardware import is_rank_zero
from spqr.model.network import SplineNetwork
from spqr.run_folder import RunFolder

_MOST_PIT_ROWS = 1000


@dataclass(repr=False, eq=False)
class SPQR(Predictor):
    """Semi-parametric quantile regression (Xu, Majumder and Reich), with the paper's defaults.

    A network maps x to the weights θ of K M-splines: f(y | x) = Σₖ θₖ(x) Mₖ(y).

    Args:
        method: "mle", "map" or "mcmc".
        n_knots: the number of basis functions K, at least 5.
        hidden: units in each hidden layer.
        activation: "tanh", "relu", "sigmoid" or "silu".
        normalize: scale X and y to [0, 1] by their ranges. If False, y must lie in [0, 1].
        y_range: the support (lower, upper). An end left None is the training range's.
        members: networks in the ensemble, each with its own start and validation rows.
        prior: "gp", "ard" or "gsm", for MAP and MCMC.
        a_lambda, b_lambda, a_sigma, b_sigma: shapes and rates of the inverse-gamma hyperpriors.
        lr, epochs, batch_size: of Adam. The batch is global: ranks share it.
        valid_fraction: rows held out for early stopping; 0 trains on all rows for all epochs.
        patience: epochs without a better validation loss before stopping.
        dropout: the rate after the first hidden layer, and after the later ones.
        batchnorm: normalise each hidden layer's batches.
        save_path: a folder for `model.spqr`, checkpoints and TensorBoard events. A fit that was
            stopped resumes when called again with the same data and settings.
        algorithm: "nuts" or "hmc".
        iterations, warmup, thin, chains: iterations are per chain, and include the warm-up.
        step_size: a fixed step, which turns off all adaptation.
        metric: "unit", "diag" or "dense".
        target_accept: the mean acceptance probability that the step size adapts to.
        max_tree_depth, integration_time: the longest trajectory of NUTS, and the length of HMC's.
        engine: "compiled", "pyro", or "auto" for compiled on a CPU.
        accelerator, devices: "cpu", "gpu" or "auto", and how many train together.
        n_jobs: CPU cores. By default MCMC's chains use them all, and training uses one.
        random_state: the seed.
        verbose: show a progress bar.

    Example:
        >>> from spqr import simulate
        >>> X, y = simulate(500, random_state=0)
        >>> model = SPQR(random_state=0, verbose=False).fit(X, y)
        >>> model.predict_quantiles(X[:3], [0.1, 0.5, 0.9]).shape
        (3, 3)
    """

    _name = "SPQR"

    method: str = "map"
    n_knots: int | str = 10
    hidden: tuple[int, ...] | str = (10,)
    activation: str = "tanh"
    normalize: bool = True
    y_range: tuple[float | None, float | None] | None = None
    members: int | str = 1
    prior: str = "ard"
    a_lambda: float = 1e-3
    b_lambda: float = 1e-3
    a_sigma: float = 1e-3
    b_sigma: float = 1e-3
    lr: float = 0.01
    epochs: int | str = 200
    batch_size: int | str = 128
    valid_fraction: float = 0.2
    patience: int | str = 10
    dropout: tuple[float, float] = (0.0, 0.0)
    batchnorm: bool = False
    save_path: str | os.PathLike[str] | None = None
    algorithm: str = "nuts"
    iterations: int = 2000
    warmup: int = 500
    thin: int = 1
    chains: int = 4
    step_size: float | None = None
    metric: str = "diag"
    target_accept: float = 0.9
    max_tree_depth: int = 6
    integration_time: float = 1.0
    engine: str = "auto"
    accelerator: str = "cpu"
    devices: int | str = 1
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool = True

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn the distribution of y given X.

        Args:
            X: an array or a data frame. Text and `category` columns are categories.
            y: rows where it is missing are dropped, with a warning.
            sample_weight: relative weights. A row of weight zero has no influence at all.
            groups: a label per row. A group never straddles the validation split.
        """
        sample = self._prepare(X, y, sample_weight, groups)
        settings = self._settings(sample)
        job, network, summary = (_sample if self.method == "mcmc" else _train)(sample, settings)
        self._adopt(FittedModel(sample.features, sample.target, network), summary)
        if job.folder and is_rank_zero():
            self.save(job.folder.root / "model.spqr")
            self._log_calibration(job.folder, sample)
            job.folder.finish(self._hyperparameters(settings), summary._results())
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `spqr.load` reads. It holds no training rows."""
        summary = self.summary()
        # Without its folder, so that refitting a loaded model cannot overwrite someone's run.
        params = self.get_params() | {"save_path": None}
        contents = ModelFile(self._name, params, self._fitted, summary, self._calibration)
        write_model(contents, path)

    def _scaling(self) -> Scaling:
        return "minmax" if self.normalize else "none"

    def _prepare(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        scaling = self._scaling()
        return Sample.prepare(X, y, sample_weight, groups, scaling=scaling, y_range=self.y_range)

    def _settings(self, sample: Sample) -> dict[str, Any]:
        """The arguments, and whatever follows from them and the data."""
        return self.get_params()

    def _log_calibration(self, folder: RunFolder, sample: Sample) -> None:
        from spqr.plots.calibration import log_pit

        rows = slice(None, None, -(-len(sample) // _MOST_PIT_ROWS))
        with folder.writer() as writer:
            log_pit(writer, self._fitted.pit(sample.codes[rows], sample.y[rows]))

    def _hyperparameters(self, settings: dict[str, Any]) -> dict[str, Any]:
        shown = [name for name in self.get_params() if name not in ("save_path", "verbose")]
        return {"model": self._name} | {name: settings[name] for name in shown}


def _train(sample: Sample, settings: dict[str, Any]) -> tuple[Job, SplineNetwork, Summary]:
    from spqr.training.fit import TrainingOptions, train
    from spqr.training.module import DIVERGED

    options = pick(TrainingOptions, settings)
    job = plan(sample, settings, options)
    network, summary, diverged = train(job, options)
    if diverged.any():
        raise DivergenceError(DIVERGED)
    return job, network, summary


def _sample(sample: Sample, settings: dict[str, Any]) -> tuple[Job, SplineNetwork, Summary]:
    from spqr.mcmc.fit import sample_posterior
    from spqr.mcmc.options import SamplerOptions

    options = pick(SamplerOptions, settings)
    job = plan(sample, settings, options)
    return job, *sample_posterior(job, options)
