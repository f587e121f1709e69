"""From a command's options to the settings of its runs, through Hydra."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spqr.atomic import atomic_write
from spqr.cli import quoting, schema
from spqr.cli.command import Command, check_key, did_you_mean, is_launcher_key
from spqr.cli.settings import Settings, as_path, effective, flatten, is_timed, nest, refuse_unused
from spqr.errors import InputError

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}
_DEFAULT_CHOICES = {"model": "spqr", "trainer": "cpu"}


@dataclass(frozen=True)
class Combination:
    """One combination of the command's values.

    Attributes:
        overrides: what Hydra composes it from.
        composed: all that it sets, also for a refit; `settings` is what this verb uses.
        swept: the text of each swept option, which is empty where it has no effect.
    """

    overrides: tuple[str, ...]
    composed: Settings
    settings: Settings
    swept: dict[str, str]


@contextmanager
def hydra_session() -> Iterator[None]:
    """Within it Hydra knows the verbs and `spqr.conf`, and its errors become ours."""
    for verb in schema.VERBS:
        ConfigStore.instance().store(verb, _primary_config(verb))
    try:
        with hydra.initialize_config_module("spqr.conf", job_name="spqr", version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from error


def expand(command: Command) -> list[Combination]:
    """One run, or under -m the product of the values and the experiment's grid. All are checked."""
    verb, runs = command.verb, []
    options = alternatives(command.options, command.multirun)
    if command.multirun:
        fixed = [lines[0] for lines in options.values() if len(lines) == 1]
        options = alternatives(compose(verb, fixed).hydra.sweeper.params or {}, True) | options
    swept = [key for key, lines in options.items() if len(lines) > 1]
    if key := next(filter(is_launcher_key, swept), None):
        raise InputError(f"A sweep has one launcher, so {key} takes one value.")
    for overrides in product(*options.values()):
        composed = _settings_of(compose(verb, overrides))
        settings, lines = effective(verb, composed), dict(zip(options, overrides, strict=True))
        texts = {key: _text(key, lines[key], settings) for key in swept}
        runs.append(Combination(overrides, composed, settings, texts))
    refuse_unused(verb, command.options, [run.composed for run in runs])
    return runs


def alternatives(options: Mapping[str, str], multirun: bool) -> dict[str, list[str]]:
    """For each option its override, or under -m one for each of its values."""
    return {key: _overrides(key, value, multirun) for key, value in options.items()}


def compose(verb: str, overrides: Sequence[str]) -> DictConfig:
    return hydra.compose(verb, list(overrides), return_hydra_config=True)


def write_experiment(settings: Settings, path: Path) -> None:
    """Write what decides a fit's result, so that it can be repeated from any folder or machine."""
    left_out = "out", "verbose", *["data.time"] * (not is_timed(settings))
    labels = settings.get("data.categorical", [])
    if (series := settings.get("backtest.series")) not in (None, *labels):
        settings = settings | {"data.categorical": [*labels, series]}  # As the backtest read it.
    kept = {
        key: quoting.escape(str(as_path(value).absolute()) if key == "data.path" else value)
        for key, value in settings.items()
        if key not in left_out and not key.startswith("trainer.")
    }
    with atomic_write(path) as file:
        file.write(OmegaConf.to_yaml(nest(kept)).encode())


def _primary_config(verb: str) -> dict[str, Any]:
    """The estimator's options start unset, since their defaults depend on the model."""
    values = {
        key: MISSING if schema.takes_null(key) else None if schema.is_argument(key) else it.default
        for key, it in schema.options(verb).items()
    }
    choices = [{group: _DEFAULT_CHOICES.get(group)} for group in schema.CHOICES]
    defaults = ["_self_", "plumbing", *choices] if schema.VERBS[verb].methods else ["_self_"]
    return {"defaults": defaults, **nest(values)}


def _settings_of(config: DictConfig) -> Settings:
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    tree: Any = OmegaConf.to_container(own, resolve=True)
    return {
        key: quoting.as_typed(key, value)
        for key, value in flatten(tree).items()
        if value != (MISSING if schema.takes_null(key) else None)
    }


def _text(key: str, override: str, settings: Settings) -> str:
    if key in schema.CHOICES:
        return override.partition("=")[2]
    value = settings.get(key, "")
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{name}:{each}' for name, each in value.items())}}}"
    return "null" if value is None else str(value)


def _overrides(key: str, value: str, multirun: bool) -> list[str]:
    if key == "experiment":
        return [f"experiment={_experiment(value)}"]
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
    for choice in values or [value]:
        if (choices := schema.CHOICES.get(key)) and choice not in choices:
            raise InputError(
                f"There is no {key} {choice!r}.{did_you_mean(choice, choices)} "
                f"Choose from {', '.join(choices)}."
            )
    return [f"{key}={each}" for each in values] if values else [line]


def _experiment(name_or_path: str) -> str:
    """The name that Hydra knows an experiment by. A user's file is registered first."""
    if name_or_path in (shipped := schema.CHOICES["experiment"]):
        return name_or_path
    if not (path := as_path(name_or_path)).is_file():
        raise InputError(
            f"There is no experiment {name_or_path!r}.{did_you_mean(name_or_path, shipped)} "
            f"Give the path of a YAML file, or one of {', '.join(shipped)}."
        )
    try:
        node = _read_experiment(path)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    ConfigStore.instance().store("from_file", node, group="experiment", package="_global_")
    return "from_file"


def _read_experiment(path: Path) -> dict[Any, Any]:
    try:
        tree: Any = OmegaConf.to_container(OmegaConf.load(path))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"this is not YAML settings ({' '.join(str(error).split())}).") from None
    if not isinstance(tree, dict) or not isinstance(tree.get("defaults", []), list):
        raise InputError("expected settings such as `seed: 1`.")
    if name := next((name for name in tree if "." in str(name)), None):
        raise InputError(f"write {name} as nested keys, one indented under the other.")
    # `method: mle` and `method: {name: mle}` become choices, which the command line can override.
    for group in ("model", "method", "trainer"):
        node = tree.pop(group, None) or {}
        tree[group] = node if isinstance(node, dict) else {"name": node}
        if choice := tree[group].pop("name", None):
            tree.setdefault("defaults", []).append({f"override /{group}": str(choice)})
    for section, _, name in (key.partition(".") for key in quoting.BY_COLUMN):
        if isinstance(mapping := tree[section].get(name), dict):
            tree[section][name] = quoting.escape(quoting.mapping_as_text(mapping))
    for key in flatten(tree):
        if key == "launcher":
            raise InputError("give launcher=... on the command line.")
        if key != "defaults" and not is_launcher_key(key):
            key = key.removeprefix("hydra.sweeper.params.")
            # One file serves all the verbs that fit.
            verbs = [name for name, verb in schema.VERBS.items() if verb.methods]
            owners = (v for v in verbs if key in schema.keys(v) or key.startswith(f"{v}."))
            check_key(next(owners, "fit"), key)
    return tree


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        name = str(error.missing_cfg_file).removeprefix("hydra/launcher/")
        if extra := _EXTRAS.get(name):
            return f"This launcher is an extra. Run: pip install 'spqr-lightning[{extra}]'"
    # Hydra goes on to list its search path, and OmegaConf the node's types.
    causes = (
        re.split(r"\n\s*(?:Config search|full_key|To append)", str(each))[0]
        for each in filter(None, [error, error.__cause__])
    )
    return ": ".join(" ".join(cause.split()).rstrip(".") for cause in causes if cause) + "."
