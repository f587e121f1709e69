"""Two ready-made backbones for tables. Each class is a function of the number of inputs."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

__all__ = ["MLP", "ResNet"]


class MLP(nn.Sequential):
    """Fully connected layers with SiLU: (n, …) → (n, hidden[-1])."""

    def __init__(
        self, n_inputs: int, *, hidden: Sequence[int] = (128, 128), dropout: float = 0.0
    ) -> None:
        super().__init__(nn.Flatten())
        for sizes in pairwise([n_inputs, *hidden]):
            self.extend(nn.Sequential(nn.Linear(*sizes), nn.SiLU(), nn.Dropout(dropout)))


class ResNet(nn.Module):
    """Residual blocks, h ← h + W₂ drop(SiLU(W₁ norm(h))): (n, …) → (n, width)."""

    def __init__(
        self, n_inputs: int, *, width: int = 128, blocks: int = 2, dropout: float = 0.1
    ) -> None:
        super().__init__()
        self.first = nn.Linear(n_inputs, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, 2 * width),
                nn.SiLU(),
                nn.Dropout(dropout),
                nn.Linear(2 * width, width),
            )
            for _ in range(blocks)
        )

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.first(x.flatten(1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return hidden
