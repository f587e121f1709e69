from .data.folds import make_folds
from .data.simulation import simulate, simulation_quantiles
from .errors import DataWarning, DivergenceError, InputError, SPQRError
from .estimator.adaptive import AdaptiveSPQR
from .estimator.cross_validation import cross_validate
from .estimator.loading import load
from .estimator.paper import SPQR
from .model.distribution import SplineMixture
from .model.network import SplineNetwork
from .model.priors import Prior
from .model.warped import WarpedSplineMixture
from .tables.reading import read_table
from .training.datamodule import SPQRDataModule
from .training.metrics import CRPS, IntervalCoverage, NegativeLogLikelihood, PinballLoss
from .training.module import SPQRModule

__version__: str
__all__ = [
    "CRPS",
    "SPQR",
    "AdaptiveSPQR",
    "DataWarning",
    "DivergenceError",
    "InputError",
    "IntervalCoverage",
    "NegativeLogLikelihood",
    "PinballLoss",
    "Prior",
    "SPQRDataModule",
    "SPQRError",
    "SPQRModule",
    "SplineMixture",
    "SplineNetwork",
    "WarpedSplineMixture",
    "cross_validate",
    "load",
    "make_folds",
    "read_table",
    "simulate",
    "simulation_quantiles",
]
