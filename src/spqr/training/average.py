"""The running average of a model's weights, whichever optimiser moves them."""

from typing import Any

import torch
from torch import Tensor, nn

from spqr.training.members import along, gradient_norms, owners, snapshot


class RunningAverage(nn.Module):
    """w̄ ← w̄ + r (w − w̄) / seen, after each step that a member takes part in.

    Attributes:
        model: a copy of the model, which holds w̄.
        seen: 1 − (1 − r)ᵗ after a member's t steps, which frees w̄ of the starting weights, (S,).
    """

    seen: Tensor

    def __init__(self, model: nn.Module, members: int, rate: float) -> None:
        super().__init__()
        self.model, self.rate = snapshot(model), rate
        self.register_buffer("seen", next(model.parameters()).detach().new_zeros(members))

    @torch.no_grad()
    def restart(self, model: nn.Module) -> None:
        self.model.load_state_dict(model.state_dict())
        self.seen.fill_(torch.finfo(self.seen.dtype).tiny)

    @torch.no_grad()
    def update(self, model: nn.Module) -> None:
        """While the model still has the step's gradient. Its buffers are taken as they are."""
        rate = self.rate * gradient_norms(model, len(self.seen)).sign()
        self.seen.addcmul_(rate, 1 - self.seen)
        share, params = rate / self.seen, list(model.parameters())
        triples = zip(self.model.parameters(), params, owners(model, params), strict=True)
        for mean, param, owner in triples:
            if mean is not param:
                mean.lerp_(param, along(param, share[owner]))
        for own, buffer in zip(self.model.buffers(), model.buffers(), strict=True):
            own.copy_(buffer)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Up to 0.2 this module was the copy itself, and the optimiser had `seen`."""
        for key in [key for key in state if key.startswith(prefix) and key != prefix + "seen"]:
            if (name := key.removeprefix(prefix)) in self.model.state_dict():
                state[f"{prefix}model.{name}"] = state.pop(key)
        state.setdefault(prefix + "seen", torch.ones_like(self.seen))
        super()._load_from_state_dict(state, prefix, *others)
