"""What a fit leaves in its folder as it runs: checkpoints, and statistics for TensorBoard."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

from spqr.mcmc import checkpoint
from spqr.mcmc.chain import Chain
from spqr.mcmc.sampler import Statistics

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
# The share of the time, however many draws there are to save.
_MOST_TIME_SAVING = 0.05
_POINTS_PER_CURVE = 100


class Recorder:
    """Resumes one chain from its checkpoint, if there is one, and then keeps that up to date.

    Args:
        likelihood_weight, offset: what takes the sampler's log-likelihood to that of y itself.
    """

    def __init__(
        self,
        chain: Chain,
        folder: Path,
        writer: "SummaryWriter",
        likelihood_weight: float,
        offset: float,
    ) -> None:
        self._path = folder / f"last-chain{chain.index}.pt"
        if self._path.exists():
            checkpoint.resume(chain, self._path)
        self._writer, self._weight, self._offset = writer, likelihood_weight, offset
        self._logged, self._due = chain.done, -math.inf

    def update(self, chain: Chain) -> None:
        if time.monotonic() < self._due and not chain.finished:
            return
        self._log(chain)
        started = time.monotonic()
        checkpoint.save(chain, self._path)
        cost = (time.monotonic() - started) * chain.options.chains
        self._due = started + max(_SECONDS_BETWEEN_CHECKPOINTS, cost / _MOST_TIME_SAVING)

    def _log(self, chain: Chain) -> None:
        """Each point is a mean over the iterations since the one before."""
        iterations = chain.options.iterations
        stride = math.ceil(iterations / _POINTS_PER_CURVE)
        for start in range(self._logged // stride * stride, iterations, stride):
            if (stop := min(start + stride, iterations)) > chain.done:
                break
            means = Statistics(*chain.statistics[start:stop].mean(0))._asdict()
            means["log_likelihood"] = means["log_likelihood"] / self._weight + self._offset
            for name, value in means.items():
                self._writer.add_scalar(f"{name}/chain{chain.index}", value, stop)
        self._writer.flush()
        self._logged = chain.done
