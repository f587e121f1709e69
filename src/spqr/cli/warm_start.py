"""What a fit that goes on from an earlier model takes from it."""

from collections.abc import Collection

import spqr
from spqr.cli import console, schema
from spqr.cli.building import load_model
from spqr.cli.settings import CLASSES, Settings, as_path, model_file
from spqr.errors import InputError


def inherited(settings: Settings, given: Collection[str]) -> Settings:
    """The old model's file and settings, hardware aside. A fresh fit has none."""
    if (fitted := _old_model(settings)) is None:
        return {}
    model = load_model(settings | {"fitted": fitted})
    if isinstance(model, spqr.JointSPQR):
        raise InputError(f"A warm start is for a model of one target, but {fitted} is a joint one.")
    name, old = next(k for k in CLASSES if CLASSES[k] == model._name), model.get_params()
    if "model.name" in given and settings["model.name"] != name:
        raise InputError(f"A warm start keeps its model, and {fitted} has model={name}.")
    return {
        "fitted": fitted,
        "model.name": name,
        "method.name": old["method"],
        "seed": old["random_state"],
        "data.time": old.get("time"),
    } | {
        key: list(value) if isinstance(value := old[option.name], tuple) else value
        for key, option in schema.options("fit").items()
        if key.startswith(("model.", "method.")) and option.name in old
    }


def announce(settings: Settings) -> None:
    if "fitted" in settings:
        console.note(f"Going on from {model_file(settings)}")
    elif settings.get("warm_start"):
        console.note("There is no model.spqr in out to go on from, so this fit starts afresh.")


def _old_model(settings: Settings) -> str | None:
    if "fitted" in settings:
        if not settings.get("warm_start", True):
            raise InputError("fitted asks for a warm start, but warm_start is false. Keep one.")
        return settings["fitted"]
    if not settings.get("warm_start"):
        return None
    if "out" not in settings:
        raise InputError("warm_start=true needs a model to go on from: add fitted=... or out=DIR.")
    return settings["out"] if (as_path(settings["out"]) / "model.spqr").exists() else None
