"""The conjugate draws of the prior's variances, given the weights."""

import numpy as np

from spqr.mcmc.layout import layer_shapes
from spqr.model.network import Architecture
from spqr.model.priors import Prior


class Scales:
    """Weight j is N(0, Π v), over the one or two variances v that it uses: λ², and in GSM σ².

    Variances are a vector (G,), laid out by the prior, and weights a vector (d,).
    """

    def __init__(self, prior: Prior, design: Architecture) -> None:
        layout, shapes = prior._variances(design.widths[:-1]), layer_shapes(design)
        self._shape, self._rate = layout.shape.numpy(), layout.rate.numpy()
        local = [
            np.tile(columns.numpy(), outputs)
            for columns, (outputs, _) in zip(layout.local, shapes, strict=True)
        ]
        # Per level of the hierarchy, the index of each weight's variance.
        self._levels = [np.concatenate(local)]
        if layout.layerwise:
            self._levels.append(np.repeat(layout.layerwise, [len(layer) for layer in local]))
        self._groups = [np.unique(level, return_counts=True) for level in self._levels]

    def __len__(self) -> int:
        return len(self._shape)

    def of_weights(self, variances: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        """The prior variance of each weight: (…, G) → (…, d)."""
        product = variances[..., self._levels[0][which]]
        for level in self._levels[1:]:
            product *= variances[..., level[which]]
        return product

    def draw(
        self, weights: np.ndarray, variances: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New variances, one level after the other.

        v | rest ~ InverseGamma(shape + m / 2, rate + ½ Σⱼ Wⱼ² / cⱼ), over the m weights that use
        v, where cⱼ is the other factor of weight j's variance.
        """
        variances = variances.copy()
        for level, (groups, sizes) in zip(self._levels, self._groups, strict=True):
            variances[groups] = 1.0
            squares = np.bincount(level, weights**2 / self.of_weights(variances))[groups]
            gamma = rng.standard_gamma(self._shape[groups] + sizes / 2)
            variances[groups] = (self._rate[groups] + squares / 2) / gamma
        return variances
