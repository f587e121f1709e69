"""The sampler's settings, and which networks it can sample."""

from spqr.errors import InputError
from spqr.model.network import Architecture
from spqr.options import ChainOptions, MoveOptions

# Early in the warm-up a tiny step size would otherwise make one HMC move last for hours.
MAX_HMC_STEPS = 1024
# Over all chains. Pyro keeps about six such matrices, which makes 2.4 GB.
_MAX_DENSE_ENTRIES = 50_000_000


class KernelOptions(MoveOptions):
    """How the weights move. The arguments are those of `SPQR`."""

    @property
    def max_steps(self) -> int:
        """The most leapfrog steps in one move."""
        return 2**self.max_tree_depth - 1 if self.algorithm == "nuts" else MAX_HMC_STEPS

    @property
    def adapts_metric(self) -> bool:
        return self.step_size is None and self.metric != "unit"

    def engine_on(self, device_type: str) -> str:
        if self.engine == "compiled" and device_type != "cpu":
            raise InputError("engine='compiled' runs on a CPU only. Use engine='auto' or 'torch'.")
        return "compiled" if device_type == "cpu" and self.engine != "torch" else "pyro"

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


class SamplerOptions(KernelOptions, ChainOptions):
    """The moves, and how many of them are made and kept."""

    @property
    def kept(self) -> range:
        """The zero-based iterations that give the draws."""
        return range(self.warmup + self.thin - 1, self.iterations, self.thin)
