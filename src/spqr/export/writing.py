"""From an estimator to a checked ONNX file."""

import copy
import json
import os
from dataclasses import asdict, dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

import spqr
from spqr.atomic import atomic_write, user_path
from spqr.errors import InputError, SPQRError
from spqr.export.request import Request
from spqr.fitted.predictor import Predictor

# An ONNX file is one protocol buffer, which holds under 2 GB.
_MOST_WEIGHTS = 250_000_000


@dataclass(frozen=True)
class Thinning:
    """How far the quantiles, mean and interval moved, in the target's standard deviations."""

    draws: int
    of: int
    mean_shift: float
    largest_shift: float


@dataclass(frozen=True, repr=False)
class Export:
    """What was written. `difference` is the largest from the model, on `n_rows` made-up rows."""

    path: Path
    inputs: list[str]
    outputs: list[str]
    n_rows: int
    difference: float
    thinning: Thinning | None

    def __repr__(self) -> str:
        lines = [
            f"inputs: {', '.join(map(repr, self.inputs))}",
            f"outputs: {', '.join(self.outputs)}",
            f"checked on {self.n_rows} rows: within {self.difference:.1g} standard deviations of "
            f"the {'thinned ' * bool(self.thinning)}model",
        ]
        if cost := self.thinning:
            lines.append(
                f"keeping {cost.draws} of {cost.of} draws moves the answers by "
                f"{cost.mean_shift:.2g} standard deviations on average, and by up to "
                f"{cost.largest_shift:.2g}"
            )
        return "\n".join(lines)


def write_onnx(
    model: Predictor, path: str | os.PathLike[str], request: Request, draws: int | None
) -> Export:
    try:
        from spqr.export import answers, checking, columns
    except ModuleNotFoundError as error:
        if error.name not in ("onnx", "onnxruntime"):
            raise
        cure = "Install it with: pip install 'spqr-lightning[onnx]'"
        raise SPQRError(f"The export to ONNX needs the package {error.name}. {cure}") from None

    if model._fitted.network._backbones:
        raise InputError(
            "Only the built-in network can be exported to ONNX, and this model has a backbone of "
            "your own. Serve it with spqr.load(path, backbone=...)."
        )
    served = _thinned(model, request, draws)
    fitted = served._fitted
    _check_size(served)
    trial, thinning = checking.Trial(served, request), None
    if served is not model:
        shifts, counts = trial.shifts_from(model), (fitted.n_members, model._fitted.n_members)
        thinning = Thinning(*counts, float(shifts.mean()), float(shifts.max()))

    names = columns.input_names(fitted.features, request.shapes)
    graph = answers.build(served, request, names)
    graph.producer_name, graph.producer_version = "spqr", spqr.__version__
    facts = _facts(served, request, thinning) | {"inputs": columns.describe(fitted.features, names)}
    graph.metadata_props.add(key="spqr", value=json.dumps(_without_infinities(facts)))
    contents = graph.SerializeToString()
    difference = trial.check(contents, names)
    with atomic_write(path) as file:
        file.write(contents)
    return Export(user_path(path), names, list(request.shapes), trial.n_rows, difference, thinning)


def _thinned(model: Predictor, request: Request, draws: int | None) -> Predictor:
    """With evenly spaced draws, so that every chain has its share."""
    if draws is None:
        return model
    if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < 1:
        raise InputError(f"draws must be a positive whole number, but got {draws!r}.")
    if not model._is_posterior:
        raise InputError("draws thins a posterior, which only method 'vi' and 'mcmc' give.")
    if draws >= (total := model._fitted.n_members):
        return model
    if request.coverage is not None and model._fitted.calibration is not None:
        raise InputError(
            "The intervals were calibrated with all draws, and would not be conformal with fewer. "
            "Leave out draws or coverage."
        )
    kept = ((np.arange(draws) + 0.5) * total / draws).astype(int)
    return copy.copy(model)._adopt(model._fitted.thinned(kept), model._summary)


def _check_size(model: Predictor) -> None:
    n_weights = sum(each.numel() for each in model._fitted.network.state_dict().values())
    if n_weights > _MOST_WEIGHTS:
        cure = "Keep fewer draws." if model._is_posterior else "Fit fewer or smaller members."
        raise InputError(f"{n_weights:,} weights are more than one ONNX file can hold. {cure}")


def _facts(model: Predictor, request: Request, thinning: Thinning | None) -> dict[str, Any]:
    target = model._fitted.target
    return {
        "version": spqr.__version__,
        "target": target.name,
        "target_unit": "days" if target.in_days else None,
        "follow_up": target.last_seen,
        "tau": request.tau,
        "coverage": request.coverage,
        "conformal": request.coverage is not None and model._fitted.calibration is not None,
        "at": request.at,
        "thinning": thinning and asdict(thinning),
    }


def _without_infinities(facts: dict[str, Any]) -> dict[str, Any]:
    """With null in their place, as JSON has none."""
    return json.loads(json.dumps(facts), parse_constant=lambda _: None)
