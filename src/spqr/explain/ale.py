"""Accumulated local effects (Apley and Zhu, 2020) of one feature or a pair, on quantiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse, spatial

from spqr.data.features.columns import Column
from spqr.data.inputs import as_table
from spqr.errors import InputError
from spqr.explain.model_and_rows import DRAWS_AT_ONCE, Curves, Measure, Subject, subject_of
from spqr.fitted.prediction.arguments import central_levels, check_points
from spqr.fitted.predictor import Band, band_of
from spqr.limits import check_limit

_BLOCK_VALUES, _LEAST_ROWS = 2**20, 5
_SIGNS = {"cdf": "≤", "survival": ">"}


@dataclass(frozen=True, eq=False)
class Effect:
    """How quantiles of the target change along a feature, in its units, or how probabilities do.

    Attributes:
        features: the name of the feature, or the two of a pair.
        target: the name of the target.
        tau: the T levels, or for probabilities the T values of the target. A mean has one NaN.
        x: the E bin edges, or a category's levels. For a pair, a tuple of both features'.
        effect: the mean of `draws`, (E, T), or (E₁, E₂, T) for a pair. It starts at zero.
        draws: the effect under each posterior draw or ensemble member, (S, *effect.shape).
        counts: the rows behind each step between edges, (E − 1,) or (E₁ − 1, E₂ − 1).
        posterior: whether `draws` come from MCMC or VI, so that `band` is a credible band.
        kind: "quantile", "mean", "cdf" or "survival".
    """

    features: tuple[str, ...]
    target: str
    tau: np.ndarray
    x: Any = field(repr=False)
    effect: np.ndarray = field(repr=False)
    draws: np.ndarray = field(repr=False)
    counts: np.ndarray = field(repr=False)
    posterior: bool
    kind: Measure = "quantile"

    def band(self, level: float = 0.95) -> Band:
        """Pointwise quantiles of `draws` and their mean, each shaped like `effect`."""
        tails = central_levels(level, "level")
        # An edge at a time, because finding quantiles copies the draws.
        bands = [band_of(draws, tails) for draws in self.draws.swapaxes(0, 1)]
        return Band(*np.stack(bands, axis=1))


@dataclass(frozen=True)
class Bins:
    """The K + 1 edges at which an effect is measured, and the K steps between them.

    Attributes:
        x: the edges in the feature's own values: numbers, dates or levels, (K + 1,).
        place: where each edge lies between 0 and 1, (K + 1,).
        donors: for each edge, a row that has its value, (K + 1,).
        steps: the step that each row measures, or −1 for none, (m, n). A number measures its own
            bin (m = 1). A level measures the step to it and the step from it (m = 2).
    """

    x: np.ndarray
    place: np.ndarray
    donors: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, column: Column, codes: np.ndarray, usable: np.ndarray, n_bins: int) -> Self:
        """From the `usable` rows alone. With none, there is one edge, which is missing."""
        rows = np.flatnonzero(usable)
        if not len(rows):
            x = column.values(np.array([np.nan]))
            return cls(x, np.zeros(1), np.zeros(1, int), np.full((1, len(codes)), -1))
        distinct, first = np.unique(codes[rows], return_index=True)
        if column.kind == "category":
            edges, place = distinct, np.linspace(0, 1, len(distinct))
            level = np.searchsorted(edges, codes)
            steps = np.stack([level - 1, level])
        else:
            edges = _quantile_edges(codes[rows], n_bins)
            place = (edges - edges[0]) / (np.ptp(edges) or 1)
            steps = (np.searchsorted(edges, codes) - 1).clip(0)[None]
        steps = np.where(usable & (steps < len(edges) - 1), steps, -1)
        donors = rows[first[np.searchsorted(distinct, edges)]]
        return cls(column.values(edges), place, donors, steps)

    @property
    def n_steps(self) -> int:
        return len(self.x) - 1


def ale(
    model: Any,
    X: Any,
    features: Any,
    tau: Any = None,
    n_bins: int = 40,
    *,
    kind: Measure = "quantile",
) -> Effect:
    """The main effect of a feature, or the interaction of a pair, on the quantiles `tau`.

    With edges z₀ < … < z_K, the main effect of feature j is
    ALE(z_k) = Σ_{b ≤ k} mean over the rows i in bin b of Q(τ | z_b, xᵢ) − Q(τ | z_{b−1}, xᵢ).
    An interaction accumulates second differences over cells, less both main effects.

    Args:
        model: a fitted estimator, or a function f(X, tau) that returns quantiles, (n, T).
        X: the rows to average over. Those in which the feature is missing are left out.
        features: a name or zero-based index among the model's features, or a pair of them.
        n_bins: the most bins per numeric feature. They hold about equally many rows.
        kind: "survival" or "cdf" for the effect on P(Y > t) or P(Y ≤ t), with the values t in
            `tau`. These still move where a quantile rests on a mass, and are known where it lies
            beyond the last censoring time. "mean" for the effect on the mean, which takes no `tau`.

    Example:
        >>> from spqr import simulate, simulation_quantiles
        >>> X, _ = simulate(500, random_state=0)
        >>> ale(simulation_quantiles, X, "x1", [0.1, 0.9], n_bins=10).effect.shape
        (11, 2)
    """
    return effect_of(subject_with_enough_rows(model, X), features, tau, n_bins, kind)


def subject_with_enough_rows(model: Any, X: Any) -> Subject:
    """A function may be tried on a table that is small enough to work out by hand."""
    subject = subject_of(model, X)
    least = 2 if callable(model) else _LEAST_ROWS
    if (n_rows := len(as_table(X).frame)) < least:
        raise InputError(
            f"An effect is measured across rows, and needs at least {least}, but X has "
            f"{n_rows}. To explain single rows, use spqr.contributions."
        )
    return subject


def effect_of(
    subject: Subject, features: Any, tau: Any, n_bins: int = 40, kind: Measure = "quantile"
) -> Effect:
    """`ale`, for rows that are already encoded."""
    if kind not in ("quantile", "mean", *_SIGNS):
        raise InputError(f"kind must be 'quantile', 'mean', 'cdf' or 'survival', but got {kind!r}.")
    if tau is not None and kind == "mean":
        raise InputError("kind='mean' takes no tau. Leave one of them out.")
    if tau is None and kind != "mean":
        raise InputError("tau is needed, such as [0.1, 0.5, 0.9], unless kind is 'mean'.")
    levels = np.array([np.nan]) if kind == "mean" else check_points(kind, tau)
    binnings = _binnings(subject, locate_term(subject, features), n_bins)
    shape = (*(len(bins.x) for bins in binnings.values()), len(levels))
    cure = "Use fewer bins or quantile levels."
    check_limit("result values", subject.n_draws * math.prod(shape), cure)

    draws = np.zeros((subject.n_draws, *shape))
    counts = _counts(list(binnings.values()))
    if counts.any():
        nearest = _nearest_filled(list(binnings.values()), counts)
        for run, curves in subject.parts(kind):
            totals = _local_totals(curves, binnings, levels, len(draws[run]))
            local = totals[nearest] / counts.ravel()[nearest, None, None]
            effect = _accumulate(local.reshape(*counts.shape, *local.shape[1:]), counts)
            draws[run] = np.moveaxis(effect, -2, 0)
    x = tuple(bins.x for bins in binnings.values())
    return Effect(
        features=tuple(subject.names[position] for position in binnings),
        target=subject.target,
        tau=levels,
        x=x if len(x) == 2 else x[0],
        effect=draws.mean(axis=0),
        draws=draws,
        counts=counts,
        posterior=subject.posterior,
        kind=kind,
    )


def measured(kind: Measure, target: str) -> str:
    """What an effect of this kind is on, for a label."""
    return f"P({target} {_SIGNS[kind]} t)" if kind in _SIGNS else target


def point_name(point: Any, is_level: bool) -> str:
    if point == "mean" or np.isnan(point):
        return "mean"
    return f"{'τ' if is_level else 't'} = {point:g}"


def locate_term(subject: Subject, features: Any) -> list[int]:
    """The positions of one feature, or of two different ones."""
    positions = [subject.locate(feature) for feature in as_list(features)]
    if len(positions) not in (1, 2) or len(set(positions)) < len(positions):
        raise InputError(f"Give one feature, or a pair of different ones, not {features!r}.")
    return positions


def as_list(features: Any) -> list[Any]:
    is_one = isinstance(features, str) or not np.iterable(features)
    return [features] if is_one else list(features)


def _binnings(subject: Subject, positions: list[int], n_bins: int) -> dict[int, Bins]:
    if not isinstance(n_bins, Integral) or n_bins < 1:
        raise InputError(f"n_bins must be a positive whole number, but got {n_bins!r}.")
    features = {position: subject.feature(position) for position in positions}
    usable = np.logical_and.reduce([is_known(*feature) for feature in features.values()])
    return {position: Bins.of(*feature, usable, n_bins) for position, feature in features.items()}


def _measurements(binnings: Sequence[Bins]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows, (r,), and the cell that each measures: a step per feature, (len(binnings), r)."""
    for choice in product(*(bins.steps for bins in binnings)):
        steps = np.stack(choice)
        rows = np.flatnonzero((steps >= 0).all(axis=0))
        yield rows, steps[:, rows]


def _counts(binnings: Sequence[Bins]) -> np.ndarray:
    counts = np.zeros([bins.n_steps for bins in binnings], dtype=int)
    for _, steps in _measurements(binnings):
        np.add.at(counts, tuple(steps), 1)
    return counts


def _nearest_filled(binnings: Sequence[Bins], counts: np.ndarray) -> np.ndarray:
    """For each cell the nearest with a row in it, by centres scaled to the features' ranges."""
    middles = [(bins.place[1:] + bins.place[:-1]) / 2 for bins in binnings]
    centres = np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(counts.size, -1)
    nearest, filled = np.arange(counts.size), counts.ravel() > 0
    nearest[~filled] = nearest[filled][spatial.KDTree(centres[filled]).query(centres[~filled])[1]]
    return nearest


def _local_totals(
    curves: Curves, binnings: dict[int, Bins], tau: np.ndarray, n_draws: int
) -> np.ndarray:
    """The sum over each cell's rows of the difference across the cell, (cells, draws, T)."""
    shape = [bins.n_steps for bins in binnings.values()]
    totals = np.zeros((math.prod(shape), n_draws * len(tau)))
    size = max(1, _BLOCK_VALUES // (DRAWS_AT_ONCE * len(tau)))
    for all_rows, all_steps in _measurements(list(binnings.values())):
        for start in range(0, len(all_rows), size):
            rows, steps = all_rows[start : start + size], all_steps[:, start : start + size]
            cells = np.ravel_multi_index(tuple(steps), shape)
            entries = np.ones(len(rows)), (cells, np.arange(len(rows)))
            membership = sparse.csr_array(entries, shape=(len(totals), len(rows)))
            totals += membership @ _difference(curves, binnings, rows, steps, tau)
    return totals.reshape(-1, n_draws, len(tau))


def _difference(
    curves: Curves,
    binnings: dict[int, Bins],
    rows: np.ndarray,
    steps: np.ndarray,
    tau: np.ndarray,
) -> np.ndarray:
    """Q(upper) − Q(lower) across each row's bin, or the second difference across its cell."""
    difference: Any = 0.0
    for corner in product((0, 1), repeat=len(binnings)):
        edges = steps + np.array(corner)[:, None]
        donors = {j: binnings[j].donors[edge] for j, edge in zip(binnings, edges, strict=True)}
        values = curves(rows, donors, tau)
        if not np.isfinite(values).all():
            raise InputError(
                "Some predicted quantiles are infinite or NaN, so they have no effect to measure. "
                "Use levels strictly between 0 and 1, and rows that the model can predict."
            )
        difference = difference + (-1) ** corner.count(0) * values
    return difference.reshape(len(rows), -1)


def _accumulate(local: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mean differences per cell, (*steps, S, T) → the effect at the edges, (*edges, S, T)."""
    if counts.ndim == 1:
        return _running_sum(local)
    surface = _running_sum(_running_sum(local).swapaxes(0, 1)).swapaxes(0, 1)
    first = _main_effect(surface, counts)
    second = _main_effect(surface.swapaxes(0, 1), counts.T)
    return surface - first[:, None] - second[None]


def _main_effect(surface: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ALE of a surface along its first axis."""
    rise = np.diff(surface, axis=0)
    shares = counts / counts.sum(axis=1, keepdims=True)
    return _running_sum(np.einsum("ab,abst->ast", shares, (rise[:, 1:] + rise[:, :-1]) / 2))


def _running_sum(steps: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(axis=0)])


def is_known(column: Column, codes: np.ndarray) -> np.ndarray:
    """Which rows hold a value: not a missing one, nor a level that training never saw."""
    return codes >= 0 if column.kind == "category" else ~np.isnan(codes)


def _quantile_edges(values: np.ndarray, n_bins: int) -> np.ndarray:
    """The minimum, and the distinct quantiles at 1/K, 2/K, …, 1 of the inverted CDF."""
    n_bins = min(n_bins, 2 * len(values))  # more would find no further value
    quantiles = np.quantile(values, np.linspace(1 / n_bins, 1, n_bins), method="inverted_cdf")
    return np.unique([values.min(), *quantiles])
