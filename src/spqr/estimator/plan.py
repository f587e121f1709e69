"""From an estimator's arguments to a checked job."""

import hashlib
import secrets
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Literal, TypeVar

import numpy as np

from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.fitted.job import Job
from spqr.hardware import Hardware, is_rank_zero, launched_by_torchrun
from spqr.model.network import Architecture
from spqr.model.priors import Prior
from spqr.options import Options
from spqr.run_folder import RunFolder

Group = TypeVar("Group", bound=Options)


class _Method(Options):
    method: Literal["mle", "map", "mcmc"]
    prior: Literal["gp", "ard", "gsm"]
    normalize: Literal[True, False, 0, 1]


def pick(group: type[Group], settings: Mapping[str, Any]) -> Group:
    """The options of one group, checked."""
    return group(**{name: settings[name] for name in group.model_fields if name in settings})


def plan(sample: Sample, settings: Mapping[str, Any], *options: object) -> Job:
    """Check the settings and open the run's folder. `options` is all else that shapes the fit."""
    method = pick(_Method, settings).method
    architecture = pick(Architecture, {**settings, "n_features": sample.features.width})
    architecture.check_size()
    hardware = pick(Hardware, settings)
    prior = None if method == "mle" else pick(Prior, {**settings, "kind": settings["prior"]})

    seed, folder = _seed(settings["random_state"]), None
    if settings["save_path"] is not None:
        identity = repr((sample.digest(), method, architecture, prior, options))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:10]
        any_seed = settings["random_state"] is None
        folder = RunFolder.open(settings["save_path"], digest, seed, any_seed)
        seed = folder.seed
    verbose = bool(settings["verbose"]) and is_rank_zero()
    return Job(method, sample, architecture, prior, seed, hardware, folder, verbose)


def _seed(random_state: Any) -> int:
    if random_state is None:
        if launched_by_torchrun():
            raise InputError("Under torchrun every rank needs the same seed. Set random_state.")
        return secrets.randbelow(2**32)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**63:
        return int(random_state)
    raise InputError(
        f"random_state (the seed) must be None or a whole number from 0, but got {random_state!r}."
    )
