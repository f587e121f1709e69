"""Giving an estimator's jobs their seed, and the folders where they can resume."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from spqr.compiled.jit import announce_compiling
from spqr.errors import InputError
from spqr.estimator.identity import identity, released_digest
from spqr.hardware import Hardware, as_ranks, is_one_of_several, is_rank_zero
from spqr.job import Job
from spqr.options import RunOptions
from spqr.own_parts import OwnParts
from spqr.run_folder import RunFolder, locked


@contextmanager
def planned(
    make_jobs: Callable[[], list[Job]],
    run: RunOptions,
    held_out: Sequence[np.ndarray] | None = None,
) -> Iterator[list[Job]]:
    """Hold the run's folder. `held_out` are a caller's folds. Making the jobs may compile."""
    seed, verbose = seed_of(run.random_state), bool(run.verbose) and is_rank_zero()
    with announce_compiling(verbose):
        jobs = make_jobs()
        if jobs[0].prior:
            jobs[0].prior._warn_of_unused_options()
        if run.save_path is None:
            yield [_placed(job, seed, None, verbose) for job in jobs]
            return
        with locked(run.save_path):
            folders = RunFolder.open(
                run.save_path,
                [identity(job, held_out) | job.own_identity() for job in jobs],
                seed,
                any_seed=run.random_state is None,
                former_digest="" if jobs[0].own_identity() else released_digest(jobs[0], held_out),
            )
            pairs = zip(jobs, folders, strict=True)
            yield [_placed(job, folder.seed, folder, verbose) for job, folder in pairs]


def as_rank_of(estimator: Any) -> AbstractContextManager[None]:
    """Within it, `is_rank_zero` goes by the ranks of the estimator's Trainer, which it checks."""
    arguments = estimator._arguments()
    if not arguments["trainer"]:
        return nullcontext()
    from spqr.training.trainer import ranks_of  # Loading a model must not import Lightning.

    return as_ranks(ranks_of(Hardware.pick(arguments), OwnParts.pick(arguments)))


def _placed(job: Job, seed: int, folder: RunFolder | None, verbose: bool) -> Job:
    """A pilot is quick and follows from the seed, so it writes nothing and is simply run again."""
    pilot = job.pilot and _placed(job.pilot, seed, None, verbose)
    return replace(job, seed=seed, folder=folder, verbose=verbose, pilot=pilot)


def seed_of(random_state: Any) -> int:
    if random_state is None:
        if is_one_of_several():
            raise InputError(
                "Every rank runs this program, as under torchrun or strategy='ddp', and all need "
                "the same seed. Set random_state."
            )
        return secrets.randbelow(2**32)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**63:
        return int(random_state)
    raise InputError(
        f"random_state (the seed) must be None or a whole number from 0, but got {random_state!r}."
    )
