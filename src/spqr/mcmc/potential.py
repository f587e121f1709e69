"""The potential energy of the weights given their scales, as Pyro calls it, in both engines.

U(W) = ½ Σⱼ precisionⱼ Wⱼ² − Σᵢ wᵢ log f(yᵢ | xᵢ, W)
"""

import copy
from concurrent.futures import CancelledError
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from spqr.compiled.layout import Layout, blocks_of
from spqr.mcmc.trajectory import Problem, energy_and_gradient
from spqr.model.layout import unflatten
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.splines import log_basis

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
    """Runs the compiled network."""

    def __init__(self, design: Architecture, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._layout = layout = Layout(design)
        self._blocks = blocks_of(layout.table(x.numpy(), y.numpy()[:, None], weight.numpy()))
        self._slots = np.empty(design.n_weights, np.uintp)
        for name, places in unflatten(design, torch.arange(design.n_weights)[None]).items():
            self._slots[places.flatten().numpy()] = layout.slots[name]
        super().__init__(design, x.device)

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        return _Analytic.apply(params[SITE], self.problem)

    def _allocate(self) -> None:
        super()._allocate()
        network, no_keys = self._layout.network(), np.empty((0, 0), np.int64)
        self.problem = Problem(
            network, self._blocks, no_keys, self._slots, self.precision, self.halted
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
