"""A run's settings, as plain values under dotted keys, and which of them count."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from spqr.atomic import user_path
from spqr.cli import schema
from spqr.errors import InputError
from spqr.methods import METHODS, MethodOptions
from spqr.options import Options
from spqr.tables.options import TableFormat

Settings = dict[str, Any]

CLASSES = {"spqr": "SPQR", "adaptive": "AdaptiveSPQR"}
# Stands for the run's folder in a part's settings, which are then the same wherever it runs.
FOLDER = "${hydra:runtime.output_dir}"
# What torch and Lightning call two of our options. Their name takes precedence.
_TWINS = {"optimizer.lr": "method.lr", "trainer.max_epochs": "method.epochs"}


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


def map_texts(change: Callable[[str], str], value: Any) -> Any:
    """`value` with each text changed, at any depth."""
    if isinstance(value, dict):
        return {name: map_texts(change, each) for name, each in value.items()}
    if isinstance(value, list):
        return [map_texts(change, each) for each in value]
    return change(value) if isinstance(value, str) else value


def under(section: str, settings: Settings) -> dict[str, Any]:
    """One section's settings, by their short names."""
    return nest(settings).get(section, {}) if section else settings


def as_path(text: str) -> Path:
    """Absolute if it still starts with `~`, on which Hydra's and Lightning's paths would raise."""
    path = user_path(text)
    return path.absolute() if str(path).startswith("~") else path


def as_file(text: str) -> Path | None:
    """The file that a part's argument names, if it does."""
    path = as_path(text).absolute()
    return path if os.path.isfile(path) else None  # noqa: PTH113  # is_file raises on a long text.


def model_file(settings: Settings) -> Path:
    fitted = as_path(settings["fitted"])
    return fitted / "model.spqr" if fitted.is_dir() else fitted


def effective(verb: str, settings: Settings) -> Settings:
    """The settings that a run uses, with the estimator's defaults filled in."""
    used, unused = {}, _unused(verb, settings)
    if model := settings.get("model.name"):
        used = {"model.name": model, "method.name": _method(settings)}
    for key, option in schema.options(verb).items():
        default = option.defaults.get(str(model)) if schema.is_argument(key) else None
        if key not in unused and (key in settings or default is not None):
            used[key] = settings.get(key, list(default) if isinstance(default, tuple) else default)
    for group in schema.VERBS[verb].own:
        group.pick(under(group.section, used))
    parts = {key: value for key, value in settings.items() if schema.is_open(key)}
    flat = flatten(parts)
    twins = {ours: flat[key] for key, ours in _TWINS.items() if key in flat and ours in used}
    return used | twins | parts


def refuse_unused(verb: str, typed: Iterable[str], runs: Sequence[Settings]) -> None:
    """An option on the command line must matter to at least one of the runs."""
    reasons = [_unused(verb, settings) for settings in runs]
    for unused, settings in zip(reasons, runs, strict=True):
        for key, ours in _TWINS.items():
            if ours in unused:
                unused[key] = unused[ours]
            elif key in flatten(settings):
                unused[ours] = f"beside {key}"
    for key in typed:
        if all(key in unused for unused in reasons):
            raise InputError(f"{key} has no effect {reasons[0][key]}. Leave it out.")


def is_timed(settings: Settings) -> bool:
    """Whether the model takes data.time. For the paper's, it only orders a backtest's rows."""
    return "data.time" in settings and settings.get("model.name") == "adaptive"


def is_forecaster(settings: Settings) -> bool:
    return "forecast.horizon" in settings


def _unused_by_forecaster(verb: str, settings: Settings) -> dict[str, str]:
    """Those that a file may have set are refused too, if they change what the rows mean."""
    if verb not in ("fit", "backtest"):
        raise InputError(f"{verb} takes no forecaster. Backtest it, or leave out forecast.horizon.")
    if settings["model.name"] != "adaptive":
        raise InputError("A forecaster is built on model=adaptive. Leave out model=spqr.")
    for key in ("fitted", "data.weight", "data.groups", *sorted(_keys(schema.Censoring))):
        if settings.get(key) is not None:
            raise InputError(f"A forecaster takes no {key}. Leave out that, or forecast.horizon.")
    idle = dict.fromkeys(("data.fold", "data.stream"), "with forecast.horizon")
    return idle | {"backtest.series": "for a forecaster, which has forecast.series"}


def _method(settings: Settings) -> str:
    return settings.get("method.name", MethodOptions().method)


def _unused(verb: str, settings: Settings) -> dict[str, str]:
    """Why each option that the run would ignore has no effect."""
    if "data.path" in settings:
        unused = dict.fromkeys(_keys(schema.Simulation), "with data.path")
    else:
        unused = dict.fromkeys(_keys(TableFormat, schema.Streaming), "without data.path")
    if "contributions" not in settings:
        unused["background"] = "without contributions"
    if "shortfall" not in settings:
        unused["tail"] = "without shortfall"
    if not (methods := schema.VERBS[verb].methods):
        return unused
    model, method = settings["model.name"], _method(settings)
    if method not in methods:
        raise InputError(
            f"{verb} is for {schema.name_methods(methods)}. `spqr fit -m` ranks other fits by elpd."
        )
    for key, option in schema.options(verb).items():
        if model not in option.defaults:
            unused[key] = f"with model={model}"
    specific = _keys(*(group for each in METHODS.values() for group in each.groups))
    unused |= dict.fromkeys(specific - _keys(*METHODS[method].groups), f"with method={method}")
    # An experiment that is shared with fit may set them, and they change what a row means.
    for key in (*sorted(_keys(schema.Censoring)), "data.weight"):
        if settings.get(key) is not None and key not in schema.options(verb):
            what = "censoring or weights" if verb == "effect" else "censoring"
            raise InputError(f"{verb} cannot correct for {what}, but {key} is set.")
    if is_forecaster(settings):
        unused |= _unused_by_forecaster(verb, settings)
    else:
        unused |= dict.fromkeys(_keys(schema.ForecastOptions), "without forecast.horizon")
    if "fitted" in settings:
        if verb != "fit":
            raise InputError(f"Only fit can go on from a fitted model. For {verb}, add '~fitted'.")
        unused |= dict.fromkeys(("data.categorical", "data.fold"), "in a warm start")
    if verb in ("fit", "cv") and "data.time" in settings and not is_timed(settings):
        raise InputError(
            "The paper's model knows nothing of time. Add model=adaptive, or leave out data.time."
        )
    if verb == "cv":
        unused["method.valid_fraction"] = "in cv, where each fold stops on its held-out rows"
    if "data.time" in settings:
        unused |= dict.fromkeys(("cv.stratified", "cv.seed"), "when data.time decides the folds")
    if "data.fold" in settings:
        unused |= dict.fromkeys(_keys(schema.FoldOptions), "when data.fold gives the folds")
    return unused


def _keys(*groups: type[Options]) -> set[str]:
    return {option.key for group in groups for option in group.declared()}
