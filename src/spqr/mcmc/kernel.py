"""The sampler as a kernel for Pyro's own `MCMC`."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from spqr.data.inputs import as_weights
from spqr.data.target.observations import as_target, ends, enters_late, entries
from spqr.errors import InputError
from spqr.mcmc.options import KernelOptions
from spqr.mcmc.sampler import Posterior, Sampler, State, Statistics
from spqr.model.layout import network_of
from spqr.model.network import SplineNetwork
from spqr.model.priors import Prior


class GibbsKernel(MCMCKernel):
    """Alternates a NUTS or HMC move of a network's weights with Gibbs draws of their scales.

    Its two sites are flat and float64. "weights" runs layer after layer, each unit's bias and then
    its weights, and ends with any learned tail indices. "variances" holds each layer's λ², the
    biases' first, and then under GSM each σ²; `Prior` has further kinds.
    Like Pyro's kernels, it takes its seed from `pyro.set_rng_seed`.

    Args:
        network: gives the architecture. Each chain starts from new random weights, or from
            `MCMC`'s `initial_params`.
        x, y: (n, p) and (n,), used as they are: nothing is scaled. It runs on the device of x.
            y may be from `censored` or `between`.
        prior: by default ARD.
        sample_weight: relative weights of the rows.
        **options: `algorithm`, `step_size`, `metric`, `target_accept`, `max_tree_depth`,
            `integration_time` and `engine`, as for `SPQR`.

    Example:
        >>> from pyro.infer import MCMC
        >>> x, y = torch.rand(100, 3).double(), torch.rand(100).double()
        >>> kernel = GibbsKernel(SplineNetwork(3), x, y)
        >>> mcmc = MCMC(kernel, num_samples=50, disable_progbar=True)
        >>> mcmc.run()
        >>> kernel.network(mcmc.get_samples())(x).batch_shape
        torch.Size([50, 100])
    """

    # `MCMC` sets it, and reads it after `setup`.
    initial_params: dict[str, Tensor] | None = None

    def __init__(
        self,
        network: SplineNetwork,
        x: Any,
        y: Any,
        prior: Prior | None = None,
        *,
        sample_weight: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(network, SplineNetwork):
            raise InputError(f"network must be a SplineNetwork, but got {type(network).__name__}.")
        # x holds a category's indicators, and not the index that a lookup reads.
        self._design = network.architecture.model_copy(update={"lookups": ()})
        self._options = KernelOptions(**options)
        self._options.check_network(self._design)
        x, y, weight = _rows(x, y, sample_weight, self._design.n_features)
        engine = self._options.engine_on(x.device.type)
        self._posterior = Posterior.of(self._design, prior or Prior(), x, y, weight, engine)
        self.transforms: dict[str, Any] = {}

    def network(self, samples: Mapping[str, Tensor]) -> SplineNetwork:
        """A frozen float64 network whose members are the draws in `MCMC.get_samples()`."""
        return network_of(self._design, samples["weights"].reshape(-1, self._design.n_weights))

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if args or kwargs:
            raise InputError("GibbsKernel already has its data. Call run() with no arguments.")
        rng = np.random.default_rng(torch.randint(2**62, (2,)).tolist())
        start = self._posterior.random_start(rng)
        for name, value in (self.initial_params or {}).items():
            start = _replace(start, name, _array(value))
        self._sampler = Sampler(self._posterior, self._options, start, warmup_steps, rng)
        self.initial_params = self._params(start)
        self._warmup = warmup_steps
        self._history: list[Statistics] = []

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        state, statistics = self._sampler.step(State(*(_array(params[k]) for k in State._fields)))
        self._history.append(statistics)
        return self._params(state)

    def logging(self) -> OrderedDict[str, str]:
        last = self._history[-1]
        shown = {"step size": f"{last.step_size:.2e}", "acc. prob": f"{last.accept_prob:.3f}"}
        return OrderedDict(shown)

    def diagnostics(self) -> dict[str, Any]:
        """After the warm-up: which moves diverged, and the mean acceptance probability."""
        moves = self._history[self._warmup :]
        return {
            "divergences": [index for index, move in enumerate(moves) if move.diverged],
            "acceptance rate": float(np.mean([move.accept_prob for move in moves])),
        }

    def cleanup(self) -> None:
        self.initial_params = None

    def _params(self, state: State) -> dict[str, Tensor]:
        device = self._posterior.potential.device
        return {name: torch.from_numpy(value).to(device) for name, value in state._asdict().items()}


def _rows(x: Any, y: Any, sample_weight: Any, n_features: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of positive weight, in float64, with y as intervals and any entries, (n, 2 or 3)."""
    others = []
    if isinstance(y, np.ndarray) and y.dtype.names:
        target = as_target(y)
        y, upper = ends(target)
        others = [upper, entries(target)] if enters_late(target) else [upper]
    x, y = (v.detach() if torch.is_tensor(v) else torch.tensor(np.array(v, float)) for v in (x, y))
    if y.ndim != 1 or not len(y) or x.shape != (len(y), n_features):
        raise InputError(
            f"x must be (n, {n_features}) and y (n,), but got {tuple(x.shape)} and "
            f"{tuple(y.shape)}."
        )
    given = _array(sample_weight) if torch.is_tensor(sample_weight) else sample_weight
    weight = torch.tensor(as_weights(given, len(y)), device=x.device)
    y = torch.stack([y, *map(torch.tensor, others)] if others else [y, y], dim=1)
    x, y, weight = (values.to(weight)[weight > 0] for values in (x, y, weight))
    if not (x.isfinite().all() and (y[:, :2].isfinite().all(1) | (y[:, 0] < y[:, 1])).all()):
        raise InputError("x and y must be finite. Drop or fill in the missing values.")
    return x, y, weight


def _replace(state: State, name: str, value: np.ndarray) -> State:
    shapes = {field: vector.shape for field, vector in state._asdict().items()}
    if shapes.get(name) != value.shape or (name == "variances" and not (value > 0).all()):
        raise InputError(
            f"initial_params takes {shapes} per chain, with positive variances, but got "
            f"{name!r} of shape {value.shape}."
        )
    return state._replace(**{name: value})


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().contiguous().numpy()
