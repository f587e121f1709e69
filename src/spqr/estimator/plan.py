"""From an estimator's arguments to a checked job, in the folder where it can resume."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.estimator.identity import identity, released_digest
from spqr.estimator.methods import method_of
from spqr.hardware import Hardware, is_rank_zero, launched_by_torchrun
from spqr.job import Job
from spqr.model.network import Architecture
from spqr.model.priors import Prior
from spqr.options import RunOptions
from spqr.run_folder import RunFolder, locked


@contextmanager
def planned(
    sample: Sample, settings: Mapping[str, Any], held_out: Sequence[np.ndarray] | None = None
) -> Iterator[Job]:
    """Check the settings, and hold the run's folder. `held_out` are cross-validation's folds."""
    method, run = method_of(settings), RunOptions.pick(settings)
    options = method.options.pick(settings)
    inputs = {"n_features": sample.features.width, "lookups": sample.features.lookups}
    architecture = Architecture.pick({**settings, **inputs})
    architecture.check_size()
    job = Job(
        method=settings["method"],
        sample=sample,
        architecture=architecture,
        prior=Prior.pick(settings) if method.has_prior else None,
        seed=seed_of(run.random_state),
        hardware=Hardware.pick(settings),
        folder=None,
        verbose=bool(run.verbose) and is_rank_zero(),
    )
    if run.save_path is None:
        yield job
        return
    with locked(run.save_path):
        folder = RunFolder.open(
            run.save_path,
            identity(job, options, held_out),
            job.seed,
            any_seed=run.random_state is None,
            former_digest=released_digest(job, options, held_out),
        )
        yield replace(job, seed=folder.seed, folder=folder)


def seed_of(random_state: Any) -> int:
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
