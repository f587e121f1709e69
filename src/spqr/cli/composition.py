"""From a command's options to the settings of its runs, through Hydra."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from spqr.cli import quoting, schema
from spqr.cli.command import Command, bare, did_you_mean, is_sweep_key
from spqr.cli.experiments import check_file_key, own_groups
from spqr.cli.overrides import alternatives, parsed
from spqr.cli.parts import check_parts
from spqr.cli.settings import (
    CLASSES,
    FOLDER,
    Settings,
    as_path,
    effective,
    flatten,
    nest,
    refuse_unused,
)
from spqr.cli.warm_start import inherited
from spqr.errors import InputError
from spqr.methods import METHODS, MethodOptions

_EXTRAS = {"joblib": "joblib", "submitit_slurm": "slurm", "submitit_local": "slurm"}
# These are no part of Hydra's config, so that a warm start can tell whether they were set.
_LAST_RESORT = {"model.name": "spqr", "seed": 0}
_NAMES: dict[str, Collection[str]] = {"model.name": CLASSES, "method.name": METHODS}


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
def hydra_session(config_dirs: Sequence[str] = ()) -> Iterator[None]:
    """Within it Hydra knows the config folders, and its errors become ours."""
    try:
        with hydra.initialize_config_module("spqr.conf", job_name="spqr", version_base="1.3"):
            _search_first(config_dirs)
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from error
    finally:
        HydraConfig.instance().cfg = None


def expand(command: Command) -> list[Combination]:
    """One run, or under -m the product of the values and the experiment's grid. All are checked.

    A sweeper plugin chooses its own runs. These are then examples, one for each choice of groups.
    """
    verb, whole = command.verb, with_grid(command)
    options = alternatives(whole)
    swept = [key for key, lines in options.items() if len(lines) > 1]
    if key := next(filter(is_sweep_key, swept), None):
        raise InputError(f"A sweep has one launcher and one sweeper, so {key} takes one value.")
    if swept and plugin_of("sweeper", verb, [lines[0] for lines in options.values()]):
        options = {key: it if key in schema.CHOICES else it[:1] for key, it in options.items()}
    elif key := next((key for key in swept if parsed(key, whole).is_interval_sweep()), None):
        raise InputError(
            f"{key} is an interval, which needs a sweeper such as hydra/sweeper=optuna. For a "
            "grid, list the values."
        )
    runs = [combine(verb, overrides, swept) for overrides in product(*options.values())]
    refuse_unused(verb, _typed_keys(command), [run.composed for run in runs])
    return runs


def with_grid(command: Command) -> Command:
    """Under -m, the command with those options of the experiment's grid that it does not set."""
    if not command.multirun:
        return command
    fixed = [lines[0] for lines in alternatives(command).values() if len(lines) == 1]
    grid = compose(command.verb, fixed).hydra.sweeper.get("params") or {}
    typed = set(map(bare, command.options))
    options = {key: str(value) for key, value in grid.items() if bare(key) not in typed}
    return replace(command, options=options | command.options)


def combine(verb: str, overrides: Sequence[str], swept: Collection[str]) -> Combination:
    typed = {bare(key): text for key, _, text in (line.partition("=") for line in overrides)}
    if key := next((key for key in typed if typed[key].strip("'\"") == MISSING), None):
        raise InputError(f"{key} is ???, which to Hydra is no value. Give it another.")
    composed = _settings_of(verb, compose(verb, overrides))
    settings = effective(verb, composed)
    texts = {key: _text(key, typed[key], settings) for key in map(bare, swept)}
    return Combination(tuple(overrides), composed, settings, texts)


def compose(verb: str, overrides: Sequence[str]) -> DictConfig:
    typed = {line.partition("=")[0] for line in overrides}
    ConfigStore.instance().store(f"spqr_{verb}", _primary_config(verb, typed))
    try:
        return hydra.compose(f"spqr_{verb}", list(overrides), return_hydra_config=True)
    except (TypeError, ValueError, yaml.YAMLError) as error:  # A faulty choice or file.
        raise InputError(_explain(error)) from error


def plugin_of(kind: str, verb: str, overrides: Sequence[str]) -> str | None:
    """The "launcher" or the "sweeper", unless it is Hydra's basic one."""
    name = compose(verb, overrides).hydra.runtime.choices[f"hydra/{kind}"]
    return None if name == "basic" else name


def _primary_config(verb: str, typed: Collection[str]) -> dict[str, Any]:
    """The estimator's options start unset, since their defaults depend on the model."""
    values = {
        key: MISSING if schema.takes_null(key) or schema.is_argument(key) else option.default
        for key, option in schema.options(verb).items()
    } | dict.fromkeys(_LAST_RESORT.keys() & schema.options(verb).keys(), MISSING)
    groups = schema.CHOICES if schema.VERBS[verb].methods else schema.choices(verb)
    # An experiment can choose only in groups before it, and yields to those after it.
    order = sorted([*groups, *own_groups()], key=lambda g: _place(g, typed))
    choices = [{group: "cpu" if group == "trainer" else None} for group in order]
    return {"defaults": ["_self_", "plumbing", *choices], **nest(values)}


def _place(group: str, typed: Collection[str]) -> tuple[bool, bool]:
    return group in typed and group not in schema.CHOICES, group == "experiment"


def _search_first(config_dirs: Sequence[str]) -> None:
    """Hydra would look there last, and pass over a user's file that is named like one of ours."""
    loader: Any = GlobalHydra.instance().config_loader()
    for folder in map(as_path, reversed(config_dirs)):
        if not folder.is_dir():
            raise InputError(f"--config-dir needs a folder, but there is none at {folder}.")
        loader.get_search_path().prepend("command-line", f"file://{folder.absolute()}")
    loader.repository.initialize_sources(loader.get_search_path())


def _settings_of(verb: str, config: DictConfig) -> Settings:
    config.hydra.runtime.output_dir = quoting.escape(FOLDER)
    HydraConfig.instance().set_config(config)  # For ${hydra:...}.
    tree: Any = OmegaConf.to_container(config)
    del tree["hydra"]
    variables = {"paths", *re.findall(r"\$\{(?:oc\.select:)?(\w+)", repr(tree))}
    given = _options_in(tree, variables)
    for key in given:
        quoting.check_name(key, given[key])
        if key not in _NAMES:
            check_file_key(key, verb)
    if not schema.VERBS[verb].methods:
        return _resolved(tree, given, {})
    is_forecaster = given.get("forecast.horizon") is not None
    beneath = _LAST_RESORT | ({"model.name": "adaptive"} if is_forecaster else {})
    settings = _resolved(tree, given, beneath)
    if verb == "fit" and (old := inherited(settings, given)):
        return _resolved(tree, given, _LAST_RESORT | old) | {"fitted": old["fitted"]}
    return settings


def _options_in(tree: Mapping[str, Any], variables: Collection[str]) -> Settings:
    """What is set, by key. A part is one value. A name of the user's must be among `variables`."""
    sections = {key.partition(".")[0] for key in schema.options() if "." in key}
    given: Settings = {}
    for name, node in tree.items():
        if name in sections and isinstance(node, dict):
            given |= {f"{name}.{key}": value for key, value in node.items()}
        elif name in (*schema.options(), *schema.PARTS) or name not in variables:
            given[name] = node
    if key := next((key for key in ("experiment", "launcher") if key in given), None):
        raise InputError(f"A file under {key}/ must start with the line `# @package _global_`.")
    return {key: value for key, value in given.items() if value != MISSING}


def _resolved(tree: Mapping[str, Any], given: Settings, beneath: Settings) -> Settings:
    """The given settings over those `beneath`. An interpolation sees the model's defaults too."""
    config = OmegaConf.create(dict(tree))
    model = (beneath | given).get("model.name")
    defaults = {k: it.defaults.get(str(model)) for k, it in schema.options().items()}
    defaults = {k: v for k, v in defaults.items() if schema.is_argument(k)}
    for key, value in (defaults | {"method.name": MethodOptions().method} | beneath).items():
        if key not in given:
            OmegaConf.update(config, key, quoting.escape(value))
    settings = {}
    for key in beneath | given:
        value = OmegaConf.select(config, key, throw_on_missing=True)
        if OmegaConf.is_config(value):
            value = OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
        if key in _NAMES and value not in list(_NAMES[key]):
            raise InputError(f"{key} is {value!r}. Choose from {', '.join(_NAMES[key])}.")
        if value is not None or schema.takes_null(key):
            settings[key] = quoting.as_typed(key, value)
    return check_parts(settings)


def _typed_keys(command: Command) -> Iterator[str]:
    """Those within a nested value too."""
    for key in command.options:
        value = parsed(key, command).value()
        yield from flatten({key: value}) if isinstance(value, dict) else [key]


def _text(key: str, typed: str, settings: Settings) -> str:
    if key not in schema.options():
        return typed
    value = settings.get(key, "")
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{name}:{each}' for name, each in value.items())}}}"
    return "null" if value is None else str(value)


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and (extra := _EXTRAS.get(name)):
            return f"This launcher is an extra. Run: pip install 'spqr-lightning[{extra}]'"
        if group == "hydra/sweeper":
            return f"There is no sweeper {name!r}. Install its plugin for Hydra."
        if group != "experiment" and (known := error.options or schema.CHOICES.get(group)):
            return (
                f"There is no {group} {name!r}.{did_you_mean(name, known)} "
                f"Choose from {', '.join(known)}."
            )
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is ??? in its file. Give it a value."
    # Hydra goes on to list its search path, and OmegaConf the node's types.
    causes = (
        re.split(r"\n\s*(?:Config search|full_key|To append)", str(each))[0]
        for each in filter(None, [error, error.__cause__])
    )
    return ": ".join(" ".join(cause.split()).rstrip(".") for cause in causes if cause) + "."
