"""What every fitting method is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from spqr.data.sample import Sample
from spqr.hardware import Hardware
from spqr.methods import Method, method_of
from spqr.model.network import Architecture
from spqr.model.priors import Prior
from spqr.options import Options
from spqr.run_folder import RunFolder

# An estimator's arguments by name, without those that are left for it to decide.
Given = Mapping[str, Any]


@dataclass(frozen=True)
class Job:
    """The data, the model and the means of one fit. Without a folder it writes no file.

    Attributes:
        options: the method's own group.
        recipe: its name, where an estimator tries several jobs.
        likelihood_weight: the power on a posterior's likelihood, for rows that are worth fewer.
        pilot: a variational fit of the same model, from which chains start.
    """

    method: Method
    sample: Sample
    architecture: Architecture
    prior: Prior | None
    options: Any
    hardware: Hardware
    recipe: str = ""
    likelihood_weight: float = 1.0
    pilot: "Job | None" = None
    seed: int = 0
    folder: RunFolder | None = None
    verbose: bool = False

    @classmethod
    def of(
        cls, sample: Sample, given: Given, options: Options, recipe: str = "", **network: Any
    ) -> Self:
        """From the arguments, checked. `network` has fields of `Architecture` that they lack."""
        method, features = method_of(given), sample.features
        inputs: dict[str, Any] = {"n_features": features.width, "lookups": features.lookups}
        if features.constraints:
            inputs["directions"] = features.directions.tolist()
        architecture = Architecture.pick(given, **inputs, **network)
        architecture.check_size()
        prior = Prior.pick(given)._grouping(features.groups) if method.has_prior else None
        return cls(method, sample, architecture, prior, options, Hardware.pick(given), recipe)

    def settings(self) -> dict[str, Any]:
        """What it was decided to be, under the names of the estimators' arguments."""
        prior = {"prior": self.prior.kind} if self.prior else {}
        return dict(self.architecture) | dict(self.options) | prior

    def facts(self, seconds: float) -> dict[str, Any]:
        """The fields common to every `Summary`."""
        weight, n_rows = self.likelihood_weight, self.sample.n_rows
        return {
            "method": self.method.name,
            "prior": self.prior and self.prior.kind,
            "n_rows": n_rows,
            "effective_rows": weight * n_rows if weight < 1 else None,
            "constraints": self.sample.features.constraints,
            "layers": list(self.architecture.widths),
            "activation": self.architecture.activation,
            "seed": self.seed,
            "seconds": seconds,
        }
