"""A user's files of settings: handing them to Hydra, and writing a sweep's winner as one."""

import hashlib
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from spqr.atomic import atomic_write
from spqr.cli import schema
from spqr.cli.command import Command, bare, check_key, did_you_mean, is_known
from spqr.cli.quoting import PATHS, escape, keep_names
from spqr.cli.settings import FOLDER, Settings, as_file, as_path, flatten, is_timed, map_texts, nest
from spqr.errors import InputError

_HARDWARE = "trainer.accelerator", "trainer.devices", "trainer.n_jobs", "trainer.num_nodes"

# Pairs of a group and a choice as it is typed. Each overrules the files that are read after it.
Choices = list[tuple[str, str]]


def experiment_name(typed: str, command: Command) -> str:
    """The name that Hydra knows an experiment by. A user's file is registered first."""
    if path := _find(typed, Path(), command):
        choices = [(bare(k), "none" if k[0] == "~" else v) for k, v in command.options.items()]
        return _register([path], command, choices)
    if typed in (shipped := schema.CHOICES["experiment"]) or "hydra.searchpath" in command.options:
        return typed
    raise InputError(
        f"There is no experiment {typed!r}.{did_you_mean(typed, shipped)} Give the path of a YAML "
        f"file, a name under experiment/ in --config-dir, or one of {', '.join(shipped)}."
    )


def own_groups() -> list[str]:
    """Those that the config folders add."""
    loader = GlobalHydra.instance().config_loader()
    names = set(filter(str.isidentifier, loader.list_groups(""))) - {"hydra", *schema.CHOICES}
    return sorted(filter(loader.get_group_options, names))


def check_file_key(key: str, verb: str) -> None:
    """One file serves all the verbs that fit."""
    fitting = [name for name, each in schema.VERBS.items() if each.methods]
    verbs = fitting if verb in fitting else []
    check_key(next((v for v in verbs if is_known(v, key) or key.startswith(f"{v}.")), verb), key)


def write_experiment(settings: Settings, path: Path) -> None:
    """Write what decides a fit's result, so that it can be repeated from any folder or machine."""
    left_out = "out", "verbose", "warm_start", *_HARDWARE, *["data.time"] * (not is_timed(settings))
    labels = settings.get("data.categorical", [])
    if (series := settings.get("backtest.series")) not in (None, *labels):
        settings = settings | {"data.categorical": [*labels, series]}  # As the backtest read it.
    kept = {key: _as_written(key, value) for key, value in settings.items() if key not in left_out}
    with atomic_write(path) as file:
        file.write(OmegaConf.to_yaml(nest(kept)).encode())


def _as_written(key: str, value: Any) -> Any:
    if key == "backbone":
        value = map_texts(lambda text: str(as_file(text) or text), value)
    if schema.is_open(key):
        return map_texts(lambda text: text.replace(escape(FOLDER), FOLDER), escape(value))
    return escape(str(as_path(value).absolute()) if key in PATHS else value)


def _find(name: str, beside: Path, command: Command) -> Path | None:
    """In a config folder, or else by its path, unless that is just a shipped experiment's name."""
    places = [as_path(folder) / "experiment" / name for folder in command.config_dirs]
    if name not in schema.CHOICES["experiment"]:
        places.append(beside / as_path(name))
    files = (Path(f"{place}{suffix}") for place in places for suffix in ("", ".yaml"))
    return next(filter(os.path.isfile, files), None)


def _register(chain: Sequence[Path], command: Command, choices: Choices) -> str:
    """Store the last of the files, each of which extends the next, and those that it extends."""
    *children, path = chain
    if any(map(path.samefile, children)):
        raise InputError(f"The experiment {path} extends itself.")
    try:
        tree = _read(path, command)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    choices += _settle_choices(tree, choices)
    for place, entry in reversed(list(enumerate(defaults := tree["defaults"]))):
        if isinstance(entry, str) and (parent := _find(entry, path.parent, command)):
            defaults[place] = _register([*chain, parent], command, choices)
    # What is left of a file depends on those that extend it.
    digest = hashlib.sha256(b"".join(bytes(each.resolve()) for each in chain)).hexdigest()[:6]
    name = f"{re.sub('[^A-Za-z0-9]+', '_', path.stem)}_{digest}"
    ConfigStore.instance().store(name, tree, group="experiment", package="_global_")
    return name


def _read(path: Path, command: Command) -> dict[Any, Any]:
    try:
        with path.open(encoding="utf-8") as file:
            if node := yaml.compose(file, yaml.SafeLoader):
                keep_names(node)
        text = yaml.serialize(node) if node else ""
        tree: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"this is not YAML settings ({' '.join(str(error).split())}).") from None
    if not isinstance(tree, dict) or not isinstance(tree.get("defaults", []), list):
        raise InputError("expected settings such as `seed: 1`.")
    if name := next((name for name in tree if "." in str(name)), None):
        raise InputError(f"write {name} as nested keys, one indented under the other.")
    if "launcher" in tree:
        raise InputError("give launcher=... on the command line.")
    for key in flatten({"hydra": tree.get("hydra", {})}):
        if not key.startswith("hydra.sweeper.params.+"):
            check_file_key(key.removeprefix("hydra.sweeper.params."), command.verb)
    return tree


def _settle_choices(tree: dict[Any, Any], above: Choices) -> Choices:
    """Make overrides of the file's choices, and return them. Drop what those `above` displace."""
    groups, own, others = ("model", "method", "trainer", *schema.PARTS, *own_groups()), {}, []
    for entry in tree.get("defaults", []):
        key = next(iter(entry)) if isinstance(entry, dict) and len(entry) == 1 else ""
        if (match := re.fullmatch(r"(?:override )?/(\w+)", str(key))) and match[1] in groups:
            own[match[1]] = _or_none(match[1], entry[key])
        else:
            others.append(entry)
    for group in filter(schema.CHOICES.__contains__, groups):
        if group in tree and (choice := _take_choice(tree, group)):
            own[group] = choice
    # A part that is spelled out starts from nothing, and not from an earlier file's choice.
    spelled = [group for group in schema.PARTS if "_target_" in tree.get(group, ())]
    for group, choice in above:
        if group in groups and group in tree and not choice.startswith("{"):
            _displace(tree, group, choice, is_other=own.get(group, choice) != choice)
    overrides = dict.fromkeys(spelled, "none") | own
    tree["defaults"] = others + [{f"override /{group}": it} for group, it in overrides.items()]
    return [(group, str(it)) for group, it in (dict.fromkeys(spelled, "_target_") | own).items()]


def _take_choice(tree: dict[Any, Any], group: str) -> Any:
    """`method: mle` and `method: {name: mle}` are choices, which the command line can override."""
    node = tree[group]
    if isinstance(node, dict):
        return None if "_target_" in node or group in schema.COLLECTIONS else node.pop("name", None)
    if isinstance(node, list) and not all(isinstance(each, str | None) for each in node):
        return None
    return _or_none(group, tree.pop(group))


def _or_none(group: str, choice: Any) -> Any:
    """Of a part, null and [] choose none."""
    if choice in (None, []):
        return "none" if group in schema.PARTS else None
    return [str(each or "none") for each in choice] if isinstance(choice, list) else str(choice)


def _displace(tree: dict[Any, Any], group: str, choice: str, is_other: bool) -> None:
    """Hydra would merge the file over a choice: another part, or keys that the choice sets."""
    node = tree[group]
    if group in schema.PARTS:
        is_rival = "_target_" in node or (is_other and group not in schema.COLLECTIONS)
        if is_rival or choice in ("none", "null", "[]"):
            del tree[group]
    elif isinstance(node, dict):
        loader: Any = GlobalHydra.instance().config_loader()
        for name in set(choice.split(",")) & set(loader.get_group_options(group)):
            for key in loader.repository.load_config(f"{group}/{name}").config:
                node.pop(key, None)
