"""The paper's hierarchical priors: Wᵢⱼ ~ N(0, σ² λⱼ²) in each layer, with inverse-gamma variances.

Column j = 0 of a layer is its bias, and column j ≥ 1 the weights from input j.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from spqr.options import Options, Positive


class Variances(NamedTuple):
    """The G free variances of a network, each v ~ InverseGamma(shape, rate), and who uses them.

    Attributes:
        shape, rate: (G,), float64.
        local: per layer, the index of each column's λ², (inputs + 1,).
        layerwise: per layer, the index of its σ²; empty where σ is fixed at one.
    """

    shape: Tensor
    rate: Tensor
    local: list[Tensor]
    layerwise: list[int]

    def log_scales(self, log_variance: Tensor) -> list[Tensor]:
        """log σλⱼ per layer: (…, G) → (…, inputs + 1)."""
        halved = log_variance / 2
        scales = [halved[..., columns] for columns in self.local]
        for layer, index in enumerate(self.layerwise):
            scales[layer] = scales[layer] + halved[..., index, None]
        return scales


class Prior(Options):
    """Which weights share a variance, and the inverse-gamma hyperparameters.

    | kind | first layer      | later layers                     | σ²                   |
    |------|------------------|----------------------------------|----------------------|
    | gp   | one λ²           | one λ², rate `b_lambda / inputs` | 1                    |
    | ard  | one λ² per input | as gp                            | 1                    |
    | gsm  | one λ² per input | one λ² per input                 | IG(a_sigma, b_sigma) |

    Each layer's biases share a λ² of their own.
    """

    kind: Literal["gp", "ard", "gsm"] = "ard"
    a_lambda: Positive = 1e-3
    b_lambda: Positive = 1e-3
    a_sigma: Positive = 1e-3
    b_sigma: Positive = 1e-3

    def _variances(self, layer_inputs: Sequence[int]) -> Variances:
        """Lay out the variances for layers with these numbers of inputs."""
        rates: list[float] = []
        local = []
        for depth, inputs in enumerate(layer_inputs):
            bias = len(rates)
            rates.append(self.b_lambda)
            if self.kind == "gsm" or (self.kind == "ard" and depth == 0):
                local.append(bias + torch.arange(inputs + 1))
                rates += [self.b_lambda] * inputs
            else:
                local.append(torch.tensor([bias] + [bias + 1] * inputs))
                rates.append(self.b_lambda / (inputs if depth else 1))

        n_local, n_layerwise = len(rates), len(local) if self.kind == "gsm" else 0
        shapes = [self.a_lambda] * n_local + [self.a_sigma] * n_layerwise
        shape, rate = torch.tensor(
            [shapes, rates + [self.b_sigma] * n_layerwise], dtype=torch.float64
        )
        return Variances(shape, rate, local, list(range(n_local, n_local + n_layerwise)))
