"""The non-centred form of a prior, which MAP optimises."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from spqr.errors import InputError
from spqr.model.layers import StackedLinear
from spqr.model.priors import Prior


class NonCentred(nn.Module):
    """Runs a network with W = σλZ, where Z is what its linear layers hold.

    The layers may be a `SplineNetwork`'s, or the `nn.Linear`s of any other module.

    Adam moves every parameter by about the same step. Holding log λ² / `relevance_speed` for the
    first layer's inputs lets their scales move that many times faster, so that useless inputs
    are switched off before the weights have fitted noise to them. The optimum is the same.
    """

    speed: Tensor

    def __init__(
        self, network: nn.Module, prior: Prior, members: int, relevance_speed: float = 1.0
    ) -> None:
        super().__init__()
        self.network = network
        self._layers = {
            f"{name}." if name else "": layer
            for name, layer in network.named_modules()
            if isinstance(layer, StackedLinear | nn.Linear)
        }
        if not self._layers:
            raise InputError("A prior needs a network with linear layers. Use prior=None.")
        weights = [layer.weight for layer in self._layers.values()]
        self._variances = prior._variances([weight.shape[-1] for weight in weights]).to(weights[0])
        speed = torch.ones_like(self._variances.shape)
        speed[self._variances.local[0][1:]] = relevance_speed
        self.register_buffer("speed", speed, persistent=False)
        self.raw_variance = nn.Parameter(speed.new_zeros(members, len(speed)))

    @property
    def log_variance(self) -> Tensor:
        return self.speed * self.raw_variance

    def forward(self, *inputs: Tensor) -> Any:
        return functional_call(self.network, self.weights(), inputs, tie_weights=False)

    def scales(self) -> list[Tensor]:
        """σλ per layer, (S, inputs + 1), the bias first."""
        return [log_scale.exp() for log_scale in self._variances.log_scales(self.log_variance)]

    def weights(self) -> dict[str, Tensor]:
        """The centred weights W, under their names in the network's state dict."""
        weights = {}
        for (prefix, layer), scale in zip(self._layers.items(), self.scales(), strict=True):
            scale = scale.unsqueeze(1) if isinstance(layer, StackedLinear) else scale[0]
            weights[prefix + "weight"] = layer.weight * scale[..., 1:]
            if layer.bias is not None:
                weights[prefix + "bias"] = layer.bias * scale[..., :1]
        return weights

    def penalty(self) -> Tensor:
        """−log p(Z, v) = ½ ΣZ² − log p(v) + constant, (S,). Raw tail indices count among Z."""
        normal = [z for layer in self._layers.values() for z in layer.parameters()]
        if (tails := getattr(self.network, "raw_tails", None)) is not None:
            normal.append(tails)
        z = torch.cat([z.view(len(self.raw_variance), -1) for z in normal], dim=1)
        return z.square().sum(1) / 2 + self._variances.penalty(self.log_variance)
