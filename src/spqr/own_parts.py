"""What a user brings to a fit: a Trainer's arguments, an optimiser, a schedule and a backbone."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Self

from pydantic import model_validator

from spqr.errors import InputError, warn
from spqr.methods import method_of
from spqr.options import HardwareOptions, OwnPartOptions

_NAMES = {"optimizer": ("adam", "auto"), "scheduler": ("constant", "anneal", "cosine", None)}
_EXAMPLES = {
    "optimizer": "the parameters, such as functools.partial(torch.optim.AdamW, weight_decay=0.1)",
    "scheduler": "the optimiser, such as functools.partial(StepLR, step_size=10)",
}
# Arguments of a Trainer that the estimators have under a name of their own.
_TWINS = {"max_epochs": "epochs", "accelerator": "accelerator", "devices": "devices"}
# Those that decide what is trained, and not who watches it or where it runs.
_DECISIVE = (
    *("precision", "accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("limit_train_batches", "limit_val_batches", "val_check_interval", "check_val_every_n_epoch"),
    *("fast_dev_run", "sync_batchnorm"),
)
_OF_THE_BUILT_IN = "hidden", "activation", "dropout", "batchnorm", "embedding", "monotonic_cst"


class OwnParts(OwnPartOptions):
    """The parts that were asked for, checked as far as that needs neither torch nor Lightning."""

    @model_validator(mode="after")
    def _check_forms(self) -> Self:
        if not isinstance(self.trainer, Mapping | None):
            raise ValueError(
                "trainer must be a dict of a Trainer's arguments, such as {'precision': "
                f"'bf16-mixed'}}, but got {self.trainer!r}. The fit makes the Trainer itself."
            )
        for part, names in _NAMES.items():
            if not callable(value := getattr(self, part)) and value not in names:
                raise ValueError(
                    f"{part} must be {', '.join(map(repr, names))} or a function of "
                    f"{_EXAMPLES[part]}, but got {described(value)}."
                )
        if not (self.backbone is None or callable(self.backbone)):
            raise ValueError(
                "backbone must be a torch module, or a function of the number of inputs that makes "
                f"one, but got {self.backbone!r}."
            )
        return self

    @property
    def functions(self) -> list[str]:
        """The parts that are code."""
        return [name for name, value in self if callable(value)]

    @property
    def own(self) -> list[str]:
        """The parts that need torch's real steps."""
        return ["trainer"] * bool(self.trainer) + self.functions

    @property
    def takes_lr(self) -> bool:
        """Whether the estimator's `lr` reaches the optimiser."""
        if not callable(self.optimizer):
            return True
        return "lr" in inspect.signature(self.optimizer).parameters and self.own_lr is None

    @property
    def own_lr(self) -> Any:
        """The rate that the optimiser has bound, where that can be seen."""
        return getattr(self.optimizer, "keywords", {}).get("lr")

    def make(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Call the user's optimizer or scheduler."""
        try:
            return getattr(self, name)(*arguments, **keywords)
        except (TypeError, ValueError) as error:
            part = described(getattr(self, name))
            raise InputError(f"The {name} {part} could not be made: {error}") from error

    def in_words(self) -> dict[str, str]:
        """Whatever is not a plain value, by the name of its argument, here or in `trainer`."""
        parts = {name: getattr(self, name) for name in self.functions} | dict(self.trainer or {})
        return {name: described(value) for name, value in parts.items() if not is_plain(value)}

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with a fit that resumes it, the backbone aside."""
        trainer = {name: value for name, value in (self.trainer or {}).items() if name in _DECISIVE}
        plugins = (self.trainer or {}).get("plugins")
        for plugin in plugins if isinstance(plugins, list | tuple) else [plugins]:
            trainer |= (
                {"precision": precision} if (precision := getattr(plugin, "precision", 0)) else {}
            )
        chosen = {"optimizer": self.optimizer} if callable(self.optimizer) else {}
        chosen |= {} if self.scheduler is None else {"scheduler": self.scheduler}
        return {name: described(part) + _body(part) for name, part in (trainer | chosen).items()}


def with_own_parts(arguments: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """An estimator's arguments, with what `trainer` says of its own ones moved to those.

    It refuses what the user's parts would leave without effect.
    """
    parts = OwnParts.pick(arguments)
    chosen = {name for name, value in arguments.items() if _differs(value, defaults[name])}
    if method_of(arguments).runs_chains:
        _refuse_for_chains(parts)
    if parts.backbone is not None:
        _refuse_for_a_backbone(arguments, chosen)
    if "lr" in chosen and not parts.takes_lr and parts.own_lr != arguments["lr"]:
        warn(UserWarning("lr has no effect, since the optimizer sets a rate of its own."))

    settled, trainer = dict(arguments), dict(parts.trainer or {})
    if trainer.get("max_epochs", 1) in (None, -1):
        raise InputError("A fit's schedule needs an end. Give max_epochs a large number instead.")
    for theirs, ours in _TWINS.items():
        if theirs in trainer and ours in chosen and trainer[theirs] != arguments[ours]:
            raise InputError(
                f"trainer has {theirs}={trainer[theirs]!r}, but the estimator has {ours}="
                f"{arguments[ours]!r}. Give only one of them."
            )
        # What our own hardware options cannot say, such as devices=[1], stays with the Trainer.
        with suppress(KeyError, InputError):
            HardwareOptions.pick({ours: trainer[theirs]})
            settled[ours] = trainer.pop(theirs)
    return settled | {"trainer": trainer or None}


def _differs(value: Any, default: Any) -> bool:
    return not is_plain(value) or (tuple(value) if isinstance(value, list) else value) != default


def _refuse_for_chains(parts: OwnParts) -> None:
    given = [f"trainer's {name}" for name in parts.trainer or () if name != "accelerator"]
    if given := given + parts.functions + ["scheduler"] * isinstance(parts.scheduler, str):
        raise InputError(
            f"MCMC cannot use {' or '.join(given)}: it has no Trainer and no optimiser, and "
            "samples only the built-in network. Use method='map' or 'vi'."
        )


def _refuse_for_a_backbone(arguments: Mapping[str, Any], chosen: set[str]) -> None:
    idle = [name for name in _OF_THE_BUILT_IN if name in chosen]
    if idle := idle + ["prior='horseshoe'"] * (arguments["prior"] == "horseshoe"):
        raise InputError(
            f"{' and '.join(idle)} can shape only the built-in network, which backbone replaces. "
            "Leave out one or the other."
        )


def is_plain(value: Any) -> bool:
    """Whether it is data that JSON could hold."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_plain, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, str | int | float)


def described(part: Any) -> str:
    """In words that are the same in every process."""
    if is_plain(part):
        return repr(part)
    if isinstance(part, partial):
        named = (f"{name}={described(value)}" for name, value in part.keywords.items())
        return f"{described(part.func)}({', '.join([*map(described, part.args), *named])})"
    if isinstance(part, list | tuple):
        return ", ".join(map(described, part))
    return getattr(part, "__name__", type(part).__name__)


def _body(part: Any) -> str:
    """What tells one function from another of the same name, as lambdas are."""
    if not inspect.isfunction(part):
        return ""
    outer = inspect.getclosurevars(part)
    values = [*part.__code__.co_consts, *outer.nonlocals.values(), *outer.globals.values()]
    return repr([part.__code__.co_names, *(v for v in values if isinstance(v, str | int | float))])
