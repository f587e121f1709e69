"""The settings that describe objects: checking them, and having Hydra make the objects."""

import inspect
import sys
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from spqr.cli import schema
from spqr.cli.quoting import escape
from spqr.cli.settings import FOLDER, Settings, map_texts
from spqr.errors import InputError


def check_parts(settings: Settings) -> Settings:
    """Without the parts that are empty. Each of the others must say what it is."""
    kept = {k: v for k, v in settings.items() if k not in schema.PARTS or _described(k, v)}
    for group in kept.keys() & schema.PARTS:
        for key, node in _described(group, kept[group]).items():
            if not isinstance(node, dict) or not ("_target_" in node or _is_ours(key, node)):
                raise InputError(
                    f"{key} is set to {node!r}, but has no _target_. Choose a file that has one, "
                    f"or name a class with {key}._target_=..."
                )
    return kept


def make_collection(group: str, settings: Settings, folder: Path) -> list[Any]:
    """Each of the group's callbacks or loggers."""
    return [make(*entry, folder) for entry in _described(group, settings.get(group)).items()]


def make_function(group: str, node: dict[str, Any], folder: Path) -> Any:
    """An optimiser or a scheduler as the estimator takes it: a name, a function, or None."""
    if "_target_" in node:
        return make(group, {"_partial_": True} | node, folder)
    if node.keys() <= {"name", "lr"}:  # The estimator has that rate as its own.
        return node.get("name")
    arguments = {name: value for name, value in node.items() if name != "name"}
    return make_function(group, {"_target_": "torch.optim.Adam"} | arguments, folder)


def make(key: str, node: Any, folder: Path) -> Any:
    """The value with an object for each `_target_`, which may be in the working directory."""
    if not isinstance(node, dict | list):
        return map_texts(lambda text: text.replace(FOLDER, str(folder.absolute())), node)
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # For good, as ranks that are spawned later import from it too.
    placed = map_texts(lambda text: make(key, text, folder), node)
    try:
        # Hydra resolves the settings twice.
        made = instantiate({"it": escape(escape(placed))}, _convert_="all")["it"]
        if isinstance(made, partial):
            inspect.signature(made.func).bind_partial(*made.args, **made.keywords)
    except (InstantiationException, TypeError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"Cannot make {key}: {cause}") from error
    return made


def _described(group: str, node: Any) -> dict[str, Any]:
    """By key, the settings of each of the group's objects."""
    if group in schema.COLLECTIONS and isinstance(node, list):
        node = dict(enumerate(node))
    if group in schema.COLLECTIONS and isinstance(node, dict) and "_target_" not in node:
        return {f"{group}.{name}": each for name, each in node.items() if each is not None}
    return {group: node} if node not in (None, {}) else {}


def _is_ours(key: str, node: dict[str, Any]) -> bool:
    """One that goes by name takes no arguments but a rate, except Adam, which torch has too."""
    if key == "optimizer":
        return node.get("name") == "adam" or node.keys() <= {"name", "lr"}
    return key == "scheduler" and node.keys() == {"name"}
