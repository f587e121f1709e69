"""Paths through a chain of conditional models, and integrals over them.

An integral takes each earlier target to its quantiles at fixed levels, and the last one exactly.
The levels crowd towards 0 and 1, where rare claims and small probabilities come from, and each
weighs as much as the stratum that it stands for. All `codes` are those of `codes_by_link`.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from spqr.data.target.scale import TargetScale
from spqr.fitted.joint.codes import Links, extended
from spqr.fitted.prediction.model import FittedModel
from spqr.limits import check_limit

PATHS_AT_ONCE = 2**15
# For a mean given one earlier target, and given several.
_MEAN_PATHS = 128, 512
# A box takes more paths until its probability is spread over as many as `_ENOUGH_PATHS`.
_BOX_PATHS, _ENOUGH_PATHS = (512, 4096, PATHS_AT_ONCE), 32
# Levels 0 and 1 are infinite, and no later target could be conditioned on that.
_EDGE = 2.0**-53


def walk(links: Links, codes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Take each target in turn to its quantile at `levels` (n, k, d), given the earlier ones."""
    paths = np.empty(levels.shape)
    for j, link in enumerate(links):
        given = _given(links, codes, paths[..., :j])
        values = _Side(link, given).quantiles(levels[..., j].reshape(len(given), -1))
        paths[..., j] = values.reshape(paths.shape[:2])
    return paths


def last_mean(links: Links, codes: np.ndarray) -> np.ndarray:
    """The mean of the last of several targets given the features alone, (n,)."""
    *earlier, last = links
    n_paths = _MEAN_PATHS[len(earlier) > 1]

    def block(rows: slice) -> np.ndarray:
        paths, weights = _weighted_paths(earlier, codes[rows], n_paths)
        # Where a target has masses or steps, most paths are repeats.
        owners = np.arange(len(paths)).repeat(n_paths)
        distinct, index = np.unique(
            np.c_[owners, paths.reshape(len(owners), -1)], axis=0, return_inverse=True
        )
        given = extended(earlier, codes[rows][distinct[:, 0].astype(int)], distinct[:, 1:])
        means = _means(last, given)
        return (weights * means[index].reshape(weights.shape)).sum(1)

    return in_blocks(block, len(codes), (n_paths, len(links)))


def box_probability(links: Links, codes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """P(box[0] ≤ Y ≤ box[1]) for a box (2, n, d), (n,)."""
    # What follows a row's last bounded target integrates to one.
    is_bounded = (box[0] > -np.inf) | (box[1] < np.inf)
    depths = (is_bounded * np.arange(len(links))).max(1) + 1
    result = np.empty(len(codes))
    for depth in np.unique(depths):
        rows = np.flatnonzero(depths == depth)
        if depth == 1:
            result[rows] = _Side(links[0], codes[rows, 0], box[:, rows, 0]).chance[:, 0]
            continue
        for n_paths in _BOX_PATHS:
            result[rows], spread = _box_by(n_paths, links[:depth], codes[rows], box[:, rows]).T
            if not len(rows := rows[spread < _ENOUGH_PATHS]):
                break
    return result.clip(max=1)


def strata(count: int, crowding: float = 4.0) -> np.ndarray:
    """The count + 1 edges vˢ / (vˢ + (1 − v)ˢ) of evenly spaced v, where s is the `crowding`."""
    powers = np.linspace(0, 1, count + 1) ** crowding
    return powers / (powers + powers[::-1])


def on_jumps(
    edges: np.ndarray,
    target: TargetScale,
    values: np.ndarray,
    level_of: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each row's edges, (n, k + 1), moved so that no stratum straddles the end of a mass.

    Args:
        values: the target's quantile in each stratum, (n, k).
        level_of: the CDF at points (n, k − 1) of the network's scale.
    """
    moved = np.tile(edges, (len(values), 1))
    if target.step or target.masses:
        lower, upper = values[:, :-1], values[:, 1:]
        between = edges[1:-1].clip(level_of(target.through(lower)), level_of(target.below(upper)))
        moved[:, 1:-1] = np.where(lower < upper, between, edges[1:-1])
    return np.maximum.accumulate(moved.clip(0, 1), axis=1)


def ranks(n_paths: int, n_targets: int) -> np.ndarray:
    """Which of `n_paths` strata each Sobol point lies in, (n_paths, n_targets)."""
    return (qmc.Sobol(n_targets, seed=0).random(n_paths) * n_paths).astype(int)


def in_blocks(
    block: Callable[[slice], np.ndarray], n_rows: int, draws: tuple[int, ...]
) -> np.ndarray:
    """The rows of all blocks. `draws` is the shape of one row's."""
    cure = "Ask for fewer rows or draws at a time."
    check_limit("result values", draws[0] * draws[1], cure)
    size = max(1, PATHS_AT_ONCE // draws[0])
    first = block(slice(0, size))
    check_limit("result values", n_rows * first[0].size, cure)
    rest = (block(slice(start, start + size)) for start in range(size, n_rows, size))
    return np.concatenate([first, *rest])


def _means(link: FittedModel, codes: np.ndarray) -> np.ndarray:
    """Off a linear scale it is quicker to integrate the members' mixture, up from a lower bound.

    That is less exact, but its error is far below that of the paths.
    """
    predicted = link.predict(codes)
    if link.target.is_linear or link.target.lower is None:
        return predicted.mean()
    return predicted._given(np.full(len(codes), -np.inf)).mean()


def _box_by(n_paths: int, links: Links, codes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Each row's probability, and as how many equal paths its terms count, (n, 2)."""
    *earlier, last = links

    def block(rows: slice) -> np.ndarray:
        paths, weights = _weighted_paths(earlier, codes[rows], n_paths, box[:, rows])
        given = _given(earlier, codes[rows], paths)
        terms = weights * _Side(last, given, box[:, rows, len(earlier)]).chance.reshape(
            weights.shape
        )
        total = terms.sum(1)
        with np.errstate(invalid="ignore"):  # An impossible box gets NaN, and no more paths.
            return np.c_[total, 1 / ((terms / total[:, None]) ** 2).sum(1)]

    return in_blocks(block, len(codes), (n_paths, len(links)))


def _weighted_paths(
    links: Links, codes: np.ndarray, n_paths: int, box: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Paths (n, n_paths, d) through the middles of the strata, and weights that add up to one.

    With a `box` (2, n, d) the levels are within each target's side of it, and the weights are
    multiplied by those sides' probabilities (Genz's method). One target's strata end exactly at its
    jumps. Those of several cannot, and only allow for the greatest.
    """
    n_rows, n_links = len(codes), len(links)
    # The weights of several targets multiply, so each can afford less crowding.
    edges, cells = strata(n_paths, 1 + 3 / n_links), ranks(n_paths, 2 * n_links)
    cells = np.tile(cells[cells[:, 0].argsort()], (n_rows, 1))
    paths = np.empty((n_rows, n_paths, n_links))
    weights, inside = np.ones((2, n_rows, n_paths))
    for j, link in enumerate(links):
        given = _given(links, codes, paths[..., :j])
        side = _Side(link, given, None if box is None else box[..., j])
        own, turns = (cells[:, column].reshape(len(given), -1) for column in (j, n_links + j))
        tau, widths = (edges[own] + edges[own + 1]) / 2, n_paths * np.diff(edges)[own]
        if n_links > 1:
            tau, widths = _beside_a_mass(side, tau, widths, turns < n_paths / n_links, 1 / n_links)
        values = side.quantiles(tau)
        if n_links == 1:
            widths = np.diff(on_jumps(edges, link.target, values, side.levels))
        weights *= widths.reshape(n_rows, -1)
        inside *= side.chance.reshape(n_rows, -1)
        paths[..., j] = values.reshape(n_rows, -1)
    return paths, inside * weights / weights.sum(1, keepdims=True)


class _Side:
    """A link's distribution for some codes, which may repeat, within any side (2, n).

    Attributes:
        chance: the side's probability, (len(codes), 1).
    """

    def __init__(
        self, link: FittedModel, codes: np.ndarray, side: np.ndarray | None = None
    ) -> None:
        self.target, self._predicted = link.target, link.predict(codes)
        self._start, self.chance = np.zeros((len(codes), 1)), np.ones((len(codes), 1))
        if side is not None:
            lower, upper = np.repeat(side, len(codes) // side.shape[1], axis=1)
            cdf = self.levels(np.c_[self.target.below(lower), self.target.through(upper)])
            self._start, self.chance = cdf[:, :1], np.diff(cdf).clip(0)

    def quantiles(self, tau: np.ndarray) -> np.ndarray:
        levels = self._start + self.chance * tau
        return self._predicted._inverse_cdf(levels.clip(_EDGE, 1 - _EDGE))

    def levels(self, z: np.ndarray) -> np.ndarray:
        """The CDF at each code's own points of the network's scale, (len(codes), k)."""
        cdf = self._predicted._cdf_of_z(z)
        return ((cdf - self._start) / self.chance.clip(1e-300)).clip(0, 1)


def _beside_a_mass(
    side: _Side, tau: np.ndarray, widths: np.ndarray, chosen: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Levels and their weights, so that what one value all but crowds out gets a `share` of paths.

    Those are the `chosen` ones. The others stay on that value, and both parts have their exact
    probability, however rare a claim is.
    """
    if not (side.target.step or side.target.masses):
        return tau, widths
    median = side.quantiles(np.full((len(tau), 1), 0.5))
    ends = side.levels(np.c_[side.target.below(median), side.target.through(median)])
    start, mass = ends[:, :1], np.diff(ends)
    beside = tau * (1 - mass)
    levels = np.where(chosen, beside + mass * (beside >= start), 0.5)
    weights = np.where(chosen, widths * (1 - mass) / share, mass / (1 - share))
    is_crowded = 1 - mass < share
    return np.where(is_crowded, levels, tau), np.where(is_crowded, weights, widths)


def _given(links: Links, codes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The next link's codes for each path (n, k, j). Before the first target, for each row."""
    _, n_paths, n_drawn = paths.shape
    if not n_drawn:
        return codes[:, 0]
    return extended(links, codes.repeat(n_paths, axis=0), paths.reshape(-1, n_drawn))
