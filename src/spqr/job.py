"""What every fitting method is given."""

from dataclasses import dataclass
from typing import Any

from spqr.data.sample import Sample
from spqr.hardware import Hardware
from spqr.model.network import Architecture
from spqr.model.priors import Prior
from spqr.run_folder import RunFolder


@dataclass(frozen=True)
class Job:
    """The data, the model and the means of one fit. Without a folder it writes no file.

    Attributes:
        options: the method's own group.
        recipe: its name, where an estimator tries several jobs.
        pilot: a variational fit of the same model, from which chains start.
    """

    method: str
    sample: Sample
    architecture: Architecture
    prior: Prior | None
    options: Any
    recipe: str
    seed: int
    hardware: Hardware
    folder: RunFolder | None
    verbose: bool
    pilot: "Job | None" = None

    def facts(self, seconds: float) -> dict[str, Any]:
        """The fields common to every `Summary`."""
        return {
            "method": self.method,
            "prior": self.prior and self.prior.kind,
            "n_rows": self.sample.n_rows,
            "layers": list(self.architecture.widths),
            "activation": self.architecture.activation,
            "seed": self.seed,
            "seconds": seconds,
        }
