"""The Markov chain itself: a Hamiltonian move of the weights, then a Gibbs draw of variances."""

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
from spqr.model.layout import layer_shapes, weight_columns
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

    Attributes:
        columns: as `weight_columns` gives them.
    """

    potential: Potential
    prior: Variances
    columns: np.ndarray

    @classmethod
    def of(
        cls, design: Architecture, prior: Prior, x: Tensor, y: Tensor, weight: Tensor, engine: str
    ) -> Self:
        """All is float64, and y holds intervals, (n, 2). Only the weights' ratios count."""
        lower, upper = design.support
        if (impossible := clip_interval(y[:, 0], y[:, 1], lower, upper)[-1]).any():
            a, b = y[impossible][0].tolist()
            shown = f"{a:g}" if a == b else f"[{a:g}, {b:g}]"
            raise InputError(
                f"y holds {shown}, outside the network's support "
                f"[{lower:g}, {upper:g}]. Rescale it."
            )
        kind = CompiledPotential if engine == "compiled" else AutogradPotential
        relative = weight / weight.max()
        potential = kind(design, x, y, relative / relative.mean())
        return cls(potential, prior._variances(design.widths[:-1]), weight_columns(design))

    def random_start(self, rng: np.random.Generator) -> State:
        """Weights as a new network has them, and variances of one."""
        design = self.potential.design
        layers = [
            rng.uniform(-1, 1, outputs * columns) / np.sqrt(columns - 1)
            for outputs, columns in layer_shapes(design)
        ]
        weights = np.concatenate([*layers, np.zeros(design.n_tails)])
        return State(weights, np.ones(len(self.prior.shape)))

    def precision(self, variances: np.ndarray) -> np.ndarray:
        """Of each weight's prior, (d,)."""
        precision = np.ones_like(self.potential.precision)
        precision[: len(self.columns)] /= self.prior.of_columns(variances, self.columns)
        return precision

    def draw_variances(self, state: State, rng: np.random.Generator) -> State:
        linear = state.weights[: len(self.columns)]
        variances = self.prior.draw(linear, self.columns, state.variances, rng)
        return State(state.weights, variances)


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
        weights = torch.tensor(start.weights, device=self.potential.device)
        if not self.potential({SITE: weights}).isfinite():
            raise InputError(
                "The log posterior is not finite where the chain starts. Scale the features "
                "(normalize=True) and the target."
            )
        self.transition = make_transition(self.potential, options, rng)
        self.transition.start(start.weights, warmup)

    def step(self, state: State) -> tuple[State, Statistics]:
        self._condition_on(state.variances)
        step_size = self.transition.step_size
        weights, move = self.transition.move(state.weights)
        log_likelihood = (self.potential.precision * weights**2).sum() / 2 - move.potential_energy
        return (
            self.posterior.draw_variances(State(weights, state.variances), self.rng),
            Statistics(log_likelihood, move.accept_prob, step_size, move.n_steps, move.diverged),
        )

    def _condition_on(self, variances: np.ndarray) -> None:
        self.potential.precision[:] = self.posterior.precision(variances)
