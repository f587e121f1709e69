"""Our own optimiser, and making the one that was asked for."""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from spqr.errors import InputError
from spqr.model.head import TAIL_BOOST
from spqr.own_parts import OwnParts
from spqr.training.members import flatten, owners, views

_BETAS = (0.9, 0.999)


def make_optimizer(parts: OwnParts, model: nn.Module, members: int, lr: float) -> Optimizer:
    """Ours by its name, or what a function makes of the parameters that train."""
    params = list(model.parameters())
    if not callable(parts.optimizer):
        pairs = zip(owners(model, params), params, strict=True)
        # Outside a backbone a frozen parameter has its place, as it has in older checkpoints.
        kept = (pair for pair in pairs if pair[1].requires_grad or pair[0] == slice(None))
        groups = [[param for _, param in own] for _, own in groupby(kept, lambda pair: pair[0])]
        tails = [param for name, param in model.named_parameters() if name.endswith("raw_tails")]
        return StackedAdam([{"params": group} for group in groups], members, lr, tails)
    rate = {"lr": lr} if parts.takes_lr else {}
    made = parts.make("optimizer", [param for param in params if param.requires_grad], **rate)
    if not isinstance(made, Optimizer):
        raise InputError(f"optimizer must make a torch optimiser, but made {made!r}.")
    return made


class StackedAdam(Optimizer):
    """Adam (Kingma and Ba, 2015), with its step count kept per member.

    torch's Adam would move a member that sits a step out, by its momentum. Here a member whose
    gradient is exactly zero is left untouched.

    Args:
        members: the length S of the first axis of the first group's parameters; 1 allows any shape.
            Each later group is one member's own.
        tails: those of `params` whose steps get `TAIL_BOOST`.
    """

    epsilon = 1e-8

    def __init__(
        self, params: Iterable[Any], members: int, lr: float, tails: Iterable[Tensor] = ()
    ) -> None:
        self._members, self._tails = members, set(map(id, tails))
        super().__init__(params, {"lr": lr, "betas": _BETAS})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        members = 1 if self.param_groups else self._members
        super().add_param_group(param_group)
        params = param_group["params"]
        zeros = params[0].new_zeros(members, sum(param.numel() for param in params) // members)
        seen = zeros.new_full((members, 2), torch.finfo(zeros.dtype).tiny)
        self.state[params[0]] = {"seen": seen, "mean": zeros, "square": zeros.clone()}

    def moments(self, group: dict[str, Any]) -> dict[str, Tensor]:
        """The running `mean` and `square` of its gradient, (S, d), and their `seen`, (S, 2)."""
        return self.state[group["params"][0]]

    def zero_grad(self, set_to_none: bool = True) -> None:
        # Without torch's profiler and compiler wrappers, which cost more than the loop.
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            if any(param.grad is not None for param in group["params"]):
                self._update(group)
        return loss

    @torch.no_grad()
    def _update(self, group: dict[str, Any]) -> None:
        params, state = group["params"], self.moments(group)
        slopes = (torch.zeros_like(param) if param.grad is None else param.grad for param in params)
        gradient = flatten(slopes, len(state["seen"]))
        active = torch.linalg.vector_norm(gradient, dim=1, keepdim=True).sign()
        newest = {"mean": gradient, "square": gradient.square()}
        for name, beta, seen in zip(newest, group["betas"], state["seen"].split(1, 1), strict=True):
            # Dividing a rate by seen = 1 − βᵗ keeps its running mean free of bias at every step.
            rate = active * (1 - beta)
            state[name].lerp_(newest[name], rate / seen.addcmul_(rate, 1 - seen))

        changes = views(state["mean"] * active / state["square"].sqrt().add_(self.epsilon), params)
        for param, change in zip(params, changes, strict=True):
            if id(param) in self._tails:
                change += TAIL_BOOST * change.mean(-1, keepdim=True)
        torch._foreach_sub_(params, changes, alpha=group["lr"])


def upgrade_checkpoint(checkpoint: dict[str, Any], lr: float) -> None:
    """Up to 0.2 our Adam also kept the running average, and its group held only the latest rate."""
    for optimizer in checkpoint.get("optimizer_states", ()):
        if "average" in (moments := optimizer["state"].get(0, {})):
            del moments["average"]
            moments["seen"], seen = moments["seen"][:, :2].clone(), moments["seen"][:, 2].clone()
            optimizer["param_groups"][0] |= {"betas": _BETAS, "initial_lr": lr}
            if any(key.startswith("average.") for key in checkpoint["state_dict"]):
                checkpoint["state_dict"]["average.seen"] = seen
