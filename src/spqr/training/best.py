"""Early stopping for each member of a stack."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn


class BestWeights(nn.Module):
    """Each member's best weights so far, its patience, and its losses per epoch.

    A member stops when its patience runs out or its loss is not finite. The mean of the members'
    best losses falls for as long as any of them improves, so Lightning's `EarlyStopping` and
    `ModelCheckpoint` can monitor one number for the whole stack.
    """

    loss: Tensor
    epoch: Tensor
    diverged: Tensor

    def __init__(self, model: nn.Module, members: int, patience: int) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).requires_grad_(False)
        self.patience = patience
        self.history: list[list[list[float]]] = []  # epochs × (training, validation) × members
        self.register_buffer("loss", torch.full((members,), math.inf, dtype=torch.float64))
        self.register_buffer("epoch", torch.full((members,), -1))
        self.register_buffer("diverged", torch.zeros(members, dtype=torch.bool))

    @property
    def mean_loss(self) -> Tensor:
        return self.loss[self.loss.isfinite()].mean()

    @property
    def running(self) -> Tensor:
        return ~self.diverged & (len(self.history) - self.epoch <= self.patience)

    @torch.no_grad()
    def update(self, model: nn.Module, train_loss: Tensor, valid_loss: Tensor | None) -> None:
        """Record an epoch's losses, (S,). Without validation the latest weights are the best."""
        running = self.running
        if not running.any():
            return
        loss = train_loss if valid_loss is None else valid_loss
        self.diverged |= running & ~(train_loss + loss).isfinite()
        better = running & ~self.diverged & ((loss < self.loss) | (valid_loss is None))
        if better.any():
            self.loss = loss.to(self.loss).where(better, self.loss)
            self.epoch.masked_fill_(better, len(self.history))
            for kept, latest in zip(tensors(self.model), tensors(model), strict=True):
                mask = better.view(-1, *[1] * (kept.ndim - 1)) if kept.ndim else better[0]
                kept.copy_(latest.where(mask, kept))
        losses = [train_loss, train_loss * math.nan if valid_loss is None else valid_loss]
        self.history.append(torch.stack(losses).where(running, math.nan).tolist())

    def get_extra_state(self) -> Any:
        return self.history

    def set_extra_state(self, state: Any) -> None:
        self.history = list(state)


def tensors(module: nn.Module) -> list[Tensor]:
    """All that a module has learned."""
    return list(module.state_dict(keep_vars=True).values())
