"""The estimators' options, each declared once, and the base of every checked group of settings.

The constructors and their docstrings, the checks, Hydra's config and `--help` all follow from the
groups below. Nothing here imports torch, so that help is quick.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    SkipValidation,
    ValidationError,
    model_validator,
)

from spqr.errors import InputError

MIN_KNOTS = 5

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Count = Annotated[int, Field(ge=1)]
Flag = Literal[True, False, 0, 1]
Natural = Annotated[int, Field(ge=0)]
# A ridge regression's prediction as an input, and perhaps as the network's start too.
GuideUse = Literal["input", "start"]


@dataclass(frozen=True)
class Option:
    """What users are told of an option.

    Attributes:
        name, key: what Python and the command line call it.
        default: the field's own, which is neutral.
        defaults: by model, for those that take it.
    """

    name: str
    key: str
    help: str
    annotation: Any
    default: Any
    defaults: dict[str, Any]


def option(default: Any, help: str, *, name: str | None = None, **traits: Any) -> Any:
    """Declare a field that users set. A field without this is for the library alone.

    Args:
        default: `SPQR`'s. A run's identity leaves it out, so the default of a new option must mean
            "as before this option existed".
        name: the option's, where it is not the field's.
        **traits: `adaptive`, the default of `AdaptiveSPQR` where it differs; `only`, the one model
            that takes it.
    """
    aliases = AliasChoices(name) if name else None
    return Field(default, description=help, validation_alias=aliases, json_schema_extra=traits)


class Options(BaseModel):
    """Frozen settings that are checked when made and convert to and from plain JSON values."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True)

    # Where the command line has a group's options, and their heading in its help.
    section: ClassVar[str] = ""
    title: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            # A value that fits no member of a union has a problem with each.
            by_value = groupby(error.errors(), lambda each: (each["loc"][:1], repr(each["input"])))
            raise InputError(" ".join(_describe(*same) for _, same in by_value)) from None

    @classmethod
    def pick(cls, settings: Mapping[str, Any], **defaults: Any) -> Self:
        """This group's share of the settings, checked. `defaults` fill in what they lack."""
        names = map(cls._name_of, cls.model_fields)
        return cls(**defaults | {name: settings[name] for name in names if name in settings})

    @classmethod
    def declared(cls) -> list[Option]:
        """The fields that were made by `option`."""
        return [cls._option(name) for name, field in cls.model_fields.items() if field.description]

    @classmethod
    def _name_of(cls, field: str) -> str:
        aliases = cls.model_fields[field].validation_alias
        return str(aliases.choices[0]) if isinstance(aliases, AliasChoices) else field

    @classmethod
    def _option(cls, field: str) -> Option:
        info, name = cls.model_fields[field], cls._name_of(field)
        traits: Any = info.json_schema_extra or {}
        help = str(info.description)
        if get_origin(info.annotation) is Literal and isinstance(info.default, str):
            *most, last = get_args(info.annotation)
            help += f": {', '.join(most)} or {last}"
        defaults = {"spqr": info.default, "adaptive": traits.get("adaptive", info.default)}
        if only := traits.get("only"):
            defaults = {only: defaults[only]}
        key = f"{cls.section}.{name}".lstrip(".")
        return Option(name, key, help, info.annotation, info.default, defaults)


def _describe(problem: Any, *alternatives: Any) -> str:
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    name = problem["loc"][0]
    if problem["type"] == "extra_forbidden":
        return f"There is no option {name!r}."
    if problem["type"] == "missing":
        return f"{name} is missing a value."
    others = (each["msg"].removeprefix("Input should be ") for each in alternatives)
    rule = " or ".join([problem["msg"].removeprefix("Input "), *others])
    rule = rule.replace("True, False, 0 or 1", "true or false")
    return f"{name} {rule}, but got {problem['input']!r}."


class NetworkOptions(Options):
    section, title = "model", "The network"

    n_knots: Annotated[int, Field(ge=MIN_KNOTS)] = option(
        10, f"basis functions, at least {MIN_KNOTS}", adaptive="auto"
    )
    hidden: tuple[Count, ...] = option((10,), "units in each hidden layer", adaptive="auto")
    activation: Literal["tanh", "relu", "sigmoid", "silu"] = option(
        "tanh", "of the hidden layers", adaptive="silu"
    )
    members: Count = option(
        1, "networks in the ensemble, each with its own start and validation rows", adaptive="auto"
    )
    dropout: tuple[Fraction, Fraction] = option(
        (0.0, 0.0), "the rate after the first hidden layer, and after the later ones"
    )
    batchnorm: bool = option(False, "normalise each hidden layer's batches")
    embedding: Natural = option(
        0,
        "cosine terms beside each numeric feature: learned by MLE and MAP, fixed for VI and MCMC",
        only="adaptive",
        adaptive="auto",
    )


class EncodingOptions(Options):
    """They shape the encoded sample, through which they are part of a run's identity."""

    section, title = "model", "The features and the target"

    normalize: Flag = option(
        True, "scale the features and the target; without it the target must lie in [0, 1]"
    )
    # Checked together with the target's values.
    y_range: SkipValidation[tuple[float | None, float | None] | None] = option(
        None,
        "the target's lower and upper bound. An end that is None is the training range's for SPQR, "
        "and open for AdaptiveSPQR, which without y_range finds the bounds itself",
    )
    y_step: Positive | Literal["auto"] | None = option(
        None,
        "the target is a multiple of this; None for continuous. auto looks for one",
        only="adaptive",
        adaptive="auto",
    )
    y_masses: tuple[FiniteFloat, ...] | Literal["auto"] | None = option(
        None,
        "values with a probability of their own, such as [0] or [0, 100]; None for none",
        only="adaptive",
        adaptive="auto",
    )
    y_transform: Literal["auto", "sqrt", "log"] | None = option(
        None,
        "the scale on which the network sees the target: sqrt, log, or None for its own",
        only="adaptive",
        adaptive="auto",
    )
    # Checked together with the columns.
    monotonic_cst: SkipValidation[Mapping[str, int] | Sequence[int] | None] = option(
        None,
        "features with which every quantile may only rise (1) or only fall (-1): by name, as "
        "{area:1,age:-1}, or a list with 1, -1 or 0 for each feature",
        only="adaptive",
    )
    time: SkipValidation[str | int | None] = option(
        None,
        "the column, a date or a number, that puts the rows in order. It says that the model is "
        "for later rows",
        only="adaptive",
    )


class PriorOptions(Options):
    section, title = "method", "The prior"

    kind: Literal["gp", "ard", "gsm", "half_t", "horseshoe"] = option(
        "ard", "which weights share a variance, and its prior", name="prior", adaptive="auto"
    )
    a_lambda: Positive = option(
        1e-3, "shape of the local variances' inverse-gamma hyperprior, for gp, ard and gsm"
    )
    b_lambda: Positive = option(1e-3, "rate of that hyperprior")
    a_sigma: Positive = option(1e-3, "shape of the global variances' inverse-gamma hyperprior")
    b_sigma: Positive = option(1e-3, "rate of that hyperprior")


class EngineOptions(Options):
    section, title = "method", "The engine"

    engine: Annotated[
        Literal["auto", "compiled", "torch", "pyro"],
        AfterValidator(lambda engine: "torch" if engine == "pyro" else engine),
    ] = option(
        "auto", "what computes gradients (auto is compiled where that can serve; pyro is torch)"
    )


class TrainingOptions(EngineOptions):
    title = "Training"

    lr: Positive = option(0.01, "the learning rate", adaptive=0.012)
    epochs: Count = option(200, "at most this many", adaptive="auto")
    batch_size: Count = option(128, "rows per step, over all devices", adaptive="auto")
    valid_fraction: Fraction = option(
        0.2, "rows that fit holds out for early stopping; 0 trains on all rows", adaptive="auto"
    )
    patience: Count = option(
        10, "epochs without a better validation loss before stopping", adaptive="auto"
    )
    averaging: Annotated[float, Field(ge=0, le=1)] = option(
        0.0,
        "the rate of the weights' running average; 0 for none",
        only="adaptive",
        adaptive="auto",
    )
    max_grad_norm: Positive | None = None
    relevance_speed: Positive = 1.0
    prior_weight: Positive = 1.0
    anneal: bool = False
    # Through the rows in one epoch, where an epoch's overhead would outweigh its steps.
    passes: Count = 1
    stop_together: bool = False
    guide: GuideUse | None = None


class VariationalOptions(TrainingOptions):
    title = "Variational Bayes"

    draws: Count = option(400, "posterior draws to keep, rounded up to as many from each member")
    anneal: bool = True
    stop_together: bool = True


class MoveOptions(EngineOptions):
    """One move of a chain."""

    algorithm: Literal["nuts", "hmc"] = option("nuts", "how the weights move")
    step_size: Positive | None = option(None, "a fixed step, which turns off all adaptation")
    metric: Literal["unit", "diag", "dense"] = option("diag", "the mass matrix")
    target_accept: Annotated[float, Field(gt=0, lt=1)] = option(
        0.9, "the mean acceptance probability that the step size adapts to", adaptive=0.75
    )
    max_tree_depth: Annotated[int, Field(ge=1, le=30)] = option(
        6, "the most doublings of a NUTS trajectory", adaptive=7
    )
    integration_time: Positive = option(1.0, "the length of an HMC trajectory")


class ChainOptions(MoveOptions):
    title = "Sampling"

    iterations: Count = option(2000, "per chain, with the warm-up", adaptive="auto")
    warmup: Natural = option(500, "iterations that adapt and are discarded", adaptive="auto")
    thin: Count = option(1, "keep one draw in this many", adaptive="auto")
    chains: Count = option(4, "how many run", adaptive="auto")

    @model_validator(mode="after")
    def _check_draws_remain(self) -> Self:
        if self.warmup >= self.iterations:
            raise ValueError(
                f"warmup={self.warmup} must be below iterations={self.iterations}, which include "
                "the warm-up. Raise iterations or lower warmup."
            )
        if not self.n_draws:
            raise ValueError(
                f"thin={self.thin} leaves no draw of the {self.iterations - self.warmup} after "
                "the warm-up. Lower thin or raise iterations."
            )
        return self

    @property
    def n_draws(self) -> int:
        """How many draws each chain keeps."""
        return (self.iterations - self.warmup) // self.thin


class HardwareOptions(Options):
    section, title = "trainer", "Hardware"

    accelerator: Literal["cpu", "gpu", "cuda", "auto"] = option("cpu", "the kind of device")
    devices: Count | Literal[-1, "auto"] = option(1, "how many train together on each machine")
    n_jobs: int | None = option(
        None, "CPU cores, -1 for all; by default one for training, and all for MCMC's chains"
    )


class OwnPartOptions(Options):
    """The command line has Hydra's groups in their place."""

    trainer: Any = option(
        None, "a dict of arguments for Lightning's Trainer, such as callbacks, logger or precision"
    )
    optimizer: Any = option(
        "adam",
        "adam, or a function of the parameters that makes a torch optimiser. It is given lr if it "
        "takes one that it has not bound",
        adaptive="auto",
    )
    scheduler: Any = option(
        None,
        "constant, anneal or cosine, or a function of the optimiser that makes a torch scheduler "
        "or Lightning's dict of one; None for the estimator's own",
    )
    backbone: Any = option(
        None,
        "a torch module that gives (n, d), in place of the hidden layers; or a function of the "
        "number of encoded inputs that makes one",
    )


class EffectOptions(Options):
    """Those of `treatment_effect`."""

    section, title = "effect", "The effect"

    population: Literal["all", "treated"] = option("all", "the rows that it is for")
    folds: Annotated[int, Field(ge=2)] = option(5, "of the cross-fitting")
    level: Annotated[float, Field(gt=0, lt=1)] = option(0.95, "of the intervals")


class RunOptions(Options):
    """The command line has its own `out`, `seed` and `verbose` in their place."""

    save_path: Any = option(
        None,
        "a folder for `model.spqr`, checkpoints and TensorBoard events. A fit that was stopped "
        "resumes when called again with the same data and settings",
    )
    random_state: Any = option(None, "the seed")
    verbose: Any = option(True, "show a progress bar")
    warm_start: Flag = option(False, "fit goes on from the fitted or loaded model, if there is one")
