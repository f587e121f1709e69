"""The potential energy of a move, as Pyro calls it, in both engines.

U(θ) = ½ Σⱼ precisionⱼ θⱼ² − log p(u) − Σᵢ wᵢ log p(yᵢ | xᵢ, W)

Under a centred prior, θ is W and there is no u. Otherwise θ is Z and then the log variances u,
with W = mean + scale(u) Z: the scales move with the weights.

Each yᵢ is an interval, so y is (n, 2). p is its probability, or the density if its ends are equal.
Under late entry y has a third column, and p is divided by the probability of exceeding that.
"""

import copy
from concurrent.futures import CancelledError
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from spqr.compiled.lanes import aligned_zeros
from spqr.compiled.layout import Layout, blocks_of
from spqr.compiled.noncentred import scaling
from spqr.mcmc.trajectory import Problem, energy_and_gradient
from spqr.model.layout import exchangeable_groups, unflatten
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.priors import Variances
from spqr.model.splines import log_basis

SITE = "weights"


class Potential:
    """U for one chain.

    Attributes:
        moving: the prior, if its variances move too.
        precision: of each coordinate's prior. The Gibbs step writes it in place.
        halted: one flag, by which another thread abandons the move under way.
    """

    def __init__(
        self,
        design: Architecture,
        x: Tensor,
        y: Tensor,
        weight: Tensor,
        moving: Variances | None = None,
    ) -> None:
        self.design, self.device, self.moving = design, x.device, moving
        self._observe(x, y, weight)
        self._allocate()

    @property
    def groups(self) -> np.ndarray:
        """A label per coordinate, which those that can trade roles share."""
        if (prior := self.moving) is None:
            return exchangeable_groups(self.design)
        cells = np.vstack([prior.factors, prior.units])
        labels = np.unique(cells[:, prior.cells], axis=1, return_inverse=True)[1].ravel()
        return np.r_[labels, labels.max() + 1 + np.arange(len(prior))]

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        raise NotImplementedError

    def fork(self) -> Self:
        """A potential for another chain, which shares the data."""
        other = copy.copy(self)
        other._allocate()
        return other

    def _observe(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        """Make what all chains share."""
        raise NotImplementedError

    def _allocate(self) -> None:
        """Make what each chain has of its own."""
        self.precision = np.ones(self.design.n_weights + len(self.moving or ()))
        self.halted = np.zeros(1, bool)


class AutogradPotential(Potential):
    """Runs the network itself, in float64 on the data's device."""

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        if self.halted[0]:
            raise CancelledError
        weights = position = params[SITE]
        energy = torch.from_numpy(self.precision).to(self.device) @ position.square() / 2
        if prior := self._prior:
            z, u = position.split([self.design.n_weights, len(prior)])
            weights = z.new_tensor(prior.mean) + prior.scales(u)[prior.cells] * z
            energy = energy + prior.penalty(u, jacobian=True)
        state = unflatten(self.design, weights[None])
        distribution = functional_call(self._network, state, self._x, tie_weights=False)
        return energy - self._log_likelihood(distribution)[0] @ self._weight

    def _observe(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._prior = self.moving and copy.deepcopy(self.moving).to(x.device)
        self._network = SplineNetwork(**self.design.model_dump(), seed=0).to(x).eval()
        self._x, self._weight = x, weight
        self._lower, self._upper, *self._entry = y.T.contiguous()
        self._has_intervals = bool(self._entry) or not torch.equal(self._lower, self._upper)
        # Without a warp, the basis at a point is the same in every step.
        is_fixed = not (self.design.warp or self._has_intervals)
        self._basis = log_basis(self._lower[None], self.design.n_knots) if is_fixed else None

    def _log_likelihood(self, distribution: Any) -> Tensor:
        if self._has_intervals:
            return distribution._log_observed(self._lower, self._upper, *self._entry)
        if self._basis:
            return distribution._log_prob(*self._basis)
        return distribution.log_prob(self._lower)


class CompiledPotential(Potential):
    """Runs the compiled network."""

    def __call__(self, params: dict[str, Tensor]) -> Tensor:
        return _Analytic.apply(params[SITE], self.problem)

    def _observe(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._layout = Layout(self.design)
        self._blocks = blocks_of(self._layout.table(x.numpy(), y.numpy(), weight.numpy()))

    def _allocate(self) -> None:
        super()._allocate()
        layout, prior = self._layout, self.moving
        n_roots = len(prior or ()) + 1
        network = layout.network(spare=n_roots)
        self.problem = Problem(
            network=network,
            blocks=self._blocks,
            keys=np.empty((0, 0), np.int64),
            slots=layout.flat_slots,
            precision=self.precision,
            hyperprior=np.array(prior.hyperprior.numpy() if prior else np.empty((4, 0)), order="C"),
            scaling=scaling(prior, layout, n_roots),
            z=aligned_zeros(layout.size) if prior else network.weights,
            halted=self.halted,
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
