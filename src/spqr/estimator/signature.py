"""An estimator's constructor and the arguments in its docstring, from the declared options."""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from spqr.methods import METHODS, MethodOptions
from spqr.options import (
    EncodingOptions,
    EngineOptions,
    HardwareOptions,
    NetworkOptions,
    Option,
    Options,
    OwnPartOptions,
    RunOptions,
)

Estimator = TypeVar("Estimator", bound=type)

GROUPS: tuple[type[Options], ...] = (
    MethodOptions,
    NetworkOptions,
    EncodingOptions,
    EngineOptions,
    *(group for method in METHODS.values() for group in method.groups),
    HardwareOptions,
    OwnPartOptions,
    RunOptions,
)
# The order that was released. It never grows: every later argument is keyword-only.
POSITIONAL = (
    *("method", "n_knots", "hidden", "activation", "normalize", "y_range", "members", "prior"),
    *("a_lambda", "b_lambda", "a_sigma", "b_sigma", "lr", "epochs", "batch_size"),
    *("valid_fraction", "patience", "dropout", "batchnorm", "save_path", "algorithm"),
    *("iterations", "warmup", "thin", "chains", "step_size", "metric", "target_accept"),
    *("max_tree_depth", "integration_time", "engine", "accelerator", "devices", "n_jobs"),
    *("random_state", "verbose", "embedding", "averaging"),
)


def arguments_of(model: str) -> dict[str, Option]:
    """By name, the options that "spqr" or "adaptive" takes."""
    options = (option for group in GROUPS for option in group.declared())
    return {option.name: option for option in options if model in option.defaults}


def takes_options_of(model: str) -> Callable[[Estimator], Estimator]:
    """Make a class a dataclass of the model's options, which fill its docstring's `{arguments}`.

    The constructor only stores its arguments, as scikit-learn asks. `fit` checks them.
    """

    def decorate(cls: Estimator) -> Estimator:
        arguments = arguments_of(model)
        order = [name for name in dict.fromkeys([*POSITIONAL, *arguments]) if name in arguments]
        cls.__annotations__ = {name: arguments[name].annotation for name in order}
        for name, option in arguments.items():
            default, kw_only = option.defaults[model], name not in POSITIONAL
            setattr(cls, name, dataclasses.field(default=default, kw_only=kw_only))
        entries = (
            textwrap.fill(f"{name}: {option.help}.", 92, subsequent_indent="    ")
            for name, option in arguments.items()
        )
        listing = textwrap.indent("\n".join(entries), "    ").lstrip()
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("{arguments}", listing)
        dataclasses.dataclass(cls, repr=False, eq=False)
        return cls

    return decorate
