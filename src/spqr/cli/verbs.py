"""The work of each verb: a thin layer over the Python interface."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spqr
from spqr.cli import console, examining, schema
from spqr.cli.batch_scoring import each_piece, pooled_scores
from spqr.cli.building import (
    Model,
    build_estimator,
    build_forecaster,
    build_joint,
    links_of,
    load_model,
)
from spqr.cli.inputs import conventions, describe, facts, read_history, read_new, read_training
from spqr.cli.outputs import (
    Result,
    protect_other_results,
    protect_predictions,
    protect_totals,
    replacing_whole,
    write_result,
)
from spqr.cli.predictions import Totals, forecast_table, predictions
from spqr.cli.settings import Settings, as_path, is_forecaster, is_timed, model_file, under
from spqr.data.names import fold_name, list_names
from spqr.errors import DivergenceError, InputError, warn
from spqr.fitted.prediction.arguments import check_points
from spqr.fitted.storage.summary import Summary
from spqr.hardware import is_rank_zero, launched_by_torchrun
from spqr.silence import silenced
from spqr.tables.dataset import Dataset
from spqr.tables.formats.writing import write_table
from spqr.time.scores.backtest import Backtest

# For result.json, from the summary of whichever method has them.
_FACTS = {"standard_error": "elpd_loo_se"} | {
    name: name
    for name in (
        "epochs",
        "accept_rate",
        "divergences",
        "rhat",
        "ess",
        "band_shift",
        "prior_scales",
        "kept_features",
    )
}
# A joint log-likelihood is the sum of its links'. Their other scores do not add up.
_ADDITIVE = "train_loss", "valid_loss", "elpd_loo", "elpd_waic", "seconds"


def run(verb: str, settings: Settings, folder: Path) -> None:
    """Carry out a verb that is no part of a sweep."""
    path = folder / schema.VERBS[verb].writes
    if "format" in settings:
        path = path.with_suffix(f".{settings['format']}")
    if verb in TRAINING:
        protect_other_results(verb, folder)
        describe(data := read_training(verb, settings, folder), settings)
        console.say(TRAINING[verb](settings, data, folder))
    elif launched_by_torchrun():
        raise InputError(f"{verb} runs in one process. Start it without torchrun.")
    elif verb == "effect":
        effect(settings, folder)
    else:
        _APPLYING[verb](_model_for(verb, settings), settings, path)
    console.say(f"Wrote {path}")


def fit(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write the model and result.json, and return the lines to print."""
    link: Any = (build_forecaster if is_forecaster(settings) else build_estimator)(settings, folder)
    model = build_joint(link, settings) if data.is_joint else link
    table_format = conventions(settings, model)
    with data.naming_file_rows():
        rows = data.X, data.target, data.weight, data.groups
        if data.stream:
            link._fit(link._prepare(*rows).standing_for(data.stream))
        else:
            model.fit(*[data.X.join(data.y)] if is_forecaster(settings) else rows)
    model._table_format = table_format
    if model._table_format and is_rank_zero():
        model.save(folder / "model.spqr")
    summaries = [link.summary() for link in links_of(model)]
    figures = _figures(summaries[0])
    if isinstance(model, spqr.JointSPQR):
        summed = [name for name in figures if name in _ADDITIVE]
        own = dict(zip(model.target_names_, map(_figures, summaries), strict=True))
        figures = {name: sum(each[name] for each in own.values()) for name in summed}
        figures |= {"likelihood": _likelihood(model), "advice": model.summary().advice}
        figures |= {"seed": summaries[0].seed, "targets": own}
    write_result("fit", figures | {"data": facts(data)}, settings, folder)
    found = " ".join(summary.target for summary in summaries)
    return f"{model.summary()!r}{_how_to_overrule(found, settings)}"


def _figures(summary: Summary) -> Result:
    return {
        **summary._results(),
        **{key: getattr(summary, name) for key, name in _FACTS.items() if hasattr(summary, name)},
        "target": summary.target,
        "likelihood": summary.likelihood,
        "advice": summary.advice,
        "seed": summary.seed,
        "seconds": summary.seconds,
    }


def _likelihood(model: Model) -> str:
    return "; ".join(link._fitted.target.likelihood for link in links_of(model))


def cv(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write result.json, and return the lines to print."""
    _refuse_several(data, "cv", "`spqr fit -m` ranks joint models by their validation loss.")
    model, folds = build_estimator(settings, folder), _folds(settings, data)
    # Folds that diverged are an error here, just below.
    with data.naming_file_rows(), silenced(message="Folds .* diverged"):
        scores = spqr.cross_validate(
            model, data.X, data.target, folds, data.weight, groups=data.groups
        )
    n_folds = len(scores.fold_errors)
    if not math.isfinite(scores.error):
        lost = np.count_nonzero(~np.isfinite(scores.fold_errors))
        raise DivergenceError(f"{lost} of {n_folds} folds diverged. Lower method.lr.")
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
        f"(negative log-likelihood per held-out row, {n_folds} folds)\n"
        f"target: {scores.target}{_how_to_overrule(scores.target, settings)}"
    )


def backtest(settings: Settings, data: Dataset, folder: Path) -> str:
    """Write predictions.csv, backtest.html and result.json, and return the lines to print."""
    _refuse_several(data, "backtest", "Run it once for each.")
    table, page = folder / "predictions.csv", folder / "backtest.html"
    _protect_input(settings, table, "predictions")
    protect_predictions("backtest", folder)
    plan = schema.BacktestOptions(**under("backtest", settings))
    asked = {
        "origins": plan.origins,
        "tau": _levels(settings),
        "coverage": settings.get("coverage", 0.9),
    }
    with replacing_whole(folder) as draft, data.naming_file_rows():
        if is_forecaster(settings):
            result = spqr.backtest(build_forecaster(settings, draft), data.X.join(data.y), **asked)
        else:
            asked |= {"time": data.time, "series": data.series}
            asked |= {"sample_weight": data.weight, "groups": data.groups}
            result = spqr.backtest(build_estimator(settings, draft), data.X, data.target, **asked)
        if is_rank_zero():
            _write_backtest(result, draft)
        figures = _backtest_figures(result) | {"rank_by": plan.rank_by, "data": facts(data)}
        write_result("backtest", figures, settings, draft)
    return f"{result!r}\nWrote {table}\nWrote {page}"


def _write_backtest(result: Backtest, folder: Path) -> None:
    """Nothing is left of an attempt that had series, or more origins."""
    write_table(result.predictions, folder / "predictions.csv")
    spqr.write_backtest_report(result, folder / "backtest.html")
    (by_series := folder / "scores_by_series.csv").unlink(missing_ok=True)
    if result.series is not None:
        names = list(result.predictions.filter(regex="^series"))
        write_table(result._worst_series().rename_axis(names).reset_index(), by_series)
    own = {f"origin-{number + 1}" for number in range(len(result.origins))}
    for model in folder.glob("origin-[1-9]*/model.spqr"):
        if model.parent.name not in own:
            model.unlink()


def _backtest_figures(result: Backtest) -> Result:
    parts = {by: result.to_frame(by).reset_index() for by in ("origin", "horizon", "step")}
    if result.origins.dtype.kind == "M":
        parts["origin"]["origin"] = result.origins.astype(str)
    return {
        **result._means.to_dict(),
        "pinball_by_level": result.pinball,
        **{f"by_{by}": part.to_dict("records") for by, part in parts.items()},
        "unit": result.unit,
        "seconds": result.seconds,
    }


def effect(settings: Settings, folder: Path) -> None:
    if not {"data.path", "data.target", "data.treatment"} <= settings.keys():
        raise InputError(
            "effect needs data.path=FILE, data.target=COLUMN and data.treatment=COLUMN."
        )
    table, page = folder / "effects.csv", folder / "effect.html"
    _protect_input(settings, table, "effects")
    protect_other_results("effect", folder)
    describe(data := read_training("effect", settings), settings)
    _refuse_several(data, "effect", "Run it once for each.")
    treatment = settings["data.treatment"]
    if fold_name(treatment) == fold_name(str(pd.Series(data.y).name)):
        raise InputError(f"Column {treatment!r} is the target, so it cannot be the treatment too.")
    with data.naming_file_rows():
        result = spqr.treatment_effect(
            build_estimator(settings, folder),
            data.X,
            data.y,
            treatment,
            _levels(settings),
            treated=settings.get("data.treated"),
            groups=data.groups,
            **under("effect", settings),
        )
    write_table(result.to_frame().reset_index(), table)
    spqr.write_effect_report(result, page)
    overlap = result.overlap
    figures = {
        "control": str(result.arms[0]),
        "treated": str(result.arms[1]),
        "effects": result.to_frame().to_dict("index"),
        "overlap": {"outside": overlap.outside, "effective_rows": overlap.effective_rows},
        "assumption": result.assumption,
        "advice": result.advice,
        "data": facts(data),
    }
    write_result("effect", figures, settings, folder)
    console.say(f"{result!r}\nWrote {table}\nWrote {page}")


def _refuse_several(data: Dataset, verb: str, cure: str) -> None:
    if data.is_joint:
        raise InputError(f"{verb} takes one target{', with one cause' * data.has_causes}. {cure}")


def _protect_input(settings: Settings, path: Path, what: str) -> None:
    keys = "data.path", "data.future", "background"
    inputs = (as_path(settings[key]) for key in keys if key in settings)
    if path.resolve() in map(Path.resolve, inputs):
        raise InputError(f"The {what} would replace their input, {path}. Choose another out.")


def _expect(what: str, is_asked: bool, settings: Settings, beside: Path) -> None:
    """For a file that is written only on request. An earlier run's must not pass for this one's."""
    path = beside.with_stem(what)
    if is_asked:
        _protect_input(settings, path, what)
        if what == "totals":
            protect_totals(beside)
    elif path.exists():
        warn(UserWarning(f"{path} is from an earlier run, and was left as it is."))


def _how_to_overrule(found: str, settings: Settings) -> str:
    """The description of a target names, in brackets, the arguments that decide each finding."""
    off = {"y_range": "'model.y_range=[null,null]'"}
    names = [
        n for n in re.findall(r"\((y_\w+)\)", found) if settings.get(f"model.{n}", "auto") == "auto"
    ]
    if settings["model.name"] == "spqr" or not names:
        return ""
    options = " ".join(off.get(name, f"model.{name}=null") for name in dict.fromkeys(names))
    return f"\nTo overrule what was found in the target, give your own value or none: {options}"


def _folds(settings: Settings, data: Dataset) -> int | list[np.ndarray]:
    if data.fold is None:
        plan = schema.FoldOptions(**under("cv", settings))
        if is_timed(settings):
            return plan.folds  # The model deals them, by its time.
        return spqr.make_folds(data.target, plan.folds, plan.stratified, data.groups, plan.seed)
    labels = np.unique(data.fold)
    if len(labels) < 2:
        raise InputError(f"Column {settings['data.fold']!r} must hold at least two fold labels.")
    return [np.flatnonzero(data.fold == label) for label in labels]


def predict(model: Model, settings: Settings, path: Path) -> None:
    _protect_input(settings, path, "predictions")
    protect_predictions("predict", path.parent)
    for name in "totals", "contributions":
        _expect(name, name in settings, settings, path)
    tau, data = _levels(settings), read_new("predict", settings, model)
    totals = Totals(model, tau, settings) if "totals" in settings else None
    reasons = examining.Reasons(model, data, settings) if "contributions" in settings else None

    def answer(piece: Dataset) -> Any:
        if totals:
            totals.add(piece)
        return predictions(model, tau, settings, piece)

    write_table(each_piece(answer, data, settings), path)
    if totals:
        write_table(totals.table(), path.with_stem("totals"))
    if reasons:
        write_table(each_piece(reasons.of, data, settings), path.with_stem("contributions"))


def forecast(model: "spqr.Forecaster", settings: Settings, path: Path) -> None:
    _protect_input(settings, path, "forecast")
    history, *future = read_history(settings, model)
    if (known := model._plan.columns.known) and not future:
        if not (blank := path.with_name("future.csv")).exists():
            write_table(model.future_frame(history).assign(**dict.fromkeys(known, "")), blank)
        raise InputError(
            f"The model needs {list_names(known)} in the steps to come. Fill in {blank}, and add "
            "data.future=FILE."
        )
    steps = model.forecast(history, *future)
    parts = {path: steps}
    _expect("totals", "totals" in settings, settings, path)
    if "totals" in settings:
        parts[path.with_stem("totals")] = steps.sum(settings["totals"] or None)
    for file, part in parts.items():
        write_table(forecast_table(part, _levels(settings), settings), file)


def _model_for(verb: str, settings: Settings) -> Any:
    model, file = load_model(settings), model_file(settings)
    if verb == "forecast" and not isinstance(model, spqr.Forecaster):
        raise InputError(
            f"{file} is no forecaster. Use predict, or fit with forecast.horizon=STEPS."
        )
    if verb != "forecast" and isinstance(model, spqr.Forecaster):
        raise InputError(f"{file} is a forecaster. Use `spqr forecast`, or score it by a backtest.")
    return model


def evaluate(model: Model, settings: Settings, path: Path) -> None:
    if "by" in settings and not settings.get("check", True):
        raise InputError("by asks for a check, but check is false. Keep one.")
    protect_other_results("evaluate", path.parent)
    tau, coverage = _levels(settings), settings.get("coverage", 0.9)
    is_checked, table = bool(settings.get("check") or "by" in settings), path.with_name("check.csv")
    _expect("check", is_checked, settings, table)
    data = read_new("evaluate", examining.for_a_check(settings) if is_checked else settings, model)
    scores = pooled_scores(model, data, settings, tau=tau, coverage=coverage)
    likelihood = _likelihood(model)
    figures = scores | {"likelihood": likelihood, "data": facts(data)}
    figures |= examining.check(model, data, settings, table) if is_checked else {}
    write_result("evaluate", figures, settings, path.parent)
    lines = {"nll": f"{scores['nll']:.4f}"}
    if "crps" in scores:
        lines |= _value_scores(scores, coverage)
    if "censored" in scores:
        lines["censored"] = f"{scores['censored']:,} of {scores['rows']:,} rows"
    plain = ("integrated_brier", "concordance", "energy_score")
    lines |= {name: f"{scores[name]:.4f}" for name in plain if name in scores}
    for target, own in scores.get("targets", {}).items():
        lines |= {f"{target} {name}": text for name, text in _value_scores(own, coverage).items()}
    for cause, own in scores.get("causes", {}).items():
        lines[f"cause {cause} integrated_brier"] = f"{own['integrated_brier']:.4f}"
    if likelihood != "density":
        lines["likelihood"] = likelihood
    if outside := scores["outside_support"]:
        lines["nll"] += (
            f", as {outside:,} of {scores['rows']:,} rows lie outside the model's support; "
            f"{scores['nll_inside_support']:.4f} without them"
        )
    width = max(map(len, lines)) + 1
    console.say("\n".join(f"{name:<{width}} {text}" for name, text in lines.items()))
    if alarms := figures.get("alarms"):
        raise console.Alarm(f"the check raised {len(alarms)} alarm(s). They are in {path}.")


def _value_scores(scores: dict[str, Any], coverage: float) -> dict[str, str]:
    return {
        "crps": f"{scores['crps']:.4g}",
        "pinball": ", ".join(f"{loss:.4g} at {t:g}" for t, loss in scores["pinball"].items()),
        "coverage": f"{scores['coverage']:.1%} by the {100 * coverage:g}% interval, of mean "
        f"width {scores['interval_width']:.4g}",
    }


def calibrate(model: Model, settings: Settings, path: Path) -> None:
    if isinstance(model, spqr.JointSPQR):
        raise InputError("calibrate takes a model of one target: its intervals are for one value.")
    if (
        path.exists()
        and not path.samefile(model_file(settings))
        and not _is_calibrated_copy(path, settings)
    ):
        raise InputError(
            f"{path} is another model, which calibrate would replace. Choose another folder with "
            "out=DIR."
        )
    data = read_new("calibrate", settings, model, seed=2)
    with data.naming_file_rows():
        model.calibrate(data.X, data.target).save(path)


def report(model: Model, settings: Settings, path: Path) -> None:
    tau = _levels(settings)
    data = read_new("report", settings, model)
    held_out, by = settings.get("held_out"), examining.segments_in(data, settings)
    spqr.write_report(model, data.X, data.target, path, held_out=held_out, tau=tau, by=by)


def export(model: Model, settings: Settings, path: Path) -> None:
    given: Settings = {name: settings.get(name) for name in ("coverage", "at", "draws")}
    given["mean"] = bool(settings.get("mean", True))
    console.say(repr(model.to_onnx(path, tau=_levels(settings), **given)))


TRAINING = {"fit": fit, "cv": cv, "backtest": backtest}
_APPLYING: dict[str, Callable[[Any, Settings, Path], None]] = {
    "predict": predict,
    "forecast": forecast,
    "evaluate": evaluate,
    "calibrate": calibrate,
    "report": report,
    "export": export,
}


def _is_calibrated_copy(path: Path, settings: Settings) -> bool:
    """Whether calibrate wrote it, away from the folder of its fit."""
    with suppress(InputError):
        was_fitted_here = path.with_name("checkpoints").exists()
        model = load_model(settings | {"fitted": str(path)})
        return not was_fitted_here and links_of(model)[0]._fitted.calibration is not None
    return False


def _levels(settings: Settings) -> list[float]:
    return list(dict.fromkeys(check_points("quantile", settings.get("tau")).tolist()))
