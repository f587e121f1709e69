"""From an estimator's arguments to checked jobs, in the folders where they can resume."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from spqr.compiled.jit import announce_compiling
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

Settings = Mapping[str, Any]


@contextmanager
def planned(
    sample: Sample, recipes: Mapping[str, Settings], held_out: Sequence[np.ndarray] | None = None
) -> Iterator[list[Job]]:
    """Check each recipe's settings, and hold the run's folder. `held_out` are a caller's folds."""
    run = RunOptions.pick(next(iter(recipes.values())))
    seed, verbose = seed_of(run.random_state), bool(run.verbose) and is_rank_zero()
    jobs = [_job(sample, name, settings, seed, verbose) for name, settings in recipes.items()]
    with announce_compiling(verbose):
        if run.save_path is None:
            yield jobs
            return
        with locked(run.save_path):
            folders = RunFolder.open(
                run.save_path,
                [identity(job, held_out) for job in jobs],
                seed,
                any_seed=run.random_state is None,
                former_digest=released_digest(jobs[0], held_out),
            )
            pairs = zip(jobs, folders, strict=True)
            yield [_in_folder(job, folder) for job, folder in pairs]


def _job(sample: Sample, recipe: str, settings: Settings, seed: int, verbose: bool) -> Job:
    method = method_of(settings)
    options = method.options.pick(settings)
    if expansion := settings.get("expansion"):
        sample = replace(sample, features=sample.features.expanded(sample.codes, **expansion))
    inputs = {"n_features": sample.features.width, "lookups": sample.features.lookups}
    architecture = Architecture.pick({**settings, **inputs})
    architecture.check_size()
    prior = Prior.pick(settings) if method.has_prior else None
    pilot = settings.get("pilot")
    return Job(
        method=settings["method"],
        sample=sample,
        architecture=architecture,
        prior=prior and prior._grouping(sample.features.groups),
        options=options,
        recipe=recipe,
        seed=seed,
        hardware=Hardware.pick(settings),
        folder=None,
        verbose=verbose,
        pilot=pilot and _job(sample, recipe, pilot | {"expansion": None}, seed, verbose),
    )


def _in_folder(job: Job, folder: RunFolder) -> Job:
    """A pilot is quick and follows from the seed, so it writes nothing and is simply run again."""
    pilot = job.pilot and replace(job.pilot, seed=folder.seed)
    return replace(job, seed=folder.seed, folder=folder, pilot=pilot)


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
