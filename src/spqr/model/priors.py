"""The paper's hierarchical priors: Wᵢⱼ ~ N(0, σ² λⱼ²) in each layer, with inverse-gamma variances.

Column j = 0 of a layer is its bias, and column j ≥ 1 the weights from input j. A kind of prior
is a subclass of `Variances`, which has its density, for MAP, and its Gibbs step, for MCMC.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor, nn

from spqr.options import PriorOptions


class Prior(PriorOptions):
    """Which weights share a variance, and the inverse-gamma hyperparameters.

    | kind | first layer      | later layers                     | σ²                   |
    |------|------------------|----------------------------------|----------------------|
    | gp   | one λ²           | one λ², rate `b_lambda / inputs` | 1                    |
    | ard  | one λ² per input | as gp                            | 1                    |
    | gsm  | one λ² per input | one λ² per input                 | IG(a_sigma, b_sigma) |

    Each layer's biases share a λ² of their own.
    """

    def _variances(self, layer_inputs: Sequence[int]) -> "Variances":
        """This prior over layers with these numbers of inputs."""
        return _KINDS[self.kind](self, layer_inputs)


class Variances(nn.Module):
    """The G free variances of a network, each v ~ InverseGamma(shape, rate), and who uses them.

    Their order is stored in checkpoints: each layer's λ², the biases' first, and then each σ².

    Attributes:
        shape, rate: (G,).
        layerwise: per layer, the index of its σ²; empty where σ is fixed at one.
    """

    shape: Tensor
    rate: Tensor
    # The index of each factor of each of the network's C columns' variance, (factors, C).
    _factors: Tensor
    _has_layerwise = False

    def __init__(self, prior: Prior, layer_inputs: Sequence[int]) -> None:
        super().__init__()
        self._columns_per_layer = [inputs + 1 for inputs in layer_inputs]
        rates: list[float] = []
        local: list[int] = []
        for depth, inputs in enumerate(layer_inputs):
            bias = len(rates)
            if self._is_per_input(depth):
                local += range(bias, bias + inputs + 1)
                rates += [prior.b_lambda] * (inputs + 1)
            else:
                local += [bias] + [bias + 1] * inputs
                rates += [prior.b_lambda, prior.b_lambda / (inputs if depth else 1)]

        shapes, factors = [prior.a_lambda] * len(rates), [local]
        self.layerwise: list[int] = []
        if self._has_layerwise:
            self.layerwise += range(len(rates), len(rates) + len(layer_inputs))
            factors.append(np.repeat(self.layerwise, self._columns_per_layer).tolist())
            shapes += [prior.a_sigma] * len(layer_inputs)
            rates += [prior.b_sigma] * len(layer_inputs)
        for name, values in {"shape": shapes, "rate": rates}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)
        self.register_buffer("_factors", torch.tensor(factors), persistent=False)

    @property
    def local(self) -> list[Tensor]:
        """Per layer, the index of each column's λ², (inputs + 1,)."""
        return list(self._factors[0].split(self._columns_per_layer))

    def log_scales(self, log_variance: Tensor) -> list[Tensor]:
        """log σλⱼ per layer: (…, G) → (…, inputs + 1)."""
        halved = log_variance[..., self._factors].sum(-2) / 2
        return list(halved.split(self._columns_per_layer, dim=-1))

    def penalty(self, log_variance: Tensor) -> Tensor:
        """−log p(v) = Σ ((shape + 1) log v + rate / v) + constant: (…, G) → (…,).

        This is the density of the variances v themselves: no Jacobian for optimising log v.
        """
        return ((self.shape + 1) * log_variance + self.rate * (-log_variance).exp()).sum(-1)

    def of_columns(self, variances: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """σ²λ² of these columns, which are numbered through all layers: (…, G) → (…, m)."""
        factors = (variances.take(factor, -1) for factor in self._arrays[0])
        return reduce(np.multiply, factors).take(columns, -1)

    def draw(
        self,
        weights: np.ndarray,
        columns: np.ndarray,
        variances: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The Gibbs step: new λ² and then new σ², given all weights and their columns, each (d,).

        v | rest ~ InverseGamma(shape + m / 2, rate + ½ Σⱼ Wⱼ² / cⱼ), over the m weights that use
        v, where cⱼ is the other factor of weight j's variance.
        """
        variances, (factors, shape, rate) = variances.copy(), self._arrays
        for factor in factors.take(columns, -1):
            sizes = np.bincount(factor)
            (drawn,) = sizes.nonzero()
            variances[drawn] = 1.0
            squares = np.bincount(factor, weights**2 / self.of_columns(variances, columns))
            gamma = rng.standard_gamma(shape[drawn] + sizes[drawn] / 2)
            variances[drawn] = (rate[drawn] + squares[drawn] / 2) / gamma
        return variances

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Reading a module's buffers would take half of a small network's Gibbs step."""
        return self._factors.numpy(), self.shape.numpy(), self.rate.numpy()

    def _is_per_input(self, depth: int) -> bool:
        """Whether each input of this layer has a λ² of its own."""
        raise NotImplementedError


class GaussianProcess(Variances):
    """Neal's (1996) prior, under which a wide network tends to a Gaussian process."""

    def _is_per_input(self, depth: int) -> bool:
        return False


class AutomaticRelevance(Variances):
    """Each feature has a scale, which shrinks if the feature is of no use."""

    def _is_per_input(self, depth: int) -> bool:
        return depth == 0


class GaussianScaleMixture(Variances):
    """Each feature and each hidden unit has a scale, times one for its layer."""

    _has_layerwise = True

    def _is_per_input(self, depth: int) -> bool:
        return True


_KINDS = {"gp": GaussianProcess, "ard": AutomaticRelevance, "gsm": GaussianScaleMixture}
