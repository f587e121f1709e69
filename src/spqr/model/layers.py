"""Layers that run S independent members at once, on activations shaped (S, units, rows)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn


def _drawn(low: float, high: float, shape: Sequence[int], generator: Any) -> Tensor:
    """In float32, so that a seed means the same network under any default dtype."""
    values = torch.empty(shape, dtype=torch.float32).uniform_(low, high, generator=generator)
    return values.to(torch.get_default_dtype())


def uniform(bound: float, *shape: int, generator: torch.Generator | None) -> nn.Parameter:
    """A parameter drawn from U(−bound, bound)."""
    return nn.Parameter(_drawn(-bound, bound, shape, generator))


class StackedLinear(nn.Module):
    """z = W x + b, with W (S, outputs, inputs) and b (S, outputs, 1).

    Attributes:
        mask: if set, the factors of `mask_between`, which all members share.
    """

    mask: Tensor | None

    def __init__(
        self, members: int, inputs: int, outputs: int, bias: bool, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        bound = inputs**-0.5
        self.weight = uniform(bound, members, outputs, inputs, generator=generator)
        self.bias = uniform(bound, members, outputs, 1, generator=generator) if bias else None
        self.register_buffer("mask", None, persistent=False)

    def masked_weight(self) -> Tensor:
        """W as it acts. Masking it again changes nothing."""
        if self.mask is None:
            return self.weight
        return self.weight * torch.where(self.weight < 0, self.mask[0], self.mask[1])

    def forward(self, x: Tensor) -> Tensor:
        weight = self.masked_weight()
        return weight @ x if self.bias is None else torch.baddbmm(self.bias, weight, x)


class Lookup(NamedTuple):
    """The indicators of one category, which are the inputs from `start` on.

    A compact row holds the index of its level in their place. The index −1 stands for `shares`.
    """

    start: int
    shares: tuple[float, ...]

    @property
    def inputs(self) -> slice:
        return slice(self.start, self.start + len(self.shares))


class LookupLinear(StackedLinear):
    """A first layer that also takes compact rows: indicators times W are one column of W."""

    dense: Tensor
    shares: Tensor

    def __init__(self, lookups: Sequence[Lookup], dense: Sequence[int], *layer: Any) -> None:
        super().__init__(*layer)
        self._lookups = lookups
        self.register_buffer("dense", torch.tensor(dense, dtype=torch.long), persistent=False)
        self.register_buffer("shares", self.weight.new_empty(0), persistent=False)
        self.match_precision()

    def match_precision(self) -> None:
        """Round the shares only as far as the weights are."""
        self.shares = self.weight.new_zeros(self.weight.shape[-1])
        for lookup in self._lookups:
            self.shares[lookup.inputs] = self.weight.new_tensor(lookup.shares)

    def look_up(self, x: Tensor, levels: Tensor) -> Tensor:
        """From the other inputs (S, dense, n), and the levels (S, lookups, n)."""
        weight = self.masked_weight()
        z = weight.index_select(2, self.dense) @ x
        for lookup, level in zip(self._lookups, levels.long().split(1, dim=1), strict=True):
            table = weight[..., lookup.inputs]
            found = table.gather(2, level.clamp_min(0).expand_as(z))
            # The average costs the whole table. Off the CPU, asking if it is needed costs more.
            if not level.is_cpu or (level < 0).any():
                shares = self.shares[lookup.inputs, None].expand(len(table), -1, -1)
                found = found.where(level >= 0, table @ shares)
            z = z + found
        return z if self.bias is None else z + self.bias


class CosineEmbedding(nn.Module):
    """Beside each of the first p features x, T learned terms a cos(2π f x + φ).

    They let a small network follow a rough function (Gorishniy et al., 2022). The frequencies
    start spread evenly in logarithm from 0.1 to 10, as a table's roughness is not known.
    Shapes: (S, inputs, n) → (S, inputs + pT, n).
    """

    def __init__(
        self, members: int, features: int, terms: int, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        shape = (members, features, terms, 1)
        band = (torch.arange(terms)[:, None] + _drawn(0, 1, shape, generator)) / terms
        self.frequency = nn.Parameter(0.1 * 100**band)
        self.phase = uniform(math.pi, *shape, generator=generator)
        self.amplitude = nn.Parameter(torch.full(shape, 0.1))

    def forward(self, x: Tensor) -> Tensor:
        features = x[:, : self.frequency.shape[1], None]
        angle = torch.addcmul(self.phase, 2 * math.pi * self.frequency, features)
        return torch.cat([x, (self.amplitude * angle.cos()).flatten(1, 2)], dim=1)


class StackedBatchNorm(nn.Module):
    """Batch normalisation whose statistics skip padding and span all distributed ranks.

    One that is `rising` uses the size of its gain, and so keeps each unit's direction.
    """

    running_mean: Tensor
    running_var: Tensor
    momentum = 0.1
    epsilon = 1e-5

    def __init__(self, members: int, units: int, rising: bool = False) -> None:
        super().__init__()
        self._rising = rising
        self.gain = nn.Parameter(torch.ones(members, units, 1))
        self.shift = nn.Parameter(torch.zeros(members, units, 1))
        self.register_buffer("running_mean", torch.zeros(members, units, 1))
        self.register_buffer("running_var", torch.ones(members, units, 1))

    def forward(self, x: Tensor, real_rows: Tensor | None = None) -> Tensor:
        x = x.to(self.running_mean.dtype)  # Mixed precision is too coarse for the statistics.
        if self.training:
            mean, var = self._observe(x, real_rows)
        else:
            mean, var = self.running_mean, self.running_var
        gain = self.gain.abs() if self._rising else self.gain
        return self.shift + gain * (x - mean) * (var + self.epsilon).rsqrt()

    def _observe(self, x: Tensor, real_rows: Tensor | None) -> tuple[Tensor, Tensor]:
        mask = torch.ones_like(x[:, :1]) if real_rows is None else real_rows.to(x.dtype)
        count = _sum_over_rows(mask)
        mean = _sum_over_rows(x * mask) / count.clamp_min(1)
        var = _sum_over_rows((x - mean).square() * mask) / count.clamp_min(1)
        with torch.no_grad():
            rate = self.momentum * (count > 1).to(x.dtype)
            self.running_mean.lerp_(mean, rate)
            self.running_var.lerp_(var * count / (count - 1).clamp_min(1), rate)
        return mean, var


class _SumOverRanks(torch.autograd.Function):
    """torch's own differentiable all-reduce is deprecated, and its successor private."""

    @staticmethod
    def forward(_: object, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(_: object, *gradients: Tensor) -> Tensor:
        return _SumOverRanks.apply(*gradients)


def _sum_over_rows(values: Tensor) -> Tensor:
    total = values.sum(-1, keepdim=True)
    is_distributed = distributed.is_available() and distributed.is_initialized()
    return _SumOverRanks.apply(total) if is_distributed else total


def hashed(keys: Tensor, numbers: Tensor) -> Tensor:
    """Of SplitMix64 seeded with each key, the top 24 bits of the output with this number."""
    bits = keys + numbers * -0x61C8864680B583EB
    for shift, factor in (30, -0x40A7B892E31B1A47), (27, -0x6B2FB644ECCEEE15):
        bits = (bits ^ ((bits >> shift) & ((1 << 64 - shift) - 1))) * factor
    return (bits >> 40) & 0xFFFFFF


def keyed_dropout(x: Tensor, rate: float, keys: Tensor, layer: int) -> Tensor:
    """Dropout whose mask is a hash of each row's key, (S, 1, n), and the unit.

    A shared generator would make a row's mask depend on the other members and on the number
    of ranks.
    """
    units = torch.arange(x.shape[1], device=x.device)[:, None] + (layer << 32)
    return x * (hashed(keys, units) >= rate * 2**24) / (1 - rate)
