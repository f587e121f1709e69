"""All that a chain needs to go on, as named tensors and numbers, which load without pickle.

A change to these fields needs a new `_VERSION`, and a migration from the one before. Pyro has no
public access to its warm-up, so the tables below say which of its attributes holds each field.
"""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spqr.atomic import atomic_write
from spqr.errors import InputError
from spqr.mcmc.chain import Chain
from spqr.mcmc.potential import SITE
from spqr.mcmc.sampler import State, Statistics
from spqr.mcmc.transitions import Transition

Fields = dict[str, Any]

_VERSION = 2
_DUAL_AVERAGING = {
    "count": "_t",
    "centre": "prox_center",
    "mean_shortfall": "_g_avg",
    "mean_log_step": "_x_avg",
}
_WELFORD = {"count": "n_samples", "mean": "_mean", "squared_deviations": "_m2"}
_DIAGONAL = "weight_variance", "gradient_variance"


def save(chain: Chain, path: Path) -> None:
    fields = {
        "version": _VERSION,
        "iteration": chain.done,
        **_tensors(chain.state._asdict()),
        "records": _tensors(_records(chain)),
        "generator": chain.sampler.rng.bit_generator.state,
        **_adaptation(chain.sampler.transition),
    }
    # In memory first, because torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(fields, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def resume(chain: Chain, path: Path) -> None:
    """Continue from `path`, in a new chain of the same posterior and options."""
    try:
        fields = torch.load(path, chain.sampler.potential.device, weights_only=True)
        fields = fields if "version" in fields else _from_version_1(fields)
        if not (fault := _mismatch(chain, fields)):
            _restore(chain, fields)
            return
    except (RuntimeError, ValueError, LookupError, EOFError, OSError, pickle.PickleError):
        fault = "cannot be read"
    raise InputError(f"The checkpoint {path} {fault}. Delete it, and that chain starts again.")


def _mismatch(chain: Chain, fields: Fields) -> str | None:
    if fields["version"] > _VERSION:
        return "needs a newer version of spqr"
    if any(fields[name].shape != now.shape for name, now in chain.state._asdict().items()):
        return "is of another network, and only the version of spqr that wrote it can go on"
    return None


def _restore(chain: Chain, fields: Fields) -> None:
    chain.done = fields["iteration"]
    chain.state = State(*(fields[name].cpu().numpy() for name in State._fields))
    for name, record in _records(chain).items():
        record[:] = fields["records"][name].cpu().numpy()
    chain.sampler.rng.bit_generator.state = fields["generator"]

    transition = chain.sampler.transition
    transition._t = chain.done
    transition._adapter.step_size = fields["step_size"]
    transition._adapter._current_window = fields["window"]
    # This resets Pyro's covariance estimator, so it comes before that is restored.
    transition.mass_matrix_adapter.inverse_mass_matrix = {(SITE,): fields["inverse_mass"]}
    if diagonal := fields["diagonal"]:
        transition.diagonal.estimates = [diagonal[name].cpu().numpy() for name in _DIAGONAL]
    for name, (estimator, attributes) in _estimators(transition).items():
        for field, attribute in attributes.items():
            setattr(estimator, attribute, fields["estimators"][name][field])


def _adaptation(transition: Transition) -> Fields:
    return {
        "step_size": transition.step_size,
        "window": transition._adapter._current_window,
        "inverse_mass": transition.inverse_mass_matrix[SITE,],
        "diagonal": _tensors(dict(zip(_DIAGONAL, transition.diagonal.estimates, strict=False))),
        "estimators": {
            name: _read(vars(estimator), attributes)
            for name, (estimator, attributes) in _estimators(transition).items()
        },
    }


def _estimators(transition: Transition) -> dict[str, tuple[Any, dict[str, str]]]:
    """The warm-up's running (co)variances and its dual averaging, each with its table."""
    found = {name: (running, _WELFORD) for name, running in transition.diagonal.estimators.items()}
    if dense := transition.mass_matrix_adapter._adapt_scheme.get((SITE,)):
        found["dense"] = dense, _WELFORD
    if transition._adapter.adapt_step_size:
        found["step_size"] = transition._adapter._step_size_adapt_scheme, _DUAL_AVERAGING
    return found


def _records(chain: Chain) -> dict[str, np.ndarray]:
    """Views of the draws that the chain has kept so far, and of each iteration's statistics."""
    n_kept = max(chain.done - chain.options.warmup, 0) // chain.options.thin
    statistics = Statistics(*chain.statistics[: chain.done].T)._asdict()
    return {"weights": chain.weights[:n_kept], "variances": chain.variances[:n_kept], **statistics}


def _tensors(arrays: dict[str, np.ndarray]) -> Fields:
    return {name: torch.from_numpy(np.ascontiguousarray(array)) for name, array in arrays.items()}


def _read(values: Fields, attributes: dict[str, str]) -> Fields:
    return {field: values[attribute] for field, attribute in attributes.items()}


def _from_version_1(old: Fields) -> Fields:
    """It had no number, and held lists, and every attribute of Pyro 1.9's estimators."""
    adaptation, (weights, variances, statistics) = old["adaptation"], old["records"]
    estimators, running = {}, iter(["weights", "gradient", "dense"])
    for values in adaptation["estimators"]:
        if "prox_center" in values:
            estimators["step_size"] = _read(values, _DUAL_AVERAGING)
        else:
            estimators[next(running)] = _read(values, _WELFORD)
    names = "log_likelihood", "accept_prob", "step_size", "n_steps", "diverged"
    return {
        "version": 2,
        **{name: adaptation[name] for name in ("iteration", "step_size", "window")},
        **dict(zip(("weights", "variances"), old["state"], strict=True)),
        "records": dict(
            zip(names, statistics.T, strict=True), weights=weights, variances=variances
        ),
        "generator": old["generator"],
        "inverse_mass": adaptation["inverse_mass"]["weights",],
        "diagonal": dict(zip(_DIAGONAL, adaptation["diagonal"], strict=False)),
        "estimators": estimators,
    }
