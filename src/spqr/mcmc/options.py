"""The sampler's settings, and which networks it can sample."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spqr.errors import InputError
from spqr.model.network import Architecture
from spqr.options import Count, Options, Positive

# Early in the warm-up a tiny step size would otherwise make one HMC move last for hours.
MAX_HMC_STEPS = 1024
# Over all chains. Pyro keeps about six such matrices, which makes 2.4 GB.
_MAX_DENSE_ENTRIES = 50_000_000


class KernelOptions(Options):
    """How the weights move. The arguments are those of `SPQR`."""

    algorithm: Literal["nuts", "hmc"] = "nuts"
    step_size: Positive | None = None
    metric: Literal["unit", "diag", "dense"] = "diag"
    target_accept: Annotated[float, Field(gt=0, lt=1)] = 0.9
    max_tree_depth: Annotated[int, Field(ge=1, le=30)] = 6
    integration_time: Positive = 1.0
    engine: Literal["auto", "compiled", "pyro"] = "auto"

    @property
    def max_steps(self) -> int:
        """The most leapfrog steps in one move."""
        return 2**self.max_tree_depth - 1 if self.algorithm == "nuts" else MAX_HMC_STEPS

    @property
    def adapts_metric(self) -> bool:
        return self.step_size is None and self.metric != "unit"

    def engine_on(self, device_type: str) -> str:
        if self.engine == "compiled" and device_type != "cpu":
            raise InputError("engine='compiled' runs on a CPU only. Use engine='auto' or 'pyro'.")
        return "compiled" if device_type == "cpu" and self.engine != "pyro" else "pyro"

    def check_network(self, design: Architecture, chains: int = 1) -> None:
        unsupported = {
            "dropout=(0, 0)": any(design.dropout),
            "batchnorm=False": design.batchnorm,
            "members=1": design.members > 1,
            "embedding=0": design.embedding,
        }
        if cures := [cure for cure, found in unsupported.items() if found]:
            raise InputError(
                "MCMC samples the weights of one plain network, and its prior does the "
                f"regularising. Set {' and '.join(cures)}, or use method='map'."
            )
        is_dense = self.adapts_metric and self.metric == "dense"
        if is_dense and chains * design.n_weights**2 > _MAX_DENSE_ENTRIES:
            raise InputError(
                f"A dense metric over {design.n_weights:,} weights in {chains} chain(s) is too "
                "large for memory. Use metric='diag', or a smaller network."
            )


class SamplerOptions(KernelOptions):
    """The moves, and how many of them are made and kept."""

    iterations: Count = 2000
    warmup: Annotated[int, Field(ge=0)] = 500
    thin: Count = 1
    chains: Count = 4

    @model_validator(mode="after")
    def _check_draws_remain(self) -> Self:
        if self.warmup >= self.iterations:
            raise ValueError(
                f"warmup={self.warmup} must be below iterations={self.iterations}, which include "
                "the warm-up. Raise iterations or lower warmup."
            )
        if not self.n_draws:
            raise ValueError(
                f"thin={self.thin} leaves no draw of the {self.iterations - self.warmup} after "
                "the warm-up. Lower thin or raise iterations."
            )
        return self

    @property
    def n_draws(self) -> int:
        """How many draws each chain keeps."""
        return (self.iterations - self.warmup) // self.thin

    @property
    def kept(self) -> range:
        """The zero-based iterations that give them."""
        return range(self.warmup + self.thin - 1, self.iterations, self.thin)
