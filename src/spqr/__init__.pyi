from . import backbones, plots
from .data.folds import make_folds
from .data.simulation import simulate, simulation_quantiles
from .data.target.causes import competing
from .data.target.observations import between, censored
from .errors import DataWarning, DivergenceError, InputError, SPQRError
from .estimator.adaptive import AdaptiveSPQR
from .estimator.cross_validation import cross_validate
from .estimator.forecaster import Forecaster
from .estimator.joint import JointSPQR
from .estimator.loading import load
from .estimator.paper import SPQR
from .estimator.treatment import treatment_effect
from .explain.ale import ale
from .explain.contributions import contributions
from .explain.drift import check
from .explain.importance import importance, importance_draws
from .fitted.prediction.predictive import Predictive
from .mcmc.export import to_arviz
from .mcmc.kernel import GibbsKernel
from .model.distribution import SplineMixture
from .model.network import SplineNetwork
from .model.priors import Prior
from .model.warped import WarpedSplineMixture
from .report.page import write_backtest_report, write_effect_report, write_report
from .tables.dataset import read_table
from .time.backtesting import backtest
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
    "Forecaster",
    "GibbsKernel",
    "InputError",
    "IntervalCoverage",
    "JointSPQR",
    "NegativeLogLikelihood",
    "PinballLoss",
    "Predictive",
    "Prior",
    "SPQRDataModule",
    "SPQRError",
    "SPQRModule",
    "SplineMixture",
    "SplineNetwork",
    "WarpedSplineMixture",
    "ale",
    "backbones",
    "backtest",
    "between",
    "censored",
    "check",
    "competing",
    "contributions",
    "cross_validate",
    "importance",
    "importance_draws",
    "load",
    "make_folds",
    "plots",
    "read_table",
    "simulate",
    "simulation_quantiles",
    "to_arviz",
    "treatment_effect",
    "write_backtest_report",
    "write_effect_report",
    "write_report",
]
