"""One Hamiltonian move of the weights: Pyro's kernels, as they are or with a compiled trajectory.

All four keep Pyro's warm-up adaptation, and take their randomness from the chain's generator.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import HMC, NUTS
from torch import Tensor

from spqr.mcmc import trajectory
from spqr.mcmc.metric import ScaledDiagonal
from spqr.mcmc.options import MAX_HMC_STEPS, KernelOptions
from spqr.mcmc.potential import SITE, CompiledPotential, Potential


class Move(NamedTuple):
    """What one move did. Pyro's engine reports a divergence only after the warm-up."""

    potential_energy: float
    accept_prob: float
    n_steps: int
    diverged: bool


class Transition(HMC):
    """Pyro's HMC, with a cap on its steps and a report on each move."""

    def __init__(
        self, potential: Potential, options: KernelOptions, rng: np.random.Generator
    ) -> None:
        super().__init__(
            potential_fn=potential,
            step_size=options.step_size or 1.0,
            adapt_step_size=options.step_size is None,
            adapt_mass_matrix=options.adapts_metric,
            full_mass=options.adapts_metric and options.metric == "dense",
            target_accept_prob=options.target_accept,
        )
        self.trajectory_length = options.integration_time
        self._max_tree_depth = options.max_tree_depth
        self.rng, self.diagonal = rng, ScaledDiagonal(potential)
        if options.metric == "diag":
            self.mass_matrix_adapter = self.diagonal

    @property
    def num_steps(self) -> int:
        # The nudge keeps 0.3 / 0.1 at three steps.
        return int(min(max(self.trajectory_length / self.step_size + 1e-9, 1), MAX_HMC_STEPS))

    def start(self, weights: np.ndarray, warmup: int) -> None:
        self.initial_params = self._params(weights)
        self.setup(warmup)

    def move(self, weights: np.ndarray) -> tuple[np.ndarray, Move]:
        self.diagonal.follow_scales()
        # The scales have changed, so the energy and gradient of the last move are stale.
        self.clear_cache()
        # Pyro reports only the running mean of the acceptance, and a list of divergences.
        self._mean_accept_prob, self._divergences = 0.0, []
        self._n_steps = 0 if isinstance(self, NUTS) else self.num_steps
        with _seeded_from(self.rng, self.potential_fn.device):
            moved = self.sample(self._params(weights))[SITE]
        in_mean = self._t if self._t <= self._warmup_steps else self._t - self._warmup_steps
        energy, accept = self._potential_energy_last.item(), self._mean_accept_prob * in_mean
        return moved.cpu().numpy(), Move(energy, accept, self._n_steps, bool(self._divergences))

    def _params(self, weights: np.ndarray) -> dict[str, Tensor]:
        return {SITE: torch.from_numpy(weights).to(self.potential_fn.device)}

    def _sample_momentum(self) -> np.ndarray:
        """A whitened momentum."""
        return self.rng.standard_normal(len(self.initial_params[SITE]))

    def _sample_r(self, name: str) -> tuple[dict, dict]:
        unscaled = {(SITE,): self._params(self._sample_momentum())[SITE]}
        return self.mass_matrix_adapter.scale(unscaled, self.initial_params), unscaled


class NUTSTransition(Transition, NUTS):
    """Pyro's NUTS."""

    def _build_basetree(self, *arguments: Any) -> Any:
        self._n_steps += 1
        return super()._build_basetree(*arguments)


class CompiledTransition(Transition):
    """HMC whose whole trajectory runs in numba."""

    _root: Tensor | None = None

    def move(self, weights: np.ndarray) -> tuple[np.ndarray, Move]:
        weights, momentum = weights.copy(), self._sample_momentum()
        integrate, length = self._integrator()
        problem, metric = self.potential_fn.problem, self._current_metric()
        move = Move(
            *integrate(problem, metric, weights, momentum, self.step_size, length, self.rng)
        )
        self._t += 1
        if self._t <= self._warmup_steps:
            gradient, accept = np.empty_like(weights), np.float64(move.accept_prob)
            trajectory.energy_and_gradient(problem, weights, gradient)
            self._adapter.step(self._t, self._params(weights), accept, self._params(gradient))
        return weights, move

    def _integrator(self) -> tuple[Any, int]:
        return trajectory.hmc, self.num_steps

    def _current_metric(self) -> trajectory.MetricRoot:
        if self.diagonal.estimates:
            diagonal = 1 / np.sqrt(self.diagonal.mass())[None]
            return trajectory.MetricRoot(diagonal, diagonal)
        root = self.mass_matrix_adapter._mass_matrix_sqrt_inverse[SITE,]
        if root is not self._root:
            pair = (np.array(r, order="C", ndmin=2) for r in (root.numpy(), root.numpy().T))
            self._root, self._metric = root, trajectory.MetricRoot(*pair)
        return self._metric


class CompiledNUTSTransition(CompiledTransition, NUTS):
    """NUTS whose whole trajectory runs in numba."""

    def _integrator(self) -> tuple[Any, int]:
        return trajectory.nuts, self._max_tree_depth


def make_transition(
    potential: Potential, options: KernelOptions, rng: np.random.Generator
) -> Transition:
    if isinstance(potential, CompiledPotential):
        kinds = {"nuts": CompiledNUTSTransition, "hmc": CompiledTransition}
        return kinds[options.algorithm](potential, options, rng)
    return {"nuts": NUTSTransition, "hmc": Transition}[options.algorithm](potential, options, rng)


@contextmanager
def _seeded_from(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Pyro draws from the device's global generator: borrow it, and give it back as it was."""
    on_cpu = device.type == "cpu"
    module: Any = torch if on_cpu else torch.get_device_module(device)
    which = () if on_cpu else (device,)
    before = module.get_rng_state(*which)
    seeded = torch.Generator(device).manual_seed(int(rng.integers(2**63)))
    module.set_rng_state(seeded.get_state(), *which)
    try:
        yield
    finally:
        module.set_rng_state(before, *which)
