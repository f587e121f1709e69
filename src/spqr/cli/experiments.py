"""A user's files of settings: handing them to Hydra, and writing a sweep's winner as one."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from spqr.atomic import atomic_write
from spqr.cli import schema
from spqr.cli.command import Command, bare, check_key, did_you_mean, is_known
from spqr.cli.quoting import PATHS, escape
from spqr.cli.settings import FOLDER, Settings, as_path, flatten, is_timed, map_texts, nest
from spqr.errors import InputError

_HARDWARE = "trainer.accelerator", "trainer.devices", "trainer.n_jobs", "trainer.num_nodes"


def experiment_name(typed: str, command: Command) -> str:
    """The name that Hydra knows an experiment by. A user's file is registered first."""
    if path := _find(typed, Path(), command):
        return _register([path], command)
    if typed in (shipped := schema.CHOICES["experiment"]) or "hydra.searchpath" in command.options:
        return typed
    raise InputError(
        f"There is no experiment {typed!r}.{did_you_mean(typed, shipped)} Give the path of a YAML "
        f"file, a name under experiment/ in --config-dir, or one of {', '.join(shipped)}."
    )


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


def _register(chain: Sequence[Path], command: Command) -> str:
    """Store the last of the files, each of which extends the next, and those that it extends."""
    *children, path = chain
    if any(map(path.samefile, children)):
        raise InputError(f"The experiment {path} extends itself.")
    try:
        tree = _read(path, command)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    for place, entry in enumerate(defaults := tree.get("defaults", [])):
        if isinstance(entry, str) and (parent := _find(entry, path.parent, command)):
            defaults[place] = _register([*chain, parent], command)
    digest = hashlib.sha256(bytes(path.resolve())).hexdigest()[:6]
    name = f"{re.sub('[^A-Za-z0-9]+', '_', path.stem)}_{digest}"
    ConfigStore.instance().store(name, tree, group="experiment", package="_global_")
    return name


def _read(path: Path, command: Command) -> dict[Any, Any]:
    try:
        tree: Any = OmegaConf.to_container(OmegaConf.load(path))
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
    for group in ("model", "method", "trainer", *schema.PARTS):
        if choice := _take_choice(tree, group):
            tree.setdefault("defaults", []).append({f"override /{group}": choice})
    for key, choice in command.options.items():
        if bare(key) in schema.PARTS and _replaces(key, choice, tree.get(bare(key)) or {}):
            tree.pop(bare(key), None)
    return tree


def _take_choice(tree: dict[Any, Any], group: str) -> Any:
    """`method: mle` and `method: {name: mle}` are choices, which the command line can override."""
    node = tree.get(group)
    if isinstance(node, dict):
        return None if "_target_" in node or group in schema.COLLECTIONS else node.pop("name", None)
    if isinstance(node, list):
        return tree.pop(group) if all(isinstance(each, str) for each in node) else None
    tree.pop(group, None)
    return None if node is None else str(node)


def _replaces(key: str, choice: str, node: Any) -> bool:
    """Whether a typed choice displaces the file's part, which Hydra would merge over it."""
    if key.startswith("~") or choice in ("none", "null"):
        return True
    return "_target_" in node and not choice.startswith("{")
