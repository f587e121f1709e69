"""From settings to an estimator, and which settings a run has no use for."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import spqr
from spqr.cli import schema
from spqr.cli.settings import Settings, under
from spqr.errors import InputError

_CLASSES = {"spqr": "SPQR", "adaptive": "AdaptiveSPQR"}
_UNUSED_SECTIONS = {"mle": ("prior", "sampler"), "map": ("sampler",), "mcmc": ("training",)}
_ARGUMENT_GROUPS = ("model", "method", "trainer")


def build_estimator(settings: Settings, folder: Path | None = None) -> "spqr.SPQR":
    """Whatever the settings leave unset keeps the estimator's own default."""
    arguments = {
        name: tuple(value) if isinstance(value, list) else value
        for group in _ARGUMENT_GROUPS
        for name, value in under(group, settings).items()
        if name != "name"
    }
    return _default_estimator(settings).set_params(
        **arguments,
        random_state=settings.get("seed"),
        verbose=settings.get("verbose", False),
        save_path=folder,
    )


def effective(verb: str, settings: Settings) -> Settings:
    """The settings that a run uses, with the estimator's defaults filled in."""
    if verb in schema.TRAINING_VERBS:
        defaults = _default_estimator(settings).get_params()
        filled = {
            key: defaults.get(key.partition(".")[2])
            for key in schema.keys(verb)
            if key.startswith(_ARGUMENT_GROUPS)
        }
        settings = {"model.name": None, "method.name": defaults["method"]} | filled | settings
    unused = _unused(verb, settings)
    return {k: v for k, v in settings.items() if v is not None and k not in unused}


def refuse_unused(verb: str, typed: Iterable[str], runs: Sequence[Settings]) -> None:
    """An option on the command line must matter to at least one of the runs."""
    reasons = [_unused(verb, settings) for settings in runs]
    for key in typed:
        if all(key in unused for unused in reasons):
            raise InputError(f"{key} has no effect {reasons[0][key]}. Leave it out.")


def _default_estimator(settings: Settings) -> Any:
    method = {"method": settings["method.name"]} if "method.name" in settings else {}
    return getattr(spqr, _CLASSES[settings["model.name"]])(**method)


def _unused(verb: str, settings: Settings) -> dict[str, str]:
    """Why each option that the run would ignore has no effect."""
    if "data.path" in settings:
        unused = _because("with data.path", "simulation")
    else:
        unused = _because("without data.path", "format")
    if verb not in schema.TRAINING_VERBS:
        return unused
    arguments = _default_estimator(settings).get_params()
    if verb == "cv" and arguments["method"] == "mcmc":
        raise InputError("cv is for method=mle and map. `spqr fit -m` ranks MCMC fits by elpd.")
    for key in _because("", "model", "training"):
        if key.partition(".")[2] not in arguments:
            unused[key] = f"with model={settings['model.name']}"
    method = arguments["method"]
    unused |= _because(f"with method={method}", *_UNUSED_SECTIONS[method])
    if verb == "cv":
        unused["method.valid_fraction"] = "in cv, where each fold stops on its held-out rows"
    if verb == "fit" or "data.fold" in settings:
        unused |= _because("when data.fold gives the folds", "folds")
    return unused


def _because(reason: str, *sections: str) -> dict[str, str]:
    return {option.key: reason for name in sections for option in schema.section(name)}
