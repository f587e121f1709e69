"""The work of each verb: a thin layer over the Python interface."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import spqr
from spqr.cli import console, schema
from spqr.cli.inputs import (
    conventions,
    describe,
    facts,
    naming_file_rows,
    read_new,
    read_training,
    target_of,
)
from spqr.cli.outputs import Result, protect_other_results, write_result
from spqr.cli.settings import Settings, as_path, build_estimator, under
from spqr.errors import DivergenceError, InputError
from spqr.fitted.model import check_points
from spqr.hardware import is_rank_zero, launched_by_torchrun
from spqr.tables.dataset import Dataset
from spqr.tables.writing import write_table

# For result.json, from the summary of whichever method has them.
_FACTS = {"standard_error": "elpd_loo_se"} | {
    name: name for name in ("epochs", "accept_rate", "divergences", "rhat", "ess", "prior_scales")
}


def run(verb: str, settings: Settings, folder: Path) -> None:
    """Carry out a verb that is no part of a sweep."""
    path = folder / schema.VERBS[verb].writes
    if verb in TRAINING:
        protect_other_results(verb, folder)
        describe(data := read_training(settings), settings)
        console.say(TRAINING[verb](settings, data, folder))
    elif launched_by_torchrun():
        raise InputError(f"{verb} runs in one process. Start it without torchrun.")
    else:
        _APPLYING[verb](spqr.load(_model_file(settings)), settings, path)
    console.say(f"Wrote {path}")


def fit(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write the model and result.json, and return the lines to print."""
    model = build_estimator(settings, folder)
    with naming_file_rows(data):
        model.fit(data.X, target_of(data), data.weight, data.groups)
    model._table_format = conventions(settings)
    if model._table_format and is_rank_zero():
        model.save(folder / "model.spqr")
    summary = model.summary()
    figures: Result = {
        **summary._results(),
        **{key: getattr(summary, name) for key, name in _FACTS.items() if hasattr(summary, name)},
        "target": summary.target,
        "likelihood": summary.likelihood,
        "advice": summary.advice,
        "seed": summary.seed,
        "seconds": summary.seconds,
        "data": facts(data),
    }
    write_result("fit", figures, settings, folder)
    return f"{summary!r}{_how_to_overrule(summary.target, settings)}"


def cv(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write result.json, and return the lines to print."""
    model, folds = build_estimator(settings, folder), _folds(settings, data)
    with naming_file_rows(data), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Folds .* diverged")  # An error here, just below.
        scores = spqr.cross_validate(model, data.X, target_of(data), folds, data.weight)
    if not math.isfinite(scores.error):
        lost = np.count_nonzero(~np.isfinite(scores.fold_errors))
        raise DivergenceError(f"{lost} of {len(folds)} folds diverged. Lower method.lr.")
    figures: Result = {
        "cv_error": scores.error,
        "standard_error": scores.standard_error,
        "fold_errors": scores.fold_errors,
        "target": scores.target,
        "likelihood": scores.likelihood,
        "epochs": scores.epochs,
        "seconds": scores.seconds,
        "data": facts(data),
    }
    write_result("cv", figures, settings, folder)
    return (
        f"cv_error {scores.error:.4f}, standard error {scores.standard_error:.4f} "
        f"(negative log-likelihood per held-out row, {len(folds)} folds)\n"
        f"target: {scores.target}{_how_to_overrule(scores.target, settings)}"
    )


def _how_to_overrule(found: str, settings: Settings) -> str:
    """The description of a target names, in brackets, the arguments that decide each finding."""
    off = {"y_range": "'model.y_range=[null,null]'"}
    names = [
        n for n in re.findall(r"\((y_\w+)\)", found) if settings.get(f"model.{n}", "auto") == "auto"
    ]
    if settings["model.name"] == "spqr" or not names:
        return ""
    options = " ".join(off.get(name, f"model.{name}=null") for name in names)
    return f"\nTo overrule what was found in the target, give your own value or none: {options}"


def _folds(settings: Settings, data: Dataset) -> list[np.ndarray]:
    if data.fold is None:
        plan = schema.FoldOptions(**under("cv", settings))
        return spqr.make_folds(target_of(data), plan.folds, plan.stratified, data.groups, plan.seed)
    labels = np.unique(data.fold)
    if len(labels) < 2:
        raise InputError(f"Column {settings['data.fold']!r} must hold at least two fold labels.")
    return [np.flatnonzero(data.fold == label) for label in labels]


def predict(model: "spqr.SPQR", settings: Settings, path: Path) -> None:
    if "data.path" in settings and as_path(settings["data.path"]).resolve() == path.resolve():
        raise InputError(f"The predictions would replace their input, {path}. Choose another out.")
    tau = _levels(settings)
    data = read_new(settings, model, target=False)
    names = [f"q{np.format_float_positional(level, trim='-')}" for level in tau]
    columns = {"mean": model.predict(data.X)}
    columns |= zip(names, model.predict_quantiles(data.X, tau).T, strict=True)
    if "coverage" in settings:
        columns["lower"], columns["upper"] = model.predict_interval(data.X, settings["coverage"]).T
    if clash := next((name for name in data.kept if name in columns), None):
        raise InputError(f"Cannot keep {clash!r}: a prediction has that name. Rename the column.")
    write_table(data.kept.join(pd.DataFrame(columns)), path)


def evaluate(model: "spqr.SPQR", settings: Settings, path: Path) -> None:
    protect_other_results("evaluate", path.parent)
    tau, coverage = _levels(settings), settings.get("coverage", 0.9)
    data = read_new(settings, model, target=True)
    with naming_file_rows(data):
        scores = model.evaluate(data.X, target_of(data), data.weight, tau=tau, coverage=coverage)
    likelihood = model._fitted.target.likelihood
    figures = scores | {"likelihood": likelihood, "data": facts(data)}
    write_result("evaluate", figures, settings, path.parent)
    lines = {"nll": f"{scores['nll']:.4f}"}
    if "crps" in scores:
        lines |= {
            "crps": f"{scores['crps']:.4g}",
            "pinball": ", ".join(f"{loss:.4g} at {t:g}" for t, loss in scores["pinball"].items()),
            "coverage": f"{scores['coverage']:.1%} by the {100 * coverage:g}% interval, of mean "
            f"width {scores['interval_width']:.4g}",
        }
    if "censored" in scores:
        lines["censored"] = f"{scores['censored']:,} of {scores['rows']:,} rows"
    lines |= {n: f"{scores[n]:.4f}" for n in ("integrated_brier", "concordance") if n in scores}
    if likelihood != "density":
        lines["likelihood"] = likelihood
    if outside := scores["outside_support"]:
        lines["nll"] += (
            f", as {outside:,} of {scores['rows']:,} rows lie outside the model's support; "
            f"{scores['nll_inside_support']:.4f} without them"
        )
    width = max(map(len, lines)) + 1
    console.say("\n".join(f"{name:<{width}} {text}" for name, text in lines.items()))


def calibrate(model: "spqr.SPQR", settings: Settings, path: Path) -> None:
    if path.exists() and not path.samefile(_model_file(settings)) and not _is_calibrated_copy(path):
        raise InputError(
            f"{path} is another model, which calibrate would replace. Choose another folder with "
            "out=DIR."
        )
    data = read_new(settings, model, target=True, seed=2)
    with naming_file_rows(data):
        model.calibrate(data.X, target_of(data)).save(path)


def report(model: "spqr.SPQR", settings: Settings, path: Path) -> None:
    tau = _levels(settings)
    data = read_new(settings, model, target=True)
    spqr.write_report(
        model, data.X, target_of(data), path, held_out=settings.get("held_out"), tau=tau
    )


TRAINING = {"fit": fit, "cv": cv}
_APPLYING = {"predict": predict, "evaluate": evaluate, "calibrate": calibrate, "report": report}


def _model_file(settings: Settings) -> Path:
    fitted = as_path(settings["fitted"])
    return fitted / "model.spqr" if fitted.is_dir() else fitted


def _is_calibrated_copy(path: Path) -> bool:
    """Whether calibrate wrote it, away from the folder of its fit."""
    with suppress(InputError):
        was_fitted_here = path.with_name("checkpoints").exists()
        return not was_fitted_here and spqr.load(path)._calibration is not None
    return False


def _levels(settings: Settings) -> list[float]:
    return list(dict.fromkeys(check_points("quantile", settings.get("tau")).tolist()))
