"""A run's settings: plain values under dotted keys, with no entry for what is unset."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spqr.atomic import user_path

Settings = dict[str, Any]


def flatten(tree: Mapping[Any, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for name, value in tree.items():
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


def nest(settings: Settings) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        group, _, name = key.rpartition(".")
        (tree.setdefault(group, {}) if group else tree)[name] = value
    return tree


def under(group: str, settings: Settings) -> dict[str, Any]:
    """One group's settings, by their short names."""
    return nest(settings).get(group, {})


def as_path(text: str) -> Path:
    """Absolute if it still starts with `~`, on which Hydra's and Lightning's paths would raise."""
    path = user_path(text)
    return path.absolute() if str(path).startswith("~") else path
