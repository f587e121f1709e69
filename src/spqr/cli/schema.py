"""The verbs, and the options that are the command's own. Hydra's config and the help follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, get_args

from spqr.estimator.signature import GROUPS
from spqr.methods import METHODS
from spqr.options import Count, EffectOptions, Flag, Natural, Option, Options, option
from spqr.tables.options import TableFormat

# Paths and column names, which reach us as they were typed.
Text = str | None
Texts = tuple[str, ...] | None


class _Source(Options):
    section, title = "data", "Data"

    path: Text = option(
        None, "a table's file, or a folder of Parquet; by default the paper's simulation"
    )


class _TrainingData(_Source):
    target: Text = option(None, "the column to predict; for fit also several, such as [a,b]")
    features: Texts = option(None, "such as [a,b]; by default all but dates and identifiers")
    categorical: Texts = option(None, "columns to read as categories though they look like numbers")
    groups: Text = option(None, "a column of labels; no group both trains and validates")
    fold: Text = option(None, "a column of your own folds for cv, and never a feature")


class _Time(Options):
    section = "data"

    time: Text = option(
        None,
        "a column of dates or numbers that puts the rows in order. With model=adaptive it is a "
        "feature, and says that the model is for later rows",
    )


class _Treatment(Options):
    section = "data"

    treatment: Text = option(None, "the column of the treatment, which takes two values")
    treated: Text = option(None, "its value in treated rows; by default the greater, or the later")


class _NewData(_Source):
    features: Texts = option(None, "the columns in order, for a model of a Python array")


class _ScoredData(_NewData):
    target: Text = option(None, "the column of true values; by default named as in training")


class Censoring(Options):
    """For a fitted model they are by default as in training, and null says that there is none."""

    section = "data"

    event: Text = option(
        None,
        "a column: 1 if the event was seen at the target, 0 if it is later; or cause:COLUMN for "
        "competing risks, where 0 is no cause",
    )
    upper: Text = option(None, "a column of upper ends, where the target holds the lower ones")
    entry: Text = option(None, "a column of what the target had to exceed for a row to be seen")


class _Survived(Options):
    section = "data"

    after: Text = option(None, "a column of what each row's target is known to exceed")


class _Weight(Options):
    section = "data"

    weight: Text = option(None, "a column of row weights")


class Streaming(Options):
    section = "data"

    stream: bool | None = option(
        None, "true reads the table in pieces, and false whole; by default its size decides"
    )


class Simulation(Options):
    section, title = "simulation", "The paper's simulation, with features x1, x2, x3 and target y"

    rows: Count = option(1000, "how many")
    seed: Natural | None = option(
        None, "by default 0 for fit and cv, 2 for calibrate and 1 otherwise, so that rows are new"
    )


class FoldOptions(Options):
    section, title = "cv", "Folds"

    folds: int = option(5, "how many")
    stratified: bool = option(False, "give each fold its share of every range of the target")
    seed: Natural = option(0, "of the folds alone, so that all jobs of a sweep share them")


class ForecastOptions(Options):
    section, title = "forecast", "Series, to forecast from their history"

    horizon: Count | None = option(None, "how many steps; with it the model is a spqr.Forecaster")
    series: Texts = option(None, "the columns that tell the series apart, such as [shop,item]")
    known: Texts = option(None, "the columns that are known in advance, such as [price]")
    every: Any = option(None, "the frequency, such as h, B or MS, or a number; by default found")
    seasons: Any = option("auto", "their lengths in steps, such as [7,364]; [] for none")


class BacktestOptions(Options):
    section, title = "backtest", "The backtest"

    origins: Any = option(4, "how many; or a list, such as [2023-12-31,2024-06-30]")
    series: Text = option(None, "the column of labels that tells a panel's series apart")
    rank_by: Literal["crps", "pinball", "wql", "mase"] = option("crps", "what a sweep ranks by")


class _BacktestScores(Options):
    tau: Any = option([0.1, 0.5, 0.9], "quantile levels")
    coverage: Any = option(0.9, "of the interval to check")


class _Fitted(Options):
    title = "The model and the question"

    fitted: Text = option(None, "the model.spqr that fit wrote, or its folder")


class _WarmStart(Options):
    title = "A warm start"

    fitted: Text = option(
        None, "a model.spqr, or its folder, to go on from; options that are not set are its own"
    )
    warm_start: Flag | None = option(
        None, "true without fitted goes on from the model in out, if there is one"
    )


class _Levels(_Fitted):
    tau: Any = option([0.1, 0.5, 0.9], "quantile levels")


class _Predictions(_Levels):
    coverage: Any = option(None, "such as 0.9, to add the interval's columns lower and upper")
    after: float | None = option(None, "predict given that the target exceeds this")
    at: Any = option(
        None, "values of the target at which to add survival, and each cause's incidence"
    )
    shortfall: Any = option(None, "levels at which to add the expected shortfall, such as [0.99]")
    tail: Literal["upper", "lower"] = option("upper", "of which shortfall is the mean")
    totals: Texts = option(
        None, "columns by which to write totals.csv too, such as [region]; [] for one total"
    )
    contributions: Literal["mean"] | float | None = option(
        None, "mean, or a level such as 0.95, to write each feature's share in contributions.csv"
    )
    background: Text = option(None, "a table to compare with in those; by default this one")
    keep: Texts = option(None, "columns to carry over, such as [id]")
    format: Literal["csv", "parquet"] = option("csv", "of the predictions' file")


class _Forecasts(_Levels):
    coverage: Any = option(None, "such as 0.9, to add the interval's columns lower and upper")
    totals: Texts = option(
        None, "columns by which to write totals.csv too, such as [shop]; [] for one total"
    )
    format: Literal["csv", "parquet"] = option("csv", "of the forecast's file")


class _History(Options):
    section, title = "data", "Data"

    path: Text = option(None, "the history, a table like that of the fit")
    future: Text = option(None, "a table of the known columns in the steps to come")


class _Scores(_Levels):
    coverage: Any = option(0.9, "of the interval to check")
    check: Flag | None = option(None, "true writes check.csv, and ends with status 3 on an alarm")
    by: Texts = option(None, "columns whose segments to check too, such as [region]; implies check")


class _Page(_Levels):
    by: Texts = option(None, "columns whose segments to check, such as [region]")
    held_out: Flag | None = option(None, "true or false: whether the fit never saw these rows")


class _Served(_Levels):
    mean: Flag = option(True, "whether to add the mean; every call computes every output")
    coverage: Any = option(None, "such as 0.9, to add the output interval")
    at: Any = option(None, "values of the target at which to add the output survival")
    draws: Count | None = option(None, "keep only so many of a posterior's draws")


class _EffectLevels(Options):
    tau: Any = option([0.1, 0.25, 0.5, 0.75, 0.9], "quantile levels")


class _Output(Options):
    title = "The run"

    out: Text = option(None, "the folder to write to; by default a new one under outputs/")
    verbose: Flag = option(True, "describe the data, and show progress")


class _Run(_Output):
    seed: Any = option(0, "of the fit; null draws a new one")


@dataclass(frozen=True)
class Verb:
    """`own` are its groups of options apart from the estimator's, for which it names `methods`.

    It takes -m if it `sweeps`.
    """

    help: str
    writes: str
    examples: tuple[str, ...]
    own: tuple[type[Options], ...]
    methods: tuple[str, ...] = ()
    sweeps: bool = False

    @property
    def groups(self) -> list[type[Options]]:
        """In the order of the help."""
        if not self.methods:
            return list(self.own)
        specific = {group for method in METHODS.values() for group in method.groups}
        used = {group for name in self.methods for group in METHODS[name].groups}
        groups = (g for g in GROUPS if g.section and (g in used or g not in specific))
        return [*self.own[:-1], *dict.fromkeys(groups), self.own[-1]]


_FILE = (TableFormat, Simulation)
VERBS = {
    "fit": Verb(
        "Fit a model. A fit that was stopped resumes when run again with the same out.",
        "model.spqr",
        (
            "fit data.path=houses.csv data.target=price model=adaptive out=run",
            "fit data.path=audem.csv data.target=dem 'data.features=[doy,tod,temp]' method=mle",
            "fit data.path=claims.csv 'data.target=[claims,paid]' model=adaptive out=joint",
            "fit data.path=sales.csv data.target=sold data.time=day forecast.horizon=14 out=run",
            "fit fitted=run data.path=this_month.csv out=updated",
            "fit optimizer=adamw optimizer.weight_decay=0.1 logger=csv trainer.precision=64",
            "fit -m method=mcmc method.prior=gp,ard,gsm out=priors",
        ),
        (
            _TrainingData,
            _Time,
            Censoring,
            _Weight,
            Streaming,
            *_FILE,
            ForecastOptions,
            _WarmStart,
            _Run,
        ),
        tuple(METHODS),
        sweeps=True,
    ),
    "predict": Verb(
        "Write predictions.csv or .parquet: the mean and quantiles of each row, in order.",
        "predictions.csv",
        ("predict fitted=run data.path=new.csv 'tau=[0.1,0.5,0.9]' 'keep=[id]' out=pred",),
        (_Predictions, _NewData, _Survived, Streaming, *_FILE, _Output),
    ),
    "forecast": Verb(
        "Write forecast.csv or .parquet: the next steps of each series, from its history.",
        "forecast.csv",
        ("forecast fitted=run data.path=sales.csv 'tau=[0.5,0.95]' 'totals=[shop]' out=next",),
        (_Forecasts, _History, TableFormat, _Output),
    ),
    "evaluate": Verb(
        "Score a model on rows whose targets are known, and write result.json.",
        "result.json",
        ("evaluate fitted=run data.path=test.csv 'by=[region]' out=eval",),
        (_Scores, _ScoredData, Censoring, _Weight, Streaming, *_FILE, _Output),
    ),
    "report": Verb(
        "Write report.html: scores, calibration, importance and effects on one page.",
        "report.html",
        ("report fitted=run data.path=test.csv out=rep",),
        (_Page, _ScoredData, Censoring, *_FILE, _Output),
    ),
    "cv": Verb(
        "Cross-validate. With -m, rank a grid in leaderboard.csv and best.yaml.",
        "result.json",
        (
            "cv data.path=houses.csv data.target=price cv.folds=10",
            "cv -m model.n_knots=10,20 'model.hidden=[10,10],[15,15]' method=mle,map out=grid",
            "fit experiment=grid/best.yaml",
        ),
        (_TrainingData, _Time, Censoring, _Weight, *_FILE, FoldOptions, _Run),
        tuple(name for name, method in METHODS.items() if method.cross_validates),
        sweeps=True,
    ),
    "backtest": Verb(
        "Fit to the past and score what followed, from several origins. With -m, rank a grid.",
        "result.json",
        (
            "backtest data.path=load.csv data.target=load data.time=date model=adaptive out=past",
            "backtest -m data.path=load.csv data.target=load data.time=date model=spqr,adaptive",
        ),
        (
            _TrainingData,
            _Time,
            _Weight,
            TableFormat,
            ForecastOptions,
            BacktestOptions,
            _BacktestScores,
            _Run,
        ),
        tuple(METHODS),
        sweeps=True,
    ),
    "calibrate": Verb(
        "Write a model.spqr with split-conformal intervals, from rows the fit never saw.",
        "model.spqr",
        ("calibrate fitted=run data.path=held_out.csv out=calibrated",),
        (_Fitted, _ScoredData, Censoring, *_FILE, _Output),
    ),
    "export": Verb(
        "Write model.onnx, with which ONNX Runtime predicts in any language.",
        "model.onnx",
        ("export fitted=run 'tau=[0.1,0.5,0.9]' coverage=0.9 out=served",),
        (_Served, _Output),
    ),
    "effect": Verb(
        "Write effects.csv and effect.html: what a treatment does to the target's distribution.",
        "result.json",
        ("effect data.path=staff.csv data.target=pay data.treatment=trained model=adaptive",),
        (_TrainingData, _Treatment, TableFormat, EffectOptions, _EffectLevels, _Run),
        tuple(METHODS),
    ),
}

# The groups whose settings describe objects. The first two hold any number, each under a name.
COLLECTIONS = "callbacks", "logger"
PARTS = *COLLECTIONS, "optimizer", "scheduler", "backbone"
# Hydra's config groups in `spqr.conf`. The experiment is merged last.
CHOICES = {
    "model": {
        "adaptive": "Accurate without tuning, and the one for your own data: spqr.AdaptiveSPQR.",
        "spqr": "The paper's model, and the default: spqr.SPQR.",
    },
    "method": {name: method.help for name, method in METHODS.items()},
    "trainer": {
        "cpu": "One process on the CPU.",
        "ddp": "Two GPUs, or two CPU processes if there is no GPU; set trainer.devices for more.",
        "gpu": "One CUDA GPU.",
    },
    "callbacks": {
        "early_stopping": "Also stop once the validation loss gains under min_delta.",
        "lr_monitor": "Log the learning rate. For several, write 'callbacks=[a,b]'.",
        "model_checkpoint": "Keep the best three epochs in epochs/.",
        "none": "None of your own, which is the default.",
    },
    "logger": {
        "csv": "Lightning's CSVLogger, in csv/.",
        "tensorboard": "Lightning's TensorBoardLogger, in lightning_logs/.",
        "none": "None of your own, which is the default.",
    },
    "optimizer": {
        "adam": "Adam, with which the compiled engine can serve.",
        "adamw": "torch's AdamW; set its arguments as in optimizer.weight_decay=0.1.",
        "sgd": "torch's SGD, with momentum.",
        "none": "The model's own, which is the default.",
    },
    "scheduler": {
        "constant": "Keep the learning rate.",
        "anneal": "Lower it towards the end.",
        "cosine": "Lower it along a cosine.",
        "plateau": "torch's ReduceLROnPlateau.",
        "step": "torch's StepLR.",
        "none": "The model's own, which is the default.",
    },
    "backbone": {
        "mlp": "spqr.backbones.MLP. A model needs the same backbone again to load.",
        "resnet": "spqr.backbones.ResNet.",
        "none": "The built-in network, which is the default.",
    },
    "launcher": {
        "joblib": "With -m, run a job on each core or GPU; hydra.launcher.n_jobs=4 sets how many.",
        "slurm": "With -m, submit a Slurm array; hydra.launcher.partition=... and so on place it.",
    },
    "experiment": {
        "audem": "The paper's electricity study, given data.path; cv -m runs its 27 settings.",
        "simulation": "The paper's simulation study; cv -m picks its learning rate.",
    },
}


@cache
def options(*verbs: str) -> dict[str, Option]:
    """By key, the options of these verbs, or of all."""
    groups = (group for verb in verbs or VERBS for group in VERBS[verb].groups)
    declared = {each.key: each for group in groups for each in group.declared()}
    # The estimator's `time` is data.time here, as the reader needs it too.
    return {key: each for key, each in declared.items() if key != "model.time"}


def keys(verb: str) -> list[str]:
    """All that may stand before `=`."""
    return [*options(verb), *choices(verb)]


def choices(verb: str) -> dict[str, dict[str, str]]:
    """Those of `CHOICES` that the verb has."""
    own = CHOICES if VERBS[verb].methods else {"backbone": CHOICES["backbone"]}
    return {group: own[group] for group in own if group != "launcher" or VERBS[verb].sweeps}


def name_methods(names: Sequence[str]) -> str:
    """As in "method=mle, map and vi"."""
    *most, last = names
    return f"method={', '.join(most)} and {last}" if most else f"method={last}"


def is_argument(key: str) -> bool:
    """Whether the option is the estimator's."""
    return key.startswith(("model.", "method.", "trainer.")) and key in options()


def is_open(key: str) -> bool:
    """Whether it is for a part or for Lightning's Trainer, whose arguments we do not declare."""
    return key.partition(".")[0] in PARTS or (key.startswith("trainer.") and key not in options())


def takes_null(key: str) -> bool:
    """Whether null is a value of its own. Elsewhere it means what leaving the option out does."""
    if not is_argument(key):
        return key in (each.key for each in Censoring.declared())
    declared = options()[key]
    return type(None) in get_args(declared.annotation) and any(declared.defaults.values())
