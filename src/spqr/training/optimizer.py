"""Adam for a stack of members that must not affect each other."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from spqr.model.head import TAIL_BOOST

_BETAS = (0.9, 0.999)


class StackedAdam(torch.optim.Optimizer):
    """Adam (Kingma and Ba, 2015), with its step count, clipping and averaging kept per member.

    torch's Adam would move a member that sits a step out, by its momentum, and Lightning's
    clipping would let one member's gradient shrink the others'. Here a member whose gradient is
    exactly zero is left untouched.

    Args:
        members: the length S of every parameter's first axis; 1 allows any shape.
        max_grad_norm: each member's gradient is scaled down to this norm.
        averaging: the rate r of the running average w̄ ← w̄ + r (w − w̄); 0 for none.
        tails: the one of `params`, if any, whose steps get `TAIL_BOOST`.
    """

    epsilon = 1e-8

    def __init__(
        self,
        params: Iterable[Tensor],
        members: int,
        lr: float,
        max_grad_norm: float | None = None,
        averaging: float = 0.0,
        tails: Tensor | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr})
        self._members, self.max_grad_norm, self._averaging = members, max_grad_norm, averaging
        self._params: list[Tensor] = self.param_groups[0]["params"]
        self._sizes = [param.numel() // members for param in self._params]
        self._boosted = [index for index, param in enumerate(self._params) if param is tails]
        weights = self.flat_weights()
        self.rates = weights.new_tensor([1 - _BETAS[0], 1 - _BETAS[1], averaging])
        self.state[self._params[0]] = {
            "seen": weights.new_full((members, 3), torch.finfo(weights.dtype).tiny),
            "mean": torch.zeros_like(weights),
            "square": torch.zeros_like(weights),
            "average": weights,
        }

    @property
    def lr(self) -> float:
        return self.param_groups[0]["lr"]

    @property
    def moments(self) -> dict[str, Tensor]:
        """`mean`, `square` and `average`, each like `flat_weights`, and their `seen`, (S, 3)."""
        return self.state[self._params[0]]

    @torch.no_grad()
    def flat_weights(self) -> Tensor:
        """A copy of all parameters, (S, d)."""
        return self._flatten(self._params)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Each parameter's part of a tensor like `flat_weights`, in its shape."""
        pieces = flat.split_with_sizes(self._sizes, dim=1)
        return [piece.view_as(param) for piece, param in zip(pieces, self._params, strict=True)]

    def zero_grad(self, set_to_none: bool = True) -> None:
        # Without torch's profiler and compiler wrappers, which cost more than the loop.
        for param in self._params:
            param.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        if any(param.grad is not None for param in self._params):
            with torch.no_grad():
                self._update(self.moments)
        return loss

    def _update(self, state: dict[str, Tensor]) -> None:
        gradient = self._flatten(
            torch.zeros_like(param) if param.grad is None else param.grad for param in self._params
        )
        norm = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
        if self.max_grad_norm is not None:
            gradient /= (norm / self.max_grad_norm).clamp_min(1)
        active = norm.sign()
        # Dividing a rate by seen = 1 − βᵗ keeps its running mean free of bias at every step.
        rates = active * self.rates
        state["seen"].addcmul_(rates, 1 - state["seen"])
        mean_rate, square_rate, average_rate = (rates / state["seen"]).split_with_sizes([1] * 3, 1)

        change = state["mean"].lerp_(gradient, mean_rate) * active
        change /= state["square"].lerp_(gradient.square_(), square_rate).sqrt().add_(self.epsilon)
        changes = self.views(change)
        for index in self._boosted:
            changes[index] += TAIL_BOOST * changes[index].mean(-1, keepdim=True)
        torch._foreach_sub_(self._params, changes, alpha=self.lr)
        if self._averaging:
            state["average"].lerp_(self._flatten(self._params), average_rate)

    def _flatten(self, tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(self._members, -1) for tensor in tensors], dim=1)
