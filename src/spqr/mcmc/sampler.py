"""The Markov chain itself: a Hamiltonian move, and then a Gibbs draw of the variances.

Where the move is non-centred, the two interweave (Yu and Meng, 2011): the move shifts a scale that
the data say little of, and the Gibbs step one whose weights they pin down.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spqr.errors import InputError
from spqr.mcmc.options import KernelOptions
from spqr.mcmc.potential import SITE, AutogradPotential, CompiledPotential, Potential
from spqr.mcmc.transitions import make_transition
from spqr.model.distribution import clip_interval
from spqr.model.layout import layer_shapes
from spqr.model.network import Architecture
from spqr.model.priors import Prior, Variances


class State(NamedTuple):
    """The flat weights, (d,), and the prior's variances, (G,)."""

    weights: np.ndarray
    variances: np.ndarray


class Statistics(NamedTuple):
    """Of one iteration. The log-likelihood is on the network's scale."""

    log_likelihood: float
    accept_prob: float
    step_size: float
    n_steps: int
    diverged: bool


@dataclass(frozen=True)
class Posterior:
    """The distribution to sample, which all chains share.

    The tail indices, if it learns them, end the weights. Each is N(0, 1), with no variance to draw.
    """

    potential: Potential
    prior: Variances

    @classmethod
    def of(
        cls,
        design: Architecture,
        prior: Prior,
        x: Tensor,
        y: Tensor,
        weight: Tensor,
        engine: str,
        likelihood_weight: float = 1.0,
    ) -> Self:
        """All is float64, and y holds intervals and any entries, (n, 2 or 3).

        Only the weights' ratios count: they are scaled to a mean of `likelihood_weight`.
        """
        lower, upper = design.support
        if (impossible := clip_interval(y[:, 0], y[:, 1], lower, upper)[-1]).any():
            a, b = y[impossible][0, :2].tolist()
            shown = f"{a:g}" if a == b else f"[{a:g}, {b:g}]"
            raise InputError(
                f"y holds {shown}, outside the network's support "
                f"[{lower:g}, {upper:g}]. Rescale it."
            )
        kind = CompiledPotential if engine == "compiled" else AutogradPotential
        relative = weight / weight.max()
        variances = prior._variances(design)
        moving = None if variances.is_centred else variances
        return cls(
            kind(design, x, y, likelihood_weight * relative / relative.mean(), moving), variances
        )

    def random_start(self, rng: np.random.Generator) -> State:
        """Weights as a new network has them, and variances of one."""
        design = self.potential.design
        layers = [
            rng.uniform(-1, 1, outputs * columns) / np.sqrt(columns - 1)
            for outputs, columns in layer_shapes(design)
        ]
        weights = np.concatenate([*layers, np.zeros(design.n_tails)])
        return State(weights, np.ones(len(self.prior)))

    def precision(self, variances: np.ndarray) -> np.ndarray:
        """Of each coordinate's prior in a move."""
        if self.prior.is_centred:
            return 1 / self._weight_variances(variances)
        return np.r_[np.ones(len(self.prior.cells)), np.zeros(len(variances))]

    def position(self, state: State) -> np.ndarray:
        """The coordinates of a move."""
        if self.prior.is_centred:
            return state.weights
        z = (state.weights - self.prior.mean) / np.sqrt(self._weight_variances(state.variances))
        return np.r_[z, np.log(state.variances)]

    def moved(self, state: State, position: np.ndarray) -> tuple[State, float]:
        """The state after a move to `position`, and the hyperprior's part in its energy."""
        if self.prior.is_centred:
            return State(position, state.variances), 0.0
        z, u = np.split(position, [len(state.weights)])
        weights = self.prior.mean + np.sqrt(self._weight_variances(np.exp(u))) * z
        return State(weights, np.exp(u)), self.prior.penalty(torch.from_numpy(u), True).item()

    def _weight_variances(self, variances: np.ndarray) -> np.ndarray:
        return self.prior.of_cells(variances)[self.prior.cells]


class Sampler:
    """One chain's adaptation and random generator."""

    def __init__(
        self,
        posterior: Posterior,
        options: KernelOptions,
        start: State,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        self.posterior, self.potential, self.rng = posterior, posterior.potential.fork(), rng
        self._condition_on(start.variances)
        position = posterior.position(start)
        if not self.potential(
            {SITE: torch.tensor(position, device=self.potential.device)}
        ).isfinite():
            raise InputError(
                "The log posterior is not finite where the chain starts. Scale the features "
                "(normalize=True) and the target."
            )
        self.transition = make_transition(self.potential, options, rng)
        self.transition.start(position, warmup)

    def step(self, state: State) -> tuple[State, Statistics]:
        self._condition_on(state.variances)
        step_size = self.transition.step_size
        position, move = self.transition.move(self.posterior.position(state))
        (weights, variances), energy = self.posterior.moved(state, position)
        energy += (self.potential.precision * position**2).sum() / 2
        log_likelihood = energy - move.potential_energy
        return (
            State(weights, self.posterior.prior.draw(weights, variances, self.rng)),
            Statistics(log_likelihood, move.accept_prob, step_size, move.n_steps, move.diverged),
        )

    def _condition_on(self, variances: np.ndarray) -> None:
        self.potential.precision[:] = self.posterior.precision(variances)
