"""Which member a model's tensor belongs to, and the operations that keep members apart.

A stacked tensor has all members on its first axis. One of a backbone's copies has a single owner.
"""

import copy
from collections.abc import Iterable, Sequence
from itertools import chain

import torch
from torch import Tensor, nn

from spqr.model.backbone import Backbones

_ALL = slice(None)


def owners(model: nn.Module, tensors: Iterable[Tensor]) -> list[slice]:
    """The members that each of these tensors of the model is for."""
    own = {
        id(tensor): slice(member, member + 1)
        for member, backbone in enumerate(_backbones(model))
        for tensor in chain(backbone.parameters(), backbone.buffers())
    }
    return [own.get(id(tensor), _ALL) for tensor in tensors]


def along(tensor: Tensor, values: Tensor) -> Tensor:
    """One value for each of the tensor's owners, shaped to broadcast against it."""
    return values.view(-1, *[1] * (tensor.ndim - 1)) if len(values) > 1 else values[0]


def gradient_norms(model: nn.Module, members: int) -> Tensor:
    """Each member's, (S,). It is zero for one that had only padding in the step."""
    params = list(model.parameters())
    squares = params[0].new_zeros(members)
    for param, owner in zip(params, owners(model, params), strict=True):
        if param.grad is not None:
            own = squares[owner]
            own += param.grad.reshape(len(own), -1).square().sum(1)
    return squares.sqrt()


def clip_gradients(model: nn.Module, members: int, most: float) -> None:
    """Lightning's clipping would let one member's gradient shrink the others'."""
    excess, params = (gradient_norms(model, members) / most).clamp_min(1), list(model.parameters())
    for param, owner in zip(params, owners(model, params), strict=True):
        if param.grad is not None:
            param.grad /= along(param, excess[owner])


def snapshot(model: nn.Module) -> nn.Module:
    """A copy that does not train. It shares the frozen weights of a backbone, which may be many."""
    weights = (param for backbone in _backbones(model) for param in backbone.parameters())
    shared = {id(param): param for param in weights if not param.requires_grad}
    return copy.deepcopy(model, shared).requires_grad_(False)


def flatten(tensors: Iterable[Tensor], members: int) -> Tensor:
    """Stacked tensors side by side, (S, d)."""
    return torch.cat([tensor.reshape(members, -1) for tensor in tensors], dim=1)


def views(flat: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flatten`."""
    pieces = flat.split_with_sizes([tensor.numel() // len(flat) for tensor in tensors], dim=1)
    return [piece.view_as(tensor) for piece, tensor in zip(pieces, tensors, strict=True)]


def _backbones(model: nn.Module) -> Sequence[nn.Module]:
    return next((list(each.copies) for each in model.modules() if isinstance(each, Backbones)), [])
