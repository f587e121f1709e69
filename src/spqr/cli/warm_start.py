"""What a fit that goes on from an earlier model takes from it."""

import re
from collections.abc import Collection
from typing import Any

import spqr
from spqr.cli import console, schema
from spqr.cli.building import PLACEMENT, links_of, load_model
from spqr.cli.settings import CLASSES, Settings, as_path, model_file
from spqr.errors import InputError, warn

# Where it ran and who watched it.
_OF_THE_OLD_RUN = *PLACEMENT, *schema.COLLECTIONS
# The Trainer's arguments that a file may set, as they neither name code nor write anything.
_HARMLESS = (
    *("precision", "accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"),
    *("min_epochs", "max_epochs", "min_steps", "max_steps", "max_time", "fast_dev_run"),
    *("limit_train_batches", "limit_val_batches", "overfit_batches", "sync_batchnorm"),
    *("val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps", "inference_mode"),
    *("deterministic", "benchmark", "detect_anomaly", "barebones", "log_every_n_steps"),
    *("enable_progress_bar", "enable_model_summary"),
)


def inherited(settings: Settings, given: Collection[str]) -> Settings:
    """The old model's file and settings, hardware aside. A fresh fit has none."""
    if (fitted := _old_model(settings)) is None:
        return {}
    model = load_model(settings | {"fitted": fitted})
    if not isinstance(model, spqr.SPQR | spqr.JointSPQR):
        raise InputError(f"fit cannot go on from {fitted}, which is a {type(model).__name__}.")
    link = links_of(model)[0]
    name = next(name for name, kind in CLASSES.items() if kind == link._name)
    if "model.name" in given and settings["model.name"] != name:
        raise InputError(f"A warm start keeps its model, and {fitted} has model={name}.")
    return {"fitted": fitted, "model.name": name} | _as_settings(link._arguments(), given)


def announce(settings: Settings) -> None:
    if "fitted" in settings and settings.get("verbose"):
        console.note(f"Going on from {model_file(settings)}")
    elif "fitted" not in settings and settings.get("warm_start"):
        console.note("There is no model.spqr in out to go on from, so this fit starts afresh.")


def _as_settings(arguments: dict[str, Any], given: Collection[str]) -> Settings:
    """Objects are made only of the Trainer's arguments, as a file's scheduler is one of ours."""
    names = {"method.name": "method", "seed": "random_state", "data.time": "time"} | {
        key: option.name
        for key, option in schema.options("fit").items()
        if key.startswith(("model.", "method."))
    }
    settings = {key: arguments[name] for key, name in names.items() if name in arguments}
    for name, value in (arguments["trainer"] or {}).items():
        key = f"trainer.{name}"
        if name in _HARMLESS and not re.search(r"_target_|\$\{", repr(value)):
            settings[key] = value
        elif value and name not in _OF_THE_OLD_RUN and key not in given:
            warn(UserWarning(f"{key} is not taken from a model file. To have it, set it again."))
    if scheduler := arguments["scheduler"]:
        settings["scheduler"] = {"name": scheduler}
    return {key: list(it) if isinstance(it, tuple) else it for key, it in settings.items()}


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
