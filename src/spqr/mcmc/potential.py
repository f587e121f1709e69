"""The potential energy of the weights given their prior, as Pyro calls it, in both engines.

U(W) = ½ Σⱼ precisionⱼ Wⱼ² − Σᵢ wᵢ log p(yᵢ | xᵢ, W)

Each yᵢ is an interval, so y is (n, 2). p is its probability, or the density if its ends are equal.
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
        self._network = SplineNetwork(**design.model_dump(), seed=0).to(x).eval()
        self._x, self._weight = x, weight
        self._observe(y)

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        if self.halted[0]:
            raise CancelledError
        weights = params[SITE]
        state = unflatten(self.design, weights[None])
        distribution = functional_call(self._network, state, self._x, tie_weights=False)
        precision = torch.from_numpy(self.precision).to(self.device)
        return (
            precision @ weights.square() / 2 - self._log_likelihood(distribution)[0] @ self._weight
        )

    def _observe(self, y: Tensor) -> None:
        self._lower, self._upper = y.T.contiguous()
        self._has_intervals = not torch.equal(self._lower, self._upper)
        # Without a warp, the basis at a point is the same in every step.
        is_fixed = not (self.design.warp or self._has_intervals)
        self._basis = log_basis(self._lower[None], self.design.n_knots) if is_fixed else None

    def _log_likelihood(self, distribution: Any) -> Tensor:
        if self._has_intervals:
            return distribution.log_likelihood(self._lower, self._upper)
        if self._basis:
            return distribution._log_prob(*self._basis)
        return distribution.log_prob(self._lower)


class CompiledPotential(Potential):
    """Runs the compiled network."""

    def __init__(self, design: Architecture, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._layout = layout = Layout(design)
        self._blocks = blocks_of(layout.table(x.numpy(), y.numpy(), weight.numpy()))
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
