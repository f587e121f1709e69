"""The non-centred form of a prior: its mode, for MAP, and a normal approximation, for VI."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from spqr.errors import InputError
from spqr.model.layers import StackedLinear, hashed
from spqr.model.network import SplineNetwork
from spqr.model.priors import Prior

# The number of a weight's noise in a step, beyond those of the units that dropout hashes.
FIRST_NOISE = 1 << 48
# Small, so that the weights learn the signal before their noise grows.
_FIRST_SPREAD = 0.02


class NonCentred(nn.Module):
    """Runs a network with W = mean + σλZ, where Z is what its linear layers hold.

    The layers may be a `SplineNetwork`'s, or the `nn.Linear`s of any other module. What is frozen
    has no prior, and a network that may have been trained starts as the function that it is.

    Adam moves every parameter by about the same step. Holding log λ² / `relevance_speed` for the
    first layer's inputs lets their scales move that many times faster, so that useless inputs
    are switched off before the weights have fitted noise to them. The optimum is the same.
    """

    _version = 2
    speed: Tensor
    _last_bands: Tensor

    def __init__(
        self, network: nn.Module, prior: Prior, members: int, relevance_speed: float = 1.0
    ) -> None:
        super().__init__()
        self.network = network
        is_ours = isinstance(network, SplineNetwork)
        self._layers: dict[str, Any] = {
            f"{name}." if name else "": layer
            for name, layer in network.named_modules()
            if isinstance(layer, StackedLinear) or (isinstance(layer, nn.Linear) and not is_ours)
        }
        self._frozen = {name for name, z in self._linear_parameters() if not z.requires_grad}
        if not self.normal():
            raise InputError(
                "A prior needs a network with linear layers that train. Use prior=None."
            )
        weights = [layer.weight for layer in self._layers.values()]
        shapes = [(weight.shape[-2], weight.shape[-1] + 1) for weight in weights]
        design = network.architecture if isinstance(network, SplineNetwork) else shapes
        self._variances = variances = prior._variances(design).to(weights[0])
        speed = weights[0].new_ones(len(variances))
        speed[variances.of_inputs] = relevance_speed
        self.register_buffer("speed", speed, persistent=False)
        self.register_buffer("_last_bands", torch.tensor(variances.bands[-1]), persistent=False)
        self.raw_variance = nn.Parameter(speed.new_zeros(members, len(speed)))
        if not variances.is_centred:
            self._leave_the_centred_form(keep_function=not (is_ours and network._is_untrained))

    @property
    def log_variance(self) -> Tensor:
        return self.speed * self.raw_variance

    def forward(self, *inputs: Tensor, **options: Any) -> Any:
        return functional_call(self.network, self.weights(**options), inputs, tie_weights=False)

    def scales(self) -> list[Tensor]:
        """σλ per layer, (S, bands, inputs + 1), the bias first."""
        return self._variances.by_layer(self._variances.scales(self.log_variance))

    def weights(self) -> dict[str, Tensor]:
        """The centred weights W, under their names in the network's state dict."""
        return self._centred(self.normal())

    def penalty(self) -> Tensor:
        """−log p(Z, v) = ½ ΣZ² − log p(v) + constant, (S,)."""
        return self._flat_normal().square().sum(1) / 2 + self._variances.penalty(self.log_variance)

    def normal(self) -> dict[str, Tensor]:
        """Z by name: the linear layers' parameters, and any raw tail indices."""
        normal = {name: z for name, z in self._linear_parameters() if name not in self._frozen}
        tails = getattr(self.network, "raw_tails", None)
        return normal if tails is None else normal | {"raw_tails": tails}

    def _linear_parameters(self) -> Iterator[tuple[str, Tensor]]:
        for prefix, layer in self._layers.items():
            yield from ((prefix + name, z) for name, z in layer.named_parameters())

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:
        """Up to 0.2 a frozen weight had a scale too."""
        super()._load_from_state_dict(state, prefix, metadata, *others)
        if metadata.get("version") == 1:
            with torch.no_grad():
                own = f"{prefix}network."
                frozen = self._scaled({name: state[own + name] for name in self._frozen})
            state |= {own + name: weight for name, weight in frozen.items()}

    def _flat_normal(self) -> Tensor:
        return torch.cat([z.view(len(self.raw_variance), -1) for z in self.normal().values()], 1)

    def _centred(self, normal: dict[str, Tensor]) -> dict[str, Tensor]:
        weights, last = self._scaled(normal), f"{[*self._layers][-1]}bias"
        if (bias := weights.get(last)) is not None:
            weights[last] = bias + self._variances.output_mean.view(bias.shape[-2:])
        return weights

    def _scaled(self, normal: dict[str, Tensor]) -> dict[str, Tensor]:
        """σλZ, for those that are given."""
        weights = dict(normal)
        for (prefix, layer), scale in zip(self._layers.items(), self.scales(), strict=True):
            if scale.shape[1] > 1:
                scale = scale.index_select(1, self._last_bands)
            scale = scale if isinstance(layer, StackedLinear) else scale[0, 0]
            for name, columns in {"weight": slice(1, None), "bias": slice(1)}.items():
                if prefix + name in normal:
                    weights[prefix + name] = normal[prefix + name] * scale[..., columns]
        return weights

    @torch.no_grad()
    def _leave_the_centred_form(self, keep_function: bool) -> None:
        """The layers held W. A new network's weights serve as Z, and any other's give it."""
        if (bias := self.normal().get(f"{[*self._layers][-1]}bias")) is not None:
            bias.sub_(self._variances.output_mean.view(bias.shape[-2:]))
        given = {name: z.clone() for name, z in self.normal().items()}
        self._start()
        if keep_function:
            scales = self._scaled({name: torch.ones_like(z) for name, z in given.items()})
            for name, z in self.normal().items():
                z.copy_(given[name] / scales[name])

    def _start(self) -> None:
        """Undo the prior's small units. From there, a search for the mode would slide to W = 0."""
        (local, shared), units = self._variances.factors, self._variances.units
        outermost = shared.where(shared < len(self.speed), local)
        is_free = outermost < len(self.speed)
        self.raw_variance[:, outermost[is_free]] = (-2 * units[is_free].log()).relu()


class MeanField(NonCentred):
    """Variational Bayes (Blundell et al., 2015), with q(Z) = Πⱼ N(μⱼ, sⱼ²).

    The linear layers hold μ. The log variances, and parameters that have no prior, are points.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        start = torch.full_like(self._flat_normal(), math.log(_FIRST_SPREAD))
        self.log_spread = nn.Parameter(start)

    def weights(self, noise: Tensor | None = None) -> dict[str, Tensor]:
        """Those of Z = μ + s × noise, for noise shaped (S, d). Without it, those of μ."""
        normal = self.normal()
        if noise is not None:
            sizes = [z.numel() // len(noise) for z in normal.values()]
            pairs = zip(
                normal.items(), (self.log_spread.exp() * noise).split(sizes, 1), strict=True
            )
            normal = {name: z + offset.view_as(z) for (name, z), offset in pairs}
        return self._centred(normal)

    def noise(self, key: Tensor | None = None) -> Tensor:
        """Standard normal values, (S, d): new ones, or those that each member's key fixes, (S,).

        A key makes a step the same with either engine, on any number of ranks and after a resume.
        Its hash gives 12 bits each to the radius and the angle of Box and Muller's method.
        """
        if key is None:
            return torch.randn_like(self.log_spread)
        numbers = FIRST_NOISE + torch.arange(self.log_spread.shape[1], device=key.device)
        bits = hashed(key.view(-1, 1), numbers)
        radius, angle = ((u.to(self.log_spread) + 0.5) / 4096 for u in (bits >> 12, bits & 4095))
        return (-2 * radius.log()).sqrt() * (math.tau * angle).cos()

    def divergence(self) -> Tensor:
        """KL(q ‖ p) of Z = Σ (μ² + s² − 1) / 2 − log s, (S,)."""
        squares = self._flat_normal().square() + (2 * self.log_spread).expm1()
        return (squares / 2 - self.log_spread).sum(1)

    def penalty(self) -> Tensor:
        """KL(q ‖ p) − log p(log v) + constant, (S,)."""
        return self.divergence() + self._variances.penalty(self.log_variance, jacobian=True)

    def _start(self) -> None:
        """The prior's units already hold what a new network's weights are divided by."""
        for name, z in self.normal().items():
            if name.endswith("weight"):
                z *= math.sqrt(z.shape[-1])
