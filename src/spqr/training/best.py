"""Early stopping for each member of a stack."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from spqr.training.members import owners, snapshot

_COUNTS = "loss", "epoch", "diverged"


class BestWeights(nn.Module):
    """Each member's best weights so far, its patience, and its losses at each check.

    A check is a validation, or else the end of an epoch. As in Lightning, patience counts checks.

    A member stops when its patience runs out or its loss is not finite. The mean of the members'
    best losses falls for as long as any of them improves, so Lightning's `EarlyStopping` and
    `ModelCheckpoint` can monitor one number for the whole stack.

    Members that stop `together` go by the mean of their validation losses, which is steadier.
    VI goes by its own objective, which is noisy, and so averaged over `patience` epochs.

    The counts are NumPy's on any device: they are too small to be worth a tensor's overhead.

    Attributes:
        epoch: the check at which each member was best.
        checked_in: the epoch of each check.
        may_stop: false while the Trainer has a least length to run.
    """

    def __init__(self, model: nn.Module, members: int, patience: int, together: bool) -> None:
        super().__init__()
        self.model = snapshot(model)
        self.members, self.patience, self.together = members, patience, together
        self.reset()

    def reset(self) -> None:
        self.history: list[list[list[float]]] = []  # checks × (training, validation, …) × members
        self.checked_in: list[int] = []
        self.may_stop = True
        self.loss, self.epoch = np.full(self.members, math.inf), np.full(self.members, -1)
        self.diverged = np.zeros(self.members, bool)

    @property
    def mean_loss(self) -> float:
        return float(self.loss[np.isfinite(self.loss)].mean())

    @property
    def running(self) -> np.ndarray:
        has_patience = len(self.history) - self.epoch <= self.patience
        return ~self.diverged & (has_patience | (not self.may_stop))

    @property
    def latest_losses(self) -> list[float]:
        """The mean training and validation loss, each member's from its last epoch."""
        has_stopped = np.isnan(self.history[-1][0])
        last = np.where(has_stopped, self.epoch + self.patience, -1)
        losses = [
            [row[m] for row in self.history[last[m]][:2]] for m in np.flatnonzero(~self.diverged)
        ]
        return np.mean(losses, axis=0).tolist()

    def by_epoch(self) -> tuple[np.ndarray, np.ndarray]:
        """The `history` with a row for each epoch, and each member's best epoch.

        An epoch without a check has the next one's losses. One with several has its best or first.
        """
        checks, epochs = np.array(self.history), np.array(self.checked_in)
        history = checks[epochs.searchsorted(np.arange(epochs[-1] + 1))]
        best, members = epochs[self.epoch], np.arange(self.members)
        history[best, :, members] = checks[self.epoch, :, members]
        return history, best

    def update(
        self,
        epoch: int,
        train_loss: np.ndarray,
        valid_loss: np.ndarray | None,
        objective: np.ndarray | None = None,
        is_due: bool = True,
    ) -> np.ndarray:
        """Record a check's losses, (S,), and return which members' weights to `keep`.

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
        self.checked_in.append(epoch)
        return better

    @torch.no_grad()
    def keep(self, model: nn.Module, which: np.ndarray) -> None:
        if not which.any():
            return
        kept, latest = (list(m.state_dict(keep_vars=True).values()) for m in (self.model, model))
        if which.all():
            torch._foreach_copy_(kept, latest)
            return
        for old, new, owner in zip(kept, latest, owners(model, latest), strict=True):
            for place in np.flatnonzero(own := which[owner]).tolist():
                part = place if len(own) > 1 else ...
                old[part] = new[part]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination |= {prefix + name: torch.tensor(getattr(self, name)) for name in _COUNTS}
        destination[prefix + "_extra_state"] = self.history
        destination[prefix + "checked_in"] = torch.tensor(self.checked_in, dtype=torch.long)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        if prefix + "_extra_state" in state:
            self.history = list(state.pop(prefix + "_extra_state"))
            each_epoch = torch.arange(len(self.history))  # Up to 0.2 there was no other kind.
            self.checked_in = state.pop(prefix + "checked_in", each_epoch).tolist()
            for name in _COUNTS:
                setattr(self, name, np.array(state.pop(prefix + name).tolist()))
        super()._load_from_state_dict(state, prefix, *others)
