"""The network: features in, a distribution out."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from spqr.limits import check_limit
from spqr.model.distribution import SplineMixture
from spqr.model.ensemble import Members
from spqr.model.layers import CosineEmbedding, StackedBatchNorm, StackedLinear, keyed_dropout
from spqr.model.warped import WarpedSplineMixture
from spqr.options import Count, NetworkOptions, Options, Positive

_ACTIVATIONS = {
    "tanh": torch.tanh,
    "relu": torch.relu,
    "sigmoid": torch.sigmoid,
    "silu": functional.silu,
}


class Warp(Options):
    """Two more outputs (m, r), which give μ = m and s = min_scale + softplus(r)."""

    min_scale: Positive = 1e-3
    lower: float | None = None
    upper: float | None = None


class Architecture(NetworkOptions):
    """Everything about a network but its weights."""

    n_features: Count
    n_embedded: Annotated[int, Field(ge=0)] | None = None
    warp: Warp | None = None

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
        return inputs, *self.hidden, self.n_knots + (2 if self.warp else 0)

    @property
    def n_weights(self) -> int:
        """Weights and biases of one member's linear layers."""
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.widths))

    def with_members(self, members: int) -> Self:
        return self.model_copy(update={"members": members})

    def check_size(self) -> None:
        cure = "Use smaller layers, or fewer members, folds or draws."
        check_limit("network weights", self.members * self.n_weights, cure)


class SplineNetwork(nn.Module):
    """A stack of S fully connected networks, each of which returns a distribution.

    z⁽¹⁾ = W⁽¹⁾ x + b⁽¹⁾, z⁽ˡ⁺¹⁾ = W⁽ˡ⁺¹⁾ φ(z⁽ˡ⁾) + b⁽ˡ⁺¹⁾, θ = softmax(z⁽ᴸ⁾).
    Every parameter and buffer has the member axis first.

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
        self.layers = nn.ModuleList(
            StackedLinear(members, *sizes, bias, generator)
            for sizes, bias in zip(pairwise(design.widths), biases, strict=True)
        )
        self.norms = nn.ModuleList(
            StackedBatchNorm(members, units) for units in design.hidden if design.batchnorm
        )

    @classmethod
    def from_weights(cls, architecture: Architecture, weights: Mapping[str, Tensor]) -> Self:
        """A frozen network around a state dict, whose first axis gives the number of members."""
        design = architecture.with_members(len(weights["layers.0.weight"]))
        network = cls(**design.model_dump(), seed=0)
        network.load_state_dict(weights, assign=True)
        return network.eval().requires_grad_(False)

    def forward(self, x: Tensor, keys: Tensor | None = None) -> Members:
        """The distribution of y, with batch shape (S, n).

        Args:
            x: (n, p), or (S, n, p) to give each member its own rows.
            keys: a random positive integer per row, shaped like x without its last axis. It fixes
                the row's dropout mask; zero marks padding, which batch normalisation skips.
        """
        design = self.architecture
        x = x.mT if x.ndim == 3 else x.mT.expand(self.members, -1, -1)
        if self.embedding is not None:
            x = self.embedding(x)
        *hidden, last = self.layers
        for depth, layer in enumerate(hidden):
            x = layer(x)
            if design.batchnorm:
                x = self.norms[depth](x, None if keys is None else keys.unsqueeze(-2) > 0)
            x = self._drop(_ACTIVATIONS[design.activation](x), depth, keys)
        return self._distribution(last(x))

    def _drop(self, x: Tensor, depth: int, keys: Tensor | None) -> Tensor:
        rate = self.architecture.dropout[min(depth, 1)]
        if not (rate and self.training):
            return x
        if keys is None:
            return functional.dropout(x, rate)
        return keyed_dropout(x, rate, keys.unsqueeze(-2), depth)

    def _distribution(self, outputs: Tensor) -> Members:
        warp = self.architecture.warp
        if warp is None:
            return SplineMixture(outputs.mT)
        logits, loc, raw_scale = outputs.split([self.architecture.n_knots, 1, 1], dim=1)
        scale = warp.min_scale + functional.softplus(raw_scale.squeeze(1))
        return WarpedSplineMixture(logits.mT, loc.squeeze(1), scale, warp.lower, warp.upper)
