"""Experiments in the user's own files, such as the best.yaml of a sweep."""

from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from spqr.atomic import atomic_write
from spqr.cli import schema
from spqr.cli.arguments import check_key, did_you_mean, is_launcher_key
from spqr.cli.quoting import escape
from spqr.cli.settings import Settings, as_path, flatten, nest
from spqr.errors import InputError

_FROM_FILE = "from_file"
_GRID = "hydra.sweeper.params."


def experiment_choice(name_or_path: str) -> str:
    """The name that Hydra knows an experiment by. A file is registered first."""
    if name_or_path in (shipped := schema.choices("experiment")):
        return name_or_path
    path = as_path(name_or_path)
    if not path.is_file():
        raise InputError(
            f"There is no experiment {name_or_path!r}.{did_you_mean(name_or_path, shipped)} "
            f"Give the path of a YAML file, or one of {', '.join(shipped)}."
        )
    try:
        node = _checked(_lift_choices(_load(path)))
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    ConfigStore.instance().store(_FROM_FILE, node, group="experiment", package="_global_")
    return _FROM_FILE


def write_experiment(settings: Settings, path: Path) -> None:
    """Write what decides a fit's result, so that it can be repeated from any folder or machine."""
    kept = {
        key: _escaped(str(as_path(value).absolute()) if key == "data.path" else value)
        for key, value in settings.items()
        if key not in ("out", "verbose") and not key.startswith("trainer.")
    }
    with atomic_write(path) as file:
        file.write(OmegaConf.to_yaml(nest(kept)).encode())


def _load(path: Path) -> dict[Any, Any]:
    try:
        tree = OmegaConf.to_container(OmegaConf.load(path))
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise InputError(f"this is not YAML settings ({' '.join(str(error).split())}).") from None
    if not isinstance(tree, dict) or not isinstance(tree.get("defaults", []), list):
        raise InputError("expected settings such as `seed: 1`.")
    return tree


def _lift_choices(tree: dict[Any, Any]) -> dict[Any, Any]:
    """Make `method: mle` and `method: {name: mle}` choices, which the command line can override."""
    for group in ("model", "method", "trainer"):
        node = tree.pop(group, None) or {}
        tree[group] = node if isinstance(node, dict) else {"name": node}
        if choice := tree[group].pop("name", None):
            tree.setdefault("defaults", []).append({f"override /{group}": str(choice)})
    return tree


def _checked(tree: dict[Any, Any]) -> dict[Any, Any]:
    """One file serves fit and cv, so it may hold the options of both."""
    for name in tree:
        if "." in str(name):
            raise InputError(f"write {name} as nested keys, one indented under the other.")
    for key in flatten(tree):
        if key == "launcher":
            raise InputError("give launcher=... on the command line.")
        if key != "defaults" and not is_launcher_key(key):
            key = key.removeprefix(_GRID)
            check_key("cv" if key.startswith("cv.") else "fit", key)
    return tree


def _escaped(value: Any) -> Any:
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return escape(value) if isinstance(value, str) else value
