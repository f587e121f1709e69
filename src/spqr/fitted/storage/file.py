"""The model file: safetensors, with everything but the tensors as JSON in its header.

The header's metadata has `spqr_format`, `spqr` (the JSON) and `sha256` (of that JSON and the
tensors). Tensors are `network.*`, `summary.*` and, if calibrated, `calibration.*`. Format 2 added
the outcome map: see `_from_format_1`. Format 3 added only fields whose defaults mean "as before",
and so did format 4, with the tensors `mean_error.*` and `backbones.*`.
A joint model's JSON lists its `links`, each described as a model of its own, and the names of a
link's tensors start with its place: `0.network.*`.
"""

import hashlib
import json
import os
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch

from spqr.atomic import atomic_write, user_path
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.fitted.prediction.conformal import Calibration
from spqr.fitted.prediction.mean_error import MeanError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.arguments import storable
from spqr.fitted.storage.backbones import decode_backbones, encode_backbones
from spqr.fitted.storage.posterior import PosteriorSummary
from spqr.fitted.storage.summary import Summary, TrainingSummary, VariationalSummary
from spqr.model.backbone import Maker
from spqr.model.network import Architecture, SplineNetwork

FORMAT = 4

_SUMMARIES: dict[str, type[Summary]] = {
    kind._kind: kind for kind in (TrainingSummary, VariationalSummary, PosteriorSummary)
}


@dataclass(frozen=True)
class ModelFile:
    """The contents of a model file. `estimator` names the class, and `params` are its arguments."""

    estimator: str
    params: dict[str, Any]
    model: FittedModel
    summary: Summary
    table_format: dict[str, Any]
    forecaster: dict[str, Any] | None = None  # whose estimator this is


@dataclass(frozen=True)
class JointFile:
    """The contents of a joint model's file."""

    links: list[ModelFile]
    scales: list[float]
    table_format: dict[str, Any]


def write_model(contents: ModelFile | JointFile, path: str | os.PathLike[str]) -> None:
    description, tensors = _encode(contents)
    text = json.dumps(description, default=partial(storable, "a part of the model"))
    metadata = {"spqr_format": str(FORMAT), "spqr": text, "sha256": _checksum(text, tensors)}
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(tensors, metadata))


def _encode(contents: ModelFile | JointFile) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if isinstance(contents, JointFile):
        links, parts = zip(*map(_encode, contents.links), strict=True)
        tensors = {f"{j}.{k}": v for j, part in enumerate(parts) for k, v in part.items()}
        return vars(contents) | {"links": links}, tensors
    model, summary = contents.model, contents.summary
    tensors = {f"network.{k}": v.numpy() for k, v in model.network._stacked_state().items()}
    backbone = None
    if model.network._backbones:
        backbone, own = encode_backbones(model.network._backbones)
        tensors |= {f"backbones.{name}": value for name, value in own.items()}
    facts = {}
    for field in fields(summary):
        value = getattr(summary, field.name)
        if isinstance(value, np.ndarray):
            tensors[f"summary.{field.name}"] = value
        else:
            facts[field.name] = value
    for name, part in {"calibration": model.calibration, "mean_error": model.mean_error}.items():
        if part is not None:
            tensors |= {f"{name}.{k}": v for k, v in part._asdict().items()}
    # safetensors writes an array's memory as it lies, whatever its strides.
    tensors = {name: np.asarray(value, order="C") for name, value in tensors.items()}

    description = {
        "estimator": contents.estimator,
        "params": {name: storable(name, value) for name, value in contents.params.items()},
        "features": model.features.model_dump(),
        "target": model.target.model_dump(),
        "architecture": model.network.architecture.model_dump(exclude={"lookups"}),
        "backbone": backbone,
        "widening": model.widening,
        "stretch": model.stretch,
        "shift": model.shift,
        "growth": model.growth,
        "summary_kind": summary._kind,
        "summary": facts,
        "table_format": contents.table_format,
        "forecaster": contents.forecaster,
    }
    return description, tensors


def read_model(
    path: str | os.PathLike[str], backbone: Maker | None = None
) -> ModelFile | JointFile:
    file = user_path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no model file {file}. A fit writes one as model.spqr.")
    try:
        return _decode(*_read_checked(file), backbone)
    except InputError:
        raise
    except (safetensors.SafetensorError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{file} is not an spqr model file, or is truncated or damaged ({error})."
        ) from None


def _read_checked(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with safetensors.safe_open(path, "numpy") as file:
        metadata = file.metadata() or {}
        if "spqr_format" not in metadata:
            raise InputError(f"{path} holds tensors, but is not an spqr model file.")
        if (version := int(metadata["spqr_format"])) > FORMAT:
            raise InputError(
                f"{path} has the newer format {version}, and this spqr reads up to {FORMAT}. "
                "Upgrade spqr."
            )
        tensors = {name: file.get_tensor(name) for name in file.offset_keys()}
    if version < 1 or metadata["sha256"] != _checksum(metadata["spqr"], tensors):
        raise InputError(f"{path} is damaged: its checksum is wrong. Copy it again, or refit.")
    description = json.loads(metadata["spqr"])
    if version == 1:
        _from_format_1(description, tensors)
    return description, tensors


def _from_format_1(description: dict[str, Any], tensors: dict[str, np.ndarray]) -> None:
    """Its target was continuous on its own scale, and stays so if the model is fitted again."""
    description |= {"table_format": {}, "stretch": 1.0}
    if description["estimator"] == "AdaptiveSPQR":
        description["params"] |= dict.fromkeys(["y_step", "y_masses", "y_transform"])
    if "calibration" in tensors:
        tensors["calibration.scores"] = tensors.pop("calibration")
        tensors["calibration.margins"] = np.array(TargetScale(**description["target"]).support)


def _decode(
    description: dict[str, Any], tensors: dict[str, np.ndarray], backbone: Maker | None
) -> Any:
    def section(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    if "links" in description:
        own = enumerate(description["links"])
        links = [_decode(link, section(f"{j}."), backbone) for j, link in own]
        return JointFile(links, description["scales"], description["table_format"])
    weights = {name: torch.from_numpy(value) for name, value in section("network.").items()}
    # Earlier files keep the growth in the column of their time.
    growth = sum(column.pop("growth", 0.0) for column in description["features"]["columns"])
    features = FeatureEncoding(**description["features"])
    stored = description.get("backbone")
    design = Architecture(**description["architecture"], lookups=() if stored else features.lookups)
    network = SplineNetwork.from_weights(design, weights)
    if stored:
        network._backbones = decode_backbones(
            stored, section("backbones."), backbone, features.feed
        )
    summary = _SUMMARIES[description["summary_kind"]](
        **description["summary"], **section("summary.")
    )
    # Before format 4, a file told only how many rows there were.
    mean_error = MeanError.of_independent_rows(summary.n_rows)._replace(**section("mean_error."))
    model = FittedModel(
        features,
        TargetScale(**description["target"]),
        network,
        widening=description.get("widening", 1.0),
        stretch=description["stretch"],
        shift=description.get("shift", 0.0),
        growth=description.get("growth", growth),
        calibration=Calibration(**parts) if (parts := section("calibration.")) else None,
        mean_error=mean_error,
    )
    params = {k: tuple(v) if isinstance(v, list) else v for k, v in description["params"].items()}
    params |= {"backbone": backbone} if stored else {}
    rest = description["table_format"], description.get("forecaster")
    return ModelFile(description["estimator"], params, model, summary, *rest)


def _checksum(text: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype.str} {value.shape}".encode())
        digest.update(value.tobytes())
    return digest.hexdigest()
