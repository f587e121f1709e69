"""The work of the verbs that start from a fitted model. Each returns the file it wrote."""

from pathlib import Path

import numpy as np
import pandas as pd

import spqr
from spqr.cli import console
from spqr.cli.folders import protect_other_results
from spqr.cli.inputs import facts, read_new
from spqr.cli.results import write_result
from spqr.cli.settings import Settings, as_path
from spqr.errors import InputError
from spqr.fitted.model import check_points
from spqr.tables.writing import write_table


def predict(model: "spqr.SPQR", settings: Settings, folder: Path) -> Path:
    path = folder / "predictions.csv"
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
    return path


def evaluate(model: "spqr.SPQR", settings: Settings, folder: Path) -> Path:
    protect_other_results("evaluate", folder)
    tau, coverage = _levels(settings), settings.get("coverage", 0.9)
    data = read_new(settings, model, target=True)
    scores = model.evaluate(data.X, data.y, data.weight, tau=tau, coverage=coverage)
    write_result("evaluate", scores | {"data": facts(data)}, settings, folder)
    lines = {
        "nll": f"{scores['nll']:.4f}",
        "crps": f"{scores['crps']:.4g}",
        "pinball": ", ".join(f"{loss:.4g} at {t:g}" for t, loss in scores["pinball"].items()),
        "coverage": f"{scores['coverage']:.1%} by the {100 * coverage:g}% interval, of mean "
        f"width {scores['interval_width']:.4g}",
    }
    if outside := scores["outside_support"]:
        lines["nll"] += (
            f", as {outside:,} of {scores['rows']:,} rows lie outside the model's support; "
            f"{scores['nll_inside_support']:.4f} without them"
        )
    console.say("\n".join(f"{name:<9} {text}" for name, text in lines.items()))
    return folder / "result.json"


def calibrate(model: "spqr.SPQR", settings: Settings, folder: Path) -> Path:
    data = read_new(settings, model, target=True, seed=2)
    model.calibrate(data.X, data.y).save(path := folder / "model.spqr")
    return path


def report(model: "spqr.SPQR", settings: Settings, folder: Path) -> Path:
    from spqr.report.page import write_report

    tau = _levels(settings)
    data = read_new(settings, model, target=True)
    path = folder / "report.html"
    return write_report(model, data.X, data.y, path, held_out=settings.get("held_out"), tau=tau)


VERBS = {"predict": predict, "evaluate": evaluate, "calibrate": calibrate, "report": report}


def _levels(settings: Settings) -> list[float]:
    return list(dict.fromkeys(check_points("quantile", settings.get("tau")).tolist()))
