"""The mask on the weights that makes a network's distribution move one way with some inputs.

Every input, hidden unit and output has a direction: it rises (1) or falls (−1) with the constrained
features, or does not depend on them (0). If activations never fall, that holds throughout once the
weight from j to i has the sign dᵢ dⱼ wherever dⱼ ≠ 0. Of the outputs only the location rises, so
the features shift the whole distribution, and every quantile with it.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

Direction = Literal[-1, 0, 1]

# Where SiLU is least.
SILU_TROUGH = -1.2784645427610738
# Falling units give a convex activation its concave shapes.
_HIDDEN = 1, -1, 0, 0


def rising_silu(z: Tensor) -> Tensor:
    """SiLU, held at its least value to the left of its trough."""
    return functional.silu(z.clamp_min(SILU_TROUGH))


def hidden_directions(units: int) -> list[int]:
    return [_HIDDEN[unit % len(_HIDDEN)] for unit in range(units)]


def mask_between(inputs: Sequence[int], outputs: Sequence[int]) -> Tensor:
    """The factors on a layer's weights where they are negative and where not, (2, outputs, inputs).

    They are (1, 1) for a free weight, (−d, d) for one that acts as d |w|, and zero for one that is
    cut. So the order holds for any weights, and a normal prior becomes a half-normal one.
    """
    sources = torch.tensor(inputs)
    signs = torch.tensor(outputs).outer(sources)
    return torch.stack([-signs, signs]).masked_fill(sources == 0, 1).float()
