"""From a prior's standard normal Z to the weights W = mean + σλZ, and a gradient's way back."""

from typing import NamedTuple

import numpy as np

from spqr.compiled.jit import inner, summing
from spqr.compiled.lanes import aligned_zeros
from spqr.compiled.layout import Layout
from spqr.model.priors import Variances


class Scaling(NamedTuple):
    """A prior, in the layout of a compiled network. With no runs, it does nothing.

    Attributes:
        runs: of weights in one cell: the first, the end, and the cell's two variances, (R, 4).
        units: of each run's cell, (R,).
        mean: of each weight.
        roots: the square root of each variance just now, and then a one.
    """

    runs: np.ndarray
    units: np.ndarray
    mean: np.ndarray
    roots: np.ndarray


def scaling(prior: Variances | None, layout: Layout, n_roots: int) -> Scaling:
    """Weights that have no prior pass as they are."""
    mean, roots = aligned_zeros(layout.size), aligned_zeros(n_roots)
    roots[:] = 1
    if prior is None:
        return Scaling(np.empty((0, 4), np.uintp), np.empty(0, np.float32), mean, roots)
    cells, mean[layout.flat_slots] = np.full(layout.size, -1), prior.mean
    cells[layout.flat_slots], cells[layout.n_normal :] = prior.cells, len(prior.units) - 1
    starts = np.flatnonzero(np.diff(cells, prepend=-2))
    ends, real = np.append(starts[1:], layout.size), cells[starts] >= 0
    cells = cells[starts[real]]
    runs = np.column_stack([starts[real], ends[real], prior.factors.numpy().T[cells]])
    return Scaling(runs.astype(np.uintp), prior.units.float().numpy()[cells], mean, roots)


@inner
def centre(scaling: Scaling, z: np.ndarray, weights: np.ndarray) -> None:
    runs, units, mean, roots = scaling
    for r in range(len(runs)):
        scale = units[r] * roots[runs[r, 2]] * roots[runs[r, 3]]
        for j in range(runs[r, 0], runs[r, 1]):
            weights[j] = mean[j] + scale * z[j]


@summing
def pull_back(scaling: Scaling, z: np.ndarray, gradient: np.ndarray, by_log: np.ndarray) -> None:
    """Turn a gradient by W into that by Z, and add that by each log variance to `by_log`.

    The gradient by a cell's log scale is Σ Z ∂/∂Z, and half of it goes to each of its variances.
    """
    runs, units, _, roots = scaling
    for r in range(len(runs)):
        scale, slope = units[r] * roots[runs[r, 2]] * roots[runs[r, 3]], np.float32(0)
        for j in range(runs[r, 0], runs[r, 1]):
            gradient[j] *= scale
            slope += z[j] * gradient[j]
        by_log[runs[r, 2]] += slope / 2
        by_log[runs[r, 3]] += slope / 2
