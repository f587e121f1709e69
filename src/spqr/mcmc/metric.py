"""A diagonal mass matrix that follows the prior's scales."""

import numpy as np
import torch
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from pyro.ops.welford import WelfordCovariance
from torch import Tensor

from spqr.mcmc.potential import SITE, Potential


class ScaledDiagonal(BlockMassMatrix):
    """Mⱼ = √((hⱼ + pⱼ) max(1 / vⱼ, pⱼ)), where pⱼ is the prior precision of weight j just now.

    Pyro's warm-up windows estimate vⱼ, the variance of the weight, and hⱼ, that of the
    log-likelihood's derivative by it. So hⱼ + pⱼ is the curvature, and 1 / vⱼ is Stan's mass, which
    alone is far too light for weights that the data does not identify. A fixed mass also makes
    moves diverge once a scale shrinks. M may depend on the scales, if a move leaves them fixed.
    Where they move too, pⱼ is one for Z and zero for a log variance, and so M is fixed.
    """

    def __init__(self, potential: Potential) -> None:
        super().__init__()
        self._precision, self._groups = potential.precision, potential.groups
        self._device = potential.device
        self.estimators = {"weights": WelfordCovariance(), "gradient": WelfordCovariance()}
        # v and h of the last finished window. Before the first, M is the identity.
        self.estimates: list[np.ndarray] = []

    def configure(
        self, mass_matrix_shape: dict, adapt_mass_matrix: bool = True, options: dict | None = None
    ) -> None:
        # Without Pyro's own estimator, which every new matrix would reset.
        super().configure(mass_matrix_shape, False, options or {})

    def update(self, z: dict[str, Tensor], z_grad: dict[str, Tensor]) -> None:
        weights, gradient = z[SITE].detach(), z_grad[SITE]
        prior_pull = torch.from_numpy(self._precision).to(self._device) * weights
        self.estimators["weights"].update(weights)
        self.estimators["gradient"].update(gradient - prior_pull)

    def end_adaptation(self) -> None:
        v, h = (running.get_covariance().cpu().numpy() for running in self.estimators.values())
        # Units trade roles as the chain runs, so one that was idle must not stay light.
        typical = np.bincount(self._groups, h) / np.bincount(self._groups)
        self.estimates = [v, (h + typical[self._groups]) / 2]
        for estimator in self.estimators.values():
            estimator.reset()
        self.follow_scales()

    def mass(self) -> np.ndarray:
        (v, h), p = self.estimates, self._precision
        return np.sqrt((h + p) * np.maximum(1 / v, p))

    def follow_scales(self) -> None:
        """Hand Pyro the mass for the current scales."""
        if self.estimates:
            inverse = torch.from_numpy(1 / self.mass())
            self.inverse_mass_matrix = {(SITE,): inverse.to(self._device)}
