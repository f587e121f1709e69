"""The potential energy of the weights given their scales, as Pyro calls it, in both engines.

U(W) = ½ Σⱼ precisionⱼ Wⱼ² − Σᵢ wᵢ log f(yᵢ | xᵢ, W)
"""

import copy
import math
from concurrent.futures import CancelledError
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from spqr.mcmc import lanes
from spqr.mcmc.gradient import ACTIVATIONS, Problem
from spqr.mcmc.layout import unflatten
from spqr.mcmc.trajectory import energy_and_gradient
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.splines import log_basis
from spqr.model.warped import TAIL_INDEX

SITE = "weights"


class Potential:
    """U for one chain.

    Attributes:
        precision: of each weight's prior, (d,). The Gibbs step writes it in place.
        halted: one flag, by which another thread abandons the move under way.
    """

    def __init__(self, design: Architecture, device: torch.device) -> None:
        self.design, self.device = design, device
        self._allocate()

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        raise NotImplementedError

    def fork(self) -> Self:
        """A potential for another chain, which shares the data."""
        other = copy.copy(self)
        other._allocate()
        return other

    def _allocate(self) -> None:
        self.precision = np.ones(self.design.n_weights)
        self.halted = np.zeros(1, bool)


class AutogradPotential(Potential):
    """Runs the network itself, in float64 on the data's device."""

    def __init__(self, design: Architecture, x: Tensor, y: Tensor, weight: Tensor) -> None:
        super().__init__(design, x.device)
        self._network = SplineNetwork(**design.model_dump(), seed=0).eval()
        self._x, self._y, self._weight = x, y, weight
        # Without a warp, the basis at y is the same in every step.
        self._basis = None if design.warp else log_basis(y[None], design.n_knots)

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        if self.halted[0]:
            raise CancelledError
        weights = params[SITE]
        state = unflatten(self.design, weights[None])
        distribution = functional_call(self._network, state, self._x, tie_weights=False)
        basis = self._basis
        log_prob = distribution._log_prob(*basis) if basis else distribution.log_prob(self._y)
        precision = torch.from_numpy(self.precision).to(self.device)
        return precision @ weights.square() / 2 - log_prob[0] @ self._weight


class CompiledPotential(Potential):
    """Runs the fused kernel in `gradient`."""

    def __init__(self, design: Architecture, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._blocks = _blocks(x.numpy(), y.numpy(), weight.numpy())
        super().__init__(design, x.device)

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        return _Analytic.apply(params[SITE], self.problem)

    def _allocate(self) -> None:
        super()._allocate()
        design = self.design
        self.problem = Problem(
            blocks=self._blocks,
            widths=np.array(design.widths, np.intp),
            activation=ACTIVATIONS.index(design.activation),
            warp=np.array(
                [TAIL_INDEX, design.warp.min_scale, *support(design)] if design.warp else []
            ),
            precision=self.precision,
            halted=self.halted,
            rounded=lanes.aligned_zeros(design.n_weights),
            values=lanes.aligned_zeros(sum(design.widths), lanes.WIDTH),
            deltas=lanes.aligned_zeros(sum(design.widths), lanes.WIDTH),
            sums=lanes.aligned_zeros(design.n_weights, lanes.SUM_WIDTH),
        )


class _Analytic(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weights: Tensor, problem: Problem) -> Tensor:
        position = weights.detach().contiguous().numpy()
        context.gradient = np.empty_like(position)
        return weights.new_tensor(energy_and_gradient(problem, position, context.gradient))

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None]:
        return outer * torch.from_numpy(context.gradient), None


def support(design: Architecture) -> tuple[float, float]:
    """The ends of the network's distribution."""
    if design.warp is None:
        return 0.0, 1.0
    lower, upper = design.warp.lower, design.warp.upper
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _blocks(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`Problem.blocks`. The last block is filled up with copies of real rows, of weight zero."""
    n_blocks = math.ceil(len(y) / lanes.WIDTH)
    blocks = lanes.aligned_zeros(n_blocks, x.shape[1] + 2, lanes.WIDTH)
    padded_weight = np.pad(weight, (0, -len(y) % lanes.WIDTH))
    with np.errstate(over="ignore"):  # The kernel refuses a start whose energy is not finite.
        for index, column in enumerate([*x.T, y, padded_weight]):
            blocks[:, index] = np.resize(column, (n_blocks, lanes.WIDTH))
    return blocks
