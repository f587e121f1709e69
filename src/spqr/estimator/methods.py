"""The table of fitting methods. Each imports its library only once it is used."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from spqr.errors import DivergenceError
from spqr.options import (
    ChainOptions,
    Options,
    PriorOptions,
    TrainingOptions,
    VariationalOptions,
    option,
)

if TYPE_CHECKING:
    from spqr.fitted.model import FittedModel
    from spqr.fitted.summary import Summary
    from spqr.job import Job
    from spqr.mcmc.sampler import State

Fit = tuple["FittedModel", "Summary"]


@dataclass(frozen=True)
class Method:
    """A way from a job for each recipe to a weight stack and a summary.

    Attributes:
        options: the group that it alone reads.
        posterior: its members are draws from the posterior, and not an ensemble.
        incidental: those of the group that, like hardware, are no part of a run's identity.
    """

    help: str
    fit: Callable[[Sequence["Job"]], Fit]
    options: type[Options]
    has_prior: bool = True
    posterior: bool = False
    incidental: tuple[str, ...] = ()

    @property
    def groups(self) -> tuple[type[Options], ...]:
        """The options that it uses beyond those common to all methods."""
        return (self.options, PriorOptions) if self.has_prior else (self.options,)

    @property
    def cross_validates(self) -> bool:
        """Folds are trained as the members of one stack."""
        return self.fit is _train


def _train(jobs: Sequence["Job"]) -> Fit:
    from spqr.estimator.selection import train_and_select
    from spqr.training.module import DIVERGED

    model, summary, diverged = train_and_select(jobs)
    if diverged.any():
        raise DivergenceError(DIVERGED)
    return model, summary


def _sample(jobs: Sequence["Job"]) -> Fit:
    from spqr.fitted.model import FittedModel
    from spqr.mcmc.fit import check_job, sample_posterior
    from spqr.mcmc.options import SamplerOptions

    started, options = time.perf_counter(), [SamplerOptions(**dict(job.options)) for job in jobs]
    for pair in zip(jobs, options, strict=True):
        check_job(*pair)
    pilots = [job.pilot for job in jobs if job.pilot]
    best, starts = _best_pilot(pilots) if pilots else (0, [])
    network, summary = sample_posterior(jobs[best], options[best], starts)
    model = FittedModel(jobs[best].sample.features, jobs[best].sample.target, network)
    return model, replace(summary, seconds=time.perf_counter() - started)


def _best_pilot(pilots: Sequence["Job"]) -> tuple[int, list["State"]]:
    """Which one predicts held-out rows best, and a draw from each of its members."""
    from spqr.estimator.selection import choose
    from spqr.mcmc.sampler import State
    from spqr.model.layout import flatten
    from spqr.training.fit import train

    stacks = train(pilots)
    (best,), _ = choose(pilots, stacks)
    networks, _, diverged, _, variances = stacks[best]
    assert variances is not None
    return best, list(map(State, flatten(networks[0]).numpy()[~diverged], variances[~diverged]))


METHODS = {
    "mle": Method(
        "Maximum likelihood.", _train, TrainingOptions, has_prior=False, incidental=("engine",)
    ),
    "map": Method("The posterior mode.", _train, TrainingOptions, incidental=("engine",)),
    "vi": Method(
        "Variational Bayes: approximate posterior draws, at any size.",
        _train,
        VariationalOptions,
        posterior=True,
        incidental=("engine",),
    ),
    "mcmc": Method(
        "Posterior draws, which give credible bands.", _sample, ChainOptions, posterior=True
    ),
}


class MethodOptions(Options):
    method: Literal[*METHODS] = option("map", "how to fit")  # type: ignore[valid-type]


def method_of(settings: Mapping[str, Any]) -> Method:
    return METHODS[MethodOptions.pick(settings).method]
