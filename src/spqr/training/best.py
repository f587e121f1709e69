"""Early stopping for each member of a stack."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import nn

_COUNTS = "loss", "epoch", "diverged"


class BestWeights(nn.Module):
    """Each member's best weights so far, its patience, and its losses per epoch.

    A member stops when its patience runs out or its loss is not finite. The mean of the members'
    best losses falls for as long as any of them improves, so Lightning's `EarlyStopping` and
    `ModelCheckpoint` can monitor one number for the whole stack.

    Members that stop `together` go by the mean of their validation losses, which is steadier.
    VI goes by its own objective, which is noisy, and so averaged over `patience` epochs.

    The counts are NumPy's on any device: they are too small to be worth a tensor's overhead.
    """

    def __init__(self, model: nn.Module, members: int, patience: int, together: bool) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).requires_grad_(False)
        self.members, self.patience, self.together = members, patience, together
        self.reset()

    def reset(self) -> None:
        self.history: list[list[list[float]]] = []  # epochs × (training, validation, …) × members
        self.loss, self.epoch = np.full(self.members, math.inf), np.full(self.members, -1)
        self.diverged = np.zeros(self.members, bool)

    @property
    def mean_loss(self) -> float:
        return float(self.loss[np.isfinite(self.loss)].mean())

    @property
    def running(self) -> np.ndarray:
        return ~self.diverged & (len(self.history) - self.epoch <= self.patience)

    @property
    def latest_losses(self) -> list[float]:
        """The mean training and validation loss, each member's from its last epoch."""
        last = np.minimum(self.epoch + self.patience, len(self.history) - 1)
        losses = [
            [row[m] for row in self.history[last[m]][:2]] for m in np.flatnonzero(~self.diverged)
        ]
        return np.mean(losses, axis=0).tolist()

    def update(
        self,
        train_loss: np.ndarray,
        valid_loss: np.ndarray | None,
        objective: np.ndarray | None = None,
        is_due: bool = True,
    ) -> np.ndarray:
        """Record an epoch's losses, (S,), and return which members' weights to `keep`.

        With nothing to go by, and until a comparison `is_due`, the latest weights are the best.
        """
        running = self.running
        if not running.any():
            return running
        loss = train_loss if valid_loss is None else valid_loss
        losses = [train_loss, np.full_like(loss, math.nan) if valid_loss is None else valid_loss]
        if objective is not None:
            losses.append(objective)
            recent = [*(epoch[2] for epoch in self.history[-self.patience :]), objective.tolist()]
            loss = np.mean(recent[-self.patience :], axis=0)
        is_due &= valid_loss is not None or objective is not None
        self.diverged |= running & ~(np.isfinite(train_loss) & np.isfinite(loss))
        if self.together and not self.diverged.all():
            loss = np.full_like(loss, loss[~self.diverged].mean())
        better = running & ~self.diverged & ((loss < self.loss) | (not is_due))
        self.loss[better], self.epoch[better] = loss[better], len(self.history)
        self.history.append(np.where(running, losses, math.nan).tolist())
        return better

    @torch.no_grad()
    def keep(self, model: nn.Module, which: np.ndarray) -> None:
        if not which.any():
            return
        kept, latest = (list(m.state_dict(keep_vars=True).values()) for m in (self.model, model))
        if not which.all():
            members = np.flatnonzero(which).tolist()
            kept, latest = ([t[m] for t in side for m in members] for side in (kept, latest))
        torch._foreach_copy_(kept, latest)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination |= {prefix + name: torch.tensor(getattr(self, name)) for name in _COUNTS}
        destination[prefix + "_extra_state"] = self.history

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        if prefix + "_extra_state" in state:
            self.history = list(state.pop(prefix + "_extra_state"))
            for name in _COUNTS:
                setattr(self, name, np.array(state.pop(prefix + name).tolist()))
        super()._load_from_state_dict(state, prefix, *others)
