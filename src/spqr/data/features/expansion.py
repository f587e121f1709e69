"""More inputs, which are fixed functions of the scaled numbers.

A prior that treats inputs alike and apart cannot reach two things that tables often hold: a rough
function of one feature, and a signal in the slight differences between features that are nearly
the same, as in a spectrum. Waves serve the first, and principal components the second.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.utils.extmath import randomized_svd

from spqr.options import Options

# In cycles per standard deviation.
_SLOWEST, _FASTEST = 0.25, 1.0
_MOST_COMPONENTS, _ROWS_PER_COMPONENT, _MOST_ROWS = 20, 8, 5000
# Relative to the first component's spread: where features count as collinear, and where as equal.
_SLIGHT, _ROUNDING = 1e-2, 1e-5


class Expansion(Options):
    """Some numbers' waves, cos(2π f x + φ), and then whitened principal components of them all.

    Attributes:
        waved, n_waves: the numbers that have waves, and how many each has.
        loadings, centres: a component is loadings · x − centre, (K, p) and (K,).
        reaches: twice each one's largest size in training. It is held within that, since a row
            that breaks the features' collinearity would have a huge one.
    """

    waved: tuple[int, ...] = ()
    n_waves: int = 0
    loadings: tuple[tuple[float, ...], ...] = ()
    centres: tuple[float, ...] = ()
    reaches: tuple[float, ...] = ()

    @classmethod
    def learn(cls, numbers: np.ndarray, n_waves: int, least_spread: float) -> Self:
        """From the scaled numbers, (n, p). Two values need no wave to tell them apart.

        Args:
            least_spread: below which a direction is known to say nothing of the target.
        """
        numbers = numbers[:: -(-len(numbers) // _MOST_ROWS)]
        waved = [j for j, x in enumerate(numbers.T) if n_waves and len(np.unique(x)) > 2]
        loadings = _loadings(numbers, least_spread)
        scores = numbers @ loadings.T
        return cls(
            waved=tuple(waved),
            n_waves=n_waves if waved else 0,
            loadings=tuple(map(tuple, loadings.tolist())),
            centres=scores.mean(0).tolist(),
            reaches=(2 * np.abs(scores - scores.mean(0)).max(0)).tolist(),
        )

    @property
    def width(self) -> int:
        return len(self.waved) * self.n_waves + len(self.loadings)

    def names(self, numbers: Sequence[str]) -> list[str]:
        waves = [f"{numbers[j]} (wave {k + 1})" for j in self.waved for k in range(self.n_waves)]
        return waves + [f"(component {k + 1})" for k in range(len(self.loadings))]

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        """(n, p) → (n, width). Each frequency has a cosine and a sine."""
        frequency, quarter = np.divmod(np.arange(self.n_waves), 2)
        frequencies = np.geomspace(_SLOWEST, _FASTEST, math.ceil(self.n_waves / 2))[frequency]
        waves = np.cos(math.tau * (numbers[:, self.waved, None] * frequencies - quarter / 4))
        loadings, reaches = np.array(self.loadings), np.array(self.reaches)
        scores = numbers @ loadings.reshape(-1, numbers.shape[1]).T - self.centres
        return np.hstack([waves.reshape(len(numbers), -1), scores.clip(-reaches, reaches)])


def _loadings(numbers: np.ndarray, least_spread: float) -> np.ndarray:
    """Those of the leading components, if any of them is slight and yet of use.

    The difference of twin columns is slight too, but magnifying it would only magnify noise.
    """
    n_rows, n_numbers = numbers.shape
    count = min(_MOST_COMPONENTS, n_rows // _ROWS_PER_COMPONENT, n_numbers)
    if count < 2:
        return np.empty((0, n_numbers))
    centred = (numbers - numbers.mean(0)) / math.sqrt(n_rows)
    _, spreads, directions = randomized_svd(centred, count, random_state=0)
    is_real = spreads > _ROUNDING * spreads[0]
    is_real &= (is_real & (least_spread < spreads) & (spreads < _SLIGHT * spreads[0])).any()
    return directions[is_real] / spreads[is_real, None]
