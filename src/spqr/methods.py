"""The fitting methods, and what each needs. Other code asks these traits, and never the name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from spqr.options import (
    ChainOptions,
    Options,
    PriorOptions,
    TrainingOptions,
    VariationalOptions,
    option,
)


@dataclass(frozen=True)
class Method:
    """A way from a sample to a stack of weights.

    Attributes:
        options: the group that it alone reads.
        posterior: its members are draws from the posterior, and not an ensemble.
        runs_chains: over all rows at every step. So it holds none out, and cannot stream them.
        incidental: those of the group that, like hardware, are no part of a run's identity.
    """

    name: str
    help: str
    options: type[Options]
    has_prior: bool = True
    posterior: bool = False
    runs_chains: bool = False
    incidental: tuple[str, ...] = ("engine",)

    @property
    def groups(self) -> tuple[type[Options], ...]:
        """The options that it uses beyond those common to all methods."""
        return (self.options, PriorOptions) if self.has_prior else (self.options,)

    @property
    def cross_validates(self) -> bool:
        """Folds are trained as the members of one stack."""
        return not self.runs_chains


MLE = Method("mle", "Maximum likelihood.", TrainingOptions, has_prior=False)
MAP = Method("map", "The posterior mode.", TrainingOptions)
VI = Method(
    "vi",
    "Variational Bayes: approximate posterior draws, at any size.",
    VariationalOptions,
    posterior=True,
)
MCMC = Method(
    "mcmc",
    "Posterior draws, which give credible bands.",
    ChainOptions,
    posterior=True,
    runs_chains=True,
    incidental=(),
)
METHODS = {method.name: method for method in (MLE, MAP, VI, MCMC)}


class MethodOptions(Options):
    method: Literal[*METHODS] = option("map", "how to fit")  # type: ignore[valid-type]


def method_of(settings: Mapping[str, Any]) -> Method:
    return METHODS[MethodOptions.pick(settings).method]
