"""How the learning rate moves: by a schedule of ours, or by a torch scheduler."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from spqr.errors import InputError

# The factor on the rate, from the share of the epochs that is left.
_FACTORS: dict[str, Callable[[float], float]] = {
    "constant": lambda left: 1.0,
    "anneal": lambda left: min(left / 0.3, 1.0),
    "cosine": lambda left: math.sin(left * math.pi / 2) ** 2,
}


def follow(name: str, optimizer: Optimizer, epoch: int, epochs: int) -> None:
    """From the epoch alone, so that a checkpoint needs no scheduler's state."""
    factor = _FACTORS[name](max(1 - epoch / epochs, 0))
    for group in optimizer.param_groups:
        group["lr"] = factor * group.setdefault("initial_lr", group["lr"])


def scheduler_config(made: Any, monitor: str) -> dict[str, Any]:
    """Lightning's `lr_scheduler`. `monitor` is for a scheduler that needs one and has none."""
    config = dict(made) if isinstance(made, Mapping) else {"scheduler": made}
    if not hasattr(config.get("scheduler"), "step"):
        raise InputError(
            f"scheduler must make a torch scheduler, or a dict that has one, but made {made!r}."
        )
    if isinstance(config["scheduler"], ReduceLROnPlateau) and "monitor" not in config:
        # An epoch that was not validated has no loss yet.
        config = {"monitor": monitor, "strict": False} | config
    return config
