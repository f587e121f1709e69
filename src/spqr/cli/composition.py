"""From a command's options to settings, through Hydra."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from spqr.cli import quoting, schema
from spqr.cli.arguments import did_you_mean
from spqr.cli.experiments import experiment_choice
from spqr.cli.settings import Settings, flatten
from spqr.errors import InputError

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}


@contextmanager
def hydra_session() -> Iterator[None]:
    """Within it Hydra reads `spqr.conf`, and its errors become ours."""
    try:
        with hydra.initialize_config_module("spqr.conf", job_name="spqr", version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from error


def alternatives(options: Mapping[str, str], multirun: bool) -> dict[str, list[str]]:
    """For each option its override, or under -m one for each of its values."""
    return {key: _overrides(key, value, multirun) for key, value in options.items()}


def compose(verb: str, overrides: Sequence[str]) -> DictConfig:
    return hydra.compose(verb, list(overrides), return_hydra_config=True)


def settings_of(config: DictConfig) -> Settings:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    tree: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return {key: _typed(key, value) for key, value in flatten(tree).items() if value is not None}


def _overrides(key: str, value: str, multirun: bool) -> list[str]:
    if key == "experiment":
        return [f"experiment={experiment_choice(value)}"]
    line = quoting.override(key, value, multirun)
    try:
        parsed = OverridesParser.create().parse_overrides([line])[0]
        values = list(parsed.sweep_string_iterator()) if parsed.is_sweep_override() else None
    except HydraException:
        values = []
    if values == [] or (values is None and isinstance(parsed.value(), dict) and "hydra" not in key):
        raise InputError(
            f"Cannot read {key}={value}. Write a value like 0.01 or relu, a list like "
            "'[10,10]', or with -m several values like 10,20."
        )
    if values and not multirun:
        raise InputError(
            f"{key}={value} is several values. For a list write '{key}=[{value}]', and to "
            "fit or cross-validate with each add -m."
        )
    if key in schema.GROUPS:
        for choice in values or [value]:
            _check_choice(key, choice)
    return [f"{key}={each}" for each in values] if values else [line]


def _check_choice(group: str, choice: str) -> None:
    if choice not in (choices := schema.choices(group)):
        raise InputError(
            f"There is no {group} {choice!r}.{did_you_mean(choice, choices)} "
            f"Choose from {', '.join(choices)}."
        )


def _typed(key: str, value: Any) -> Any:
    """Names stay text, also where an experiment's YAML made a number of one."""
    if key in quoting.LIST_KEYS:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    if key in ("verbose", "model.normalize") and not isinstance(value, int):
        raise InputError(f"{key} should be true or false, but got {value!r}.")
    return str(value) if key in quoting.TEXT_KEYS else value


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed. Add {error.full_key}=... to the command."
    if isinstance(error, MissingConfigException):
        name = str(error.missing_cfg_file).removeprefix("hydra/launcher/")
        if extra := _EXTRAS.get(name):
            return f"This launcher is an extra. Run: pip install 'spqr-lightning[{extra}]'"
    # Hydra goes on to list its search path, and OmegaConf the node's types.
    causes = (
        re.split(r"\n\s*(?:Config search|full_key|To append)", str(e))[0] for e in _chain(error)
    )
    return ": ".join(" ".join(cause.split()).rstrip(".") for cause in causes if cause) + "."


def _chain(error: BaseException) -> list[BaseException]:
    return [error, error.__cause__] if error.__cause__ else [error]
