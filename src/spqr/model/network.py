"""The built-in network: fully connected layers under the head."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice, pairwise
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional

from spqr.limits import check_limit
from spqr.model.backbone import Backbones
from spqr.model.ensemble import Members
from spqr.model.head import Head, Warp
from spqr.model.layers import (
    CosineEmbedding,
    Lookup,
    LookupLinear,
    StackedBatchNorm,
    StackedLinear,
    keyed_dropout,
)
from spqr.model.monotone import Direction, hidden_directions, mask_between, rising_silu
from spqr.options import Count, NetworkOptions

_ACTIVATIONS = {
    "tanh": torch.tanh,
    "relu": torch.relu,
    "sigmoid": torch.sigmoid,
    "silu": functional.silu,
    "rising_silu": rising_silu,
}


class Architecture(NetworkOptions):
    """Everything about a network but its weights.

    Attributes:
        directions: of each input, if the distribution is to be monotone in some: see `monotone`.
    """

    n_features: Count
    n_embedded: Annotated[int, Field(ge=0)] | None = None
    warp: Warp | None = None
    lookups: tuple[Lookup, ...] = Field((), repr=False)
    directions: tuple[Direction, ...] = Field((), repr=False)

    @model_validator(mode="after")
    def _check_directions(self) -> Self:
        if self.directions and len(self.directions) != self.n_features:
            raise ValueError(f"directions needs an entry for each of the {self.n_features} inputs.")
        if any(self.directions[: self.embedded_features]):
            raise ValueError("An input with a direction cannot have cosine terms. Set n_embedded.")
        # Rescaled between bounds, a power tail gains mass far out as the location moves away.
        if self.directions and self.support != (-math.inf, math.inf):
            raise ValueError("directions needs a warp without bounds, or no order would hold.")
        return self

    @property
    def head(self) -> Head:
        return Head(self.n_knots, self.warp)

    @property
    def acting_activation(self) -> str:
        """SiLU alone is not monotone, and gives way where an order is to hold."""
        return "rising_silu" if self.directions and self.activation == "silu" else self.activation

    @property
    def embedded_features(self) -> int:
        """How many of the leading features get cosine terms."""
        if not self.embedding:
            return 0
        return self.n_features if self.n_embedded is None else self.n_embedded

    @property
    def widths(self) -> tuple[int, ...]:
        """Units per layer, from the inputs to the outputs."""
        inputs = self.n_features + self.embedding * self.embedded_features
        return inputs, *self.hidden, self.head.n_outputs

    @property
    def dense_inputs(self) -> list[int]:
        """The first layer's inputs that belong to no lookup."""
        ends = [end for lookup in self.lookups for end in (lookup.start, lookup.inputs.stop)]
        ends = [0, *ends, self.widths[0]]
        return [j for run in zip(ends[::2], ends[1::2], strict=True) for j in range(*run)]

    @property
    def widest(self) -> int:
        """The most values that a compact row takes in any layer."""
        levels = sum(len(lookup.shares) for lookup in self.lookups)
        return max(self.widths[0] - levels, *self.widths[1:])

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the network's distribution."""
        return self.head.support

    @property
    def n_tails(self) -> int:
        return self.head.n_tails

    @property
    def n_weights(self) -> int:
        """One member's weights, biases and tail indices."""
        linear = sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.widths))
        return linear + self.n_tails

    def masks(self) -> list[Tensor]:
        """Each layer's `mask_between`. There are none without `directions`."""
        if not self.directions:
            return []
        cosines = [0] * (self.embedding * self.embedded_features)
        logits_location_scale = [0] * self.n_knots + [1, 0]
        hidden = map(hidden_directions, self.hidden)
        units = [[*self.directions, *cosines], *hidden, logits_location_scale]
        return [mask_between(inputs, outputs) for inputs, outputs in pairwise(units)]

    def with_members(self, members: int) -> Self:
        return self.model_copy(update={"members": members})

    def check_size(self) -> None:
        cure = "Use smaller layers, or fewer members, folds or draws."
        check_limit("network weights", self.members * self.n_weights, cure)


class SplineNetwork(nn.Module):
    """A stack of S fully connected networks, each of which returns a distribution.

    z⁽¹⁾ = W⁽¹⁾ x + b⁽¹⁾, z⁽ˡ⁺¹⁾ = W⁽ˡ⁺¹⁾ φ(z⁽ˡ⁾) + b⁽ˡ⁺¹⁾, θ = softmax(z⁽ᴸ⁾).
    Every parameter and buffer has the member axis first, but for those of any `_backbones`, which
    the estimators put in front of a network with no hidden layer.

    Args:
        n_features: the number of inputs p.
        seed: of the starting weights; `None` uses torch's global generator.
        **architecture: `n_knots`, `hidden`, `activation`, `members`, `dropout`, `batchnorm` and
            `embedding`, as for the estimators. `warp={}` adds the learned location and scale.

    Example:
        >>> SplineNetwork(3, members=5)(torch.rand(100, 3)).batch_shape
        torch.Size([5, 100])
    """

    def __init__(self, n_features: int, *, seed: int | None = None, **architecture: Any) -> None:
        super().__init__()
        self.architecture = design = Architecture(n_features=n_features, **architecture)
        design.check_size()
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        self.members = members = design.members
        self.embedding = None
        if design.embedded_features:
            self.embedding = CosineEmbedding(
                members, design.embedded_features, design.embedding, generator
            )
        # Batch norm cancels a bias, whose gradient of pure rounding error Adam would then follow.
        biases = [not design.batchnorm] * len(design.hidden) + [True]
        self.layers = nn.ModuleList()
        for sizes, bias in zip(pairwise(design.widths), biases, strict=True):
            layer = members, *sizes, bias, generator
            if design.lookups and not self.layers:
                self.layers.append(LookupLinear(design.lookups, design.dense_inputs, *layer))
            else:
                self.layers.append(StackedLinear(*layer))
        for masked, mask in zip(self.layers, design.masks(), strict=False):
            masked.mask = mask
        self.layers[-1].get_parameter("bias").data += design.head.starting_offsets()[:, None]
        self.raw_tails = nn.Parameter(torch.zeros(members, 2)) if design.n_tails else None
        self.norms = nn.ModuleList(
            StackedBatchNorm(members, units, rising=bool(design.directions))
            for units in design.hidden
            if design.batchnorm
        )
        self._backbones: Backbones | None = None
        self._as_drawn = self._some_weights()

    @classmethod
    def from_weights(cls, architecture: Architecture, weights: Mapping[str, Tensor]) -> Self:
        """A frozen network around a state dict, whose first axis gives the number of members."""
        design = architecture.with_members(len(weights["layers.0.weight"]))
        network = cls(**design.model_dump(), seed=0)
        network.load_state_dict(weights, assign=True)
        if isinstance(first := network.layers[0], LookupLinear):
            first.match_precision()
        return network.eval().requires_grad_(False)

    def _around(self, weights: Mapping[str, Tensor], members: Sequence[int] | np.ndarray) -> Self:
        """A frozen network like this one, around a `_stacked_state` from these members."""
        network = self.from_weights(self.architecture, weights)
        network._backbones = self._backbones and self._backbones.of_members(list(members))
        return network

    def _stacked_state(self) -> dict[str, Tensor]:
        """The tensors that have the member axis."""
        return {k: v for k, v in self.state_dict().items() if not k.startswith("_backbones.")}

    @property
    def _is_untrained(self) -> bool:
        return self._some_weights() == self._as_drawn

    def _some_weights(self) -> list[float]:
        return self.layers[-1].get_parameter("weight").detach().flatten()[:8].tolist()

    @property
    def tails(self) -> Tensor | None:
        """The left and right tail index, (S, 2), if they are learned."""
        return self.architecture.head.tail_indices(self.raw_tails)

    @torch.no_grad()
    def _masked_state(self) -> dict[str, Tensor]:
        """The `_stacked_state` of the same function, with each weight as it acts."""
        layers: Any = enumerate(self.layers)
        masked = {f"layers.{depth}.weight": each.masked_weight().detach() for depth, each in layers}
        return self._stacked_state() | masked

    def forward(self, x: Tensor, keys: Tensor | None = None) -> Members:
        """The distribution of y, with batch shape (S, n).

        Args:
            x: (n, p), or (S, n, p) to give each member its own rows. With lookups the rows may
                be compact: the other features, and then the level of each lookup.
            keys: a random positive integer per row, shaped like x without its last axis. It fixes
                the row's dropout mask; zero marks padding, which batch normalisation skips.
        """
        outputs = self._outputs(x, keys)
        if outputs.dtype.itemsize < 4:  # Mixed precision is too coarse for a likelihood.
            outputs = outputs.float()
        return self.architecture.head(outputs, self.tails)

    def _outputs(self, x: Tensor, keys: Tensor | None = None) -> Tensor:
        """The backbone: what the head is given, (S, outputs, n)."""
        design = self.architecture
        if (own := self._backbones) is not None:
            x = (
                own(x).to(x.dtype)
                if keys is None
                else own.without_padding(x, keys, design.n_features)
            )
        x = x.mT if x.ndim == 3 else x.mT.expand(self.members, -1, -1)
        x = self._first_layer(x)
        for depth, layer in enumerate(islice(self.layers, 1, None)):
            if design.batchnorm:
                x = self.norms[depth](x, None if keys is None else keys.unsqueeze(-2) > 0)
            x = layer(self._drop(_ACTIVATIONS[design.acting_activation](x), depth, keys))
        return x

    def _first_layer(self, x: Tensor) -> Tensor:
        layer, design = self.layers[0], self.architecture
        embed = self.embedding or (lambda x: x)
        if not isinstance(layer, LookupLinear) or x.shape[1] == design.n_features:
            return layer(embed(x))
        n_lookups = len(design.lookups)
        return layer.look_up(embed(x[:, :-n_lookups]), x[:, -n_lookups:])

    def _drop(self, x: Tensor, depth: int, keys: Tensor | None) -> Tensor:
        rate = self.architecture.dropout[min(depth, 1)]
        if not (rate and self.training):
            return x
        if keys is None:
            return functional.dropout(x, rate)
        return keyed_dropout(x, rate, keys.unsqueeze(-2), depth)
